"""The compiled part of a simulation: setting it up, marching, and checking the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import without_gradient
from symjax.integration.integrators import Integrator
from symjax.integration.run.balance import (
    MeteredStep,
    PowerBalance,
    Work,
    closely_metered,
    most_load_work,
    total_impulse,
)
from symjax.integration.run.diffrax_steps import DiffraxStep
from symjax.integration.run.domain import GuardedStep, Violation
from symjax.integration.run.loop import march, over_saved, propagate
from symjax.integration.run.model import PreparedRun, RunMonitor, Runnable
from symjax.integration.steps.driven import DrivingForcing
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.stepper import Plan, Start, Stepper
from symjax.integration.trajectory import Cause, Status
from symjax.progress import advance_bar


class Evolution(NamedTuple):
    """The saved states, and how many steps were not solved, or were by Newton's method alone."""

    states: Array
    work: Work
    unsolved: Array
    slow: Array
    violation: Violation


class Stepped(NamedTuple):
    """The saved states of a run, how it ended, and its count of slow steps.

    Attributes:
        margin: The one by which it left its domain, if that is the `cause`.
    """

    states: Array
    energies: Array
    status: Array
    failure_time: Array
    cause: Array
    slow: Array
    margin: Array


class Result(NamedTuple):
    """The arrays of a `Trajectory`, the `reason` for its departure, and its count of slow steps."""

    ts: Array
    states: Array
    energies: Array
    status: Array
    failure_time: Array
    cause: Array
    departure: Array
    reason: Array
    slow: Array


def run(
    model: Runnable, watch: RunMonitor, prepared: PreparedRun, plan: Plan, mask: bool
) -> Result:
    """Simulate. With `mask`, the states of a failed run are NaN from its failure on."""
    result = finish(watch, prepared, step(model, prepared, plan, None))
    if not mask:
        return result
    failed = (result.status != Status.OK) & (result.ts >= result.failure_time)
    spoiled = jnp.where(failed & (result.ts > result.ts[0]), jnp.nan, 1)
    return result._replace(
        states=result.states * spoiled[:, None], energies=result.energies * spoiled
    )


def step(model: Runnable, prepared: PreparedRun, plan: Plan, bar: Any) -> Stepped:
    """Do the part of a run that needs the model's equations."""
    grid = prepared.grid
    if model.drive is not None:
        prepared = prepared._replace(forcing=DrivingForcing.of(prepared.forcing, model.drive, grid))
    dynamics, x0 = model.bind(prepared)
    tick = None if bar is None else lambda step: jax.debug.callback(advance_bar, bar, step)
    evolution, ts = evolve(dynamics, x0, prepared, plan, tick), grid.saved_times()

    def energy(_: Array, x: Array, t: Array) -> Array:
        return jnp.where(jnp.isfinite(x).all(), dynamics.energy(x, t), jnp.nan)

    size = len(x0) + dynamics.workspace
    energies = over_saved(energy, jnp.zeros(len(ts), x0.dtype), (evolution.states, ts), grid, size)
    energies = jnp.where(jnp.arange(len(ts)) < grid.saved, energies, energies[0])
    verdict = _diagnose(*without_gradient((dynamics, prepared, evolution, energies)))
    states = evolution.states
    if model.drive is not None:
        states = jax.vmap(dynamics.state)(states, ts)
    return Stepped(states, energies, *verdict, evolution.slow, evolution.violation.margin)


def finish(watch: RunMonitor, prepared: PreparedRun, stepped: Stepped) -> Result:
    """Keep the saved rows, and find when they begin to extrapolate."""
    ts = prepared.grid.saved_times()
    states, energies = stepped.states[: len(ts)], stepped.energies[: len(ts)]
    departure, reason = without_gradient(watch).departure(*without_gradient((prepared, ts, states)))
    _, _, status, time, cause, slow, _ = stepped
    return Result(ts, states, energies, status, time, cause, departure, reason, slow)


def evolve(
    dynamics: Dynamics,
    x0: Array,
    prepared: PreparedRun,
    plan: Plan,
    tick: Callable[[Array], None] | None = None,
) -> Evolution:
    """Step from `x0`, which is in the coordinates of `dynamics`, over the grid of a run."""
    grid, integrator, original = prepared.grid, prepared.integrator, dynamics
    start = Start(x0, jnp.asarray(grid.t0), jnp.asarray(grid.dt))
    stepper: Stepper
    if own := isinstance(integrator, Integrator):
        dynamics = integrator.coordinates(dynamics, start)
        start = start._replace(x=dynamics.enter(x0))
        stepper = integrator.stepper(dynamics, start, plan)
    else:
        stepper = DiffraxStep(integrator, dynamics, start.dt)
    work = Work()
    forcing = prepared.forcing if closely_metered(dynamics, integrator) else None
    if metered := dynamics.time_dependent or forcing is not None:
        tableau = None if forcing is None else integrator.tableau
        stepper = MeteredStep(stepper, dynamics, start.dt, forcing, tableau)
    if dynamics.domain is not None:
        stepper = GuardedStep(stepper, dynamics, start.dt)
    if metered:
        (states, work), carry = march(stepper, start.x, grid, tick)
    elif own and dynamics.affine:
        states, carry = propagate(stepper, start.x, grid)
    else:
        states, carry = march(stepper, start.x, grid, tick)
    unsolved = jnp.where(stepper.is_reliable(start), carry.unsolved, grid.steps)
    if dynamics is not original:
        states = over_saved(lambda x: dynamics.leave(x[None])[0], states, (), grid, len(x0))
    # The first row is `x0` to the last bit, whatever form the stepper carried it in.
    violation = Violation.none() if dynamics.domain is None else carry.memory[1]
    return Evolution(states.at[0].set(x0), work, unsolved, carry.slow, violation)


def _diagnose(
    dynamics: Dynamics, prepared: PreparedRun, evolution: Evolution, energies: Array
) -> tuple[Array, Array, Array]:
    """Return the `Status` of a run, the time of its failure, and its `Cause`."""
    grid, states = prepared.grid, evolution.states
    ts, load_work, undefined = grid.saved_times(), jnp.zeros(()), jnp.full((), jnp.inf)
    if prepared.forcing is not None:
        impulses, undefined = total_impulse(prepared.forcing, grid)
        load_work = most_load_work(dynamics, states[0], ts[0], impulses)
    closely = closely_metered(dynamics, prepared.integrator)
    wild, regular = PowerBalance().unbalanced(
        dynamics, ts, states, energies, evolution.work, load_work, closely
    )
    blown = jnp.minimum(jnp.min(jnp.where(wild, ts, jnp.inf)), evolution.violation.time)
    stuck = jnp.where(evolution.unsolved > 0, grid.time(grid.steps - evolution.unsolved), jnp.inf)
    status = jnp.where(blown < jnp.inf, Status.BLEW_UP, Status.OK)
    status = jnp.where(stuck < blown, Status.NOT_CONVERGED, status)
    time = jnp.where(status == Status.OK, jnp.nan, jnp.minimum(stuck, blown))
    causes = {
        Cause.ENERGY_AT_START: ~jnp.isfinite(energies[0]),
        Cause.FORCE_AT_START: ~regular & (time <= ts[min(1, len(ts) - 1)]),
        Cause.FORCING: undefined <= time + grid.dt,
        Cause.DOMAIN: evolution.violation.time <= time,
    }
    return status, time, jnp.select(list(causes.values()), list(map(int, causes)), Cause.MOTION)
