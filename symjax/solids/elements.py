"""Isoparametric elements, with their nodes in the order of meshio and VTK."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.special


class Rule(NamedTuple):
    """A quadrature rule on a reference element."""

    points: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Element:
    """A Lagrange or serendipity element on the unit simplex or the unit cube.

    Attributes:
        nodes: Their reference coordinates, the corners first.
        powers: The exponents of the monomials that the shape functions span.
    """

    name: str
    simplex: bool
    degree: int
    nodes: np.ndarray
    powers: np.ndarray

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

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
        if not self.simplex or self.degree == 1:
            return self._gauss(1 if self.simplex else self.degree + 1)
        # The symmetric rule of degree 2, with one point near each corner.
        low = (1 - (self.dim + 2) ** -0.5) / (self.dim + 1)
        corners = self.nodes[: self.dim + 1]
        weights = np.full(self.dim + 1, self._gauss(1).weights[0] / (self.dim + 1))
        return Rule(low + (1 - (self.dim + 1) * low) * corners, weights)

    @property
    def mass_rule(self) -> Rule:
        """Exact for its mass."""
        return self._gauss(self.degree + 1)

    def _gauss(self, count: int) -> Rule:
        """Return the product rule, on a simplex in collapsed coordinates (Stroud, 1971)."""
        exponents = range(self.dim - 1, -1, -1) if self.simplex else [0] * self.dim
        rules = [scipy.special.roots_sh_jacobi(count, a + 1, 1) for a in exponents]
        points, weights = (np.array(list(itertools.product(*x))) for x in zip(*rules, strict=True))
        if self.simplex:
            points[:, 1:] *= np.cumprod(1 - points, axis=1)[:, :-1]
        return Rule(points, weights.prod(axis=1))

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return how far reference points lie outside; a negative number for those within."""
        upper = points.sum(axis=-1) if self.simplex else points.max(axis=-1)
        return np.maximum(upper - 1, -points.min(axis=-1))

    @property
    def face(self) -> "Element":
        """The element of its faces."""
        count = np.count_nonzero(self.nodes[:, -1] == 0)
        return next(x for x in ELEMENTS.values() if (x.dim, len(x.nodes)) == (self.dim - 1, count))

    @property
    def faces(self) -> np.ndarray:
        """The nodes of each face, in the order of `face`."""
        units = np.eye(self.dim)
        frames = [(0 * unit, np.delete(units, i, axis=0)) for i, unit in enumerate(units)]
        if self.simplex:
            frames.append((units[0], units[1:] - units[0]))
        else:
            frames += [(unit, axes) for unit, (_, axes) in zip(units, frames, strict=True)]
        places = np.array([origin + self.face.nodes @ axes for origin, axes in frames])
        return np.abs(places[:, :, None] - self.nodes).sum(axis=-1).argmin(axis=-1)


def _element(name: str, corners: str, middles: str = "") -> Element:
    """Build from the corners' coordinates, and the corners that each further node lies amid."""
    vertices = np.array([[float(digit) for digit in word] for word in corners.split()])
    others = [vertices[[int(digit) for digit in word]].mean(axis=0) for word in middles.split()]
    nodes, dim, degree = np.vstack([vertices, *others]), vertices.shape[1], 2 if middles else 1
    simplex = len(vertices) == dim + 1
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    if simplex:
        powers = powers[powers.sum(axis=1) <= degree]
    elif len(nodes) < len(powers):
        powers = powers[(powers == 2).sum(axis=1) <= 1]
    return Element(name, simplex, degree, nodes, powers)


_SQUARE, _CUBE = "00 10 11 01", "000 100 110 010 001 101 111 011"
_CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
ELEMENTS = {
    element.name: element
    for element in (
        _element("line", "0 1"),
        _element("line3", "0 1", "01"),
        _element("triangle", "00 10 01"),
        _element("triangle6", "00 10 01", "01 12 20"),
        _element("quad", _SQUARE),
        _element("quad8", _SQUARE, "01 12 23 30"),
        _element("quad9", _SQUARE, "01 12 23 30 02"),
        _element("tetra", "000 100 010 001"),
        _element("tetra10", "000 100 010 001", "01 12 02 03 13 23"),
        _element("hexahedron", _CUBE),
        _element("hexahedron20", _CUBE, _CUBE_EDGES),
        _element("hexahedron27", _CUBE, f"{_CUBE_EDGES} 07 16 05 36 02 46 06"),
    )
}
