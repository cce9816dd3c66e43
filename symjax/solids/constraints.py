"""Supports, and linear constraints between nodes. Each removes unknowns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from symjax.errors import warn
from symjax.solids.body import AXES, Body, Piece
from symjax.solids.groups import label
from symjax.solids.mesh import Mesh, place
from symjax.solids.places import Nearest, nearest

# By default a tie reaches this share of the radius of a face, or 2.5% of its diameter.
REACH = 0.05
# A node within this share of that radius lies on the face, but for the rounding of a file.
ON_FACE = 1e-4


@dataclasses.dataclass(frozen=True)
class Fixed(Piece):
    """Constrains some components of a group's nodes to zero, such as `"z"` on a plane of symmetry.

    Args:
        group: The nodes, as for `solid`.
        components: Some of the letters `"xyz"`.

    Example:
        A free square has three rigid motions. Rollers along one side leave one.

        >>> rollers = sj.Fixed(lambda x: x[:, 0] == 0, "x")
        >>> mesh = sj.examples.box_mesh((1, 1), (1, 1), "quad")
        >>> body = sj.solid(mesh, sj.StVenantKirchhoff(1, 0, 1), fixed=rollers)
        >>> print(sj.modes(body, 2).frequencies == 0)
        [ True False]
    """

    group: Any
    components: str = AXES

    def __post_init__(self) -> None:
        check_components(self.components)

    def add_to(self, body: Body) -> None:
        nodes = np.flatnonzero(body.mesh.nodes_of(self.group))
        body.hold(body.unknowns(nodes)[:, axes_of(self.components, body.dim)])


@dataclasses.dataclass(frozen=True, eq=False)
class Equation(Piece):
    """The constraint `Σ coefficient × displacement = 0`, which removes its first displacement.

    Args:
        terms: `(group, component, coefficient)` for each displacement. Groups of several nodes give
            one equation for each, paired in their order; a group of one node enters all of them.

    Example:
        Two unit masses that must move together, on one spring of stiffness 8:

        >>> left, right = np.array([0]), np.array([1])
        >>> pair = sj.solid(
        ...     meshio.Mesh([[0.0, 0], [1, 0]], []),
        ...     None,
        ...     elements=[sj.Spring(left, 8.0, (1, 0)), sj.PointMass(np.array([0, 1]), 1.0)],
        ...     constraints=sj.Equation([(right, "x", 1), (left, "x", -1)]),
        ...     fixed=sj.Fixed(np.array([0, 1]), "y"),
        ... )
        >>> print(f"{2 * np.pi * sj.modes(pair, 1).frequencies[0]:.3f}")
        2.000
    """

    terms: Sequence[tuple[Any, str, float]]

    def __post_init__(self) -> None:
        if not all(isinstance(x, tuple | list) and len(x) == 3 for x in self.terms):
            raise TypeError("An Equation takes a list of (group, component, coefficient) terms.")

    def add_to(self, body: Body) -> None:
        columns = []
        for group, component, coefficient in self.terms:
            if component not in tuple(AXES[: body.dim]) or not np.isfinite(coefficient):
                raise ValueError(
                    f"A term of an Equation has one of {', '.join(AXES[: body.dim])} and a finite "
                    f"coefficient, not {component!r} and {coefficient}."
                )
            columns.append(body.unknowns(body.mesh.attach(group))[:, AXES.index(component)])
        if len(counts := {len(x) for x in columns} - {1}) > 1 or not columns:
            raise ValueError(
                f"The groups of an Equation have {sorted(counts)} nodes. Each needs one node, or "
                "as many as the others."
            )
        coefficients = [float(term[2]) for term in self.terms]
        body.constrain(np.column_stack(np.broadcast_arrays(*columns)), coefficients)


@dataclasses.dataclass(frozen=True, eq=False)
class Tie(Piece):
    """Bonds the nodes of one group to the faces of another, where two meshes do not match.

    Each node follows the shape functions of the element behind the nearest face. A uniform strain
    or a rigid motion then strains nothing across the joint, even if there is a gap.

    Args:
        nodes: The dependent side, best the finer one. A node that is supported stays so.
        tolerance: Nodes further than this from the faces stay free. By default it is 2.5% of the
            diameter of the nearest face.
        faces: The independent side.

    Example:
        Two squares that touch have three rigid motions once they are tied, and not six.

        >>> one = sj.examples.box_mesh((1, 1), (1, 1), "quad")
        >>> points, cell = np.vstack([one.points, one.points + (1, 0)]), one.cells[0].data
        >>> mesh = meshio.Mesh(points, [("quad", np.vstack([cell, cell + 4]))])
        >>> joint = sj.Tie(nodes=np.array([4, 5]), faces=np.array([2, 3]))
        >>> body = sj.solid(mesh, sj.StVenantKirchhoff(1, 0, 1), constraints=joint)
        >>> print(np.sum(sj.modes(body, 4).frequencies == 0))
        3
    """

    nodes: Any
    faces: Any
    tolerance: float | None = None

    def projected(self, mesh: Mesh) -> tuple[np.ndarray, Nearest]:
        """Return the nodes that are tied, and what is nearest to each."""
        faces, nodes = mesh.faces_of(self.faces), np.flatnonzero(mesh.nodes_of(self.nodes))
        own = np.concatenate([x.cells.nodes.ravel() for x in mesh.faces.take(faces)])
        nodes = np.setdiff1d(nodes, own)
        found = nearest(mesh, faces, mesh.points[nodes, : mesh.dim], self.tolerance or 0.0)
        tied = found.distances <= (self.tolerance or REACH * found.sizes)
        if len(nodes) and not tied.any():
            raise ValueError(
                f"No node of {label(self.nodes)} lies within the tolerance of {label(self.faces)}, "
                "so the tie joins nothing. Check both groups, or raise the tolerance."
            )
        # A node that lies over a face, and not beside it, was probably meant to be tied.
        if (missed := ~tied & (found.distances < 4 * REACH * found.sizes)).sum() > tied.sum() / 4:
            warn(
                f"{missed.sum()} nodes of {label(self.nodes)} lie just beyond the tolerance of its "
                f"tie, and stay free; the first is at {place(mesh.points[nodes[missed][0]])}. "
                f"To tie them, raise the tolerance to {1.01 * found.distances[missed].max():.3g}."
            )
        return nodes[tied], Nearest(*(x[tied] for x in found))

    def add_to(self, body: Body) -> None:
        mesh, (nodes, found) = body.mesh, self.projected(body.mesh)
        for patch in mesh.faces.take(found.faces):
            flush = (found.distances <= ON_FACE * found.sizes)[patch.positions]
            behind = mesh.blocks[patch.block].take(patch.rows)
            for cells, chosen in ((patch.cells, flush), (behind, ~flush)):
                cells, own = cells.take(chosen), nodes[patch.positions[chosen]]
                shares = cells.element.values(cells.inverted(cells.points[own])[0])
                unknowns = body.unknowns(np.column_stack([own, cells.nodes]))
                coefficients = np.insert(shares * (np.abs(shares) > 1e-12), 0, -1, axis=1)
                for axis in range(body.dim):
                    body.constrain(unknowns[..., axis], coefficients, yielding=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Rigid(Piece):
    """Makes a group's nodes one rigid body, for small rotations: `u = u₀ + θ × (X - X₀)`.

    A run warns if `θ` passes 0.1 radians, where distances have grown by half a percent.

    Args:
        group: The nodes, as for `solid`.
        reference: One node, at `X₀`, on which forces, masses and supports can act for the whole.
        rotation: One node outside the body, whose three displacements are to stand for `θ`. A force
            on it is then a moment, and a support on it stops the turning.
        components: Those in which the group's nodes follow.

    Example:
        Under a rigid end plate, a force at one node stretches a bar evenly.

        >>> bar = sj.solid(
        ...     sj.examples.box_mesh((1, 1), (2, 2), "quad"),
        ...     sj.StVenantKirchhoff(young=1e6, poisson=0, density=1),
        ...     fixed=lambda x: x[:, 0] == 0,
        ...     constraints=sj.Rigid(lambda x: x[:, 0] == 1),
        ...     loads=sj.PointLoad(lambda x: (x[:, 0] == 1) & (x[:, 1] == 0.5), (1, 0)),
        ... )
        >>> print(f"{sj.equilibrium(bar, 1.0)[: bar.n].max():.2g}")  # F L / (E A)
        1e-06
    """

    group: Any
    reference: Any = None
    rotation: Any = None
    components: str = AXES

    def __post_init__(self) -> None:
        check_components(self.components)

    def add_to(self, body: Body) -> None:
        mesh, dim, nodes = body.mesh, body.dim, body.mesh.attach(self.group)
        turns = 3 if dim == 3 else 1
        if self.reference is None:
            centre, shift = mesh.points[nodes].mean(axis=0), body.allocate(dim)
        else:
            reference = _one_node(mesh, self.reference)
            centre, shift = mesh.points[reference], body.unknowns(reference)
            nodes = nodes[nodes != reference]
        if self.rotation is not None:
            if dim == 2:
                raise ValueError("On a plane mesh a Rigid takes no rotation node. Leave it out.")
            angles = body.unknowns(_one_node(mesh, self.rotation))
        elif self.reference is not None:
            angles = body.angles_of(reference, create=True)
        else:
            angles = body.allocate(turns)
        body.rotations.append((angles, centre))
        levers = np.cross(np.eye(3)[-turns:, None], mesh.points[nodes] - centre)
        for axis in axes_of(self.components, dim):
            others = np.tile(np.r_[shift[axis], angles], (len(nodes), 1))
            coefficients = np.column_stack([np.tile([-1, 1], (len(nodes), 1)), levers[..., axis].T])
            body.constrain(np.column_stack([body.unknowns(nodes)[:, axis], others]), coefficients)


def check_components(components: Any) -> None:
    if not (isinstance(components, str) and set() < set(components) <= set(AXES)):
        raise ValueError(f'components must be some of "xyz", not {components!r}.')


def axes_of(components: str, dim: int) -> list[int]:
    if components == "z" and dim == 2:
        raise ValueError('A plane mesh has no "z" to hold. Fix "x", "y" or both.')
    return [axis for axis in range(dim) if AXES[axis] in components]


def _one_node(mesh: Mesh, group: Any) -> int:
    if len(nodes := mesh.attach(group)) != 1:
        raise ValueError(f"The group {label(group)} must hold one node, but it has {len(nodes)}.")
    return int(nodes[0])
