"""The default times of a run that follows a tabulated load, such as an earthquake record."""

import dataclasses
import math

import numpy as np

from symjax.errors import warn
from symjax.spelling import argument

# About this many states of a run are saved by default.
SNAPSHOTS = 400


@dataclasses.dataclass(frozen=True)
class LoadTable:
    """Samples of the inputs `u(t)`, with the rules by which they set the times of a run.

    Angles are `ω Δt`, for the highest root-mean-square angular frequency `ω` of an input.

    Attributes:
        rows: The columns `t, u₁, u₂, …`.
        step_angle: The longest default step, which gives 100 steps in a period of the load.
        saved_angle: The longest interval between saved states. It misses a peak by at most 1%.
        max_steps: A cap on the default number of steps, unless the table has more samples.
        max_saved: A cap on the numbers that are saved: 160 MB.
    """

    rows: np.ndarray
    step_angle: float = 0.06
    saved_angle: float = 0.3
    max_steps: int = 200_000
    max_saved: float = 2e7

    @property
    def times(self) -> np.ndarray:
        return self.rows[:, 0]

    def start(self, t0: float, ground_motion: bool) -> float:
        """Return the default first time. A ground motion is run from its first sample."""
        return self.times[0] if ground_motion else max(t0, self.times[0])

    def step_and_end(self, t0: float, dt: float | None, t_end: float | None) -> tuple[float, float]:
        """Return the default `dt` and `t_end`, given those that would serve without the table.

        The end covers every change of the load. The step resolves the load, and if it has to
        shrink for that, it divides the table's sampling interval.
        """
        times, gaps, changing = self.times, np.diff(self.times), self._changing
        end = times[-1] if t_end is None else min(max(t_end, self._last_change(t0)), times[-1])
        if dt is not None and not changing.any():
            return dt, float(end)
        finest = max(end - t0, 0) / max(self.max_steps, len(times)) or gaps.min()
        spacing = float(f"{max(gaps[changing if changing.any() else ...].min(), finest):.9g}")
        needed = min(spacing, self.step_angle * self._time_scale)
        if dt is not None and finest <= dt <= needed * (1 + 1e-9):
            return dt, float(end)
        parts = min(math.ceil(spacing / min(needed, dt or needed) - 1e-9), int(spacing / finest))
        return spacing / max(1, parts), float(end)

    def suits(self, t0: float, dt: float, t_end: float) -> bool:
        """Return whether these times resolve every sample, and cover most of the load."""
        covers = (t0 + self._last_change(t0)) / 2 <= t_end <= self.times[-1] + 1e-6 * dt
        return bool(covers and dt <= np.diff(self.times).min() * (1 + 1e-9))

    def save_every(self, dt: float, duration: float, size: int) -> int:
        """Return how many steps may lie between saved states of `size` entries."""
        steps = duration / dt
        wanted = max(self.saved_angle * self._time_scale / dt, steps * size / self.max_saved)
        return max(1, int(min(steps / SNAPSHOTS, wanted)))

    def warn_if_aliased(self, interval: float) -> None:
        if len(self.rows) > 1 and interval > 5 * self.saved_angle * self._time_scale:
            warn(
                f"States are saved every {interval:.3g} units of time, in which the load changes "
                f"much, so peaks may be missed. Give a smaller {argument('save_every')}, as with "
                f"{argument('sensors')}."
            )

    def warn_if_cut(self, t0: float) -> None:
        if self.rows[self.times < t0, 1:].any():
            warn(
                f"The load acts before t = {t0:g}, where the run starts from rest. To include that "
                f"part, give {argument('t0', self.times[0])}."
            )

    def check_covers(self, t0: float, t_end: float) -> None:
        first, last = self.times[[0, -1]]
        if len(self.rows) > 1 and (first > t0 or last < t_end - 1e-6 * (t_end - t0)):
            raise ValueError(
                f"The forcing is known from t = {first:g} to {last:g}, but the run goes from "
                f"{t0:g} to {t_end:g}. Give {argument('forcing')} a table that covers the run, or "
                f"shorten it with {argument('t_end')}."
            )

    @property
    def _changing(self) -> np.ndarray:
        return np.count_nonzero(np.diff(self.rows[:, 1:], axis=0), axis=1) > 0

    def _last_change(self, t0: float) -> float:
        return self.times[1:][self._changing].max(initial=t0)

    @property
    def _time_scale(self) -> float:
        """`1 / ω`."""
        gaps, loads = np.diff(self.times), self.rows[:, 1:]
        power = gaps @ (loads[1:] ** 2 + loads[:-1] ** 2) / 2
        squares = (1 / gaps) @ np.diff(loads, axis=0) ** 2 / np.where(power > 0, power, 1)
        return float(squares.max() ** -0.5) if squares.any() else math.inf
