"""Sampling a local term with positive weights, and finding how many rows that needs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symjax.errors import warn
from symjax.progress import SearchLog
from symjax.reduction.hyper.cubature import Cubature, Samples
from symjax.reduction.hyper.method import HyperReduction, check_points
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, NonlinearTerm
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.training.trials import live_dim
from symjax.reduction.training.untimed import stand_in_runs

# A sampled model is accepted if its errors in q and in p are at most this factor above those of
# exact Galerkin, plus nearly as much again up to the slack.
FACTOR, SLACK = 1.05, 4e-3
# Without a `tol`, an error this small is always accepted.
FLOOR = 1e-4
# An exact run on more rows of finite elements than this takes as long as a full one. So many points
# for each dimension stand for them in trials, and since those have errors too, the slack is halved.
MANY_ROWS, AMPLE_POINTS_PER_DIM = 5000, 9
# Each trial has this many times the points of the last, padded to at least so many.
GROWTH, TRIAL_POINTS = 1.3, 256
# Sampling does not pay past this share of the rows, or this many points for each dimension.
MAX_SHARE, MAX_POINTS_PER_DIM = 0.5, 40
# Keeping so few rows costs too little to warn of.
CHEAP_ROWS = 256


class Obstacle(NamedTuple):
    """Why terms of some `{rows}` stay exact, and what the user can do."""

    note: str
    remedy: str


UNEXCITED = Obstacle(
    "a local term of {rows} rows is kept exact, since the snapshots do not excite it",
    "Train on a run in which it acts, and it can be sampled.",
)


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

    def prepared(self, exact: ReducedSystem) -> ReducedSystem:
        """Return the model whose `local_terms` are to be sampled: functions of sums are too."""
        terms, offered = exact.full_model("Sampling").split.terms, []
        for term in exact.hamiltonian.of_kind(ExactTerm) if exact.structure.symplectic else ():
            if (sums := terms[term.position].sums) is not None:
                offered.append(dataclasses.replace(term, rows=len(sums.rows.index)))
        return exact.replacing(offered)

    def unsampled(self, rom: ReducedSystem) -> ReducedSystem:
        """Return the model to use in place of one with terms that sampling had to leave exact."""
        return rom

    def stand_in(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        rom = self.prepared(exact)
        return amply_sampled(rom, training) if _has_stand_in(rom) else rom

    def apply(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: float | None,
        log: SearchLog,
    ) -> tuple[ReducedSystem, Errors | None]:
        exact = self.prepared(exact)
        if not exact.hamiltonian.local_terms:
            return exact, errors
        if self.points is not None:
            rom, errors = super().apply(exact, errors, training, tol, log)
            return _noting_exact(rom, UNEXCITED), errors
        if errors is None and training.timed:
            errors = training.errors(
                amply_sampled(exact, training) if _has_stand_in(exact) else exact
            )
        rom, found, obstacle = _search(exact, errors, training, tol, log)
        rom = _noting_exact(self.unsampled(rom), obstacle)
        return rom, None if found is errors and _has_stand_in(exact) else found


def amply_sampled(exact: ReducedSystem, training: Training) -> ReducedSystem:
    """Return a model on so many points that it stands for the exact one."""
    samples = Cubature(exact, training).grow(AMPLE_POINTS_PER_DIM * live_dim(exact))
    return exact.replacing(_terms(exact, _padded(samples, 2 * TRIAL_POINTS)))


def _has_stand_in(exact: ReducedSystem) -> bool:
    return exact.hamiltonian.stiffening and exact.num_points > MANY_ROWS


def _terms(exact: ReducedSystem, samples: Samples) -> list[NonlinearTerm]:
    return [exact.sampled(position, *samples[position]) for position in sorted(samples)]


def _search(
    rom: ReducedSystem, errors: Errors | None, training: Training, tol: float | None, log: SearchLog
) -> tuple[ReducedSystem, Errors | None, Obstacle]:
    """Add points until the model runs as well as the exact one, which has these `errors`.

    Also returns why any terms are still exact.
    """
    fit = Cubature(rom, training)
    if not fit.fits:
        return rom.replacing(_terms(rom, fit.whole)), errors, UNEXCITED
    judge, known = training, errors
    if known is None:
        judge, known = stand_in_runs(rom, training), training.projection_errors(rom)
        allowed = np.maximum(_judged(known, training) / 2, FLOOR)
    else:
        exact = _judged(known, training)
        slack = SLACK / 2 if _has_stand_in(rom) else SLACK
        allowed = np.maximum(FACTOR * exact + np.minimum(0.9 * exact, slack), FLOOR)
    if not math.isfinite(known.score) or not all(np.isfinite(run.xs).all() for run in judge.runs):
        return rom, errors, _in_vain("the exact model's own run failed")
    limit = int(min(MAX_SHARE * fit.rows, MAX_POINTS_PER_DIM * rom.dim + 200))
    score = min(known.score, 0.1)
    goal = max(score, FLOOR) / 100 if tol is None else max(score, tol) / 50
    samples = fit.grow(min(limit, 2 * rom.dim + 20), residual=goal)
    checked = "on many more" if _has_stand_in(rom) and errors else "of exact Galerkin"
    while True:
        found = judge.errors(rom.replacing(_terms(rom, _padded(samples))))
        log.tried(f"{fit.points} points", found.overall)
        if found.overall <= tol if tol is not None else (_judged(found, training) <= allowed).all():
            note = f"kept {fit.points} of {fit.rows} rows, checked against a run {checked}"
            note += f", to an error of {FLOOR:g}" * bool(tol is None and allowed.max() <= FLOOR)
            sampled = rom.replacing(_terms(rom, samples)).noting(note)
            return sampled, None if errors is None else found, UNEXCITED
        if fit.finished or fit.points >= limit:
            reason = f"{fit.points} of their {fit.rows} rows were not as accurate as all"
            return rom, errors, _in_vain(reason)
        samples = fit.grow(min(limit, int(GROWTH * fit.points) + 4))


def _judged(errors: Errors, training: Training) -> np.ndarray:
    return errors.parts if training.norm.by_parts else np.array([errors.overall])


def _padded(samples: Samples, least: int = TRIAL_POINTS) -> Samples:
    """Add rows of zero weight up to one of few sizes, so that trials share a compiled program."""

    def pad(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spare = max(least, 1 << (len(rows) - 1).bit_length()) - len(rows)
        return np.pad(rows, (0, spare), "edge"), np.pad(weights, (0, spare))

    return {position: pad(*chosen) for position, chosen in samples.items()}


def _in_vain(reason: str) -> Obstacle:
    return Obstacle(
        f"sampling does not pay, so the local terms are kept exact: {reason}",
        "A step then costs about as much as a full one. Quadrature(points=...) trades accuracy for "
        "speed, and hyper=None skips this search.",
    )


def _noting_exact(rom: ReducedSystem, obstacle: Obstacle) -> ReducedSystem:
    rows = sum(term.rows for term in rom.hamiltonian.local_terms)
    note = obstacle.note.format(rows=rows)
    if rows > CHEAP_ROWS:
        warn(f"{note.capitalize()}. {obstacle.remedy}")
    return rom.noting(note) if rows else rom
