"""Discrete elements: trusses, springs, dashpots and point masses.

Each takes `nodes`: a group of line cells, or an integer array `(count, 2)` of rows of the mesh's
points, to join pairs of nodes; or any group of nodes, to join each to the ground.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.solids.body import Body, Piece, as_amount
from symjax.solids.mesh import place
from symjax.solids.terms import Local, MatrixTerm, assembled


@dataclasses.dataclass(frozen=True, eq=False)
class Truss(Piece):
    """Bars with the energy `½ E A L ε²`, for the Green strain `ε`, and a consistent mass.

    Args:
        nodes: A group of line cells, or pairs of indices of the mesh's points as an array.
        young: Young's modulus `E`.
        area: The cross-section `A`.
        density: The mass in a unit of volume.

    Example:
        >>> bar = sj.solid(
        ...     meshio.Mesh([[0.0, 0], [2, 0]], []),
        ...     None,
        ...     elements=sj.Truss(np.array([[0, 1]]), young=200e9, area=1e-4, density=7800),
        ...     fixed=[np.array([0]), sj.Fixed(np.array([1]), "y")],
        ...     loads=sj.PointLoad(np.array([1]), (1, 0)),
        ... )
        >>> print(f"{sj.equilibrium(bar, 100.0)[2]:.3g}")  # F L / (E A)
        1e-05
    """

    nodes: Any
    young: float
    area: float
    density: float
    shares: ClassVar[np.ndarray] = np.array([[2, 1], [1, 2]]) / 6

    def add_to(self, body: Body) -> None:
        young, area = as_amount(self, "young"), as_amount(self, "area")
        pairs = body.mesh.joined(self.nodes, "Truss", 2)
        spans = _spans(body, pairs)
        lengths = np.linalg.norm(spans, axis=1)
        unknowns = body.unknowns(pairs).reshape(len(pairs), -1)
        body.add_term(Local(_bar, unknowns, (spans, young * area / lengths**3)), unknowns)
        body.add_mass(self.masses(body))

    def masses(self, body: Body) -> sp.csr_array:
        pairs = body.mesh.joined(self.nodes, "Truss", 2)
        lengths = np.linalg.norm(_spans(body, pairs), axis=1)
        unit = as_amount(self, "density") * self.area * np.kron(self.shares, np.eye(body.dim))
        unknowns = body.unknowns(pairs).reshape(len(pairs), -1)
        return assembled(lengths[:, None, None] * unit, unknowns, body.size)


class LumpedTruss(Truss):
    """Has half of each bar's mass on either node."""

    shares = np.eye(2) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Spring(Piece):
    """Springs with the energy `½ stiffness δ²`.

    Args:
        nodes: A group, whose nodes are each joined to the ground; or a group of line cells, or
            pairs of indices of the mesh's points as an array.
        stiffness: That of each spring.
        direction: `δ` is the displacement along this fixed vector, less that of the other node.
            Without it, `δ` is the change of the distance between a pair, however that turns.

    Example:
        >>> node = np.array([0])
        >>> parts = [sj.Spring(node, 9.0, direction=(1, 0)), sj.PointMass(node, 1.0)]
        >>> mesh = meshio.Mesh([[0.0, 0]], [])
        >>> body = sj.solid(mesh, None, elements=parts, fixed=sj.Fixed(node, "y"))
        >>> print(f"{2 * np.pi * sj.modes(body, 1).frequencies[0]:.3f}")  # √(k / m)
        3.000
    """

    nodes: Any
    stiffness: float
    direction: Any = None

    def add_to(self, body: Body) -> None:
        stiffness = as_amount(self, "stiffness")
        nodes = body.mesh.joined(self.nodes, "Spring", 2 if self.direction is None else None)
        unknowns = body.unknowns(nodes).reshape(len(nodes), -1)
        if self.direction is None:
            data = _spans(body, nodes), np.full(len(nodes), stiffness)
            body.add_term(Local(_spring, unknowns, data), unknowns)
        else:
            matrix = stiffness * _along(body, nodes, self.direction)
            body.add_term(MatrixTerm(matrix), matrix.nonzero()[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Dashpot(Piece):
    """Viscous dampers with the force `coefficient δ̇`.

    Args:
        nodes: As for a `Spring`.
        coefficient: The force for each unit of velocity.
        direction: As for a `Spring`. Without it, a damper acts along the line between its nodes in
            the undeformed body.

    Example:
        A unit mass that starts at unit speed comes to rest after the distance `m v / c`.

        >>> node = np.array([0])
        >>> parts = [sj.Dashpot(node, 4.0, direction=(1, 0)), sj.PointMass(node, 1.0)]
        >>> body = sj.solid(meshio.Mesh([[0.0, 0]], []), None, elements=parts)
        >>> print(f"{sj.simulate(body, [0, 0, 1, 0], dt=0.1, t_end=5.0).q[-1, 0]:.3f}")
        0.250
    """

    nodes: Any
    coefficient: float
    direction: Any = None

    def add_to(self, body: Body) -> None:
        body.add_damping(self.matrix(body))

    def matrix(self, body: Body) -> sp.csr_array:
        nodes = body.mesh.joined(self.nodes, "Dashpot", 2 if self.direction is None else None)
        return as_amount(self, "coefficient") * _along(body, nodes, self.direction)


@dataclasses.dataclass(frozen=True, eq=False)
class PointMass(Piece):
    """A mass on each node of a group, with the kinetic energy `½ mass |u̇|²`.

    Args:
        nodes: A group, as for `solid`. Its nodes need not belong to an element.
        mass: That on each node.

    Example:
        >>> ball = sj.PointMass(np.array([0]), 2.0)
        >>> body = sj.solid(meshio.Mesh([[0.0, 0]], []), None, elements=ball)
        >>> print(body.momenta(np.array([3.0, 0])))
        [6. 0.]
    """

    nodes: Any
    mass: float

    def add_to(self, body: Body) -> None:
        body.add_mass(self.masses(body))

    def masses(self, body: Body) -> sp.csr_array:
        unknowns = body.unknowns(body.mesh.attach(self.nodes)).reshape(-1, 1)
        masses = np.full((len(unknowns), 1, 1), as_amount(self, "mass"))
        return assembled(masses, unknowns, body.size)


def _spans(body: Body, pairs: np.ndarray) -> np.ndarray:
    points = body.mesh.points[:, : body.dim]
    spans = points[pairs[:, 1]] - points[pairs[:, 0]]
    if not (apart := spans.any(axis=1)).all():
        raise ValueError(
            f"Both nodes of an element lie at {place(points[pairs[apart.argmin(), 0]])}, so it has "
            "no axis. Move one; or give a spring or a dashpot its direction."
        )
    return spans


def _along(body: Body, nodes: np.ndarray, direction: Any) -> sp.csr_array:
    """Return `Σ d dᵀ`, where `d · q` is the extension of one element.

    `direction` may also hold a vector for each node of each element.
    """
    if direction is None:
        vectors = _spans(body, nodes)[:, None]
    elif np.shape(direction) == (*nodes.shape, 3):
        vectors = direction[..., : body.dim]
    else:
        vectors = body.vector(direction, "The direction")
    if not (lengths := np.linalg.norm(vectors, axis=-1, keepdims=True)).all():
        raise ValueError("The direction of a spring or a dashpot must not be zero.")
    signed = np.array([1, -1])[: nodes.shape[1], None] * vectors / lengths
    rows = np.broadcast_to(signed, (*nodes.shape, body.dim)).reshape(len(nodes), -1)
    unknowns = body.unknowns(nodes).reshape(len(nodes), -1)
    matrix = assembled(rows[:, :, None] * rows[:, None], unknowns, body.size)
    matrix.eliminate_zeros()
    return matrix


def _square_change(u: Array, span: Array) -> Array:
    """Return `l² - L²`, without cancellation."""
    change = u[len(span) :] - u[: len(span)]
    return jnp.sum(change * (2 * span + change))


def _bar(u: Array, span: Array, modulus: Array) -> Array:
    return modulus * _square_change(u, span) ** 2 / 8


def _spring(u: Array, span: Array, stiffness: Array) -> Array:
    change, square = _square_change(u, span), jnp.sum(span**2)
    return stiffness * (change / (jnp.sqrt(square + change) + jnp.sqrt(square))) ** 2 / 2
