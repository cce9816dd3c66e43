"""The signals that a run of a learned model goes beyond its data."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.errors import warn
from symjax.reduction.model.monitor import Evidence, MissedStart, Monitor, Signal, real_numbers
from symjax.reduction.validity.signals import Drift
from symjax.systems.parameters import Leaves


class OutsideData(Signal):
    """A reduced position lies beyond the range that the recordings cover, with a margin."""

    explanation: ClassVar[str] = (
        "the motion is larger than any in its data, or of another shape. Learn again with a "
        "recording of such a run"
    )
    least: Float[Array, " k"]
    most: Float[Array, " k"]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        positions = run.zs[:, : len(self.least)]
        return ((positions < self.least[None]) | (positions > self.most[None])).any(axis=1)


class OutsideParameters(Signal):
    """The same for each real number in `args`."""

    explanation: ClassVar[str] = (
        "its parameters lie outside the range of its data. Learn again with a recording at such "
        "parameters"
    )
    least: Float[Array, " parameters"]
    most: Float[Array, " parameters"]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        values = real_numbers(run.args)
        return jnp.full(len(run.ts), ((values < self.least) | (values > self.most)).any())


class NewStart(MissedStart):
    explanation: ClassVar[str] = (
        "the shapes in its data miss part of x0, so the run starts from another state. Learn "
        "again with a recording from such a start, or with a larger dim"
    )


class PoorFit(Drift):
    explanation: ClassVar[str] = (
        "the error that the model shows on its validation data, if it goes on growing, is too "
        "large by that time. Learn again from longer recordings, or with a larger dim"
    )


def _signals(monitor: Monitor | None, kind: type) -> list[Any]:
    return [x for x in (() if monitor is None else monitor.signals) if isinstance(x, kind)]


def warn_of_parameters(monitor: Monitor | None, args: Leaves) -> None:
    """Do for an analysis on the host what `OutsideParameters` does for a run."""
    for signal in _signals(monitor, OutsideParameters):
        values = np.asarray(real_numbers(args))
        if ((values < signal.least) | (values > signal.most)).any():
            warn(f"The learned model may be wrong here: {signal.explanation}.")


def follows_parameters(monitor: Monitor | None) -> bool:
    """Return whether a model was learned from runs at different parameters."""
    ranges = _signals(monitor, OutsideParameters)
    return any(not np.allclose(x.least, x.most, rtol=1e-5, atol=0) for x in ranges)


def within_data(monitor: Monitor | None, z: np.ndarray) -> np.ndarray:
    """Return a reduced state; or if its positions lie outside the data, the one amid them."""
    for signal in _signals(monitor, OutsideData):
        least, most, k = np.asarray(signal.least), np.asarray(signal.most), len(signal.least)
        if ((z[:k] < least) | (z[:k] > most)).any():
            return np.r_[(least + most) / 2, z[k:]]
    return z
