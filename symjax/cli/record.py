"""The times of a run that follows a load table."""

import math

import numpy as np

from symjax.errors import warn

# The steps are kept to about so many, unless the table itself has more samples.
MOST_STEPS = 200_000
# A step takes at most this angle of the load's root-mean-square frequency.
ANGLE = 0.06
# About this many states are kept of a run, or more for a quick load, up to so many numbers.
SNAPSHOTS, MOST_SAVED = 400, 2e7
# Saved states follow a load if at most this angle lies between them.
SAVED_ANGLE = 0.3


def times_for(
    table: np.ndarray, t0: float, dt: float | None, t_end: float | None
) -> tuple[float, float]:
    """Return a default step and end, given those that would serve without the table.

    The end covers every change of the load. The step resolves the load, and if it has to shrink
    for that, it divides the table's spacing.
    """
    times, gaps, changing = table[:, 0], np.diff(table[:, 0]), _changing(table)
    last_change = times[1:][changing].max(initial=t0)
    end = float(times[-1] if t_end is None else min(max(t_end, last_change), times[-1]))
    if dt is not None and not changing.any():
        return dt, end
    finest = max(end - t0, 0) / max(MOST_STEPS, len(times)) or gaps.min()
    spacing = float(f"{max(gaps[changing if changing.any() else ...].min(), finest):.9g}")
    needed = min(spacing, ANGLE * _time_scale(table))
    if dt is not None and finest <= dt <= needed * (1 + 1e-9):
        return dt, end
    parts = min(math.ceil(spacing / min(needed, dt or needed) - 1e-9), int(spacing / finest))
    return spacing / max(1, parts), end


def suits(table: np.ndarray, t0: float, dt: float, t_end: float) -> bool:
    """Return whether times that a user once chose meet every sample and most of the table."""
    times = table[:, 0]
    last_change = times[1:][_changing(table)].max(initial=t0)
    fine = dt <= np.diff(times).min() * (1 + 1e-9)
    return bool(fine and (t0 + last_change) / 2 <= t_end <= times[-1] + 1e-6 * dt)


def saving_for(table: np.ndarray, dt: float, duration: float, size: int) -> int:
    """Return how many steps may lie between saved states of a `size`, so that no peak is missed."""
    steps = duration / dt
    wanted = max(SAVED_ANGLE * _time_scale(table) / dt, steps * size / MOST_SAVED)
    return max(1, int(min(steps / SNAPSHOTS, wanted)))


def warn_if_aliased(table: np.ndarray, interval: float) -> None:
    if len(table) > 1 and interval > 5 * SAVED_ANGLE * _time_scale(table):
        warn(
            f"States are kept every {interval:.3g} units of time, in which the load changes much, "
            "so peaks may be missed. Give a smaller --save-every, as with --sensors."
        )


def warn_if_cut(table: np.ndarray, t0: float) -> None:
    if table[table[:, 0] < t0, 1:].any():
        warn(
            f"The load acts before t = {t0:g}, where the run starts from rest. To include that "
            f"part, give --t0 {table[0, 0]:.12g}."
        )


def _changing(table: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.diff(table[:, 1:], axis=0), axis=1) > 0


def _time_scale(table: np.ndarray) -> float:
    """Return the inverse of the highest root-mean-square angular frequency among the inputs."""
    gaps, loads = np.diff(table[:, 0]), table[:, 1:]
    power = gaps @ (loads[1:] ** 2 + loads[:-1] ** 2) / 2
    squares = (1 / gaps) @ np.diff(loads, axis=0) ** 2 / np.where(power > 0, power, 1)
    return float(squares.max() ** -0.5) if squares.any() else math.inf
