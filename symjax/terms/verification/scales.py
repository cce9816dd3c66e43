"""Finding, from a force alone, the amplitudes at which it is nonlinear, in any units.

Between its scales a force grows as a power of the amplitude: a spring as the first, a hard core as
the minus thirteenth. So the amplitude is swept over a geometric ladder, and a scale is a *knee*,
where the size of the force leaves the power law of the rungs below.

Rounding makes knees too. Below `ε L`, an amplitude is lost when it is added to a length `L`, and
there two spellings of one force may differ wholly. Such a knee is the first step of a staircase,
which is flat between its jumps, whereas a true departure keeps growing with the amplitude.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# The change of a force from its value at amplitude zero.
Force = Callable[[float], np.ndarray]

# Rungs on each side of amplitude 1. They reach 1e±29 in double precision, and 1e±12 in single.
RUNGS = 14
# Every fourth rung is tried first. Most of a ladder is straight, so this halves the evaluations.
STRIDE = 4
# Seven rungs span the digits of a float, so that a straight stretch separates rounding from a knee.
RUNGS_PER_PRECISION = 7
# A knee lies where the departure from the power law reaches this share of its peak.
VISIBLE = 0.3
# A knee rises this much within two rungs, which the scatter of a cosine far past its period rarely
# does. A cubic term in single precision, the slowest to rise, gains 64.
RISE = 30
# These narrow a rung of 128 down to a factor of 1.35.
BISECTIONS = 4
# Each knee costs six evaluations. Rounding takes one or two, which leaves two lengths or more.
MAX_KNEES = 4


class Scales(NamedTuple):
    """What a sweep has found.

    Attributes:
        found: The amplitudes to probe at. Empty if the force is one power law throughout.
        amplitudes: The rungs at which the force is finite and not zero.
        sizes: Its 1-norm at each.
    """

    found: list[float]
    amplitudes: np.ndarray
    sizes: np.ndarray

    def central(self) -> float:
        """Return the amplitude that is furthest from both underflow and overflow."""
        return float(np.exp(np.log(self.amplitudes).mean())) if len(self.amplitudes) else 1.0

    def work(self, amplitude: float) -> float:
        """Return the logarithm of force times amplitude, an energy; NaN if there is no force."""
        if not len(self.amplitudes):
            return np.nan
        logs = np.log(self.amplitudes)
        return float(np.interp(np.log(amplitude), logs, logs + np.log(self.sizes)))

    def matching(self, work: float) -> float:
        """Return the amplitude that has the given `work`, or else the central one."""
        logs = np.log(self.amplitudes)
        works = logs + np.log(self.sizes)
        if np.isnan(work) or len(works) < 2 or (np.diff(works) <= 0).any():
            return self.central()
        return float(np.exp(np.interp(work, works, logs)))


@np.errstate(all="ignore")
def sweep(force: Force, eps: float, *, may_be_linear: bool, upwards: bool) -> Scales:
    """Find the scales of a force that is computed with the relative precision `eps`.

    Args:
        force: An amplitude to the change of the force.
        eps: The spacing of floats at 1.
        may_be_linear: Whether to stop after three rungs if the force is linear on them.
        upwards: Whether amplitudes above 1 may be tried.
    """
    ratio = 2.0 ** max(int(-np.log2(eps)) // RUNGS_PER_PRECISION, 2)
    ladder = ratio ** (np.arange(-RUNGS, RUNGS + 1.0) if upwards else np.arange(-3 * STRIDE, 1.0))
    if may_be_linear:
        few = ladder[[0, len(ladder) // 2, -1]]
        sizes = np.array([_size(force(x)) for x in few])
        if np.ptp(sizes / few) <= eps**0.75 * (sizes / few).min() < np.inf:
            return Scales([], few[sizes > 0], sizes[sizes > 0])
    sizes = _sizes_on(ladder, force, eps)
    usable = (sizes > 0) & np.isfinite(sizes)
    found = _Ladder(force, ladder, sizes, eps).scales()
    return Scales(list(dict.fromkeys(found)), ladder[usable], sizes[usable])


def _sizes_on(ladder: np.ndarray, force: Force, eps: float) -> np.ndarray:
    """Return the size of the force on each rung, evaluated only where it cannot be inferred."""
    sizes = np.empty(len(ladder))
    sizes[::STRIDE] = coarse = np.array([_size(force(x)) for x in ladder[::STRIDE]])
    growth = coarse[1:] / coarse[:-1]
    straight = np.abs(growth[1:] / growth[:-1] - 1) < eps**0.75
    finite = np.isfinite(coarse)
    for i, start in enumerate(range(0, len(ladder) - 1, STRIDE)):
        between = slice(start + 1, start + STRIDE)
        if straight[max(i - 1, 0) : i + 1].any():
            sizes[between] = coarse[i] * growth[i] ** (np.arange(1, STRIDE) / STRIDE)
        elif not coarse[i : i + 2].any() or (finite.any() and not finite[i : i + 2].any()):
            sizes[between] = coarse[i]
        else:
            sizes[between] = [_size(force(x)) for x in ladder[between]]
    return sizes


def _size(force: np.ndarray) -> float:
    return float(np.abs(force).sum(dtype=np.float64))


class _Ladder:
    def __init__(self, force: Force, rungs: np.ndarray, sizes: np.ndarray, eps: float) -> None:
        self.force, self.rungs, self.sizes, self.eps = force, rungs, sizes, eps
        bends = [self.departure(k, rungs[k], sizes[k]) for k in range(2, len(rungs))]
        self.bends = np.array([np.nan, np.nan, *bends])

    def expected(self, k: int, amplitude: float) -> float:
        """Continue the power law of the two rungs below rung `k`."""
        lower, upper = self.sizes[k - 2 : k]
        if not upper or not lower:
            return upper if not upper else np.nan
        steps = np.log(amplitude / self.rungs[k - 1]) / np.log(self.rungs[1] / self.rungs[0])
        return upper * (upper / lower) ** steps

    def departure(self, k: int, amplitude: float, size: float) -> float:
        """Return how far `size` is from that law, between 0 and 1; NaN if there is no law."""
        expected = self.expected(k, amplitude)
        if not np.isfinite([*self.sizes[k - 2 : k], expected]).all():
            return np.nan
        if size == expected:
            return 0.0
        return min(abs(np.log(np.divide(size, expected))), 1.0) if np.isfinite(size) else 1.0

    def knees(self) -> Iterator[tuple[int, float]]:
        """Yield each rung that is just above a knee, with the departure that marks the knee."""
        bends = np.append(self.bends, [np.nan] * 3)
        for k in range(4, len(self.rungs)):
            mark, before = VISIBLE * np.fmax(bends[k], bends[k + 1]), bends[k - 2 : k]
            rises = before.max() < mark <= bends[k] and RISE * before.min() < bends[k]
            # A power law that comes out of underflow is straight at once.
            underflow = not self.sizes[k - 1] and bends[k + 3] < self.eps**0.5
            # A smaller departure could not fail a comparison that allows √ε.
            if rises and not underflow and bends[k] > self.eps**0.5:
                yield k, mark

    def scales(self) -> Iterator[float]:
        """Yield the true knees, and an amplitude well above the last if that one is a jump."""
        past_jump = None
        for k, mark in itertools.islice(self.knees(), MAX_KNEES):
            amplitude, force = self.locate(k, mark)
            if force is None:
                continue
            if self.is_gradual(k, amplitude, force):
                past_jump = None
                yield amplitude
            else:
                # The second straight rung leaves room for smaller states that are above rounding.
                straight = (self.bends < self.eps**0.75) & (self.sizes > 0)
                above = self.rungs[k:][straight[k:]][:2]
                past_jump = float(above[-1]) if len(above) else None
        if past_jump is not None:
            yield past_jump

    def locate(self, k: int, mark: float) -> tuple[float, np.ndarray | None]:
        """Return the amplitude of the knee below rung `k`, and the force there.

        The force is `None` if a power law merely overflows.
        """
        low, high = map(float, self.rungs[k - 1 : k + 1])
        known: dict[float, np.ndarray] = {}
        for _ in range(BISECTIONS):
            middle = (low * high) ** 0.5
            known[middle] = self.force(middle)
            if self.departure(k, middle, _size(known[middle])) < mark:
                low = middle
            else:
                high = middle
        force = known[high] if high in known else self.force(high)
        if np.isfinite(_size(force)):
            return high, force
        force = known[low] if low in known else self.force(low)
        return low, force if self.departure(k, low, _size(force)) > self.eps**0.5 else None

    def is_gradual(self, k: int, amplitude: float, force: np.ndarray) -> bool:
        """Return whether the departure `d(s)` at a knee moves with `s`, but not erratically."""
        # Rounding cannot hide in a force that falls, and there `d` may well be constant.
        if self.sizes[k - 1] < self.sizes[k - 2] / 2:
            return True
        # Few steps of a staircase are this close, yet the weakest knee moves by more than ε.
        step = self.eps**0.4
        nearby = amplitude * (1 - step)
        law = self.force(float(self.rungs[k - 1])) / (self.sizes[k - 1] or 1)
        departure = force - law * self.expected(k, amplitude)
        change = departure - (self.force(nearby) - law * self.expected(k, nearby))
        rate = np.abs(change / departure)
        return _size(departure[(step / 2 < rate) & (rate < step**0.25)]) > _size(departure) / 2
