"""An elastic body as a mechanical system, and the fields along its runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from symjax.compiling import on_device
from symjax.errors import warn
from symjax.formats.dofs import Dofs
from symjax.linalg.banded import find_band
from symjax.solids.body import AXES, Body
from symjax.solids.caveats import of_pressures, of_rotations
from symjax.solids.continuum import Volumes
from symjax.solids.fields import tensors, vectors
from symjax.solids.joints import parts_of, warn_of_loose_joints
from symjax.solids.mesh import place
from symjax.systems.checks import as_damping, external_forces
from symjax.systems.drive import Drive, unlinked
from symjax.systems.elements import ElementPotential
from symjax.systems.energies import ConstantKinetic, MechanicalEnergy, ScaledKinetic
from symjax.systems.equations import Equations, with_frequency, with_pattern
from symjax.systems.mass import LumpedMass, definite_mass
from symjax.systems.mechanical import MechanicalSystem, Rayleigh, with_kinetic
from symjax.systems.parameters import Leaves, array_leaves, with_leaves
from symjax.systems.phase_space import Canonical
from symjax.systems.stiffness import Stiffness
from symjax.systems.structural import linear_equations
from symjax.systems.supports import Supports
from symjax.systems.tracing import read_energy, real_parameters
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import Split
from symjax.terms.tracing.capture import capture

# A part is in balance if its net load is below this share of the sum of the sizes.
BALANCE = 1e-6


@dataclasses.dataclass(eq=False)
class _Sparsity:
    """That of the implicit steps of some equations, found when a full run first needs it."""

    equations: Equations
    potential: Split
    args: Leaves

    @functools.cached_property
    def fields(self) -> dict[str, Any]:
        equations, energy, n = self.equations, self.equations.energy, self.equations.layout.n
        assert isinstance(energy, MechanicalEnergy) and isinstance(energy.kinetic, ConstantKinetic)
        assert isinstance(energy.potential, ElementPotential)
        mass, damping = energy.kinetic.matrix, equations.damping
        with jax.core.eval_context():
            if (links := energy.potential.links(n)) is not None:
                links += abs(mass.sparse()) + (0 if damping is None else abs(damping.sparse()))
                links = unlinked(links, equations.drive)
            equations = dataclasses.replace(equations, band=find_band(links, n))
            equations = with_pattern(equations, links, self.potential)
            if isinstance(mass, LumpedMass):
                equations = with_frequency(equations, self.args)
        names = "band", "pattern", "assembly", "length", "frequency"
        return {name: getattr(equations, name) for name in names}


class _Geometry:
    """What a solid knows beyond its equations. Compiled code does not read it.

    Attributes:
        massless: Why the mass is only a placeholder, if it is.
    """

    def __init__(self, body: Body, massless: str | None) -> None:
        self.body, self.mesh, self.supports = body, body.mesh, body.supports()
        self.massless = massless
        self.sparsity: _Sparsity | None = None


class Solid(MechanicalSystem):
    """What `solid` returns, and the `system` of a deck or of one of its steps.

    Where a method takes `at`, that is a group, for its nodes in the mesh's order; or coordinates
    `(places, 3)` in the undeformed body; or `None`, for all nodes. A reduced run is lifted only at
    the nodes around those places.
    """

    geometry: _Geometry = eqx.field(static=True, kw_only=True)
    laws: tuple[Graph, ...] = eqx.field(kw_only=True)

    def __init__(
        self,
        body: Body,
        damping: Any = None,
        *,
        args: Any = None,
        names: Sequence[str] = (),
        stiffness: sp.csr_array | None = None,
        massless: str | None = None,
    ) -> None:
        """`names` are those of the inputs. A linear body may have a preloaded `stiffness`."""
        self.geometry = _Geometry(body, massless)
        supports, mesh, regions = self.geometry.supports, body.mesh, body.regions
        _warn_of_doubts(body, supports, damping, names)
        # Whole numbers are made real, so that the materials do not round them.
        self.args = regions.args = real_parameters(body.energy, Canonical(body.size).layout, args)
        self.original = self.graph = self.potential = None
        if body.linear:
            self._set_linear(body, damping, body.stiffness() if stiffness is None else stiffness)
        else:
            self._set_nonlinear(body, damping)
        self.laws = regions.laws(body.linear)
        counts = "".join(f"{len(x.nodes)} {x.element.name} elements, " for x in mesh.blocks)
        self.notes = (
            f"{len(mesh.points)} nodes, {counts}{supports.constrained.sum()} unknowns constrained",
        )

    def _set_linear(self, body: Body, damping: Any, stiffness: sp.csr_array) -> None:
        supports, driven = self.geometry.supports, body.drive()
        mass, damping = supports.released(body.mass(), True), body.damping(damping)
        equations, self.split = linear_equations(
            supports.released((stiffness + stiffness.T) / 2, True),
            definite_mass(mass),
            None if damping is None else as_damping(supports.released(damping, False), body.size),
            body.loads(),
            supports,
            driven and Drive.of(*driven, mass),
        )
        self.equations = dataclasses.replace(equations, exportable=False)

    def _set_nonlinear(self, body: Body, damping: Any) -> None:
        supports, regions, driven = self.geometry.supports, body.regions, body.drive()
        mass, leaves = supports.released(body.mass(), True), array_leaves(self.args)
        drive = driven and Drive.of(*driven, mass)
        sums = [
            dataclasses.replace(each, squares=regions.squares(number))
            for number, each in enumerate(regions.strain_energies(self.args))
        ]
        with jax.core.eval_context():
            kinetic = ConstantKinetic(definite_mass(mass))
            potential, split = ElementPotential.of(
                sums, body.other_energies(), supports, drive, self.args
            )
        if (factor := body.mass_factor) is not None:
            graph = capture(lambda *x: factor(with_leaves(self.args, x)), *leaves)
            kinetic = ScaledKinetic(kinetic.matrix, graph)
        if (damping := body.damping(damping)) is not None:
            damping = as_damping(supports.released(damping, False), body.size)
        self.equations = Equations(
            Canonical(body.size),
            MechanicalEnergy(kinetic, potential),
            None,
            separable=True,
            linear=not split.terms,
            length=_element_length(body),
            exportable=False,
            geometrically_nonlinear=bool(split.terms),
            turning=body.turning,
            drive=drive,
            domain=Volumes.of(regions.members) if regions.members else None,
            **supports.fields,
            **external_forces(damping, supports.unloaded(body.loads())),
        )
        self.potential, self.split = split, with_kinetic(split, kinetic, leaves)
        self.geometry.sparsity = _Sparsity(self.equations, split, leaves)

    def for_steps(self) -> Equations:
        if (sparsity := self.geometry.sparsity) is None:
            return self.equations
        return dataclasses.replace(self.equations, **sparsity.fields)

    def as_traced(self) -> MechanicalSystem:
        body, supports = self.geometry.body, self.geometry.supports
        # A solid that was pickled no longer has the functions of its materials.
        if body.linear or (body.regions.members and body.regions.given is None):
            return self
        found = read_energy(supports.applied(body.energy), self.layout, self.args, ("q",))
        return self.with_traced_split(found.analysis.split)

    @property
    def points(self) -> np.ndarray:
        """The undeformed nodes, as `(nodes, 3)`."""
        return self.geometry.mesh.points.copy()

    @property
    def node_numbers(self) -> np.ndarray:
        """The number of each of `points` in a deck; for a mesh without any, its row from 1."""
        return self.geometry.mesh.numbers.copy()

    @property
    def dofs(self) -> Dofs:
        """The node and the direction of each position. Those of no node have zeros."""
        mesh = self.geometry.mesh
        nodes = np.repeat(mesh.numbers, mesh.dim)
        directions = np.tile(np.arange(mesh.dim) + 1, len(mesh.points))
        return Dofs(*(np.pad(x, (0, self.n - len(x))) for x in (nodes, directions)))

    @property
    def linear_stiffness(self) -> sp.csr_array:
        """`K` at rest. Its rows of constrained unknowns mean nothing."""
        return Stiffness(self.equations, self.leaves(None)).at(np.zeros(self.n))

    def displacements(self, q: Any, at: Any = None) -> Float[Array, "... places 3"]:
        """Return those of a `Trajectory`, or of positions `(..., n)` or states `(..., 2n)`."""
        return vectors(self.geometry.body, self._reader(q), at)

    def velocities(self, run: Any, at: Any = None) -> Float[Array, "times places 3"]:
        """Return those along a full or reduced run."""
        read = functools.partial(MechanicalSystem.velocities, self, run)
        return vectors(self.geometry.body, read, at)

    def momenta(self, velocities: Any, args: Any = None) -> Float[Array, " n"]:
        """Return `p = M q̇`, as for an initial state. The nodes' velocities alone, flat, will do."""
        if np.shape(velocities) == (np.count_nonzero(self.dofs.directions),):
            velocities = jnp.pad(jnp.asarray(velocities), (0, self.n - len(velocities)))
        return super().momenta(velocities, args)

    def strains(self, run: Any, at: Any = None, args: Any = None) -> Float[Array, "... places 3 3"]:
        """Return the Green-Lagrange strains, of a `Trajectory` or of positions with their `args`.

        At a place that several elements share, it is the mean of their values.
        """
        return self._tensors(0, run, at, args)

    def stresses(
        self, run: Any, at: Any = None, args: Any = None
    ) -> Float[Array, "... places 3 3"]:
        """Return the Cauchy stresses, as `strains` does."""
        return self._tensors(1, run, at, args)

    def check_mass(self) -> None:
        if self.geometry.massless is not None:
            raise ValueError(self.geometry.massless)

    def check_supported(self, force: np.ndarray) -> None:
        body, supports, mesh = self.geometry.body, self.geometry.supports, self.geometry.mesh
        if body.elastic or body.turning or body.drives or supports.ties is not None:
            return
        shape, labels = (len(mesh.points), mesh.dim), parts_of(body, supports)
        forces, constrained = (
            x[: shape[0] * shape[1]].reshape(shape) for x in (force, supports.constrained)
        )
        size = np.bincount(labels, np.abs(forces).sum(1))
        for axis, name in enumerate(AXES[: mesh.dim]):
            net = np.bincount(labels, forces[:, axis])
            unsupported = np.bincount(labels, constrained[:, axis]) == 0
            loose = unsupported & (np.abs(net) > BALANCE * size)
            if loose.any():
                raise ValueError(
                    f"Nothing holds the part with the node at "
                    f"{place(mesh.points[np.argmax(loose[labels])])} along {name}, so under this "
                    "load it has no equilibrium. Add a support, or simulate its flight."
                )

    def caveats(self, states: Any, args: Leaves) -> list[str]:
        body = self.geometry.body
        if not (body.rotations or body.pressures):
            return []
        q = np.asarray(states)[:, : self.n]
        return of_rotations(body, q) + of_pressures(body, self.equations, args, q)

    def _reader(self, q: Any) -> Callable[[np.ndarray], Array]:
        """Return what gives the positions with given indices, of a run or of states."""
        if hasattr(q, "observe"):
            return self.own_run(q).observe
        q = jnp.asarray(q)
        if q.shape[-1:] not in ((self.n,), (self.state_size,)):
            raise ValueError(
                f"q has shape {q.shape}, but its last axis must hold the {self.n} positions of "
                "this solid, or a whole state."
            )
        return lambda rows: q[..., rows]

    def _tensors(self, which: int, run: Any, at: Any, args: Any) -> Array:
        args = run.args if args is None and hasattr(run, "observe") else args
        return tensors(
            self.geometry.body, self.laws, which, self._reader(run), at, self.leaves(args)
        )


def _element_length(body: Body) -> Array | None:
    """Return the mean size of a cell, if a material takes `I + ∇u` and so rounds small strains."""
    if not any(x.identity for x in body.regions.materials(body.regions.args)):
        return None
    corners = (x.cells.points[x.cells.nodes] for x in body.regions.members)
    return on_device(np.concatenate([np.ptp(x, axis=1).min(axis=1) for x in corners]).mean())


def _warn_of_doubts(body: Body, supports: Supports, damping: Any, names: Sequence[str]) -> None:
    warn_of_loose_joints(body, supports)
    free = not (body.linear or (supports.constrained & ~body.idle()).any() or body.elastic)
    if isinstance(damping, Rayleigh) and damping.stiffness and free:
        warn(
            "Rayleigh's stiffness term is that of the body at rest, so it brakes the rotation "
            "of this free body as if that were strain. Leave it out if the body turns far."
        )
    if (loads := body.loads()) is not None:
        lost = loads.any(axis=0) & ~(supports.projection.T @ loads).any(axis=0)
        for name in (name for name, x in zip(names, lost, strict=False) if x):
            warn(f"{name} acts on constrained unknowns only, so it has no effect. Check its group.")
