"""One form, fitted to a problem and judged on its held-back data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symjax.learning.ansatz import Ansatz, Form
from symjax.learning.collocation import Grid, Run
from symjax.learning.fitting import Fit, Objective, Shooting, improved
from symjax.learning.problem import Problem, Verdict

# The horizons of the fit through the simulation, as angles of the main motion: on the way up, and
# for a fit that is already close.
RISING, LONG = (0.02, 0.2, 2.0), (1.0, 60.0)
# The Jacobian of a fit has at most about so many numbers. Of more data, it takes a part.
BUDGET = 15_000_000
# A score within this factor of the problem's floor, or below `EXACT`, cannot be bettered.
PERFECT, EXACT = 1.1, 1e-7
# The weights of the regularisation. Each form is fitted with the middle two, strong then weak.
REGULARISATIONS = (300.0, 30.0, 3.0, 0.3)


class Candidate(NamedTuple):
    """A fit and its errors.

    Attributes:
        horizon: That of its last stage; `None` if least squares alone did best.
    """

    problem: Problem
    ansatz: Ansatz
    unknowns: np.ndarray
    regularisation: float
    horizon: float | None
    verdict: Verdict

    @property
    def form(self) -> Form:
        return self.ansatz.form

    @property
    def score(self) -> float:
        return max(self.verdict.score, EXACT)

    @property
    def perfect(self) -> bool:
        return self.score <= max(PERFECT * self.problem.floor, EXACT)


def ansatz_of(problem: Problem, form: Form) -> Ansatz:
    grid = _grid(problem, form, problem.runs)
    return Ansatz(form, problem.inertia, grid.points(grid.guess[grid.nodes]), problem.dt)


def fitted(problem: Problem, ansatz: Ansatz) -> Candidate:
    """Fit by least squares, and then through the simulation unless that leaves nothing to gain."""
    start = Candidate(problem, ansatz, ansatz.plain, REGULARISATIONS[1], None, Verdict())
    first = _staged(start, problem.training, [None])
    if first.perfect:
        return first
    strong = _staged(first, problem.training, RISING)
    weak = _staged(strong._replace(regularisation=REGULARISATIONS[2]), problem.training, LONG)
    return min(first, strong, weak, key=lambda x: x.score)


def best_regularised(candidate: Candidate) -> Candidate:
    """Return the better of a candidate and its continuation to the outer regularisation."""
    if candidate.score <= EXACT:
        return candidate
    weight = REGULARISATIONS[0 if candidate.regularisation == REGULARISATIONS[1] else -1]
    other = _staged(
        candidate._replace(regularisation=weight),
        candidate.problem.training,
        _last_stages(candidate),
    )
    return min(candidate, other, key=lambda x: x.score)


def completed(candidate: Candidate) -> Candidate:
    """Return the candidate fitted to the held-back data too, but with the errors that it had."""
    whole = _staged(candidate, candidate.problem.runs, _last_stages(candidate))
    better = whole.verdict.error <= max(candidate.verdict.error, EXACT)
    return whole._replace(verdict=candidate.verdict) if better else candidate


def _last_stages(candidate: Candidate) -> Sequence[float | None]:
    return [None] if candidate.horizon is None else LONG


def _staged(start: Candidate, runs: Sequence[Run], horizons: Sequence[float | None]) -> Candidate:
    problem, ansatz = start.problem, start.ansatz
    grid = _grid(problem, ansatz.form, _affordable(problem, ansatz, runs, horizons[0] is None))
    fit = Fit(start.unknowns, grid.guess)
    for horizon in horizons:
        objective = Objective(ansatz, grid) if horizon is None else _shooting(start, grid, horizon)
        fit = improved(objective, fit, start.regularisation)
    return _judged(start._replace(unknowns=fit.unknowns, horizon=horizons[-1]))


def _shooting(candidate: Candidate, grid: Grid, horizon: float) -> Shooting:
    return Shooting(candidate.ansatz, grid, horizon / np.median(grid.dt))


def _judged(candidate: Candidate) -> Candidate:
    """Simulate the problem's stretches, each from the start that best fits its first samples."""
    problem, ansatz, unknowns = candidate[:3]
    runs, grid = problem.trial_runs, _grid(problem, ansatz.form, problem.run_ups)
    fit = Fit(unknowns, grid.guess)
    for horizon in (RISING[1], *LONG):
        fit = _shooting(candidate, grid, horizon).settled(fit)[0]
    starts = fit.states[grid.nodes[grid.firsts[:-1], 0]]
    states = _grid(problem, ansatz.form, runs).simulate(ansatz, ansatz.matrices(unknowns), starts)
    ends = np.cumsum([len(run.ts) for run in runs])[:-1]
    return candidate._replace(verdict=problem.verdict(np.split(states, ends)))


def _grid(problem: Problem, form: Form, runs: Sequence[Run]) -> Grid:
    weights = [np.array(problem.dependence.weights(form.degree, x.parameters)) for x in runs]
    return Grid(runs, weights, problem.scheme, 2 * problem.pairs)


def _affordable(
    problem: Problem, ansatz: Ansatz, runs: Sequence[Run], scattered: bool
) -> Sequence[Run]:
    """Return the runs, or pieces of them that are spread evenly and keep within the budget."""
    rows = 2 * problem.pairs * math.prod(dataclasses.astuple(problem.scheme))
    steps = max(BUDGET // (rows * ansatz.coefficients.shape[0]), 3 * ansatz.size // problem.pairs)
    share = steps / sum(len(run.ts) for run in runs)
    if share >= 1:
        return runs
    pieces = []
    for number, run in enumerate(runs):
        count = max(1, round(share * len(run.ts) / 3) if scattered else 3 // len(runs))
        length = max(3, round(share * len(run.ts) / count))
        # The golden ratio keeps the pieces from all falling on one phase of a period.
        places = (np.arange(number * count, (number + 1) * count) * 0.618034) % 1
        starts = (places * (len(run.ts) - length)).astype(int)
        pieces += [run.part(start, start + length) for start in starts]
    return pieces
