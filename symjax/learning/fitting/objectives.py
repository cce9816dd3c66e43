"""Fitting an ansatz: by least squares on its steps, then through its simulation.

The second stage is multiple shooting with a node at every step. It moves the unknowns and the
states together, to lessen `Σ (state − sample)² + (horizon / dt)² Σ defect²`. The states then
follow the model for about the `horizon` before the samples pull them back, and as that grows they
become one simulation. No trial can blow up on the way, and noise is never differentiated.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

from symjax.learning.models.ansatz import Ansatz, Operators
from symjax.learning.models.grid import Grid
from symjax.learning.models.semidefinite import minimise, regulariser

# A mean square below this is rounding.
LEAST_MEAN_SQUARE = 1e-22


class Fit(NamedTuple):
    """The unknowns, and the states at the nodes of a grid."""

    unknowns: np.ndarray
    states: np.ndarray


class Linearised(NamedTuple):
    """The squared error for a change `δ` of the unknowns: `δᵀ gram δ + 2 gradient · δ` more."""

    gram: np.ndarray
    gradient: np.ndarray


class Objective:
    """A squared error of a fit on a grid."""

    def __init__(self, ansatz: Ansatz, grid: Grid) -> None:
        self.ansatz, self.grid = ansatz, grid

    def settled(self, fit: Fit) -> tuple[Fit, float]:
        """Return the fit with the best states for its unknowns, and its squared error."""
        raise NotImplementedError

    def linearised(self, fit: Fit) -> Linearised:
        raise NotImplementedError

    def _in_unknowns(self, gram: np.ndarray, gradient: np.ndarray) -> Linearised:
        to_unknowns = self.ansatz.coefficients.T
        return Linearised(to_unknowns @ (to_unknowns @ gram).T, to_unknowns @ gradient)


class LeastSquares(Objective):
    """The squared defects of the steps between the splined samples. Any mass stays the identity."""

    def __init__(self, ansatz: Ansatz, grid: Grid) -> None:
        super().__init__(ansatz, grid)
        self.at = grid.points(grid.guess[grid.nodes])
        self.dt = np.repeat(grid.dt, grid.scheme.stages)[:, None]
        still = np.zeros((len(self.dt), ansatz.half_dim))
        self.rows = [ansatz.features(self.at, row, still) for row in range(2 * ansatz.half_dim)]
        self.gram = np.zeros((ansatz.coefficients.shape[0],) * 2)
        for columns, values in self.rows:
            values *= self.dt
            self.gram[np.ix_(columns, columns)] += values.T @ values

    def settled(self, fit: Fit) -> tuple[Fit, float]:
        return fit, float(np.sum(self._defects(fit) ** 2))

    def linearised(self, fit: Fit) -> Linearised:
        gradient = np.zeros(len(self.gram))
        for (columns, values), defects in zip(self.rows, self._defects(fit).T, strict=True):
            gradient[columns] += defects @ values
        return self._in_unknowns(self.gram, gradient)

    def _defects(self, fit: Fit) -> np.ndarray:
        return self.dt * self.ansatz.residual(self.ansatz.matrices(fit.unknowns), self.at)


class Shooting(Objective):
    """The squared distance from the samples, of states that follow the model for a `horizon`.

    Attributes:
        unsampled_freedom: A state without a sample moves this many times as freely as one with a
            sample.
    """

    unsampled_freedom: float = 100.0

    def __init__(self, ansatz: Ansatz, grid: Grid, horizon: float) -> None:
        super().__init__(ansatz, grid)
        self.slack, self.width = (np.median(grid.dt) / horizon) ** 2, grid.samples.shape[1]
        self.freedom = np.full(grid.guess.shape, self.unsampled_freedom)
        self.freedom[:, self.width :] /= np.median(grid.dt) ** 2
        self.freedom[grid.sampled, : self.width] = 1

    def settled(self, fit: Fit) -> tuple[Fit, float]:
        model, states = self.ansatz.matrices(fit.unknowns), fit.states
        best, least, previous = states, np.inf, np.inf
        for iteration in range(8):
            defects, jacobian = self._defects(model, states)
            misses = self._misses(states)
            cost = float(np.sum(misses**2) + np.sum(defects**2) / self.slack)
            if cost < least:
                best, least = states, cost
            if not np.isfinite(cost) or (
                iteration > 1 and not cost < (1 - LevenbergMarquardt.stalled / 10) * previous
            ):
                break
            try:
                factor = self._factor(jacobian)
            except np.linalg.LinAlgError:
                break
            gaps = self._gaps(defects, jacobian, misses)
            multipliers = scipy.linalg.cho_solve_banded(
                (factor, True), gaps.ravel(), check_finite=False
            )
            moves = (multipliers.reshape(gaps.shape)[:, None] @ jacobian).reshape(
                *self.grid.nodes.shape, -1
            )
            total = np.zeros_like(states)
            for nodes, move in zip(self.grid.nodes.T, moves.swapaxes(0, 1), strict=True):
                total[nodes] += move
            states, previous = states - misses - self.freedom * total, cost
            if cost < (1 + LevenbergMarquardt.stalled / 10) * (multipliers @ gaps.ravel()):
                break
        return Fit(fit.unknowns, best), least

    def linearised(self, fit: Fit) -> Linearised:
        model = self.ansatz.matrices(fit.unknowns)
        defects, jacobian = self._defects(model, fit.states)
        gaps = self._gaps(defects, jacobian, self._misses(fit.states))
        columns = self._features(model, fit.states)
        columns[..., -1] = gaps
        rows = _substituted(self._factor(jacobian), columns).reshape(gaps.size, -1)
        products = rows.T @ rows
        return self._in_unknowns(products[:-1, :-1], products[:-1, -1])

    def _defects(self, model: Operators, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = self.ansatz, model, self.grid.points(states[self.grid.nodes])
        return self.grid.defects(*given), self.grid.jacobian(*given)

    def _features(self, model: Operators, states: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the defects in the coefficients, with one column to spare."""
        ansatz, k, at = self.ansatz, self.ansatz.half_dim, self.grid.points(states[self.grid.nodes])
        accelerations = (at.rates - ansatz.residual(model, at))[:, k:]
        dt = np.repeat(self.grid.dt, self.grid.scheme.stages)[:, None]
        features = np.zeros((len(dt), 2 * k, ansatz.coefficients.shape[0] + 1))
        for row in range(2 * k):
            columns, values = ansatz.features(at, row, accelerations)
            features[:, row, columns] = dt * values
        if ansatz.mass is not None:
            features[:, k:] = model.inverse_mass @ features[:, k:]
        return features.reshape(len(self.grid.dt), -1, features.shape[2])

    def _misses(self, states: np.ndarray) -> np.ndarray:
        misses, sampled = np.zeros_like(states), self.grid.sampled
        misses[sampled, : self.width] = states[sampled, : self.width] - self.grid.samples
        return misses

    def _gaps(self, defects: np.ndarray, jacobian: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """Return the defects that the states would have, to first order, if put on the samples."""
        return defects - (jacobian @ misses[self.grid.nodes].reshape(len(defects), -1, 1))[..., 0]

    def _factor(self, jacobian: np.ndarray) -> np.ndarray:
        """Return the banded Cholesky factor of `jacobian freedom jacobianᵀ + slack`."""
        (steps, rows, _), dim, nodes = jacobian.shape, self.grid.guess.shape[1], self.grid.nodes
        free = jacobian * self.freedom[nodes].reshape(steps, 1, -1)
        # For each step: its diagonal block, the one below that, and zeros for the band to run into.
        blocks = np.zeros((steps, 3 * rows, rows))
        identity = np.eye(rows)
        # The larger diagonal keeps rounding from making the matrix indefinite.
        blocks[:, :rows] = free @ jacobian.mT * (1 + 1e-13 * identity) + self.slack * identity
        joined = (nodes[1:, 0] == nodes[:-1, -1])[:, None, None]
        blocks[:-1, rows : 2 * rows] = joined * (jacobian[1:, :, :dim] @ free[:-1, :, -dim:].mT)
        band = blocks[:, *_band_places(rows)].reshape(-1, 2 * rows).T
        return scipy.linalg.cholesky_banded(band, lower=True, check_finite=False)


def _band_places(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the entries of a band, column by column, lie in a column of blocks."""
    columns = np.arange(rows)[:, None]
    return columns + np.arange(2 * rows), columns


def _substituted(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve with a banded factor, block by block, which is far quicker for many columns."""
    steps, rows, _ = columns.shape
    blocks = np.zeros((steps, 3 * rows, rows))
    blocks[:, *_band_places(rows)] = factor.T.reshape(steps, rows, -1)
    inverses = np.linalg.inv(blocks[:, :rows])
    solved, links = inverses @ columns, inverses[1:] @ blocks[:-1, rows : 2 * rows]
    for step, link in enumerate(links):
        solved[step + 1] -= link @ solved[step]
    return solved


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """Gauss-Newton steps with damping, each of which is a semidefinite problem.

    optimistix's method has no such constraints, and would compile anew for each form.

    Attributes:
        stalled: It ends when an iteration takes less than this share off the squared error.
        iterations: A cap.
    """

    stalled: float = 0.03
    iterations: int = 15

    def improved(self, objective: Objective, fit: Fit, regularisation: float) -> Fit:
        """Return the most likely fit near a given one, by Levenberg-Marquardt.

        For `N` data values it minimises `N / (2 regularisation) log(error)` plus a log-det prior.
        The logarithm stands for an unknown variance, so that the prior matters only for noisy data.
        """
        ansatz, count = objective.ansatz, objective.grid.samples.size
        weight, loads = count / regularisation, ansatz.loads

        def score(fit: Fit, cost: float) -> float:
            return weight / 2 * np.log(cost + count * LEAST_MEAN_SQUARE) + regulariser(
                ansatz.cones, fit.unknowns
            )

        (fit, cost), damping = objective.settled(fit), 1e-9
        for _ in range(self.iterations if np.isfinite(cost) else 0):
            gram, gradient = (
                weight / (cost + count * LEAST_MEAN_SQUARE) * x for x in objective.linearised(fit)
            )
            before, scales = score(fit, cost), np.diag(gram.diagonal())
            scales[loads, loads] += np.eye(len(gram[loads]))
            for _ in range(6):
                unknowns = minimise(gram + damping * scales, gradient, ansatz.cones, fit.unknowns)
                trial, reached = objective.settled(Fit(unknowns, fit.states))
                if score(trial, reached) < before:
                    break
                damping = max(30 * damping, 1e-9)
            else:
                break
            fit, cost, damping = trial, reached, damping / 10
            if before - score(fit, cost) < weight / 2 * self.stalled:
                break
        return fit
