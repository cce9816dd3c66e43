"""Solves with many combinations of a stiffness, a mass and a damping, from one factorisation."""

import dataclasses
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from symjax.linalg.direct import Solve
from symjax.linalg.eigen import extended_basis, shifted_cholesky


@dataclasses.dataclass(frozen=True)
class Pencil:
    """`K` and `M`, with the `solve` of `K + shift M`.

    Attributes:
        tolerance, rounds: `responses` ends once they change by less than this, or after so many
            solves. The loads that a basis misses take three to five.
        together: So many columns share one Krylov space.
    """

    stiffness: sp.csr_array
    mass: sp.csr_array
    solve: Solve
    tolerance: ClassVar[float] = 0.01
    rounds: ClassVar[int] = 16
    together: ClassVar[int] = 4

    @staticmethod
    def of(stiffness: sp.csr_array, mass: sp.csr_array, least_shift: float) -> "Pencil":
        return Pencil(stiffness, mass, shifted_cholesky(stiffness, mass, least_shift).solve)

    def responses(self, damping: sp.csr_array, times: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Solve `(M + τ D + τ² K) v = f` roughly, for each `τ` of the rising `times`.

        The `forces` are `(times, n, columns)`. The shifted systems share their Krylov space, in
        which each is solved by Galerkin's method. The residuals of the first and the last `τ`
        extend it, since the others lie between. They calibrate a warning, so rough results do.
        """
        groups = np.array_split(forces, -(-forces.shape[2] // self.together), axis=2)
        return np.concatenate([self._responses(damping, times, x) for x in groups], axis=2)

    def _responses(
        self, damping: sp.csr_array, times: np.ndarray, forces: np.ndarray
    ) -> np.ndarray:
        size, weights = forces.shape[1], np.power.outer(times, [0, 1, 2])
        basis, found, residuals = np.zeros((size, 0)), np.zeros_like(forces), forces
        for _ in range(self.rounds):
            deflections = self.solve(np.hstack([residuals[0], residuals[-1]]))
            basis = extended_basis(basis, deflections, sp.eye_array(size))
            images = np.stack([x @ basis for x in (self.mass, damping, self.stiffness)])
            matrices = np.tensordot(weights, basis.T @ images, 1)
            coordinates = np.linalg.solve(matrices, basis.T @ forces)
            before, found = found, basis @ coordinates
            change, length = (np.linalg.norm(x, axis=1) for x in (found - before, found))
            if (change <= self.tolerance * length).all():
                break
            ends = [0, -1]
            residuals = forces[ends] - np.tensordot(weights[ends], images, 1) @ coordinates[ends]
        return found
