"""Least squares under the condition that some matrices stay positive definite."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

# A step goes this share of the way to the boundary of a cone.
REACH = 0.95
ITERATIONS = 60


@dataclasses.dataclass(frozen=True)
class Cone:
    """A positive definite `X`, whose upper triangle lies at `start` in a vector of unknowns.

    Its regulariser is `weight (trace(moments X) − log det X)`. That is least at `moments⁻¹`, and
    infinite where `X` is singular.
    """

    start: int
    moments: np.ndarray
    weight: float

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + len(self.moments) * (len(self.moments) + 1) // 2)

    def matrix(self, unknowns: np.ndarray) -> np.ndarray:
        return self.change(unknowns)

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return what a step of the unknowns adds to `X`."""
        upper = np.zeros_like(self.moments)
        upper[np.triu_indices(len(upper))] = step[self.entries]
        return upper + np.triu(upper, 1).T

    def gradient(self, matrix: np.ndarray) -> np.ndarray:
        """Return the gradient of `trace(matrix X)` in the `entries`."""
        i, j = np.triu_indices(len(matrix))
        return (2 - (i == j)) * matrix[i, j]

    def curvature(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the matrix of the form `trace(left Δ right Δ)` of a change `Δ`."""
        i, j = np.triu_indices(len(left))
        (left_i, left_j), (right_i, right_j) = ((x[i], x[j]) for x in (left, right))
        crossed = left_i[:, j] * right_j[:, i]
        total = left_i[:, i] * right_j[:, j] + left_j[:, j] * right_i[:, i] + crossed + crossed.T
        half = 1 - (i == j) / 2
        return total * half * half[:, None]


@dataclasses.dataclass(frozen=True)
class Inequalities(Cone):
    """A stack of matrices `X = I + Σᵢ unknownsᵢ directionsᵢ`."""

    directions: np.ndarray

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + len(self.directions))

    def matrix(self, unknowns: np.ndarray) -> np.ndarray:
        return np.eye(self.moments.shape[-1]) + self.change(unknowns)

    def change(self, step: np.ndarray) -> np.ndarray:
        return np.tensordot(step[self.entries], self.directions, 1)

    def gradient(self, matrix: np.ndarray) -> np.ndarray:
        return np.tensordot(self.directions, matrix, 3)

    def curvature(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        count, stack, size, _ = self.directions.shape
        roots = np.einsum("sai,sbj->sijab", *map(np.linalg.cholesky, (left, right)))
        directions = self.directions.reshape(count, stack, -1).transpose(1, 2, 0)
        rows = (roots.reshape(stack, size**2, -1) @ directions).reshape(-1, count)
        return rows.T @ rows


def regulariser(cones: Sequence[Cone], unknowns: np.ndarray) -> float:
    total = 0.0
    for cone in cones:
        matrix = cone.matrix(unknowns)
        try:
            roots = np.linalg.diagonal(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.inf
        total += cone.weight * (np.vdot(cone.moments, matrix) - 2 * np.log(roots).sum())
    return float(total)


def minimise(
    hessian: np.ndarray, linear: np.ndarray, cones: Sequence[Cone], start: np.ndarray
) -> np.ndarray:
    """Return the `x` of least `½ δᵀ hessian δ + linear · δ + regulariser(x)`, for `δ = x − start`.

    It is a primal-dual interior-point method with the direction of Helmberg, Kojima and Monteiro.
    Every iterate is definite, so one that rounding stops early is still a model.
    """
    x = start
    with contextlib.suppress(np.linalg.LinAlgError):
        for iterate in itertools.islice(_iterates(hessian, linear, cones, start), ITERATIONS):
            x = iterate
    return x


def _iterates(
    hessian: np.ndarray, linear: np.ndarray, cones: Sequence[Cone], start: np.ndarray
) -> Iterator[np.ndarray]:
    x, order = start, sum(cone.moments[..., 0].size for cone in cones)
    matrices = [cone.matrix(x) for cone in cones]
    inverses = [_symmetric(np.linalg.inv(each)) for each in matrices]
    # Each logarithm has its cone's weight, or the `barrier` while that is larger.
    barrier = least = min(cone.weight for cone in cones)
    duals = [cone.weight * inverse for cone, inverse in zip(cones, inverses, strict=True)]
    for iteration in itertools.count():
        barrier_forces = [
            max(barrier, c.weight) * each for c, each in zip(cones, inverses, strict=True)
        ]
        system, gradient = hessian.copy(), linear + hessian @ (x - start)
        for cone, inverse, dual, barrier_force in zip(
            cones, inverses, duals, barrier_forces, strict=True
        ):
            system[cone.entries, cone.entries] += cone.curvature(inverse, dual)
            gradient[cone.entries] += cone.gradient(cone.weight * cone.moments - barrier_force)
        step = -_solve(system, gradient)
        decrement, moves = -gradient @ step, [cone.change(step) for cone in cones]
        length = min(map(_room, matrices, moves))
        # The first step is Newton's. If it runs into a wall, its size tells how far off to start.
        if not iteration and length < 0.5 and decrement > 10 * order * least:
            barrier = decrement / order
            duals = [max(barrier, c.weight) * x for c, x in zip(cones, inverses, strict=True)]
            continue
        changes = [
            barrier_force - dual - _symmetric(inverse @ move @ dual)
            for barrier_force, inverse, dual, move in zip(
                barrier_forces, inverses, duals, moves, strict=True
            )
        ]
        length = min(length, *map(_room, duals, changes))
        x = x + length * step
        if not np.isfinite(regulariser(cones, x)):
            return
        yield x
        if barrier == least and length == 1 and decrement < 1:
            return
        duals = [dual + length * change for dual, change in zip(duals, changes, strict=True)]
        matrices = [cone.matrix(x) for cone in cones]
        inverses = [_symmetric(np.linalg.inv(each)) for each in matrices]
        barrier = max(least, barrier * max(0.03, (1 - length) ** 2))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.mT) / 2


def _room(matrix: np.ndarray, move: np.ndarray) -> float:
    """Return how much of a move, up to all of it, keeps a matrix well inside its cone."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    return REACH / max(-np.linalg.eigvalsh(root @ move @ root.mT).min(), REACH)


def _solve(system: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a system that is positive definite but for rounding. It is overwritten."""
    system[np.diag_indices_from(system)] *= 1 + 1e-13
    factor = scipy.linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, vector, check_finite=False)
