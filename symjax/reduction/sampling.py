"""Choosing a few times of a run, so that a brief or late event is among them.

Times that are spread evenly miss an event that is shorter than their spacing. Here a time counts
by its activity: its share of the motion, its share of the loads, and its statistical leverage,
which is large where the run takes a direction that it seldom takes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symjax.integration.forcing import inputs_at
from symjax.integration.run.model import PreparedRun

# One in so many of the times of a sample is a pivot, and the others are drawn at random.
PIVOT_RATIO = 4
# Wider data are projected on so many random directions before their leverage is taken.
MOST_COLUMNS = 192
# A direction with less than this share of the largest sum of squares is taken for rounding.
RIDGE = 1e-10


class Sample(NamedTuple):
    """Increasing `rows`, and `weights` with which a sum over them estimates that over all rows."""

    rows: np.ndarray
    weights: np.ndarray


def sample_times(
    histories: Sequence[np.ndarray],
    count: int,
    random: np.random.Generator | None = None,
    required: Sequence[int] = (),
) -> Sample:
    """Choose `count` different times, or all if there are no more.

    The first are the pivots of a QR factorisation, which find an outlier however brief it is. The
    rest is a stratified importance sample, with one time from each interval of equal activity. It
    is random, since a fixed stride could lock onto a period of the motion.

    Args:
        histories: Arrays with a row for each time, such as the states and the inputs. Each array
            counts as much as any other, and so does each of its columns, whatever the units.
        required: Rows that the sample must include.
    """
    times = len(histories[0])
    if count >= times:
        return Sample(np.arange(times), np.ones(times))
    random = random or np.random.default_rng(0)
    scaled = [_unit_columns(x) for x in histories]
    whitened = _whitened(np.hstack([_narrowed(x, random) for x in scaled]))
    squares = (np.einsum("ti,ti->t", x, x) for x in (*scaled, whitened))
    activity = 1 / times + sum((x / (x.sum() or 1) for x in squares), np.zeros(times))
    certain = np.union1d(_pivots(whitened, count // PIVOT_RATIO), required).astype(int)
    others = np.setdiff1d(np.arange(times), certain)
    drawn = stratified(activity[others], count - len(certain), random)
    rows = np.r_[certain, others[drawn.rows]]
    order = np.argsort(rows)
    return Sample(rows[order], np.r_[np.ones(len(certain)), drawn.weights][order])


def spanning_times(histories: Sequence[np.ndarray]) -> np.ndarray:
    """Return rows of which all others are linear combinations."""
    columns = np.hstack([_unit_columns(x) for x in histories])
    return np.sort(_pivots(columns, columns.shape[1]))


def load_history(run: PreparedRun, steps: np.ndarray) -> np.ndarray:
    """Return the inputs that lead up to each of the increasing `steps`; zeros for step 0.

    Every step is read, at its midpoint, and each input is given by its value of greatest size since
    the entry of `steps` before.
    """
    if run.forcing is None or not run.grid.steps:
        return np.zeros((len(steps), 0))
    inputs = np.pad(step_inputs(run), ((1, 0), (0, 0)))[: steps[-1] + 1]
    starts = np.r_[0, steps[:-1] + 1]
    least, most = (x.reduceat(inputs, starts) for x in (np.minimum, np.maximum))
    return np.where(most > -least, most, least)


def load_duration(run: PreparedRun) -> int:
    """Return for how many steps the briefest input changes: `Σ Δu² / max Δu²`, or all steps."""
    if run.forcing is None or run.grid.steps < 2:
        return run.grid.steps
    peaks = np.abs(_unit_columns(np.diff(step_inputs(run), axis=0))).max(axis=0)
    return int((peaks**-2).min(initial=run.grid.steps))


def step_inputs(run: PreparedRun) -> np.ndarray:
    """Return the inputs at the midpoint of every step of a forced run."""
    assert run.forcing is not None
    return np.nan_to_num(inputs_at(run.forcing, run.grid.time(np.arange(run.grid.steps) + 0.5)))


def _unit_columns(history: np.ndarray) -> np.ndarray:
    """Return the columns that are not zero, at length 1. What is not finite counts as zero."""
    history = np.nan_to_num(np.asarray(history, float), posinf=0, neginf=0)
    peaks = np.abs(history).max(axis=0)
    history = history[:, peaks > 0] / peaks[peaks > 0]
    return history / np.linalg.norm(history, axis=0)


def _narrowed(columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if (width := columns.shape[1]) <= MOST_COLUMNS:
        return columns
    return columns @ random.standard_normal((width, MOST_COLUMNS)) / width**0.5


def _whitened(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns of the same span. The squared length of a row is its leverage."""
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    kept = squares > RIDGE * squares.max(initial=0)
    return columns @ (vectors[:, kept] / np.sqrt(squares[kept]))


def _pivots(rows: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` rows, each the furthest from the span of those before."""
    distances, chosen = np.einsum("ti,ti->t", rows, rows), list[int]()
    directions = np.zeros((0, rows.shape[1]))
    rounding = 1e2 * np.finfo(float).eps * distances.max()
    while len(chosen) < min(count, rows.shape[1]) and distances.max() > rounding:
        chosen.append(int(distances.argmax()))
        direction = rows[chosen[-1]]
        for _ in range(2):
            direction = direction - directions @ direction @ directions
        directions = np.vstack([directions, direction / (np.linalg.norm(direction) or 1)])
        distances = distances - (rows @ directions[-1]) ** 2
        distances[chosen[-1]] = 0
    return np.array(chosen, int)


def stratified(activity: np.ndarray, count: int, random: np.random.Generator) -> Sample:
    """Draw one row from each of `count` intervals, in proportion to its positive `activity`."""
    totals, rows, weights, start = np.r_[0, np.cumsum(activity)], [], [], 0
    for left in range(count, 0, -1):
        # An interval takes its share of what is left, and leaves a row for each later one.
        end = int(np.searchsorted(totals, totals[start] + (totals[-1] - totals[start]) / left))
        end = min(max(end, start + 1), len(activity) - left + 1)
        mark = random.uniform(totals[start], totals[end])
        rows.append(min(int(np.searchsorted(totals, mark, "right")), end) - 1)
        weights.append((totals[end] - totals[start]) / activity[rows[-1]])
        start = end
    return Sample(np.array(rows, int), np.array(weights))
