"""Cells of one element type in their places, and integrals over them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from symjax.solids.elements import Element, Rule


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

    def jacobians(self, gradients: np.ndarray) -> np.ndarray:
        """Return `∂X/∂ξ`, from reference gradients `(points, nodes, dim)` for all or each cell."""
        corners = self.points[self.nodes]
        # Coordinates from the cell's own first node lose no digits far from the origin.
        return (corners - corners[:, :1])[:, None].mT @ gradients

    def gradients(self, reference: np.ndarray) -> np.ndarray:
        """Turn such reference gradients into `∂N/∂X`, as `(cells, points, nodes, dim)`."""
        return reference @ np.linalg.inv(self.jacobians(reference))

    def weights(self, rule: Rule) -> np.ndarray:
        """Return the volume, area or length that each quadrature point stands for."""
        jacobians = self.jacobians(self.element.gradients(rule.points))
        return rule.weights * np.sqrt(np.linalg.det(jacobians.mT @ jacobians))

    def shares(self) -> np.ndarray:
        """Return `∫ N`, for each node of the mesh."""
        rule = self.element.mass_rule
        shares = self.weights(rule) @ self.element.values(rule.points)
        return np.bincount(self.nodes.ravel(), shares.ravel(), len(self.points))

    def mass(self) -> sp.csr_array:
        """Return `∫ N Nᵀ`."""
        rule, count = self.element.mass_rule, len(self.points)
        values = self.element.values(rule.points)
        blocks = np.tensordot(self.weights(rule), values[:, :, None] * values[:, None], 1)
        rows, columns = np.broadcast_arrays(self.nodes[:, :, None], self.nodes[:, None])
        return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (count, count))
