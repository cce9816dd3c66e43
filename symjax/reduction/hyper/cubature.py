"""Empirical cubature: weighted rows that stand for the whole of a local term.

`Cubature` finds few rows, by greedy non-negative least squares (Lawson and Hanson).
`SampleCalibration` takes many and is quick, which suits a model that is run only a few times.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from symjax.reduction.hyper.contributions import Contributions
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, local_term
from symjax.reduction.training.data import Training
from symjax.reduction.training.padding import live_dim

# The rows that are kept of each term, with their weights, by the term's position.
Samples = dict[int, tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class SampleCalibration:
    """Draws rows at random, and changes their weights as little as makes them fit the data.

    That is the calibration estimator of survey sampling (Deville and Särndal, 1992). The factors
    `f ≥ 0` of the weights minimise `‖Σ fᵢ cᵢ - data‖² + ridge ‖f - 1‖²`, where row `i` adds `cᵢ`.
    If no ridge gives such factors they stay 1, and the sample is merely unbiased.

    Attributes:
        points_per_dim, max_points: The size of the sample. The stiffness alone has `dim² / 8`
            entries to fit.
        states: Those that the fit sees.
        ridge: The price of a relative change of a weight, beside the mean squared contribution.
            With these values, a pipe at resonance follows its exact model to 5e-4.
        passes, negligible: Up to so many times, weights that came out negative are dropped and the
            rest refitted, until none is below this share of its first value.
        most_dropped: If a larger share is negative, the ridge is raised instead.
    """

    points_per_dim: int = 32
    max_points: int = 3072
    states: int = 48
    ridge: float = 1e-5
    passes: int = 6
    negligible: float = 0.01
    most_dropped: float = 0.1

    def samples(self, rom: ReducedSystem, training: Training) -> Samples:
        size, samples = min(self.points_per_dim * live_dim(rom), self.max_points), {}
        for term in rom.hamiltonian.local_terms:
            samples[term.position] = np.arange(term.rows), np.ones(term.rows)
            if term.rows > size:
                drawn = Contributions(rom, term, training, size, self.states)
                samples[term.position] = drawn.pool, self._weights(drawn)
        return samples

    def _weights(self, drawn: Contributions) -> np.ndarray:
        first = drawn.chance_weights
        if not drawn.goal > 0:
            return first
        gram = drawn.all_products() * first * first[:, None]
        ridge, factors = self.ridge * np.trace(gram) / len(gram), np.ones(len(gram))
        for _ in range(self.passes):
            kept = np.flatnonzero(factors)
            matrix = gram[np.ix_(kept, kept)]
            matrix[np.diag_indices(len(kept))] += ridge
            root = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            found = scipy.linalg.cho_solve(root, (drawn.overlap * first)[kept] + ridge)
            if np.mean(found < 0) > self.most_dropped:
                ridge *= 10
                continue
            factors[kept] = np.maximum(found, 0)
            if found.min() > -self.negligible:
                break
        return first * factors


class Cubature:
    """The greedy fit for all local terms of an exact model, which can be extended point by point.

    Attributes:
        states: The most that the fit sees.
        pool: It chooses among rows with so many inputs in all, and among at least 2,000.
        product_cost: A fit asks for about five rows for each dimension, and a multiplication for
            one row takes eight times as long as one for all at once.
        remembered: Otherwise the products of so many rows are kept.
        few_points: A term with no more is kept whole.
    """

    states: int = 240
    pool: int = 24_000
    product_cost: float = 40.0
    remembered: int = 512
    few_points: int = 8

    def __init__(self, rom: ReducedSystem, training: Training) -> None:
        local = rom.hamiltonian.local_terms
        self.whole = {
            term.position: (np.arange(term.rows), np.ones(term.rows))
            for term in local
            if term.rows <= self.few_points
        }
        fits = {
            term.position: _TermFit(rom, term, training)
            for term in local
            if term.rows > self.few_points
        }
        # A term that the snapshots never excite gives the fit nothing to go by.
        self.fits = {position: fit for position, fit in fits.items() if fit.data.goal > 0}
        self.rows = sum(term.rows for term in local if term.position in self.fits)

    @property
    def points(self) -> int:
        chosen = sum(len(fit.chosen) for fit in self.fits.values())
        return chosen + sum(len(x) for x, _ in self.whole.values())

    @property
    def finished(self) -> bool:
        return all(fit.finished for fit in self.fits.values())

    def extend(self, points: int, residual: float = 0.0) -> Samples:
        """Add rows to whichever term fits worst, up to `points` or down to `residual`."""
        while not self.finished:
            fit = max((x for x in self.fits.values() if not x.finished), key=lambda x: x.residual)
            if fit.chosen and (self.points >= points or fit.residual <= residual):
                break
            fit.add_point()
        return self.whole | {position: fit.sample() for position, fit in self.fits.items()}


class _TermFit:
    def __init__(self, rom: ReducedSystem, exact: ExactTerm, training: Training) -> None:
        width = local_term(rom.full_model("Sampling").split, exact.position).index.shape[1]
        size = max(Cubature.pool // width, 2000)
        self.data = data = Contributions(rom, exact, training, size, Cubature.states)
        rows, samples, tested = len(data.pool), data.gradients.shape[1], data.tests.shape[1]
        # All products at once may cost less than those that the fit will ask for one by one.
        asked = Cubature.product_cost * rom.dim * width**2 * (samples + tested)
        self.products: Callable[[int], np.ndarray]
        if rows * samples * tested <= asked:
            self.products = data.all_products().__getitem__
        else:
            # Half of the rows that are added have been in the fit before.
            self.products = functools.lru_cache(Cubature.remembered)(data.products)
        self.chosen: list[int] = []
        self.gram = np.empty((64, rows))
        self.weights, self.factor = np.zeros(0), np.zeros((0, 0))
        self.residual, self.finished, self.setbacks = 1.0, False, 0

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.chosen)
        return self.data.pool[self.chosen][order], self.weights[order]

    def add_point(self) -> None:
        count = len(self.chosen)
        gain = (self.data.overlap - self.weights @ self.gram[:count]) / self.data.norms
        gain[self.chosen] = 0
        row, before = int(np.argmax(gain)), self.residual
        if gain[row] > 0:
            self._add(row)
        # Inner products hold the residual's square, so rounding ends the fit near √eps.
        self.setbacks += not self.residual < before
        self.finished = self.setbacks > 2 or self.residual < 1e-7

    def _add(self, row: int) -> None:
        if (count := len(self.chosen)) == len(self.gram):
            self.gram = np.concatenate([self.gram, np.empty_like(self.gram)])
        self.gram[count] = self.products(row)
        self._solve([*self.chosen, row], np.append(self.weights, 0.0))

    def _solve(self, chosen: list[int], weights: np.ndarray) -> None:
        """Move to the least-squares weights, dropping each row whose weight reaches zero."""
        kept = np.arange(len(chosen))
        norms = self.data.norms[chosen]
        gram = self.gram[: len(chosen), chosen] / norms / norms[:, None]
        overlap, weights = self.data.overlap[chosen] / norms, weights * norms
        # The Cholesky factor gains a column for the new row, and is updated as rows are dropped.
        column = scipy.linalg.solve_triangular(self.factor, gram[:-1, -1], "T", check_finite=False)
        if not column @ column < gram[-1, -1]:
            return
        factor = np.pad(self.factor, (0, 1))
        factor[:, -1] = *column, np.sqrt(gram[-1, -1] - column @ column)
        while True:
            best = scipy.linalg.cho_solve((factor, False), overlap[kept], check_finite=False)
            if (best > 0).all():
                break
            # The share of the way to `best` at which each weight would reach zero.
            reach = np.full(len(kept), np.inf)
            np.divide(weights, weights - best, out=reach, where=(best <= 0) & (weights > best))
            reach[(best <= 0) & (weights <= best)] = 0
            stays = np.arange(len(kept)) != np.argmin(reach)
            identity = np.eye(len(kept))
            factor = scipy.linalg.qr_delete(identity, factor, np.argmin(reach), which="col")[1][:-1]
            kept, weights = kept[stays], (weights + reach.min() * (best - weights))[stays]
        if len(kept) < len(chosen):
            self.gram[: len(kept)] = self.gram[kept]
        self.chosen, self.weights = [chosen[i] for i in kept], best / norms[kept]
        self.factor = factor
        self.residual = float(np.sqrt(max(1 - overlap[kept] @ best / self.data.goal, 0)))
