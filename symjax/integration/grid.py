"""The times at which a run steps and saves."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import float_dtype, is_traced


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
            least = f"before t0 = {t0}" if t0 else "negative"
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
                f"{start.dtype} cannot resolve steps of dt = {dt} at t0 = {t0}. Count the time "
                "from a later origin."
            )
        return TimeGrid(start, step, _count_steps(dt, t_end, t0), int(save_every))

    def time(self, step: Any) -> Array:
        """Return the time after `step` steps."""
        return self.t0 + step * self.dt

    def saved_times(self) -> Float[Array, " times"]:
        count = -(-self.steps // self.save_every) + 1
        return self.time(jnp.minimum(jnp.arange(count) * self.save_every, self.steps))


def _count_steps(dt: Any, t_end: Any, t0: Any) -> int:
    single = any(getattr(x, "dtype", None) == np.float32 for x in (dt, t_end, t0))
    ratio = (float(t_end) - float(t0)) / float(dt)
    rounding = (3e-7 if single else 1e-10) * ratio + (3e-7 if single else 1e-15) * abs(t0 / dt)
    if abs(ratio - round(ratio)) <= rounding:
        return round(ratio)
    fewer, more = (float(t0) + count * float(dt) for count in (math.floor(ratio), math.ceil(ratio)))
    start, span = (f" from t0 = {t0}", "(t_end - t0)") if t0 else ("", "t_end")
    raise ValueError(
        f"t_end = {t_end} is {ratio:.10g} steps of dt = {dt}{start}, not a whole number. Use "
        f"t_end = {fewer:.12g} or {more:.12g}, or dt = {span} / {math.ceil(ratio)}."
    )
