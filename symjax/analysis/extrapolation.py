"""Asking a model's monitor about a steady motion, or a state of rest, that no run has made."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import on_device, run_once
from symjax.integration.forcing import Sine, Table
from symjax.integration.run.model import PreparedRun
from symjax.reduction.model.monitor import Monitor
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.parameters import Leaves


def extrapolates(
    rom: ReducedSystem, args: Leaves, rest: np.ndarray, zs: np.ndarray, frequency: float, u: Any
) -> bool:
    """Return whether a steady response would raise the warning of extrapolation.

    `zs` are the reduced states over one period of the load `u sin(2π frequency t)`, or under the
    static load `u` if the frequency is 0. The reduced state `rest` is taken as the start.
    """
    if (monitor := rom.provenance.monitor) is None:
        return False
    duration = 1 / frequency if frequency else monitor.longest_time
    ts, zs = on_device((np.linspace(0, duration, len(zs) + 1), np.vstack([rest, zs])))
    forcing: Sine | Table | None = None
    if u is not None and frequency:
        forcing = Sine(on_device(np.asarray(u)), frequency)
    elif u is not None:
        forcing = Table(*on_device((np.zeros(1), np.asarray(u)[None])))
    run = PreparedRun(rom.basis.lift(on_device(rest)), args, forcing, None, None)  # type: ignore[arg-type]
    return bool(np.isfinite(run_once(_departure, monitor.steady(), run, ts, zs)))


def _departure(monitor: Monitor, run: PreparedRun, ts: Array, zs: Array) -> Array:
    casimirs = jnp.zeros(monitor.sketch.shape[1] - zs.shape[1] - 1)
    return monitor.departure(run, casimirs, ts, zs)[0]
