"""Choosing the form and the size of a learned model, on data that were held back."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from symjax.learning.ansatz import Form, Inertia
from symjax.learning.candidates import Candidate, ansatz_of, best_regularised, fitted
from symjax.learning.problem import Problem

# A richer form must take the score below this share of the plainer one's.
GAIN = 0.8
# The first quartic that is tried has at most so many unknowns, and none more than the second.
FIRST_UNKNOWNS, MOST_UNKNOWNS = 700, 2400
# The search over sizes ends after so many in a row that gain nothing.
PATIENCE = 2


class Search:
    """The forms that were fitted to one problem. `report` hears of each."""

    def __init__(self, problem: Problem, report: Callable[[Candidate], None]) -> None:
        self.problem, self.report, self.tried = problem, report, dict[Form, Candidate]()
        self.degrees = problem.dependence.degrees(np.flatnonzero(problem.kept))
        self.numbers = problem.pairs * sum(problem.kept)

    def best(self, hint: Form | None = None) -> Candidate:
        """Return the plainest form that no richer one clearly beats, or one like the `hint`."""
        if hint is not None:
            return best_regularised(self._resized(hint))
        plain = Form(degree=max(x for x in self.degrees if x <= 2))
        if (count := self._count(plain)) > self.numbers / 2:
            raise ValueError(
                f"The data are too short for dim={2 * self.problem.pairs}: even a linear model has "
                f"{count} unknowns, and there are {self.numbers} numbers to fit. Record for "
                "longer, or lower dim."
            )
        # Damping, an offset and a nonlinearity may each hide what the others gain, so the richest
        # forms are tried early, and what they can spare is taken away.
        rich = dataclasses.replace(plain, damped=True, anchored=False)
        best = self._fit(plain)
        for form in (rich, *(self._widest(x, FIRST_UNKNOWNS) for x in (plain, rich))):
            if not best.perfect:
                best = self._better(best, form)
        for forms in (self._coupled, self._plainer, self._richer, self._plainer):
            while (moved := self._moved(best, forms)) is not best:
                best = moved
        return best_regularised(best)

    def _resized(self, hint: Form) -> Candidate:
        form = dataclasses.replace(hint, nonlinear=min(hint.nonlinear, self.problem.pairs))
        best = self._fit(form)
        if (
            form.nonlinear
            and not best.perfect
            and self._fits(wider := _widened(form, 1), MOST_UNKNOWNS)
        ):
            return self._better(best, wider)
        return best

    def _moved(self, best: Candidate, forms: Callable[[Candidate], Iterator[Form]]) -> Candidate:
        for form in forms(best):
            if self._fits(form, MOST_UNKNOWNS) and (found := self._better(best, form)) is not best:
                return found
        return best

    def _coupled(self, best: Candidate) -> Iterator[Form]:
        """Yield the energies that are no sum of a potential and a kinetic one."""
        if (
            self.problem.inertia is Inertia.FROM_MOMENTA
            and best.form.separable
            and not best.perfect
        ):
            form = dataclasses.replace(best.form, nonlinear=0, separable=False)
            yield from (form, self._widest(form, FIRST_UNKNOWNS))

    def _plainer(self, best: Candidate) -> Iterator[Form]:
        form = best.form
        changes: list[dict] = [
            {"anchored": True, "damped": False},
            {"anchored": True},
            {"damped": False},
        ]
        changes += [{"degree": form.degree - 1}] * (form.degree - 1 in self.degrees)
        changes += [{"nonlinear": form.nonlinear * 2 // 3}]
        yield from (x for each in changes if (x := dataclasses.replace(form, **each)) != form)

    def _richer(self, best: Candidate) -> Iterator[Form]:
        form = best.form
        if not best.perfect and form.degree + 1 in self.degrees:
            yield dataclasses.replace(form, degree=form.degree + 1)
        if not best.perfect and not form.nonlinear:
            # A narrow quartic is the easier to fit.
            yield _widened(form, (self._widest(form, FIRST_UNKNOWNS).nonlinear + 1) // 2)
        if not best.perfect and 0 < form.nonlinear < self.problem.pairs:
            yield _widened(form, min(2, self.problem.pairs - form.nonlinear))

    def _better(self, best: Candidate, form: Form) -> Candidate:
        """Return the better of two, which is the plainer unless the other gains clearly."""
        other = self._fit(form)
        plain, rich = sorted((best, other), key=lambda x: x.ansatz.size)
        leader = min(x.score for x in self.tried.values())
        # Against the leader, so that many small losses do not add up.
        if plain.perfect or GAIN * plain.score <= leader or plain.score <= rich.score:
            return plain
        return rich if rich is best or rich.score < GAIN * plain.score else plain

    def _widest(self, form: Form, most: int) -> Form:
        while self._fits(wider := _widened(form, 1), most):
            form = wider
        return form

    def _fits(self, form: Form, most: int) -> bool:
        linear = self._count(dataclasses.replace(form, nonlinear=0))
        within = self._count(form) <= min(linear + most, self.numbers / 2)
        return form.nonlinear <= self.problem.pairs and within

    def _count(self, form: Form) -> int:
        pieces = len(self.problem.dependence.weights(form.degree, self.problem.runs[0].parameters))
        return form.unknowns(self.problem.inertia, self.problem.pairs, pieces)

    def _fit(self, form: Form) -> Candidate:
        if form not in self.tried:
            self.tried[form] = fitted(self.problem, ansatz_of(self.problem, form))
            self.report(self.tried[form])
        return self.tried[form]


def _widened(form: Form, pairs: int) -> Form:
    return dataclasses.replace(form, nonlinear=form.nonlinear + pairs)


def least_within(
    aim: float, first: int, most: int, fit: Callable[[int, Candidate | None], Candidate]
) -> Candidate:
    """Return the fit of the fewest pairs, from `first` on, that meets an aim; or else the best."""
    best = latest = fit(first, None)
    pairs, idle = first, 0
    while best.verdict.error > aim and pairs < most and idle < PATIENCE:
        pairs = min(most, math.ceil(1.2 * pairs))
        latest = fit(pairs, best)
        gained = latest.score < GAIN * best.score or latest.verdict.error <= aim
        best, idle = (latest, 0) if gained else (best, idle + 1)
    return best
