"""The times at which a run steps and saves."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import float_dtype, is_traced
from symjax.spelling import argument

# A run has room for this many saved states, or this many numbers if that is less. More room comes
# in multiples of 4, and past the last number it is exactly what is needed.
ROWS, NUMBERS, MOST_NUMBERS = 8192, 2**20, 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TimeGrid:
    """`steps` steps of `dt` from `t0`. Every `save_every`-th is kept, and the first and last."""

    t0: Any
    dt: Any
    steps: int = dataclasses.field(metadata={"static": True})
    save_every: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(dt: Any, t_end: Any, t0: Any = 0.0, save_every: Any = 1) -> "TimeGrid":
        """Check a user's settings."""
        if is_traced(dt, t_end, t0, save_every):
            raise TypeError(
                "dt, t0, t_end and save_every fix the number of steps, so they cannot be traced. "
                "Close over them, or mark them static in jax.jit."
            )
        if not (np.ndim(dt) == 0 and 0 < dt < math.inf):
            raise ValueError(f"dt must be a positive number, not {dt}.")
        if not (np.ndim(t0) == 0 and -math.inf < t0 < math.inf):
            raise ValueError(f"t0 must be a finite number, not {t0}.")
        if not (np.ndim(t_end) == 0 and t0 <= t_end < math.inf):
            least = f"before {argument('t0', t0)}" if t0 else "negative"
            raise ValueError(
                f"t_end is the last time, so a number that is not {least}, not {t_end}."
            )
        if not hasattr(save_every, "__index__") or save_every < 1:
            raise ValueError(
                f"save_every must be a positive whole number of steps, not {save_every}."
            )
        start, step = (np.asarray(x, float_dtype()) for x in (t0, dt))
        if np.spacing(abs(start)) > 1e-3 * step:
            raise ValueError(
                f"{start.dtype} cannot resolve steps of {argument('dt', dt)} at "
                f"{argument('t0', t0)}. Count the time from a later origin."
            )
        return TimeGrid(start, step, _count_steps(dt, t_end, t0), int(save_every))

    def time(self, step: Any) -> Array:
        """Return the time after `step` steps."""
        return self.t0 + step * self.dt

    @property
    def saved(self) -> int:
        """How many states are kept."""
        return -(-self.steps // self.save_every) + 1

    def saved_steps(self) -> np.ndarray:
        """Return the numbers of the steps that are kept, on the host."""
        return np.minimum(np.arange(self.saved) * self.save_every, self.steps)

    def saved_times(self) -> Float[Array, " times"]:
        return self.time(jnp.minimum(jnp.arange(self.saved) * self.save_every, self.steps))

    def opened(self, size: int) -> "OpenGrid":
        """Return the same times, for states of `size` entries."""
        room = min(ROWS, 1 << max(NUMBERS // size, 1).bit_length() - 1)
        while room < self.saved:
            room *= 4
        counts = np.asarray(self.steps), np.asarray(min(self.save_every, max(self.steps, 1)))
        return OpenGrid(
            self.t0, self.dt, *counts, room if room * size <= MOST_NUMBERS else self.saved
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OpenGrid(TimeGrid):
    """A grid whose counts are data, so that new ones compile nothing. It has no reverse mode.

    Arrays have `room` rows. Those past the saved ones repeat the start.
    """

    steps: Any
    save_every: Any
    room: int = dataclasses.field(metadata={"static": True})

    def saved_times(self) -> Float[Array, " room"]:
        rows = jnp.arange(self.room)
        return self.time(jnp.minimum(rows * self.save_every, self.steps) * (rows < self.saved))


def _count_steps(dt: Any, t_end: Any, t0: Any) -> int:
    single = any(getattr(x, "dtype", None) == np.float32 for x in (dt, t_end, t0))
    ratio = (float(t_end) - float(t0)) / float(dt)
    rounding = (3e-7 if single else 1e-10) * ratio + (3e-7 if single else 1e-15) * abs(t0 / dt)
    if abs(ratio - round(ratio)) <= rounding:
        return round(ratio)
    fewer, more = (float(t0) + count * float(dt) for count in (math.floor(ratio), math.ceil(ratio)))
    start, span = (f" from {argument('t0', t0)}", "(t_end - t0)") if t0 else ("", "t_end")
    raise ValueError(
        f"{argument('t_end', t_end)} is {ratio:.10g} steps of {argument('dt', dt)}{start}, not a "
        f"whole number. Use {argument('t_end', fewer)} or {more:.12g}, or dt = {span} / "
        f"{math.ceil(ratio)}."
    )
