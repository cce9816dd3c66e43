"""Sampling a local term with positive weights, and finding how many rows that needs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symjax.errors import warn
from symjax.reduction.hyper.cubature import Cubature, Samples
from symjax.reduction.hyper.method import HyperReduction, check_points
from symjax.reduction.model import ReducedSystem
from symjax.reduction.terms import NonlinearTerm
from symjax.reduction.training import Errors, Training
from symjax.reduction.untimed import stand_in_runs

# A sampled model is accepted if its errors in q and in p are at most this factor above those of
# exact Galerkin, plus nearly as much again up to the slack.
FACTOR, SLACK = 1.05, 4e-3
# An exact run on more rows of finite elements than this takes as long as a full one. So many points
# for each dimension stand for them in trials, and since those have errors too, the slack is halved.
MANY_ROWS, AMPLE_POINTS_PER_DIM = 5000, 9
# Each trial has this many times the points of the last, padded to at least so many.
GROWTH, TRIAL_POINTS = 1.3, 256
# Sampling does not pay past this share of the rows, or this many points for each dimension.
MAX_SHARE, MAX_POINTS_PER_DIM = 0.5, 40
# Keeping so few rows costs too little to warn of.
CHEAP_ROWS = 256


@dataclasses.dataclass(frozen=True)
class Quadrature(HyperReduction):
    """Replace each local sum by a weighted sum over few rows. The model stays Hamiltonian.

    This is energy-conserving sampling and weighting (Farhat, Chapman and Avery, 2015), also known
    as empirical cubature.

    Args:
        points: The most rows to keep, over all terms. By default, as `hyper="auto"` finds.
            Each term keeps at least one row, and one of up to 8 rows keeps all.
    """

    points: int | None = None

    def __post_init__(self) -> None:
        check_points(self.points)

    def fit(self, exact: ReducedSystem, training: Training) -> Sequence[NonlinearTerm]:
        if self.points is None:
            raise ValueError("Without points, a Quadrature runs trials: pass it to reduce.")
        return _terms(exact, Cubature(exact, training).grow(self.points))

    def stand_in(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        if not _has_stand_in(exact):
            return exact
        samples = Cubature(exact, training).grow(AMPLE_POINTS_PER_DIM * exact.dim)
        return exact.replacing(_terms(exact, _padded(samples)))

    def apply(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: float | None,
        bar: Any,
    ) -> tuple[ReducedSystem, Errors | None]:
        if self.points is not None:
            rom, errors = super().apply(exact, errors, training, tol, bar)
            return _noting_unexcited(rom), errors
        if errors is None and training.timed:
            errors = training.errors(self.stand_in(exact, training))
        rom, found = _search(exact, errors, training, tol, bar)
        return rom, None if found is errors and _has_stand_in(exact) else found


def _has_stand_in(exact: ReducedSystem) -> bool:
    return exact.hamiltonian.stiffening and exact.num_points > MANY_ROWS


def _terms(exact: ReducedSystem, samples: Samples) -> list[NonlinearTerm]:
    return [exact.sampled(position, *samples[position]) for position in sorted(samples)]


def _search(
    rom: ReducedSystem, errors: Errors | None, training: Training, tol: float | None, bar: Any
) -> tuple[ReducedSystem, Errors | None]:
    """Add points until the model runs as well as the exact one, which has these `errors`."""
    fit = Cubature(rom, training)
    if not fit.fits:
        return _noting_unexcited(rom.replacing(_terms(rom, fit.whole))), errors
    judge, known = training, errors
    if known is None:
        judge, known = stand_in_runs(rom, training), training.projection_errors(rom)
        allowed = np.maximum(_judged(known, training) / 2, 1e-4)
    else:
        exact = _judged(known, training)
        slack = SLACK / 2 if _has_stand_in(rom) else SLACK
        allowed = FACTOR * exact + np.clip(0.9 * exact, 1e-6, slack)
    if not math.isfinite(known.score) or not all(np.isfinite(run.xs).all() for run in judge.runs):
        return _kept(rom, fit, "the exact model's own run failed"), errors
    limit = int(min(MAX_SHARE * fit.rows, MAX_POINTS_PER_DIM * rom.dim + 200))
    goal = min(known.score, 0.1) / 100 if tol is None else max(min(known.score, 0.1), tol) / 50
    samples = fit.grow(min(limit, 2 * rom.dim + 20), residual=goal)
    checked = "on many more" if _has_stand_in(rom) and errors else "of exact Galerkin"
    while True:
        bar.set_postfix_str(f"{fit.points} points")
        found = judge.errors(rom.replacing(_terms(rom, _padded(samples))))
        bar.update()
        if found.overall <= tol if tol is not None else (_judged(found, training) <= allowed).all():
            note = f"kept {fit.points} of {fit.rows} rows, checked against a run {checked}"
            sampled = rom.replacing(_terms(rom, samples)).noting(note)
            return _noting_unexcited(sampled), None if errors is None else found
        if fit.finished or fit.points >= limit:
            reason = f"{fit.points} of their {fit.rows} rows were not as accurate as all"
            return _kept(rom, fit, reason), errors
        samples = fit.grow(min(limit, int(GROWTH * fit.points) + 4))


def _judged(errors: Errors, training: Training) -> np.ndarray:
    return errors.parts if training.by_parts else np.array([errors.overall])


def _padded(samples: Samples) -> Samples:
    """Add rows of zero weight up to one of few sizes, so that trials share a compiled program."""

    def pad(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spare = max(TRIAL_POINTS, 1 << (len(rows) - 1).bit_length()) - len(rows)
        return np.pad(rows, (0, spare), "edge"), np.pad(weights, (0, spare))

    return {position: pad(*chosen) for position, chosen in samples.items()}


def _kept(rom: ReducedSystem, fit: Cubature, reason: str) -> ReducedSystem:
    note = f"sampling does not pay, so the local terms are kept exact: {reason}"
    if fit.rows > CHEAP_ROWS:
        warn(
            f"{note.capitalize()}. A step then costs about as much as a full one. "
            "Quadrature(points=...) trades accuracy for speed, and hyper=None skips this search."
        )
    return rom.noting(note)


def _noting_unexcited(rom: ReducedSystem) -> ReducedSystem:
    rows = sum(term.rows for term in rom.hamiltonian.local_terms)
    if not rows:
        return rom
    note = f"a local term of {rows} rows is kept exact, since the snapshots do not excite it"
    if rows > CHEAP_ROWS:
        warn(f"{note.capitalize()}. Train on a run in which it acts, and it can be sampled.")
    return rom.noting(note)
