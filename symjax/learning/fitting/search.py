"""Choosing the form and the size of a learned model, on validation data."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from symjax.bases.dim_search import DimSearch
from symjax.learning.data.problem import Problem
from symjax.learning.data.schemes import FLOW
from symjax.learning.fitting.candidates import Candidate, FormFit, ansatz_of
from symjax.learning.models.ansatz import Form, Inertia
from symjax.spelling import argument


class FormSearch:
    """Fits forms of the equations to one problem, and calls `report` on each fit.

    Attributes:
        gain: A richer form must take the score below this share of the simpler one's.
        near, negligible: No richer form is tried for a score within this factor of the noise floor,
            or below this share of the target error `aim`.
        first_unknowns, max_unknowns: Caps on the unknowns that the quartic part adds: for the first
            one that is tried, and for any. A fit costs as their cube.
    """

    gain: float = 0.8
    near: float = 1.25
    negligible: float = 0.03
    first_unknowns: int = 700
    max_unknowns: int = 2400

    def __init__(self, problem: Problem, aim: float, report: Callable[[Candidate], None]) -> None:
        self.problem, self.report, self.tried = problem, report, dict[Form, Candidate]()
        self.aim, self.enough = aim, max(self.near * problem.floor, self.negligible * aim)
        self.degrees = problem.dependence.degrees(np.flatnonzero(problem.kept))
        self.numbers = problem.half_dim * sum(problem.kept)

    def from_scratch(self) -> Candidate:
        plain = Form(degree=max(x for x in self.degrees if x <= 2))
        if (count := self._count(plain)) > self.numbers / 2:
            raise ValueError(
                f"The data are too short for {argument('dim', 2 * self.problem.half_dim)}: even a "
                f"linear model has {count} unknowns, and there are {self.numbers} numbers to fit. "
                "Record for longer, or lower dim."
            )
        self._fit(plain)
        # Damping, an offset and a nonlinearity may each hide what the others gain, so the richest
        # forms are tried early, and what they can spare is taken away.
        rich = dataclasses.replace(plain, damped=True, anchored=False)
        self._try(rich)
        # A quartic could make up for the wrong steps, so those are settled first.
        if (finer := self._with_best_scheme(self.winner)).problem is not self.problem:
            return FormSearch(finer.problem, self.aim, self.report).from_scratch()
        self._try(self._widest(plain), self._widest(rich))
        if self.problem.inertia is Inertia.FROM_MOMENTA:
            coupled = dataclasses.replace(self.winner.form, nonlinear=0, separable=False)
            self._try(coupled, self._widest(coupled))
        for neighbours in (self._simpler, self._richer, self._simpler):
            while form := next(filter(self._is_open, neighbours(self.winner.form)), None):
                self._fit(form)
        return FormFit().best_regularised(self._with_best_scheme(self.winner))

    def like(self, form: Form) -> Candidate:
        """Fit the form that won at a smaller dim, also with one more nonlinear mode."""
        self._fit(form)
        if form.nonlinear:
            self._try(_widened(form, 1))
        return FormFit().best_regularised(self.winner)

    @property
    def winner(self) -> Candidate:
        """The simplest candidate that none clearly beats."""
        bar = min(x.score for x in self.tried.values()) / self.gain
        good = [x for x in self.tried.values() if x.score <= bar or self._suffices(x)]
        return min(good, key=lambda x: (not x.form.separable, x.ansatz.size))

    def _suffices(self, candidate: Candidate) -> bool:
        """Return whether the error is small enough. For chaotic motion, short runs count."""
        errors = candidate.errors
        chaotic = errors.error > Problem.diverged and errors.short <= min(
            self.enough, Problem.diverged / 1000
        )
        return chaotic or candidate.score <= self.enough

    def _simpler(self, form: Form) -> Iterator[Form]:
        """Yield forms with a part taken away, which would otherwise fit the noise."""
        yield dataclasses.replace(form, anchored=True, damped=False)
        yield dataclasses.replace(form, anchored=True)
        yield dataclasses.replace(form, damped=False)
        yield dataclasses.replace(form, degree=form.degree - 1)
        yield dataclasses.replace(form, nonlinear=form.nonlinear * 2 // 3)

    def _richer(self, form: Form) -> Iterator[Form]:
        if not self._suffices(self.winner):
            yield dataclasses.replace(form, degree=form.degree + 1)
            # Where the widest quartic failed, a narrow one is the easier to fit.
            more = 2 if form.nonlinear else (self._widest(form).nonlinear + 1) // 2
            yield _widened(form, min(more, self.problem.half_dim - form.nonlinear))

    def _with_best_scheme(self, best: Candidate) -> Candidate:
        """Return the same form on finer steps, if those fit far better than the assumed ones."""
        if not self.problem.assumed or self._suffices(best):
            return best
        problem = dataclasses.replace(self.problem, scheme=FLOW, assumed=False)
        other = FormFit().fitted(problem, ansatz_of(problem, best.form))
        return other if other.score < best.score / 3 else best

    def _try(self, *forms: Form) -> None:
        """Fit some forms in turn, until one suffices."""
        for form in forms:
            if self._is_open(form) and not self._suffices(self.winner):
                self._fit(form)

    def _is_open(self, form: Form) -> bool:
        known = form in self.tried or form.degree not in self.degrees
        return not known and self._fits(form, self.max_unknowns)

    def _widest(self, form: Form) -> Form:
        while self._fits(wider := _widened(form, 1), self.first_unknowns):
            form = wider
        return form

    def _fits(self, form: Form, most: int) -> bool:
        linear = self._count(dataclasses.replace(form, nonlinear=0))
        within = self._count(form) <= min(linear + most, self.numbers / 2)
        return form.nonlinear <= self.problem.half_dim and within

    def _count(self, form: Form) -> int:
        pieces = len(self.problem.dependence.weights(form.degree, self.problem.runs[0].parameters))
        return form.unknowns(self.problem.inertia, self.problem.half_dim, pieces)

    def _fit(self, form: Form) -> None:
        self.tried[form] = FormFit().fitted(self.problem, ansatz_of(self.problem, form))
        self.report(self.tried[form])


def _widened(form: Form, extra_modes: int) -> Form:
    return dataclasses.replace(form, nonlinear=form.nonlinear + extra_modes)


def least_within(
    problem: Callable[[int], Problem], sizes: range, aim: float, report: Callable[[Candidate], None]
) -> Candidate:
    """Return the fit of the fewest modes among `sizes` that meets `aim`; or else the best."""
    fits: list[Candidate] = []

    def attempt(half_dim: int) -> Candidate:
        if not fits:
            fits.append(FormSearch(problem(half_dim), aim, report).from_scratch())
            return fits[0]
        form, known = fits[0].form, fits[0].problem
        larger = dataclasses.replace(problem(half_dim), scheme=known.scheme, assumed=known.assumed)
        return FormSearch(larger, aim, report).like(form)

    def improves(new: Candidate, best: Candidate) -> bool:
        """Larger sizes take the form of the best fit so far."""
        if gained := new.score < FormSearch.gain * best.score:
            fits[0] = new
        return gained

    # Fits are too expensive to bisect, and two sizes in a row that gain nothing show the data's
    # limit.
    return DimSearch(resolution=math.inf, patience=2).smallest(attempt, sizes, aim, improves)
