"""How a learned energy depends on parameters: through weights that are never negative."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symjax.learning.data.checks import is_independent
from symjax.learning.data.recording import Recording
from symjax.systems.parameters import array_leaves

HIGHEST_DEGREE = 3
# The polynomials go on by this share of the recorded range on each side, but not through zero.
BEYOND = 0.25


class ParameterDependence:
    """A sum of polynomials, one in each parameter that varies, in the basis of Bernstein.

    Attributes:
        values: `(runs, numbers)`, all numbers in the `args` of each recording.
        varying: The positions of those that differ between the runs.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        leaves = [array_leaves(x.args) for x in recordings]
        if any(leaf.dtype.kind != "f" for leaf in leaves[0]):
            raise TypeError("The args of a recording must be real. Split complex ones in two.")
        self.values = np.array([np.concatenate([[], *map(np.ravel, x)]) for x in leaves])
        self.least, self.most = self.values.min(axis=0), self.values.max(axis=0)
        self.varying = np.flatnonzero(self.most > self.least)
        least, most = self.least[self.varying], self.most[self.varying]
        self.low = np.maximum(
            least - BEYOND * (most - least), np.where(least >= 0, least / 2, -np.inf)
        )
        self.high = np.minimum(
            most + BEYOND * (most - least), np.where(most <= 0, most / 2, np.inf)
        )

    def check(self) -> None:
        if not self.degrees(np.arange(len(self.values))):
            raise ValueError(
                f"{len(self.varying)} numbers in args vary, but not independently in these "
                f"{len(self.values)} runs, so the data are too poor to show what each does. Keep "
                "fewer in args, or add runs that change them one at a time."
            )

    def degrees(self, runs: np.ndarray) -> list[int]:
        """Return the degrees that some of the runs determine."""
        centred = (self.values[runs][:, self.varying] - self.low) / (self.high - self.low) - 0.5
        found = []
        for degree in range(1, 1 + (HIGHEST_DEGREE if len(self.varying) else 1)):
            powers = [
                x**i
                for x, top in zip(centred.T, self._tops(degree), strict=True)
                for i in range(1, top + 1)
            ]
            rises = degree == 1 or self._tops(degree) != self._tops(degree - 1)
            if rises and is_independent(np.column_stack([np.ones(len(runs)), *powers]) + 1e-300):
                found.append(degree)
        return found

    def weights(self, degree: int, values: Any, xp: Any = np) -> list[Any]:
        """Return the weight of each piece of the energy, in NumPy or in the namespace `xp`."""
        weights = []
        for i, low, high, top in zip(
            self.varying, self.low, self.high, self._tops(degree), strict=True
        ):
            x = (values[i] - low) / (high - low)
            x = xp.where(x < 0, 0, xp.where(x > 1, 1, x))
            factors = [math.comb(top, j) / len(self.varying) for j in range(top + 1)]
            weights += [c * math.prod([x] * j + [1 - x] * (top - j)) for j, c in enumerate(factors)]
        return weights or [xp.ones(())]

    def is_checked(self, degree: int) -> bool:
        """Return whether there are more sets of values than the polynomials can pass through."""
        return len(np.unique(self.values, axis=0)) > 1 + sum(self._tops(degree))

    def spare_run(self) -> int | None:
        """Return the most central run that the others can do without, to be kept for validation."""
        values, runs = self.values[:, self.varying], np.arange(len(self.values))
        if len(np.unique(values, axis=0)) < 4:
            return None
        distances = np.abs((values - values.mean(axis=0)) / np.ptp(values, axis=0)).sum(axis=1)
        for run in np.argsort(np.round(distances, 9), kind="stable"):
            others = np.delete(runs, run)
            same_range = (np.ptp(values[others], axis=0) == np.ptp(values, axis=0)).all()
            if same_range and self.degrees(others):
                return int(run)
        return None

    def _tops(self, degree: int) -> list[int]:
        return [min(degree, len(np.unique(self.values[:, i])) - 1) for i in self.varying]
