"""The histories by which a deck's loads are multiplied."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from symjax.compiling import on_device
from symjax.formats.abaqus.cards import Card
from symjax.integration.forcing import Forcing, Table, as_forcing

# A table ends with a sample at this time, so that it covers a run of any length.
NEVER = 1e30
# An amplitude is compared with at most so many increments.
MOST_SAMPLES = 10**7


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Linear between its samples, and constant beyond them."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, xp: Any, t: Any) -> Any:
        return xp.interp(t, self.times, self.values)


class SmoothStep(Curve):
    """A quintic between each two samples, with no slope or curvature at either."""

    def __call__(self, xp: Any, t: Any) -> Any:
        x = xp.clip((t - self.times[:-1]) / np.diff(self.times), 0, 1)
        return self.values[0] + xp.sum(np.diff(self.values) * x**3 * (10 - 15 * x + 6 * x**2))


@dataclasses.dataclass(frozen=True, eq=False)
class Periodic:
    """A constant, to which a Fourier series is added from the time `start` on."""

    frequency: float
    start: float
    constant: float
    series: np.ndarray

    def __call__(self, xp: Any, t: Any) -> Any:
        angles = np.arange(1, len(self.series) + 1) * self.frequency * (t - self.start)
        waves = self.series[:, 0] * xp.cos(angles) + self.series[:, 1] * xp.sin(angles)
        return self.constant + xp.where(t < self.start, 0, xp.sum(waves))


@dataclasses.dataclass(frozen=True)
class Amplitude:
    """A `curve` of the time of the step less a `delay`, or with `total` of that since the first."""

    name: str
    curve: Curve | Periodic
    total: bool
    delay: float = 0.0

    def shift(self, elapsed: float) -> float:
        """Return the curve's time at the start of a step, before which so much has elapsed."""
        return self.total * elapsed - self.delay

    def at(self, t: float, elapsed: float) -> float:
        return float(self.curve(np, t + self.shift(elapsed)))


def read_amplitude(card: Card) -> Amplitude:
    kind, name = card.options.get("DEFINITION", "TABULAR"), card.required("NAME")
    total = card.options.get("TIME") == "TOTALTIME"
    values = np.array([card.real(x, line) for line in card.lines for x in line.cells])

    def option(name: str, default: float) -> float:
        return card.real(card.options.get(name, ""), default=default)

    if kind == "PERIODIC":
        count, frequency, start, constant = card.reals(card.line(), 4)
        series = values[len(card.line().cells) :]
        if len(series) not in (2 * count - 1, 2 * count):
            raise card.fault(f"needs {count:g} pairs of coefficients after its first line.")
        series = np.pad(series, (0, len(series) % 2)).reshape(-1, 2)
        return Amplitude(name, Periodic(frequency, start, constant, series), total)
    if kind == "EQUALLYSPACED":
        begin, interval = option("BEGIN", 0), card.real(card.required("FIXEDINTERVAL"))
        times = begin + interval * np.arange(len(values))
    elif any(len(line.cells) % 2 for line in card.lines):
        raise card.fault("needs pairs of a time and a value on each line.")
    else:
        times, values = values[::2], values[1::2]
    times = option("SCALEX", 1) * times + option("SHIFTX", 0)
    values = option("SCALEY", 1) * values + option("SHIFTY", 0)
    if not len(times) or (np.diff(times) < 0).any():
        raise card.fault("needs at least one sample, and times that do not fall.")
    # A time that is given twice marks a jump.
    for i in np.flatnonzero(np.diff(times) == 0):
        times[i + 1] = times[i] + 1e-12 * (np.abs(times).max() or 1)
    return Amplitude(name, (SmoothStep if kind == "SMOOTHSTEP" else Curve)(times, values), total)


def unresolved_share(amplitude: Amplitude, elapsed: float, period: float, increments: int) -> float:
    """Return the share of `∫ |u| dt` by which a line through the increments misses an amplitude."""
    curve, start = amplitude.curve, amplitude.shift(elapsed)
    if not isinstance(curve, Curve):
        return min((len(curve.series) * curve.frequency * period / increments) ** 2 / 12, 1.0)
    samples = start + np.linspace(0, period, min(increments, MOST_SAMPLES) + 1)
    times = np.union1d(samples, curve.times.clip(samples[0], samples[-1]))
    exact = np.interp(times, curve.times, curve.values)
    seen = np.interp(times, samples, np.interp(samples, curve.times, curve.values))
    whole = np.trapezoid(np.abs(exact), times)
    return float(np.trapezoid(np.abs(exact - seen), times) / whole) if whole else 0.0


def forcing_of(amplitudes: Sequence[Amplitude | None], elapsed: float) -> Forcing | None:
    """Return `u(t)` in the time of a step, with the constant 1 for `None`."""
    if not amplitudes:
        return None
    given = [x for x in amplitudes if x is not None]
    if all(type(x.curve) is Curve for x in given):
        knots = [x.curve.times - x.shift(elapsed) for x in given if isinstance(x.curve, Curve)]
        times = np.unique(np.concatenate([[0, NEVER], *knots])) if given else np.zeros(1)
        columns = [
            1 + 0 * times if x is None else x.curve(np, times + x.shift(elapsed))
            for x in amplitudes
        ]
        return Table(*on_device((times, np.column_stack(columns))))
    return as_forcing(functools.partial(_inputs, amplitudes, elapsed))


def _inputs(amplitudes: Sequence[Amplitude | None], elapsed: float, t: Any) -> Any:
    return jnp.array([1.0 if x is None else x.curve(jnp, t + x.shift(elapsed)) for x in amplitudes])
