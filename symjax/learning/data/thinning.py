"""Dropping samples from recordings that are far denser than their motion needs."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from symjax.learning.data.checks import pace
from symjax.learning.data.problem import Problem
from symjax.learning.data.recording import Recording

# The fastest coordinate or input keeps at least one sample in this angle, and the runs so many.
ANGLE, FEWEST = 0.05, 2000
# A coordinate below this share of the largest does not count.
NEGLIGIBLE_SHARE = 1e-3


def stride_for(problem: Problem) -> int:
    """Return how many samples one may stand for."""
    runs = [np.hstack([x.samples[:, : problem.half_dim], x.forcing(x.ts)]) for x in problem.runs]
    spreads, most = np.max([x.std(axis=0) for x in runs], axis=0), sum(map(len, runs)) // FEWEST
    if most < 2:
        return 1
    moving = np.flatnonzero(spreads > NEGLIGIBLE_SHARE * spreads[: problem.half_dim].max())
    fastest = max(pace([x[:, [i]] for x in runs]) for i in moving)
    return max(1, min(int(ANGLE / fastest), most, min(map(len, runs)) // 50))


def thinned(recordings: Sequence[Recording], stride: int) -> list[Recording]:
    """Return every so many samples. The inputs stay whole."""

    def thin(x: Recording) -> Recording:
        arrays = {name: getattr(x, name) for name in ("ts", "q", "p", "v")}
        kept = {name: array[::stride] for name, array in arrays.items() if array is not None}
        return dataclasses.replace(x, **kept, inputs=x.forcing)

    return list(map(thin, recordings))
