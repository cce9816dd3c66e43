"""An elastic body as a mechanical system, and the fields along its runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from symjax.compiling import on_device
from symjax.errors import warn
from symjax.formats.dofs import Dofs
from symjax.solids.body import AXES, Body
from symjax.solids.caveats import of_pressures, of_rotations
from symjax.solids.continuum import Volumes
from symjax.solids.fields import tensors, vectors
from symjax.solids.joints import parts_of, warn_of_loose_joints
from symjax.solids.mesh import place
from symjax.systems.checks import as_damping
from symjax.systems.drive import Drive
from symjax.systems.mass import as_mass
from symjax.systems.mechanical import MechanicalSystem, Rayleigh
from symjax.systems.parameters import Leaves
from symjax.systems.stiffness import Stiffness
from symjax.systems.structural import linear_equations
from symjax.systems.supports import Supports
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import Split

# A part is in balance if its net load is below this share of the sum of the sizes.
BALANCE = 1e-6


class _Geometry:
    """What a solid knows beyond its equations. Compiled code does not read it.

    Attributes:
        massless: Why the mass is only a placeholder, if it is.
    """

    def __init__(self, body: Body, massless: str | None) -> None:
        self.body, self.mesh, self.supports = body, body.mesh, body.supports()
        self.massless = massless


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
        if body.linear:
            self._set_linear(body, damping, body.stiffness() if stiffness is None else stiffness)
        else:
            self._set_nonlinear(body, damping, args)
        # The system has made whole numbers real, and the laws must not round them.
        regions.args = self.args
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
            as_mass(mass),
            None if damping is None else as_damping(supports.released(damping, False), body.size),
            body.loads(),
            supports,
            driven and Drive.of(*driven, mass),
        )
        self.equations = dataclasses.replace(equations, exportable=False)
        self.args = self.original = self.graph = self.potential = None

    def _set_nonlinear(self, body: Body, damping: Any, args: Any) -> None:
        super().__init__(
            body.energy,
            body.mass(),
            args=args,
            damping=body.damping(damping),
            loads=body.loads(),
            fixed=self.geometry.supports,
            mass_factor=body.mass_factor,
            driven=body.drive(),
        )
        members, length = body.regions.members, self.equations.length
        if length is None and any(x.identity for x in body.regions.materials(self.args)):
            sizes = [np.ptp(x.cells.points[x.cells.nodes], axis=1).min(axis=1) for x in members]
            length = on_device(np.concatenate(sizes).mean())
        domain = Volumes.of(members) if members else None
        self.equations = dataclasses.replace(
            self.equations, length=length, domain=domain, turning=body.turning
        )

    def _is_geometrically_nonlinear(self, potential: Split) -> bool:
        return bool(potential.terms)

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
