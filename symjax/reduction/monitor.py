"""Telling when a reduced run has left what its model holds, from the reduced states alone.

Four signals each estimate one source of error, relative to the largest state of the run and in the
norm of `Report.error`. `benchmarks/departures` holds the runs on which their limits were chosen.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from symjax.compiling import float_dtype, setup_jit
from symjax.integration.forcing import Forcing
from symjax.reduction.structure import Frame

# The error at which a run has left: midway, in the logarithm, between a good 1% and a poor 10%.
TOLERANCE = 0.03
# Full states are measured through this many sums, which keeps lengths to about 5%. It is prime, so
# that the rows of a grid do not fall on one another.
BUCKETS = 251


class Evidence(NamedTuple):
    """What is known of a run.

    Attributes:
        missed: The length of the part of `x0` that the basis misses.
        size: The length of the largest state. The mean would make a dying run look ever worse.
    """

    ts: Float[Array, " times"]
    zs: Float[Array, "times dim"]
    forcing: Forcing | None
    missed: Float[Array, ""]
    size: Float[Array, ""]


class Signal(eqx.Module):
    """One sign that a run is outside the model, with the cause and the remedy to tell the user."""

    explanation: ClassVar[str]

    def raised(self, run: Evidence, tolerance: Array) -> Bool[Array, " times"]:
        raise NotImplementedError


class MissedStart(Signal):
    explanation: ClassVar[str] = (
        "the basis misses part of x0, so the run starts from another state. Reduce again with a "
        "run from this start among the training runs, or with a larger dim"
    )

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        return jnp.full(len(run.ts), run.missed > tolerance * run.size)


class MissedLoad(Signal):
    """`‖response @ u‖` is the static response to the part of the load that the basis misses."""

    explanation: ClassVar[str] = (
        "the load would move the system in ways that the basis misses. Reduce again with a run "
        "under this load among the training runs, or with a larger dim"
    )
    response: Float[Array, "rank inputs"]

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        if run.forcing is None:
            return jnp.zeros(len(run.ts), bool)
        return _lengths(run.forcing.sample(run.ts) @ self.response.T) > tolerance * run.size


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

    def departure(
        self, x0: Array, casimirs: Array, ts: Array, zs: Array, forcing: Forcing | None
    ) -> tuple[Array, Array]:
        """Return the first time at which a signal is raised, or infinity, and which signal.

        Only the sketch of `x0` costs as the full state does. `casimirs` holds their values.
        """
        finite = jnp.isfinite(zs).all(axis=1)
        zs, dim = jnp.where(finite[:, None], zs, 0), zs.shape[1]
        columns, origin = self.sketch[:, :dim], self.sketch[:, dim:] @ jnp.append(casimirs, 1)
        missed = jnp.linalg.norm(sketch(x0) - origin - columns @ zs[0])
        squares = jnp.sum((zs @ (columns.T @ columns) + 2 * (origin @ columns)[None]) * zs, axis=1)
        size = jnp.sqrt(jnp.maximum(squares.max() + origin @ origin, 0))
        run = Evidence(ts, zs, forcing, missed, size)
        raised = jnp.stack([signal.raised(run, self.tolerance) for signal in self.signals])
        times = jnp.min(jnp.where(raised | ~finite[None], ts[None], jnp.inf), axis=1)
        return times.min(), times.argmin()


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
    return jnp.sqrt(jnp.sum(rows**2, axis=1))
