"""One form, fitted to a problem and evaluated on its validation data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symjax.learning.data.problem import FitErrors, Problem
from symjax.learning.fitting.objectives import (
    Fit,
    LeastSquares,
    LevenbergMarquardt,
    Objective,
    Shooting,
)
from symjax.learning.models.ansatz import Ansatz, Form
from symjax.learning.models.grid import Grid, Run
from symjax.learning.models.marching import simulate

# A score within this factor of the problem's floor, or below `EXACT`, cannot be bettered.
PERFECT, EXACT = 1.1, 1e-7


class Candidate(NamedTuple):
    """A fit and its errors.

    Attributes:
        simulated: Whether it was fitted through the simulation, or by least squares alone.
    """

    problem: Problem
    ansatz: Ansatz
    unknowns: np.ndarray
    regularisation: float
    simulated: bool
    errors: FitErrors

    @property
    def form(self) -> Form:
        return self.ansatz.form

    @property
    def half_dim(self) -> int:
        return self.problem.half_dim

    @property
    def error(self) -> float:
        return self.errors.error

    @property
    def score(self) -> float:
        return max(self.errors.score, EXACT)

    @property
    def perfect(self) -> bool:
        return self.score <= max(PERFECT * self.problem.floor, EXACT)


def ansatz_of(problem: Problem, form: Form) -> Ansatz:
    grid = _grid(problem, form, problem.runs)
    return Ansatz(form, problem.inertia, grid.points(grid.guess[grid.nodes]), problem.dt)


@dataclasses.dataclass(frozen=True)
class FormFit:
    """Fits one form by least squares, and then through its simulation at rising horizons.

    Attributes:
        rising, long: The horizons of multiple shooting, in radians of the dominant oscillation:
            for a first fit, and for refining one.
        budget: A cap on the numbers in a Jacobian: 120 MB. Of more data, the fit takes a part.
        regularisations: Four weights, the strongest first. Each form is fitted with the middle two,
            and the winner also with the adjacent outer one. On the cantilever of the benchmarks,
            the second fit cuts the error to a quarter, and the third by a fifth more.
    """

    rising: tuple[float, ...] = (0.02, 0.2, 2.0)
    long: tuple[float, ...] = (1.0, 60.0)
    budget: int = 15_000_000
    regularisations: tuple[float, ...] = (300.0, 30.0, 3.0, 0.3)

    def fitted(self, problem: Problem, ansatz: Ansatz) -> Candidate:
        """Fit by least squares, and then through the simulation if there is more to gain."""
        start = Candidate(
            problem, ansatz, ansatz.plain, self.regularisations[1], False, FitErrors()
        )
        first = self._staged(start, problem.training, ())
        if first.perfect:
            return first
        strong = self._staged(first, problem.training, self.rising)
        if strong.score <= EXACT:
            return strong
        weak = self._staged(
            strong._replace(regularisation=self.regularisations[2]), problem.training, self.long
        )
        return min(first, strong, weak, key=lambda x: x.score)

    def best_regularised(self, candidate: Candidate) -> Candidate:
        """Return the better of a candidate and its continuation to the outer regularisation."""
        if candidate.score <= EXACT:
            return candidate
        is_strong = candidate.regularisation == self.regularisations[1]
        weight = self.regularisations[0 if is_strong else -1]
        other = self._staged(
            candidate._replace(regularisation=weight),
            candidate.problem.training,
            self.long * candidate.simulated,
        )
        return min(candidate, other, key=lambda x: x.score)

    def completed(self, candidate: Candidate) -> Candidate:
        """Return the candidate fitted to the validation data too, with its errors from before."""
        if (problem := candidate.problem.whole) is not candidate.problem:
            candidate = self._evaluated(candidate._replace(problem=problem))
        whole = self._staged(candidate, candidate.problem.runs, self.long * candidate.simulated)
        better = whole.errors.error <= max(candidate.errors.error, EXACT)
        return whole._replace(errors=candidate.errors) if better else candidate

    def _staged(
        self, start: Candidate, runs: Sequence[Run], horizons: Sequence[float]
    ) -> Candidate:
        """Continue a fit by multiple shooting at each horizon, or with none by least squares."""
        problem, ansatz = start.problem, start.ansatz
        grid = _grid(
            problem, ansatz.form, self._affordable(problem, ansatz, runs) if horizons else runs
        )
        fit = Fit(start.unknowns, grid.guess)
        stages: list[Objective] = [Shooting(ansatz, grid, x) for x in horizons]
        for objective in stages or [LeastSquares(ansatz, grid)]:
            fit = LevenbergMarquardt().improved(objective, fit, start.regularisation)
        return self._evaluated(start._replace(unknowns=fit.unknowns, simulated=bool(horizons)))

    def _evaluated(self, candidate: Candidate) -> Candidate:
        """Simulate the problem's segments, each from the start that fits its first samples."""
        problem, ansatz, unknowns = candidate[:3]
        grid = _grid(problem, ansatz.form, problem.initial_windows)
        fit = Fit(unknowns, grid.guess)
        for horizon in (self.rising[1], *self.long):
            fit = Shooting(ansatz, grid, horizon).settled(fit)[0]
        starts = fit.states[grid.nodes[grid.firsts[:-1], 0]]
        trials = _grid(problem, ansatz.form, problem.trial_runs)
        states = simulate(trials, ansatz, ansatz.matrices(unknowns), starts)
        return candidate._replace(errors=problem.errors(states))

    def _affordable(self, problem: Problem, ansatz: Ansatz, runs: Sequence[Run]) -> Sequence[Run]:
        """Return the runs, or pieces of them that keep within the budget."""
        rows = 2 * problem.half_dim * problem.scheme.stages * problem.scheme.substeps
        steps = max(
            self.budget // (rows * ansatz.coefficients.shape[0]),
            5 * ansatz.size // problem.half_dim,
        )
        share = steps / sum(len(run.ts) for run in runs)
        if share >= 1:
            return runs
        pieces, count = [], max(1, 3 // len(runs))
        for number, run in enumerate(runs):
            length = max(3, round(share * len(run.ts) / count))
            # The golden ratio spreads the pieces over the runs and over the phases of a period.
            places = (np.arange(number * count, (number + 1) * count) * 0.618034) % 1
            starts = (places * (len(run.ts) - length)).astype(int)
            pieces += [run.part(start, start + length) for start in starts]
        return pieces


def _grid(problem: Problem, form: Form, runs: Sequence[Run]) -> Grid:
    weights = [np.array(problem.dependence.weights(form.degree, x.parameters)) for x in runs]
    return Grid(runs, weights, problem.scheme, 2 * problem.half_dim)
