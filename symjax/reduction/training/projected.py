"""A training run in the coordinates of a basis, where errors cost nothing at full size."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import over_rows, run_once, setup_jit
from symjax.reduction.model.criterion import Criterion, Origin, Positions, relative_error
from symjax.reduction.training.data import Motion
from symjax.reduction.training.norm import Norm


class ProjectedRun(NamedTuple):
    """The states `x = lift(coordinates) + r`, with inner products in the user's norm.

    Attributes:
        gram: `⟨A, A⟩`, for the columns `A` of the basis.
        overlaps: `⟨r, A⟩` at each time.
        remainders, sizes: `‖r‖²` and `‖x‖²` at each time.
    """

    gram: np.ndarray
    coordinates: np.ndarray
    overlaps: np.ndarray
    remainders: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of(run: Motion, basis: Basis, norm: Norm, rows: Any = None) -> "ProjectedRun":
        """Project all states of a run, or those in some `rows`."""
        xs = run.xs if rows is None else np.asarray(run.xs)[rows]
        origin = norm.origin(run.args, run.x0, run.ts[0])
        found = _project(norm.criterion, origin, basis.plain(), xs)
        return ProjectedRun(*(np.asarray(x, float) for x in found))

    def squared_errors(self, zs: np.ndarray) -> np.ndarray:
        """Return `‖x - lift(z)‖²` at each time."""
        gaps = self.coordinates - zs
        return self.remainders + np.sum((gaps @ self.gram + 2 * self.overlaps) * gaps, axis=1)

    def error(self, zs: np.ndarray) -> float:
        return relative_error(self.squared_errors(zs), self.sizes)


def host_gram(criterion: Criterion, origin: Origin, matrix: np.ndarray) -> np.ndarray:
    """Return `⟨A, A⟩` of a mechanical system, with no program for each number of columns."""
    if type(criterion) is Criterion:
        return matrix.T @ matrix
    if isinstance(criterion, Positions):
        assert origin.equations is not None
        mass = origin.equations.known_mass(origin.args)
        positions = matrix[: len(matrix) // 2]
        return positions.T @ (mass.sparse() @ positions)
    return np.stack(
        [
            np.asarray(run_once(type(criterion).weigh, criterion, x, origin)) @ matrix
            for x in matrix.T
        ]
    )


def _gram_matrix(criterion: Criterion, origin: Origin, matrix: Array) -> tuple[Array, Array]:
    """Return `⟨A, A⟩`, and the rows that give `⟨A, x⟩` for any state `x`."""
    duals = jax.lax.map(lambda column: criterion.weigh(column, origin), matrix.T)
    return duals @ matrix, duals


@setup_jit
def _project(criterion: Criterion, origin: Origin, basis: Basis, xs: Array) -> list[Array]:
    (gram, duals), coordinates = _gram_matrix(criterion, origin, basis.matrix), basis.project(xs)
    remainders = xs - basis.lift(coordinates)
    squares = over_rows(
        lambda row: [criterion.square(x, origin) for x in row], (remainders, xs), xs.shape[1]
    )
    return [gram, coordinates, remainders @ duals.T, *squares]
