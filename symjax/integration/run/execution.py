"""Carrying out a prepared run, outside or inside JAX's transformations."""

import contextlib
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symjax.compiling import is_transforming, run_compiled
from symjax.integration.run.evolution import Result, Stepped, finish, run, step
from symjax.integration.run.model import PreparedRun, Runner
from symjax.integration.steps.stepper import Plan
from symjax.integration.trajectory import Cause, Status, Trajectory
from symjax.progress import numbered_bar

# A run of this many entries times steps is long enough for a progress bar.
LONG_RUN = 1e7
# The event by which JAX's listeners learn that a run has taken its last step.
STEPPED = "/symjax/stepped"


def execute(
    runner: Runner,
    prepared: PreparedRun,
    args: Any,
    dt: float,
    *,
    mask: bool = False,
    progress: bool | None = False,
    optimise: bool = True,
) -> tuple[Trajectory, list[str]]:
    """Return the trajectory of a run, and the warnings that it deserves. Nothing is raised.

    Args:
        args, dt: The parameters and the step, as the trajectory is to hold them.
        mask: Whether a run that fails under a transformation is NaN from there on.
        optimise: Without it, the run is quicker to compile and slower to take its steps.
    """
    steps, traced = prepared.grid.steps, is_transforming()

    plan = runner.plan(prepared)
    with_fallback = plan._replace(newton_fallback=True)

    def attempt(plan: Plan, bar: Any) -> Stepped:
        opened = prepared._replace(grid=prepared.grid.opened(runner.size))
        return run_compiled(step, runner.runnable, opened, plan, bar, optimise=optimise)

    if traced:
        result = run_compiled(run, runner.runnable, runner.watch, prepared, with_fallback, mask)
        departure = jnp.where(jnp.isinf(result.departure), jnp.nan, result.departure)
        warnings, violation = runner.warnings(None, 0), ""
    else:
        if progress is None:
            long = runner.step_size * steps >= LONG_RUN
            progress = long and sys.stderr is not None and sys.stderr.isatty()
        with numbered_bar("simulating", steps) if progress else contextlib.nullcontext() as number:
            bar = None if number is None else np.asarray(number)
            # The program without the fall-back compiles faster, and is usually enough.
            stepped = attempt(plan, bar)
            stuck = int(stepped.status) == Status.NOT_CONVERGED
            if stuck and int(stepped.cause) == Cause.MOTION and plan != with_fallback:
                stepped = attempt(with_fallback, bar)
        jax.monitoring.record_event_duration_secs(STEPPED, 0.0)
        result = run_compiled(finish, runner.watch, prepared, stepped, optimise=optimise)
        departure, warnings = result.departure, _warnings(runner, prepared, result)
        violated = int(result.cause) == Cause.DOMAIN
        violation = runner.violation(int(stepped.margin)) if violated else ""
    basis, energies = runner.readout(prepared, result.energies)
    trajectory = Trajectory(
        ts=result.ts,
        states=result.states,
        energies=energies,
        dt=dt,
        args=args,
        integrator=prepared.integrator,
        basis=basis,
        status=result.status,
        failure_time=result.failure_time,
        canonical=runner.layout.canonical,
        forced=prepared.forcing is not None,
        forcing=prepared.forcing,
        cause=result.cause,
        departure=departure,
        violation=violation,
    )
    return trajectory, warnings


def _warnings(runner: Runner, prepared: PreparedRun, result: Result) -> list[str]:
    if int(result.status):
        return []
    time = float(result.departure)
    warnings = runner.warnings(time if time < math.inf else None, int(result.reason))
    warnings += runner.caveats(result.states, prepared.args)
    if (slow := int(result.slow) / max(prepared.grid.steps, 1)) > 0.5:
        warnings.append(
            f"{slow:.0%} of the steps needed Newton's method with a line search, because the "
            "stiffness changes much within a step. The result is right, but slow to get; a "
            "smaller dt may run faster."
        )
    return warnings
