"""The times of a run that follows a load table."""

import math

import numpy as np

# The steps are kept to about so many, unless the table itself has more samples.
MOST_STEPS = 200_000
# A step takes at most this angle of the load's root-mean-square frequency.
ANGLE = 0.06


def times_for(
    table: np.ndarray, t0: float, dt: float | None, t_end: float | None
) -> tuple[float, float]:
    """Return a default step and end, given those that would serve without the table.

    The end covers every change of the load. The step resolves the load, and if it has to shrink
    for that, it divides the table's spacing.
    """
    times, gaps, changes = table[:, 0], np.diff(table[:, 0]), np.diff(table[:, 1:], axis=0)
    changing = changes.any(axis=1)
    last_change = times[1:][changing].max(initial=t0)
    end = float(times[-1] if t_end is None else min(max(t_end, last_change), times[-1]))
    if dt is not None and not changing.any():
        return dt, end
    finest = max(end - t0, 0) / max(MOST_STEPS, len(times)) or gaps.min()
    spacing = float(f"{max(gaps[changing if changing.any() else ...].min(), finest):.9g}")
    power = gaps @ (table[1:, 1:] ** 2 + table[:-1, 1:] ** 2) / 2
    rate = np.sqrt(np.max((1 / gaps) @ changes**2 / np.where(power > 0, power, 1)))
    needed = min(spacing, ANGLE / rate if rate else spacing)
    if dt is not None and finest <= dt <= needed * (1 + 1e-9):
        return dt, end
    parts = min(math.ceil(spacing / min(needed, dt or needed) - 1e-9), int(spacing / finest))
    return spacing / max(1, parts), end


def suits(table: np.ndarray, t0: float, dt: float, t_end: float) -> bool:
    """Return whether times that a user once chose meet every sample and most of the table."""
    times = table[:, 0]
    last_change = times[1:][np.diff(table[:, 1:], axis=0).any(axis=1)].max(initial=t0)
    fine = dt <= np.diff(times).min() * (1 + 1e-9)
    return bool(fine and (t0 + last_change) / 2 <= t_end <= times[-1] + 1e-6 * dt)
