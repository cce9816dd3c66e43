"""What the rows of a local term contribute to the data that quadrature weights are fitted to.

A row adds `gradients[row, :, sample] @ tests[row]` to the gradient, so the inner product of two
rows' contributions is a product of two small ones. A fit needs those alone.
"""

from typing import Any

import numpy as np

from symjax.reduction.hyper.fit_states import FitStates
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, local_term
from symjax.reduction.sampling import stratified
from symjax.reduction.training.data import Training
from symjax.terms.graph.host_density import block_rows


class Contributions:
    """Those of a `pool` of at most `size` rows, which are drawn by their activity.

    Attributes:
        chance_weights: With these, a sum over the pool is an unbiased estimate of that over all.
        goal: The squared length of the data of all rows.
        overlap, norms: The inner product of each contribution with those data, and its length.
        least_states, state_budget: The fit sees at least so many states, and up to the `states`
            that are asked for while the inputs times the states are within the budget: 400 MB.
        least_chance: That of an idle row to be drawn, beside 1 for a row of mean activity.
    """

    least_states: int = 40
    state_budget: float = 5e7
    least_chance: float = 0.1

    def __init__(
        self, rom: ReducedSystem, exact: ExactTerm, training: Training, size: int, states: int
    ) -> None:
        width = local_term(rom.full_model("Sampling").split, exact.position).index.shape[1]
        self.pool, self.chance_weights = rows, shares = training.quadrature(exact)
        states = min(states, max(int(self.state_budget / len(rows) / width), self.least_states))
        fitted = FitStates(rom, exact, training, states)
        if len(rows) <= size:
            values, data, tests = fitted.evaluate(rows)
            value_goal, gradient_goal = _sums(values, data, tests, shares)
        else:
            value_goal, gradient_goal, activity = _survey(fitted, rows, shares, block_rows(width))
            chance = activity / (activity.mean() or 1) + self.least_chance
            # Each size of basis gets its own draw, so that comparing two shows the errors of both.
            drawn, weights = stratified(chance, size, np.random.default_rng(rom.dim))
            self.pool, self.chance_weights = rows[drawn], shares[drawn] * weights
            values, data, tests = fitted.evaluate(self.pool)
        # From here on the rows come first, and the samples last.
        values, data = values.T, np.ascontiguousarray(np.moveaxis(data, 0, -1))

        value_weights, gradient_weights = fitted.balance(value_goal, gradient_goal)
        value_goal = np.nan_to_num(value_goal) * value_weights
        gradient_goal = np.nan_to_num(gradient_goal) * gradient_weights[:, None]
        self.values = np.nan_to_num(values) * value_weights
        self.gradients = (np.nan_to_num(data) * gradient_weights).reshape(-1, len(gradient_weights))
        self.tests, self.width = tests.reshape(-1, tests.shape[2]), width
        self.goal = (
            float(np.sum(value_goal**2) + np.sum(gradient_goal**2)) if gradient_goal.any() else 0.0
        )
        self.overlap = self.values @ value_goal
        self.overlap += (
            (self.gradients @ gradient_goal * self.tests).sum(axis=1).reshape(-1, width).sum(axis=1)
        )
        gradients = self.gradients.reshape(len(self.pool), width, -1)
        squares = (gradients @ gradients.mT * (tests @ tests.mT)).sum(axis=(1, 2))
        squares += (self.values**2).sum(axis=1)
        self.norms = np.sqrt(np.where(squares > 0, squares, np.inf))

    def products(self, row: int) -> np.ndarray:
        """Return the inner products of one row's contribution with those of all in the pool."""
        own = slice(row * self.width, (row + 1) * self.width)
        products = self.gradients[own] @ self.gradients.T * (self.tests[own] @ self.tests.T)
        of_gradients = products.sum(axis=0).reshape(-1, self.width).sum(axis=1)
        return of_gradients + self.values @ self.values[row]

    def all_products(self) -> np.ndarray:
        """Return those of all rows, from the contributions of a few states at a time."""
        rows, samples, tested = len(self.pool), self.gradients.shape[1], self.tests.shape[1]
        gradients, tests = (x.reshape(rows, self.width, -1) for x in (self.gradients, self.tests))
        products = self.values @ self.values.T
        for some in np.array_split(gradients, -(-samples * tested // rows), axis=2):
            contributions = (some.mT @ tests).reshape(rows, -1)
            products += contributions @ contributions.T
        return products


def _sums(
    values: np.ndarray, data: np.ndarray, tests: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the tested gradient of each sample, summed over weighted rows."""
    return values @ shares, np.tensordot(data, shares[:, None, None] * tests, 2)


def _survey(
    fitted: FitStates, rows: np.ndarray, shares: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return those sums from `length` rows at a time, and a bound on what each row adds."""
    value_sum: Any = 0.0
    gradient_sum: Any = 0.0
    squares = np.zeros(len(rows))
    for block in (slice(start, start + length) for start in range(0, len(rows), length)):
        values, data, tests = fitted.evaluate(rows[block])
        value, gradient = _sums(values, data, tests, shares[block])
        value_sum, gradient_sum = value_sum + value, gradient_sum + gradient
        squares[block] = np.nansum(np.einsum("srw,srw->sr", data, data), axis=0)
        squares[block] *= np.einsum("rwk,rwk->r", tests, tests)
    return value_sum, gradient_sum, shares * np.sqrt(squares)
