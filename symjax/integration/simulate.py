"""Running a full or a reduced model in one call."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from symjax.integration.run.model import Model
from symjax.integration.scenario import as_scenario
from symjax.integration.trajectory import Trajectory
from symjax.systems.system import System


def simulate(
    model: System | Model,
    x0: Any,
    *,
    dt: float | None = None,
    t_end: float | None = None,
    t0: float | None = None,
    save_every: int | None = None,
    integrator: Any = None,
    args: Any = None,
    forcing: Callable[[Array], Any] | None = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Trajectory:
    """Integrate a full or reduced model from `t0`, by default 0, to `t_end` at the fixed step `dt`.

    A reduced run that goes beyond its model's training data gives a warning, and sets `left_at`.

    Args:
        model: A system, or a `ReducedSystem`.
        x0: A full state, also for a reduced model; or a `Scenario`, in place of the next seven.
        dt, t_end, t0, save_every, integrator, args, forcing: As for `Scenario`.
        throw: Whether a failed run raises `SimulationError`. Under `jit`, `vmap` and `grad`
            nothing can be raised: the states are then NaN from the failure on. Either way the
            result's `status` and `failure_time` tell what happened.
        progress: Whether to show a bar; by default for long runs on a terminal.

    Returns:
        A `Trajectory`. That of a reduced model lifts its states to full ones when they are read.

    Example:
        >>> oscillator = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 + q**2) / 2, 1)
        >>> run = sj.simulate(oscillator, [1, 0], dt=0.01, t_end=1.0)
        >>> print(f"{run.q[-1, 0]:.4f}")  # cos 1
        0.5403
    """
    times = {"dt": dt, "t_end": t_end, "t0": t0, "save_every": save_every}
    scenario = as_scenario(x0, **times, integrator=integrator, args=args, forcing=forcing)
    return scenario.run(model, throw=throw, progress=progress)
