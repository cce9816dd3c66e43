"""The errors of a reduced model on its training runs."""

import math
from typing import NamedTuple

import numpy as np

from symjax.reduction.model.criterion import relative_error
from symjax.reduction.model.reduced_system import ReducedSystem


class Errors(NamedTuple):
    """Relative errors of a model: the largest over the runs, and infinite if one failed.

    Attributes:
        overall: By the user's criterion, as `Report.error`.
        parts: Of `q` and of `p` apart, in the training's norm and relative to their variation.
        score: What candidates are ranked by: `overall`, unless that depends on the units.
        drift: The coefficients `a` and `b` of the fit `a + b t²` to the square of `overall`.
    """

    overall: float
    parts: np.ndarray
    score: float
    drift: np.ndarray


class SquaredErrors(NamedTuple):
    """Squared lengths at each time of a run, from which its `Errors` follow.

    Attributes:
        error, state: By the user's criterion.
        errors, variations, states: Of each part. A variation is the state less its mean.
        energy_error, energy_variation: In the energy norm; zero where there is none.
    """

    error: np.ndarray
    state: np.ndarray
    errors: np.ndarray
    variations: np.ndarray
    states: np.ndarray
    energy_error: np.ndarray
    energy_variation: np.ndarray

    def summed(self, ts: np.ndarray, by_parts: bool) -> Errors:
        weighted, variation, magnitude, energy, total = (x.sum(0) for x in self[2:])
        # A part that hardly varies is measured against its size, and one that is zero not at all.
        scale = np.maximum(variation, np.finfo(weighted.dtype).eps * magnitude)
        parts = np.sqrt(np.divide(weighted, scale, out=np.zeros(len(scale)), where=scale > 0))
        # The geometric mean rewards either part, whichever the user's units make the larger.
        score = np.sqrt(parts.max() * max(parts.min(), parts.max() / 100))
        if total > 0 and energy >= 0:
            score = np.sqrt((parts[0] ** 2 + energy / total) / 2)
        overall = relative_error(self.error, self.state)
        drift = _drift(ts, self.error / (self.state.mean() or 1))
        return Errors(overall, parts, float(score) if by_parts else overall, drift)


def failed(parts: int) -> Errors:
    return Errors(math.inf, np.full(parts, math.inf), math.inf, np.array([math.inf, 0]))


def worst(results: list[Errors]) -> Errors:
    overall, parts, score, drift = (
        np.nan_to_num(np.max(x, axis=0), nan=np.inf, posinf=np.inf)
        for x in zip(*results, strict=True)
    )
    return Errors(float(overall), parts, float(score), drift)


def _drift(ts: np.ndarray, squares: np.ndarray) -> np.ndarray:
    clock = (ts.astype(float) - ts[0]) ** 2
    rate = max(np.mean((clock - clock.mean()) * squares) / (clock.var() or 1), 0)
    return np.array([max(squares.mean() - rate * clock.mean(), 0), rate])


class Measured(NamedTuple):
    """A model as it passes from one stage of `reduce` to the next, with its errors if known."""

    rom: ReducedSystem
    errors: Errors | None
