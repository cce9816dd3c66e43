"""Detecting extrapolation: a reduced run that goes beyond the model's training data.

A `Monitor` reads the reduced states alone. Each of its signals estimates one source of error,
relative to the size of the run and in the norm of `Report.error`. The signals, but for that of the
start, are in `reduction.validity`.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from symjax.compiling import float_dtype, setup_jit
from symjax.integration.forcing import Forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.run.model import PreparedRun
from symjax.reduction.model.structure import Frame
from symjax.systems.parameters import Leaves

# The error at which a run is flagged: midway, in the logarithm, between a good 1% and a poor 10%.
TOLERANCE = 0.03
# Full states are measured through this many sums, which keeps lengths to about 5%. It is prime, so
# that the rows of a grid do not fall on one another.
BUCKETS = 251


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
    """One sign that a run extrapolates, with the cause and the remedy to tell the user."""

    explanation: ClassVar[str]

    def raised(self, run: Evidence, tolerance: Array) -> Bool[Array, " times"]:
        raise NotImplementedError

    @property
    def time_scale(self) -> float | None:
        """The longest time over which it gathers evidence, if it has one."""
        return None

    def steady(self) -> "Signal":
        """Return the signal for a periodic motion."""
        return self


class MissedStart(Signal):
    """The basis misses more of `x0` than the tolerance, and than the `share` that is allowed."""

    explanation: ClassVar[str] = (
        "the basis misses part of x0, so the run starts from another state. Reduce again with a "
        "run from this start among the training runs, or with a larger dim"
    )
    share: Any = eqx.field(default_factory=lambda: np.zeros((), float_dtype()))

    def raised(self, run: Evidence, tolerance: Array) -> Array:
        return jnp.full(len(run.ts), run.missed > jnp.maximum(tolerance, self.share) * run.size)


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
        """The longest scale of time on which a signal gathers evidence."""
        return max(filter(None, (x.time_scale for x in self.signals)), default=1.0)

    def steady(self) -> "Monitor":
        """Return the monitor of a periodic motion, whose phase cannot drift."""
        return dataclasses.replace(self, signals=tuple(x.steady() for x in self.signals))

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


def tolerance_for(tol: float | None) -> float:
    """A user who asks for a loose `tol` needs no warning about runs that meet it."""
    return max(TOLERANCE, 1.5 * (tol or 0))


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
