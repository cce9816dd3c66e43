"""The signals that a run of a learned model has left its data."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.reduction.monitor import Drift, Evidence, MissedStart, Signal, real_numbers


class OutsideData(Signal):
    """A reduced position lies beyond the range that the recordings cover, with a margin."""

    explanation: ClassVar[str] = (
        "the motion is larger than any in its data, or of another shape. Learn again with a "
        "recording of such a run"
    )
    least: Float[Array, " pairs"]
    most: Float[Array, " pairs"]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        positions = run.zs[:, : len(self.least)]
        return ((positions < self.least[None]) | (positions > self.most[None])).any(axis=1)


class OutsideParameters(Signal):
    """The same for each real number in `args`."""

    explanation: ClassVar[str] = (
        "its parameters lie outside the range of its data, and the energy stops following them "
        "there. Learn again with a recording at such parameters"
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
        "the error that the model shows on its held-back data, if it goes on growing, is too large "
        "by that time. Learn again from longer recordings, or with a larger dim"
    )
