"""Cells of one element type in their places, and integrals over them."""

from typing import NamedTuple

import numpy as np

from symjax.solids.elements import Element, Rule

# The Gauss-Newton method inverts the map of a fair element in three or four iterations.
ITERATIONS = 12


class Cells(NamedTuple):
    """The `nodes` of each cell, as rows of the mesh's `points`."""

    element: Element
    nodes: np.ndarray
    points: np.ndarray

    def take(self, chosen: np.ndarray) -> "Cells":
        return self._replace(nodes=self.nodes[chosen])

    @property
    def centres(self) -> np.ndarray:
        return self.points[self.nodes].mean(axis=1)

    @property
    def radii(self) -> np.ndarray:
        """How far the nodes of each lie from its centre, at most."""
        return np.linalg.norm(self.points[self.nodes] - self.centres[:, None], axis=2).max(axis=1)

    def jacobians(self, gradients: np.ndarray) -> np.ndarray:
        """Return `∂X/∂ξ`, from reference gradients `(points, nodes, dim)` for all or each cell."""
        corners = self.points[self.nodes]
        # Coordinates from the cell's own first node lose no digits far from the origin.
        corners = corners - corners[:, :1]
        if gradients.ndim == 3:
            return np.tensordot(corners, gradients, (1, 1)).swapaxes(1, 2)
        return corners[:, None].mT @ gradients

    def gradients(self, reference: np.ndarray) -> np.ndarray:
        """Turn such reference gradients into `∂N/∂X`, as `(cells, points, nodes, dim)`."""
        return reference @ np.linalg.inv(self.jacobians(reference))

    def weights(self, rule: Rule) -> np.ndarray:
        """Return the volume, area or length that each quadrature point stands for."""
        jacobians = self.jacobians(self.element.gradients(rule.points))
        if jacobians.shape[2] == jacobians.shape[3]:
            return rule.weights * np.abs(determinant(jacobians.T).T)
        return rule.weights * np.sqrt(np.abs(determinant((jacobians.mT @ jacobians).T).T))

    def shares(self) -> np.ndarray:
        """Return `∫ N`, for each node of each cell."""
        rule = self.element.mass_rule
        return self.weights(rule) @ self.element.values(rule.points)

    def masses(self, rule: Rule) -> np.ndarray:
        """Return `∫ N Nᵀ`, for each cell."""
        values = self.element.values(rule.points)
        return np.tensordot(self.weights(rule), values[:, :, None] * values[:, None], 1)

    def inverted(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference point of each cell nearest its place, and the last change of that.

        The point may lie outside the element, by up to half of its size.
        """
        element, corners = self.element, self.points[self.nodes] - places[:, None]
        reference = np.tile(element.centre, (len(places), 1))
        for _ in range(ITERATIONS):
            gaps = np.einsum("sa,sai->si", element.values(reference), corners)
            jacobians = corners.mT @ element.gradients(reference)
            change = (np.linalg.pinv(jacobians) @ gaps[..., None])[..., 0]
            reference = np.clip(reference - change, -0.5, 1.5)
        return reference, np.abs(change).max(axis=1, initial=0)

    def at(self, reference: np.ndarray) -> np.ndarray:
        """Return the place of one reference point in each cell."""
        return np.einsum("sa,sai->si", self.element.values(reference), self.points[self.nodes])


def determinant(m: np.ndarray) -> np.ndarray:
    """Return that of matrices `(dim, dim, ...)` up to 3 × 3, ten times as fast as LAPACK."""
    if len(m) < 3:
        return m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    cycles = (0, 1, 2), (1, 2, 0), (2, 0, 1)
    return np.asarray(sum(m[0, i] * (m[1, j] * m[2, k] - m[1, k] * m[2, j]) for i, j, k in cycles))
