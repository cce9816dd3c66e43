"""The signals of extrapolation of a projected model. `calibration` gives them their numbers."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from symjax.compiling import over_rows
from symjax.integration.forcing import Forcing
from symjax.reduction.model.monitor import Evidence, Signal, real_numbers


class MissedLoad(Signal):
    """The response to the part of the load that the basis misses, on several scales of time.

    A load that acts for about `times[k]` moves the state by `‖responses[k] @ u‖`. The first scale
    takes `u` as it is. The others take what passes a low-pass filter of second order, which for a
    free mass gives the true `u t² / 2`.

    Attributes:
        subsamples: A load is averaged over so many times between two saved ones, or over fewer if
            that makes more than `load_samples` in all, but never over fewer than there are steps.
    """

    subsamples: ClassVar[int] = 64
    load_samples: ClassVar[int] = 2048
    explanation: ClassVar[str] = (
        "the load would move the system in ways that the basis misses. Reduce again with a run "
        "under this load among the training runs, or with a larger dim"
    )
    times: Float[Array, " scales"]
    responses: Float[Array, "scales rank inputs"]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        if run.forcing is None or len(run.ts) < 2:
            return jnp.zeros(len(run.ts), bool)
        moves = self.moves(run.forcing, run.ts, run.steps).max(axis=1)
        return jnp.pad(moves > tolerance * run.size, (1, 0))

    @property
    def time_scale(self) -> float | None:
        return float(np.max(self.times))

    def moves(self, forcing: Forcing, saved: Array, steps: int) -> Float[Array, "intervals scales"]:
        """Return the response between each two `saved` times, which are up to `steps` apart."""
        count = max(steps, min(self.subsamples, self.load_samples // len(saved)))
        gaps = jnp.diff(saved)

        def mean_and_peak(interval: tuple[Array, Array]) -> tuple[Array, Array]:
            start, gap = interval
            ts = start + gap * (jnp.arange(count) + 0.5) / count
            samples = jnp.nan_to_num(forcing.sample(ts))
            return samples.mean(axis=0), _lengths(samples @ self.responses[0].T).max()

        means, quick = over_rows(mean_and_peak, (saved[:-1], gaps), count * forcing.size)
        gains = -jnp.expm1(-gaps[:, None] / self.times[None, 1:])[..., None]

        def low_pass(state: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            u, gain = step
            once = state[0] + gain * (u[None] - state[0])
            twice = state[1] + gain * ((state[0] + once) / 2 - state[1])
            return jnp.stack([once, twice]), twice

        start = jnp.zeros((2, len(self.times) - 1, forcing.size))
        slow = jax.lax.scan(low_pass, start, (means, gains))[1]
        lasting = _lengths(jnp.einsum("kri,tki->tkr", self.responses[1:], slow))
        return jnp.column_stack([quick, lasting])


class NewParameters(Signal):
    """The parameters lie outside the trained range, by enough to drive the state off the basis.

    The effects of successive periods add up as a random walk does.

    Attributes:
        least, most: The trained range of each number in the parameters.
        sensitivity: `‖sensitivity @ change‖` is the relative response, in one `time`, to the part
            of the changed forces that the basis misses, along the training runs.
        max_folds: A parameter that falls to zero, or changes its sign, counts as having changed by
            so many e-folds.
    """

    max_folds: ClassVar[float] = 5.0
    explanation: ClassVar[str] = (
        "its parameters lie outside the trained range, and change the forces in ways that the "
        "basis misses. Reduce again with a run at these parameters among the training runs"
    )
    least: Float[Array, " parameters"]
    most: Float[Array, " parameters"]
    sensitivity: Float[Array, "probes parameters"]
    time: Float[Array, ""]

    @property
    def time_scale(self) -> float | None:
        return float(self.time)

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        values = real_numbers(run.args)
        nearest = jnp.clip(values, self.least, self.most)
        # A stiffness that falls a hundredfold matters far more than one that halves.
        folds = jnp.log(jnp.maximum(values / nearest, jnp.exp(-self.max_folds)))
        change = jnp.where((nearest != 0) & (folds < 0), nearest * folds, values - nearest)
        response = jnp.linalg.norm(self.sensitivity @ jnp.where(values == nearest, 0, change))
        return response * jnp.sqrt((run.ts - run.ts[0]) / self.time) > tolerance


class Tail(Signal):
    """The state has moved into the directions that the training used least.

    What flows into those would flow on into directions that the basis lacks.

    Attributes:
        measure: `‖measure @ z‖` is the length of the state's part in those directions.
        share: How much of the run's size they may take.
        growth: Or how many times their part at the start, where the error is known.
        invariant: Whether the basis is an invariant subspace, which only a load can leave.
    """

    explanation: ClassVar[str] = (
        "the motion has moved into directions that the training hardly used. Reduce again with "
        "training runs that are as long as this one and have a like start, parameters and load"
    )
    measure: Float[Array, "tail dim"]
    share: Float[Array, ""]
    growth: Float[Array, ""]
    invariant: Bool[Array, ""]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        part = _lengths(run.zs @ self.measure.T)
        raised = part > jnp.maximum(self.share * run.size, self.growth * part[0])
        return raised if run.forcing is not None else raised & ~self.invariant


class Drift(Signal):
    """The squared error in training, `level + rate t²` as for a drifting phase, is continued."""

    explanation: ClassVar[str] = (
        "the error that the model shows on its own training runs is too large by that time. "
        "Reduce again with a larger dim or a smaller tol"
    )
    level: Float[Array, ""]
    rate: Float[Array, ""]

    def steady(self) -> Signal:
        return dataclasses.replace(self, rate=0 * np.asarray(self.rate))

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        # An error is a root mean square over the run, and the mean of t² up to t is t² / 3.
        return self.level + self.rate * (run.ts - run.ts[0]) ** 2 / 3 > tolerance**2


def _lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=-1))
