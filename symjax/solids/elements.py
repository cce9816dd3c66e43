"""Isoparametric elements, with their nodes in the order of meshio."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special


class Rule(NamedTuple):
    """A quadrature rule on a reference element."""

    points: np.ndarray
    weights: np.ndarray

    def blended(self, other: "Rule", share: float) -> "Rule":
        """Return the rule in which `other` has this share of the weight."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return Rule(np.vstack([self.points, other.points]), weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Element:
    """A Lagrange or serendipity element on a product of unit simplices.

    Attributes:
        factors: The dimensions of those: `(3,)` for a tetrahedron, `(2, 1)` for a wedge, and
            `(1, 1, 1)` for a brick.
        nodes: Their reference coordinates, the corners first.
        powers: The exponents of the monomials that the shape functions span.
        sides: The corners of each face, counter-clockwise from outside.
    """

    name: str
    factors: tuple[int, ...]
    degree: int
    nodes: np.ndarray
    powers: np.ndarray
    sides: tuple[list[int], ...]

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

    @property
    def simplex(self) -> bool:
        return len(self.factors) == 1

    @property
    def corners(self) -> int:
        return math.prod(x + 1 for x in self.factors)

    @property
    def centre(self) -> np.ndarray:
        return self.nodes.mean(axis=0)

    @functools.cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.inv(np.prod(self.nodes[:, None] ** self.powers, axis=-1))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the shape functions, as `(points, nodes)`."""
        return np.prod(points[:, None] ** self.powers, axis=-1) @ self._coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Return their derivatives, as `(points, nodes, dim)`."""
        lowered = np.maximum(self.powers - np.eye(self.dim, dtype=int)[:, None], 0)
        monomials = self.powers.T * np.prod(points[:, None, None] ** lowered, axis=-1)
        return (monomials @ self._coefficients).swapaxes(1, 2)

    @property
    def stiffness_rule(self) -> Rule:
        """Full integration: exact for the linear stiffness of an undistorted element."""
        if self.simplex and self.dim > 1:
            return _gauss(self.dim, 1) if self.degree == 1 else _symmetric(self.dim)
        return _product(
            [_gauss(1, self.degree + 1) if x == 1 else _symmetric(x) for x in self.factors]
        )

    @property
    def reduced_rule(self) -> Rule | None:
        """One order lower, where that is in use."""
        if set(self.factors) == {1}:
            return _product([_gauss(1, self.degree)] * self.dim)
        return _product([_gauss(2, 1), _gauss(1, 2)]) if self.name == "wedge" else None

    @property
    def mass_rule(self) -> Rule:
        """Exact for its mass."""
        return _product([_gauss(x, self.degree + 1) for x in self.factors])

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return how far reference points lie outside; a negative number for those within."""
        upper = np.max([x.sum(axis=-1) for x in _parts(points, self.factors)], axis=0)
        return np.maximum(upper - 1, -points.min(axis=-1))

    def clipped(self, points: np.ndarray) -> np.ndarray:
        """Return reference points within the element, near those given."""
        parts = _parts(np.maximum(points, 0), self.factors)
        return np.hstack([x / np.maximum(x.sum(axis=-1, keepdims=True), 1) for x in parts])

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        """Return the node at each of these reference points; -1 where there is none."""
        same = np.abs(points[:, None] - self.nodes).sum(axis=-1) < 1e-9
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    @functools.cached_property
    def faces(self) -> list[tuple["Element", np.ndarray]]:
        """The element and the nodes of each of the `sides`."""
        faces = []
        for side in self.sides:
            linear, *others = _FACES[len(side)]
            for face in (ELEMENTS[name] for name in (*others, linear)):
                nodes = self.nodes_at(ELEMENTS[linear].values(face.nodes) @ self.nodes[side])
                if nodes.min() >= 0:
                    faces.append((face, nodes))
                    break
        return faces


def _parts(points: np.ndarray, factors: Sequence[int]) -> list[np.ndarray]:
    return np.split(points, np.cumsum(factors)[:-1], axis=-1)


def _gauss(dim: int, count: int) -> Rule:
    """Return the product rule on a simplex, in collapsed coordinates (Stroud, 1971)."""
    roots = (scipy.special.roots_sh_jacobi(count, a, 1) for a in range(dim, 0, -1))
    points, weights = _product([Rule(x[:, None], w) for x, w in roots])
    points[:, 1:] *= np.cumprod(1 - points, axis=1)[:, :-1]
    return Rule(points, weights)


def _symmetric(dim: int) -> Rule:
    """Return the rule of degree 2 on a simplex, with one point near each corner."""
    low = (1 - (dim + 2) ** -0.5) / (dim + 1)
    points = low + (1 - (dim + 1) * low) * np.eye(dim + 1, dim, -1)
    return Rule(points, np.full(dim + 1, _gauss(dim, 1).weights[0] / (dim + 1)))


def _product(rules: list[Rule]) -> Rule:
    points = [np.concatenate(x) for x in itertools.product(*(rule.points for rule in rules))]
    weights = list(itertools.product(*(rule.weights for rule in rules)))
    return Rule(np.array(points), np.prod(weights, axis=1))


def _element(name: str, shape: tuple[tuple[int, ...], str, str], middles: str = "") -> Element:
    """Build from a shape's factors, corners and sides, and the corners around each further node."""
    factors, corners, sides = shape[0], np.array(_digits(shape[1]), float), _digits(shape[2])
    nodes = np.vstack([corners, *(corners[x].mean(axis=0) for x in _digits(middles))])
    degree = 2 if middles else 1
    powers = np.array(list(itertools.product(range(degree + 1), repeat=sum(factors))))
    degrees = np.stack([x.sum(axis=1) for x in _parts(powers, factors)], axis=1)
    kept = (degrees <= degree).all(axis=1)
    if len(nodes) < kept.sum():
        kept &= (degrees == 2).sum(axis=1) <= 1
    return Element(name, factors, degree, nodes, powers[kept], tuple(sides))


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]


_LINE = (1,), "0 1", ""
_TRIANGLE = (2,), "00 10 01", "01 12 20"
_SQUARE = (1, 1), "00 10 11 01", "01 12 23 30"
_TETRAHEDRON = (3,), "000 100 010 001", "021 013 123 032"
_WEDGE = (2, 1), "000 100 010 001 101 011", "021 345 0143 1254 2035"
_CUBE = (1, 1, 1), "000 100 110 010 001 101 111 011", "0321 4567 0154 1265 2376 3047"
_CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
# For each count of corners, the linear element, and then the others from the richest down.
_FACES = {2: ("line", "line3"), 3: ("triangle", "triangle6"), 4: ("quad", "quad9", "quad8")}
ELEMENTS = {
    element.name: element
    for element in (
        _element("line", _LINE),
        _element("line3", _LINE, "01"),
        _element("triangle", _TRIANGLE),
        _element("triangle6", _TRIANGLE, "01 12 20"),
        _element("quad", _SQUARE),
        _element("quad8", _SQUARE, "01 12 23 30"),
        _element("quad9", _SQUARE, "01 12 23 30 02"),
        _element("tetra", _TETRAHEDRON),
        _element("tetra10", _TETRAHEDRON, "01 12 02 03 13 23"),
        _element("wedge", _WEDGE),
        _element("wedge15", _WEDGE, "01 12 20 34 45 53 03 14 25"),
        _element("hexahedron", _CUBE),
        _element("hexahedron20", _CUBE, _CUBE_EDGES),
        _element("hexahedron27", _CUBE, f"{_CUBE_EDGES} 07 16 05 36 02 46 06"),
    )
}
