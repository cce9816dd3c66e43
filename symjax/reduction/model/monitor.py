"""Telling when a reduced run has left what its model holds, from the reduced states alone.

Each signal estimates one source of error, relative to the size of the run and in the norm of
`Report.error`. `benchmarks/departures` holds the runs on which their limits were chosen.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from symjax.compiling import float_dtype, over_rows, setup_jit
from symjax.integration.forcing import Forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.run.model import PreparedRun
from symjax.reduction.model.structure import Frame
from symjax.systems.parameters import Leaves

# The error at which a run has left: midway, in the logarithm, between a good 1% and a poor 10%.
TOLERANCE = 0.03
# Full states are measured through this many sums, which keeps lengths to about 5%. It is prime, so
# that the rows of a grid do not fall on one another.
BUCKETS = 251
# A load is averaged over this many times between two saved ones, or over fewer if that makes more
# than `LOAD_SAMPLES` in all, but never over fewer than there are steps.
SUBSAMPLES, LOAD_SAMPLES = 64, 2048
# A parameter that falls to zero or changes its sign counts as having changed by this many e-folds.
MOST_FOLDS = 5.0


class Evidence(NamedTuple):
    """What is known of a run.

    Attributes:
        missed: The length of the part of `x0` that the basis misses.
        size: The length of the largest state. The mean would make a dying run look ever worse.
        steps: The most steps between two of the times.
    """

    ts: Float[Array, " times"]
    zs: Float[Array, "times dim"]
    forcing: Forcing | None
    args: Leaves
    missed: Float[Array, ""]
    size: Float[Array, ""]
    steps: int


class Signal(eqx.Module):
    """One sign that a run is outside the model, with the cause and the remedy to tell the user."""

    explanation: ClassVar[str]

    def raised(self, run: Evidence, tolerance: Array) -> Bool[Array, " times"]:
        raise NotImplementedError


class MissedStart(Signal):
    """The basis misses more of `x0` than the tolerance, and than the `share` that is allowed."""

    explanation: ClassVar[str] = (
        "the basis misses part of x0, so the run starts from another state. Reduce again with a "
        "run from this start among the training runs, or with a larger dim"
    )
    share: Any = eqx.field(default_factory=lambda: np.zeros((), float_dtype()))

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        return jnp.full(len(run.ts), run.missed > jnp.maximum(tolerance, self.share) * run.size)


class MissedLoad(Signal):
    """The response to the part of the load that the basis misses, on several scales of time.

    A load that acts for about `times[k]` moves the state by `‖responses[k] @ u‖`. The first scale
    takes `u` as it is. The others take what passes a low-pass filter of second order, which for a
    free mass gives the true `u t² / 2`.
    """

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

    def moves(self, forcing: Forcing, saved: Array, steps: int) -> Float[Array, "intervals scales"]:
        """Return the response between each two `saved` times, which are up to `steps` apart."""
        count, gaps = max(steps, min(SUBSAMPLES, LOAD_SAMPLES // len(saved))), jnp.diff(saved)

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
    """The parameters lie outside the trained range, by enough to push the state off the basis.

    The pushes of successive periods add up as a random walk does.

    Attributes:
        least, most: The trained range of each number in the parameters.
        sensitivity: `‖sensitivity @ change‖` is the relative response, in one `time`, to the part
            of the changed forces that the basis misses, along the training runs.
    """

    explanation: ClassVar[str] = (
        "its parameters lie outside the trained range, and change the forces in ways that the "
        "basis misses. Reduce again with a run at these parameters among the training runs"
    )
    least: Float[Array, " parameters"]
    most: Float[Array, " parameters"]
    sensitivity: Float[Array, "probes parameters"]
    time: Float[Array, ""]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        values = real_numbers(run.args)
        nearest = jnp.clip(values, self.least, self.most)
        # A stiffness that falls a hundredfold matters far more than one that halves.
        folds = jnp.log(jnp.maximum(values / nearest, jnp.exp(-MOST_FOLDS)))
        change = jnp.where((nearest != 0) & (folds < 0), nearest * folds, values - nearest)
        response = jnp.linalg.norm(self.sensitivity @ jnp.where(values == nearest, 0, change))
        return response * jnp.sqrt((run.ts - run.ts[0]) / self.time) > tolerance


class Tail(Signal):
    """The state has moved into the directions that the training used least.

    What flows into those would flow on into directions that the basis lacks.

    Attributes:
        measure: `‖measure @ z‖` is the length of the state's part in those directions.
        share: How much of the run's size they may hold.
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
        held = _lengths(run.zs @ self.measure.T)
        raised = held > jnp.maximum(self.share * run.size, self.growth * held[0])
        return raised if run.forcing is not None else raised & ~self.invariant


