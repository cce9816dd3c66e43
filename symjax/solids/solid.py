"""An elastic body as a mechanical system, and the fields along its runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from symjax.compiling import on_device, over_rows, run_compiled
from symjax.errors import warn
from symjax.solids.cells import Cells
from symjax.solids.loads import AXES, BodyAcceleration, Fixed, Load
from symjax.solids.mesh import Mesh, place
from symjax.solids.places import Samples, locate
from symjax.solids.regions import Regions
from symjax.systems.mechanical import MechanicalSystem, Rayleigh
from symjax.systems.parameters import Leaves, as_parameters
from symjax.terms.graph import Graph

# A part is in balance if its net load is below this share of the sum of the sizes.
BALANCE = 1e-6


def solid(
    mesh: Any,
    material: Any,
    *,
    fixed: Any = None,
    loads: Any = None,
    damping: Any = None,
    args: Any = None,
) -> "Solid":
    """Return an elastic body under large displacements, with a consistent mass.

    `q` holds the displacements, node by node in the mesh's order. A plane mesh has two for each, a
    unit thickness, and plane strain unless its material is a `PlaneStress`.

    A group is a tag, a name, or a function of the coordinates `(nodes, 3)` that returns a mask.

    Args:
        mesh: A file that meshio reads, or a `meshio.Mesh`.
        material: One for the whole body, or a dictionary from groups to materials. With `args`, a
            function of them that returns either.
        fixed: A group that is clamped, a `Fixed`, or a list of these.
        loads: A `Traction`, `PointLoad` or `BodyAcceleration`, or a list with one for each input.
        damping: `Rayleigh`, or its two numbers; or a matrix. One number is no damping ratio, but a
            force on each unknown for each unit of its velocity.
        args: The default parameters of the materials.
    """
    return Solid(Mesh(mesh), material, fixed=fixed, loads=loads, damping=damping, args=args)


class _Geometry:
    """What a solid knows beyond its equations. Compiled code does not read it."""

    def __init__(self, mesh: Mesh, regions: list[Cells], held: np.ndarray) -> None:
        self.mesh, self.regions, self.held = mesh, regions, held


class Solid(MechanicalSystem):
    """What `solid` returns.

    Where a method takes `at`, that is a group, for its nodes in the mesh's order; or coordinates
    `(places, 3)` in the undeformed body; or `None`, for all nodes. A reduced run is lifted only at
    the nodes around those places.
    """

    geometry: _Geometry = eqx.field(static=True, kw_only=True)
    laws: tuple[Graph, ...] = eqx.field(kw_only=True)

    def __init__(
        self, mesh: Mesh, material: Any, *, fixed: Any, loads: Any, damping: Any, args: Any
    ) -> None:
        regions = Regions(mesh, material, as_parameters(args))
        held = np.repeat(~mesh.used[:, None], mesh.dim, axis=1)
        for each in _listed(fixed):
            held |= (each if isinstance(each, Fixed) else Fixed(each)).mask(mesh)
        pairs = zip(regions.densities(regions.args), regions.cells, strict=True)
        mass = sp.csr_array(sum(density * cells.mass() for density, cells in pairs))
        factor = regions.mass_factor()
        if isinstance(damping, tuple | list) and np.shape(damping) == (2,):
            damping = Rayleigh(*damping)
        if isinstance(damping, Rayleigh) and damping.stiffness and not held[mesh.used].any():
            warn(
                "Rayleigh's stiffness term is that of the body at rest, so it brakes the rotation "
                "of this free body as if that were strain. Leave it out if the body turns far."
            )
        super().__init__(
            regions.energy,
            sp.kron(mass, sp.eye_array(mesh.dim), format="csr"),
            args=args,
            damping=damping,
            loads=_load_matrix(_listed(loads), mesh, mass, held, factor is not None),
            fixed=held.ravel(),
            mass_factor=factor,
        )
        if self.equations.length is None and any(x.identity for x in regions.materials(self.args)):
            sizes = [np.ptp(x.points[x.nodes], axis=1).min(axis=1) for x in regions.cells]
            length = on_device(np.concatenate(sizes).mean())
            self.equations = dataclasses.replace(self.equations, length=length)
        # The system has made whole numbers real, and the laws must not round them.
        regions.args = self.args
        self.geometry, self.laws = _Geometry(mesh, regions.cells, held), regions.laws()
        counts = ", ".join(f"{len(x.nodes)} {x.element.name}" for x in mesh.blocks)
        self.notes = (f"{len(mesh.points)} nodes, {counts} elements, {held.sum()} unknowns held",)

    @property
    def points(self) -> np.ndarray:
        """The undeformed nodes, as `(nodes, 3)`."""
        return self.geometry.mesh.points.copy()

    def displacements(self, q: Any, at: Any = None) -> Float[Array, "... places 3"]:
        """Return those of a `Trajectory`, or of positions `(..., n)` or states `(..., 2n)`."""
        if hasattr(q, "observe"):
            return self._vectors(self.own_run(q).observe, at)
        q = jnp.asarray(q)
        if q.shape[-1:] not in ((self.n,), (self.state_size,)):
            raise ValueError(
                f"q has shape {q.shape}, but its last axis must hold the {self.n} positions of "
                "this solid, or a whole state."
            )
        return self._vectors(lambda rows: q[..., rows], at)

    def velocities(self, run: Any, at: Any = None) -> Float[Array, "times places 3"]:
        """Return those along a full or reduced run."""
        return self._vectors(functools.partial(MechanicalSystem.velocities, self, run), at)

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

    def check_held(self, force: np.ndarray) -> None:
        from scipy.sparse.csgraph import connected_components

        mesh, held = self.geometry.mesh, self.geometry.held
        links = sum(abs(block.mass()) for block in mesh.blocks)
        labels, forces = connected_components(links, directed=False)[1], force.reshape(held.shape)
        for axis, name in enumerate(AXES[: mesh.dim]):
            net, size = (
                np.bincount(labels, forces[:, axis]),
                np.bincount(labels, np.abs(forces).sum(1)),
            )
            loose = (np.bincount(labels, held[:, axis]) == 0) & (np.abs(net) > BALANCE * size)
            if loose.any():
                raise ValueError(
                    f"Nothing holds the part with the node at "
                    f"{place(mesh.points[np.argmax(loose[labels])])} along {name}, so under this "
                    "load it has no equilibrium. Add a support to `fixed`, or simulate its flight."
                )

    def _vectors(self, read: Callable[[np.ndarray], Array], at: Any) -> Array:
        """Interpolate a field, of which `read` gives the entries with given indices."""
        mesh = self.geometry.mesh
        if at is None:
            values = read(np.arange(self.n))
            values = values.reshape(*values.shape[:-1], -1, mesh.dim)
        else:
            samples, counts = locate(mesh, self.geometry.regions, at)
            nodal, indices = self._nodal(read, samples)
            values = jnp.zeros((*nodal.shape[:-2], len(counts), mesh.dim))
            for each, index in zip(samples, indices, strict=True):
                shares = each.values / counts[each.places, None]
                values = values.at[..., each.places, :].add(
                    jnp.einsum("sa,...sai->...si", shares, nodal[..., index, :])
                )
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 3 - mesh.dim)])

    def _tensors(self, which: int, run: Any, at: Any, args: Any) -> Array:
        samples, counts = locate(self.geometry.mesh, self.geometry.regions, at)
        if hasattr(run, "observe"):
            read, args = self.own_run(run).observe, run.args if args is None else args
        else:
            field = self.displacements(run)[..., : self.geometry.mesh.dim]
            read = functools.partial(jnp.take, field.reshape(*field.shape[:-2], -1), axis=-1)
        nodal, indices = self._nodal(read, samples)
        regions = [
            (law, index, each.gradients, each.places)
            for law, index, each in zip(self.laws, indices, samples, strict=True)
        ]
        rows = nodal.reshape(-1, *nodal.shape[-2:])
        values = run_compiled(_mean_tensors, which, regions, counts, rows, self.leaves(args))
        return values.reshape(*nodal.shape[:-2], len(counts), 3, 3)

    def _nodal(self, read: Callable, samples: list[Samples]) -> tuple[Array, list[np.ndarray]]:
        """Return a field at the nodes that the samples need, and their indices into it."""
        dim = self.geometry.mesh.dim
        nodes = np.unique(np.concatenate([each.cells.nodes.ravel() for each in samples]))
        values = read((dim * nodes[:, None] + np.arange(dim)).ravel())
        indices = [np.searchsorted(nodes, each.cells.nodes) for each in samples]
        return values.reshape(*values.shape[:-1], -1, dim), indices


def _mean_tensors(which: int, regions: list, counts: Array, rows: Array, args: Leaves) -> Array:
    """Return output `which` of the laws at each place, for each row of nodal displacements."""

    def at_one_time(nodal: Array) -> Array:
        total = jnp.zeros((len(counts), 3, 3))
        for law, index, gradients, places in regions:
            tensors = jax.vmap(functools.partial(law, *args))(nodal[index].mT @ gradients)
            total = total.at[places].add(tensors[which])
        return total / counts[:, None, None]

    return over_rows(at_one_time, rows, sum(region[2].size for region in regions))


def _listed(given: Any) -> list[Any]:
    if isinstance(given, list) and given and all(isinstance(x, bool | np.bool_) for x in given):
        return [np.array(given)]
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _load_matrix(
    loads: list[Any], mesh: Mesh, mass: sp.csr_array, held: np.ndarray, mass_varies: bool
) -> np.ndarray | None:
    columns = []
    for load in loads:
        if not isinstance(load, Load):
            raise TypeError(
                f"loads takes a Traction, a PointLoad or a BodyAcceleration, or a list of them, "
                f"not {load!r}."
            )
        if mass_varies and isinstance(load, BodyAcceleration):
            raise ValueError(
                "The force of a BodyAcceleration is fixed when the solid is built, so the density "
                "cannot be in `args` beside it. Build one solid for each density."
            )
        column = load.column(mesh, mass)
        columns.append(column * ~held.ravel())
        if column.any() and not columns[-1].any():
            warn(f"{load} acts on held unknowns only, so it has no effect. Check its group.")
    return np.column_stack(columns) if columns else None
