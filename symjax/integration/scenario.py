"""The one description of a run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced, is_transforming
from symjax.errors import warn
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import Forcing, as_forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.integrators import ImplicitMidpoint, ImplicitRungeKutta
from symjax.integration.run.diffrax_steps import check_integrator
from symjax.integration.run.execution import execute
from symjax.integration.run.model import Model, PreparedRun, Runner, runner_of
from symjax.integration.trajectory import Trajectory
from symjax.systems.checks import check_input_count
from symjax.systems.parameters import array_leaves, override
from symjax.systems.system import System

# A model that cannot blow up, but whose steps have failed, tries them again in so many parts.
SUBSTEPS = (1, 4, 16)


class Scenario(eqx.Module):
    """What to run, on any model of a system: a start, the times, the loads and the parameters.

    It keeps the values that its arguments, and all that `forcing` refers to, have when it is made.
    `dataclasses.replace` gives a variant.

    Args:
        x0: The full state at `t0`, also for a reduced model.
        dt: The fixed step.
        t_end: The last time, a whole number of steps after `t0`.
        save_every: Keep every so many steps, with the first and the last.
        forcing: `u(t)`, a JAX function with one value for each column of the system's `loads`.
        args: Parameters in place of the model's defaults.
        integrator: One of symjax's, or a diffrax solver; by default `ImplicitMidpoint()`.
        t0: The first time, by default 0.

    Example:
        >>> release = sj.Scenario([1, 0], dt=0.01, t_end=1.0, save_every=50)
        >>> print(release.run(sj.structural_system(np.eye(1))).ts)
        [0.  0.5 1. ]
    """

    x0: Any
    dt: float = eqx.field(static=True)
    t_end: float = eqx.field(static=True)
    t0: float = eqx.field(static=True)
    save_every: int = eqx.field(static=True)
    forcing: Forcing | None
    args: Any
    integrator: Any

    def __init__(
        self,
        x0: Any,
        *,
        dt: float,
        t_end: float,
        t0: float = 0.0,
        save_every: int = 1,
        forcing: Callable[[Array], Any] | None = None,
        args: Any = None,
        integrator: Any = None,
    ) -> None:
        grid = TimeGrid.of(dt, t_end, t0, save_every)
        self.dt, self.t0, self.save_every = float(dt), float(t0), grid.save_every
        # In single precision the last time may lie off the steps by more than a double allows.
        exact = self.t0 + grid.steps * self.dt
        self.t_end = float(t_end) if abs(float(t_end) - exact) <= 1e-15 * abs(exact) else exact
        self.integrator = ImplicitMidpoint() if integrator is None else integrator
        check_integrator(self.integrator)
        self.forcing = as_forcing(forcing)
        self.x0 = x0 if isinstance(x0, jax.Array) or is_traced(x0) else np.array(x0)
        self.args = jax.tree.map(lambda x: np.array(x) if isinstance(x, np.ndarray) else x, args)

    @staticmethod
    def of(trajectory: Trajectory) -> "Scenario | None":
        """Return what repeats a single run; `None` if it was cut, or saved without its code."""
        ts, dt = np.asarray(trajectory.ts, float), trajectory.dt
        lost = trajectory.integrator is None or (trajectory.forced and trajectory.forcing is None)
        if len(ts) < 2 or len(ts) != len(trajectory.states) or lost:
            return None
        steps, every = (round((t - ts[0]) / dt) for t in (ts[-1], ts[1]))
        if every < 1 or -(-steps // every) + 1 != len(ts):
            return None
        return Scenario(
            trajectory.initial_state,
            dt=dt,
            t0=ts[0],
            t_end=ts[0] + steps * dt,
            save_every=every,
            forcing=trajectory.forcing,
            args=trajectory.args,
            integrator=trajectory.integrator,
        )

    @property
    def grid(self) -> TimeGrid:
        return TimeGrid.of(self.dt, self.t_end, self.t0, self.save_every)

    def run(
        self, model: System | Model, *, throw: bool = True, progress: bool | None = None
    ) -> Trajectory:
        """Integrate a full or reduced model. `throw` and `progress` are as for `simulate`."""
        trajectory, warnings = attempt(self, model, mask=throw, progress=progress)
        if throw and not is_transforming() and int(trajectory.status):
            trajectory.raise_if_failed()
        for message in warnings:
            warn(message)
        return trajectory


def attempt(
    scenario: Scenario, model: System | Model, **options: Any
) -> tuple[Trajectory, list[str]]:
    """Run with the `options` of `execute`. A failure is not raised, and warnings are returned."""
    runner = runner_of(model)

    def made(scenario: Scenario) -> tuple[Trajectory, list[str]]:
        return execute(runner, *_checked(scenario, runner), scenario.dt, **options)

    run, warnings = made(scenario)
    mendable = runner.bounded and isinstance(scenario.integrator, ImplicitRungeKutta)
    if not mendable or is_transforming() or not int(run.status) or int(run.cause):
        return run, warnings
    for parts in SUBSTEPS:
        dt, every = scenario.dt / parts, scenario.save_every * parts
        fine = dataclasses.replace(scenario, dt=dt, save_every=every, integrator=EnergyConserving())
        mended, said = made(fine)
        if not int(mended.status):
            message = (
                f"By t = {float(run.failure_time):.6g} the steps of "
                f"{type(scenario.integrator).__name__} failed on this stiff motion, so the run was "
                f"made with EnergyConserving() at dt = {mended.dt:.6g}, which cannot gain energy. "
                "Pass those settings to spare the attempts before."
            )
            return mended, [message, *said]
    return run, warnings


def prepare(scenario: Scenario, model: System | Model) -> PreparedRun:
    """Return a scenario checked against a model, with the model's default parameters."""
    return _checked(scenario, runner_of(model))[0]


def _checked(scenario: Scenario, runner: Runner) -> tuple[PreparedRun, Any]:
    x0, args = runner.as_start(scenario.x0), override(runner.args, scenario.args)
    forcing = scenario.forcing
    if forcing is not None:
        check_input_count(forcing.size, runner.loads)
    return PreparedRun(x0, array_leaves(args), forcing, scenario.integrator, scenario.grid), args


def as_scenario(x0: Any, **settings: Any) -> Scenario:
    """Return a given `Scenario`, or that of a state and the settings that are not `None`."""
    given = {name: value for name, value in settings.items() if value is not None}
    if isinstance(x0, Scenario):
        if given:
            raise TypeError(
                f"A Scenario holds all settings of its run, so {' and '.join(given)} cannot be "
                "given beside it. Use dataclasses.replace(scenario, ...) for a variant."
            )
        return x0
    if missing := [name for name in ("dt", "t_end") if name not in given]:
        raise TypeError(f"The run needs {' and '.join(missing)}, or a Scenario in place of x0.")
    return Scenario(x0, **given)