class Drift(Signal):
    """The squared error in training, `level + rate t²` as for a drifting phase, is continued."""

    explanation: ClassVar[str] = (
        "the error that the model shows on its own training runs is too large by that time. "
        "Reduce again with a larger dim, a smaller tol or optimise=True"
    )
    level: Float[Array, ""]
    rate: Float[Array, ""]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        return self.level + self.rate * (run.ts - run.ts[0]) ** 2 / 3 > tolerance**2


class Monitor(eqx.Module):
    """Signals, and what they need to know of the basis.

    Attributes:
        sketch: That of the columns of the model's frame, and last of its origin.
    """

    signals: tuple[Signal, ...]
    tolerance: Any
    sketch: Float[Array, "buckets dim+casimirs+1"]

    @staticmethod
    def of(frame: Frame, signals: tuple[Signal, ...], tolerance: float = TOLERANCE) -> "Monitor":
        return Monitor(signals, np.asarray(tolerance, float_dtype()), _sketched(frame))

    @property
    def longest_time(self) -> float:
        """The longest scale of time on which a signal judges."""
        loads = [np.max(x.times) for x in self.signals if isinstance(x, MissedLoad)]
        others = [x.time for x in self.signals if isinstance(x, NewParameters)]
        return max(map(float, loads + others), default=1.0)

    def steady(self) -> "Monitor":
        """Return the monitor of a periodic motion, whose phase cannot drift."""
        signals = tuple(
            dataclasses.replace(x, rate=0 * np.asarray(x.rate)) if isinstance(x, Drift) else x
            for x in self.signals
        )
        return dataclasses.replace(self, signals=signals)

    def departure(
        self, prepared: PreparedRun, casimirs: Array, ts: Array, zs: Array
    ) -> tuple[Array, Array]:
        """Return the first time at which a signal is raised, or infinity, and which signal.

        Only the sketch of `x0` costs as the full state does. `casimirs` holds their values.
        """
        finite = jnp.isfinite(zs).all(axis=1)
        zs, dim = jnp.where(finite[:, None], zs, 0), zs.shape[1]
        columns, origin = self.sketch[:, :dim], self.sketch[:, dim:] @ jnp.append(casimirs, 1)
        missed = jnp.linalg.norm(sketch(prepared.x0) - origin - columns @ zs[0])
        squares = jnp.sum((zs @ (columns.T @ columns) + 2 * (origin @ columns)[None]) * zs, axis=1)
        size = jnp.sqrt(jnp.maximum(squares.max() + origin @ origin, 0))
        # A steady motion comes from no run, and so has no grid.
        steps = 1 if prepared.grid is None else steps_between_saves(prepared.grid)
        run = Evidence(ts, zs, prepared.forcing, prepared.args, missed, size, steps)
        raised = jnp.stack([signal.raised(run, self.tolerance) for signal in self.signals])
        times = jnp.min(jnp.where(raised | ~finite[None], ts[None], jnp.inf), axis=1)
        return times.min(), times.argmin()


def steps_between_saves(grid: TimeGrid) -> int:
    return max(min(grid.save_every, grid.steps), 1)


def real_numbers(args: Leaves) -> Float[Array, " parameters"]:
    """Return the entries of those parameters that can vary continuously."""
    real = [jnp.ravel(leaf) for leaf in args if leaf.dtype.kind == "f"]
    return jnp.concatenate([jnp.zeros(0), *real])


def sketch(x: Float[Array, "size ..."]) -> Float[Array, "buckets ..."]:
    """Add the rows, with pseudo-random signs, into `BUCKETS` sums (CountSketch).

    That keeps the length of any vector nearly, and of a short one exactly.
    """
    if len(x) <= BUCKETS:
        return x
    # The signs are the top bit of a multiplicative hash of the index.
    bits = jnp.arange(len(x), dtype=jnp.uint32)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x9E3779B1)
    signed = jnp.where(jnp.expand_dims(bits >> 31 > 0, range(1, x.ndim)), x, -x)
    padded = jnp.pad(signed, [(0, -len(x) % BUCKETS)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(-1, BUCKETS, *x.shape[1:]).sum(axis=0)


@setup_jit
def _sketched(frame: Frame) -> Array:
    return jax.lax.stop_gradient(jnp.column_stack([sketch(frame.columns), sketch(frame.origin)]))


def _lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=-1))
