"""Hyper-reduction: the ways to make a nonlinear term's cost independent of `n`."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from symjax.errors import warn
from symjax.reduction.galerkin import Samples, sample
from symjax.reduction.model import ReducedSystem
from symjax.reduction.quadrature import QuadratureFit
from symjax.reduction.training import Errors, Training

# A sampled model is accepted if its errors in q and in p are at most this factor above those of
# exact Galerkin, plus nearly as much again up to the slack.
FACTOR, SLACK = 1.05, 4e-3
GROWTH, TRIAL_POINTS = 1.3, 256
# Sampling does not pay past this share of the rows, or this many points for each dimension.
MAX_SHARE, MAX_POINTS_PER_DIM = 0.5, 40
# Keeping so few rows costs too little to warn of.
CHEAP_ROWS = 256


@dataclasses.dataclass(frozen=True)
class _Points:
    points: int | None = None

    def __post_init__(self) -> None:
        valid = isinstance(self.points, numbers.Integral) and int(self.points) > 0
        if self.points is not None and not valid:
            raise ValueError(f"points must be a positive whole number, not {self.points!r}.")


class Quadrature(_Points):
    """Replace each local sum by a weighted sum over few rows. The model stays Hamiltonian.

    Args:
        points: The most rows to keep, over all terms. By default, as `hyper="auto"` finds.
            Each term keeps at least one row, and one of up to 8 rows keeps all.
    """


class DEIM(_Points):
    """Interpolate the nonlinear gradient in its own POD basis. The model is not Hamiltonian.

    Args:
        points: How many entries to interpolate at; by default `dim`.
    """


@dataclasses.dataclass(frozen=True)
class SDEIM:
    """The paper's symplectic DEIM, which interpolates in the basis. It is not Hamiltonian either.

    Given `dim`, `reduce` fits a cotangent lift to the states and the nonlinear gradients together.
    """


def auto_quadrature(
    rom: ReducedSystem, training: Training, errors: Errors | None, tol: float | None, bar: Any
) -> tuple[ReducedSystem, Errors | None]:
    """Add points until the sampled model runs as well as the exact one, whose `errors` are given.

    Returns the model and, for runs with times, its errors.
    """
    fit = QuadratureFit(rom, training)
    if not fit.fits:
        return _noting_idle(sample(rom, fit.whole)), errors
    judge, known = training, errors
    if known is None:
        judge, known = training.rehearsed(rom), training.projection_errors(rom)
        allowed = np.maximum(known.halves / 2, 1e-4)
    else:
        allowed = FACTOR * known.halves + np.clip(0.9 * known.halves, 1e-6, SLACK)
    if not math.isfinite(known.score) or not all(np.isfinite(run.xs).all() for run in judge.runs):
        return _kept(rom, fit, "the exact model's own run failed"), errors
    limit = int(min(MAX_SHARE * fit.rows, MAX_POINTS_PER_DIM * rom.dim + 200))
    goal = min(known.score, 0.1) / 100 if tol is None else max(min(known.score, 0.1), tol) / 50
    samples = fit.grow(min(limit, 2 * rom.dim + 20), residual=goal)
    while True:
        bar.set_postfix_str(f"{fit.points} points")
        found = judge.errors(sample(rom, _padded(samples)))
        bar.update()
        if found.state <= tol if tol is not None else (found.halves <= allowed).all():
            note = f"kept {fit.points} of {fit.rows} rows, checked against a run of exact Galerkin"
            return _noting_idle(sample(rom, samples).noting(note)), errors and found
        if fit.finished or fit.points >= limit:
            reason = f"{fit.points} of their {fit.rows} rows were not as accurate as all"
            return _kept(rom, fit, reason), errors
        samples = fit.grow(min(limit, int(GROWTH * fit.points) + 4))


def _padded(samples: Samples) -> Samples:
    """Add rows of zero weight up to one of few sizes, so that trials share a compiled program."""

    def pad(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spare = max(TRIAL_POINTS, 1 << (len(rows) - 1).bit_length()) - len(rows)
        return np.pad(rows, (0, spare), "edge"), np.pad(weights, (0, spare))

    return {position: pad(*chosen) for position, chosen in samples.items()}


def _kept(rom: ReducedSystem, fit: QuadratureFit, reason: str) -> ReducedSystem:
    note = f"sampling does not pay, so the local terms are kept exact: {reason}"
    if fit.rows > CHEAP_ROWS:
        warn(
            f"{note.capitalize()}. A step then costs about as much as a full one. "
            "Quadrature(points=...) trades accuracy for speed, and hyper=None skips this search."
        )
    return rom.noting(note)


def _noting_idle(rom: ReducedSystem) -> ReducedSystem:
    idle = sum(term.rows for term in rom.exact)
    if not idle:
        return rom
    note = f"a local term of {idle} rows is kept exact, since the snapshots do not excite it"
    if idle > CHEAP_ROWS:
        warn(f"{note.capitalize()}. Train on a run in which it acts, and it can be sampled.")
    return rom.noting(note)
