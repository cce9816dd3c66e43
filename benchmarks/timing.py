"""Timing, and the rows of the performance page."""

import functools
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
BASELINES = DATA.parent / "baselines"


class Timing(NamedTuple):
    """The result of some work, its median warm time, and what the first call took beyond that.

    Attributes:
        memory: The peak resident size in bytes, if the work had a process of its own.
    """

    result: Any
    seconds: float
    compiling: float = 0.0
    memory: float = 0.0


class Row(NamedTuple):
    """One comparison. `ratio` is to be at least `least`, or at most `most`."""

    work: str
    ours: str
    other: str
    ratio: float
    accuracy: str = ""
    least: float | None = None
    most: float | None = None

    @property
    def met(self) -> bool:
        return (self.least or 0) <= self.ratio <= (self.most or np.inf)


def once(work: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return Timing(result, time.perf_counter() - start)


def timed(work: Callable[[], Any], budget: float = 2.0) -> Timing:
    """Warm up, then take the median of at least three runs, and of as many as fit the budget."""
    first, times = once(work), [once(work).seconds for _ in range(3)]
    while sum(times) < budget and len(times) < 3000:
        times.append(once(work).seconds)
    seconds = statistics.median(times)
    return Timing(first.result, seconds, max(first.seconds - seconds, 0))


def checking(work: str, rom: Any, scenario: Any) -> Row:
    """Time a run with and without its check, in turns, so that both see the same machine."""
    runs = [functools.partial(scenario.run, x) for x in (rom, rom.recording(monitor=None))]
    times = np.median([[once(run).seconds for run in runs] for _ in range(41)][1:], axis=0)
    with_check, without = (Timing(None, float(seconds)) for seconds in times)
    return slower(f"{work}: with the check, against without", with_check, without, "", 1.1)


def error(found: Any, expected: Any) -> float:
    found, expected = (np.asarray(getattr(x, "xs", x)) for x in (found, expected))
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def duration(timing: Timing | float) -> str:
    if not isinstance(timing, Timing):
        return f"{timing:.3g} s" if timing >= 1 else f"{1e3 * timing:.3g} ms"
    compiling = timing.compiling > max(0.2, 0.3 * timing.seconds)
    return duration(timing.seconds) + f" (+{timing.compiling:.1f} s)" * compiling


def faster(work: str, ours: Timing, other: Timing, accuracy: str, least: float | None) -> Row:
    return Row(work, duration(ours), duration(other), other.seconds / ours.seconds, accuracy, least)


def slower(work: str, ours: Timing, other: Timing, accuracy: str, most: float | None) -> Row:
    ratio = ours.seconds / other.seconds
    return Row(work, duration(ours), duration(other), ratio, accuracy, most=most)
