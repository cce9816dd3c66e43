"""Running a full or a reduced model."""

import itertools
import math
import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, is_transforming, over_rows
from symjax.errors import warn
from symjax.integration.baselines import DiffraxStep, check_baseline
from symjax.integration.dynamics import Dynamics, Forcing, FullDynamics, ReducedDynamics
from symjax.integration.integrators import ImplicitMidpoint, Integrator, Plan
from symjax.integration.loop import Carry, Schedule, march
from symjax.integration.modal import Oscillators
from symjax.integration.trajectory import Held, Status, Trajectory
from symjax.progress import progress_bar
from symjax.systems.checks import check_inputs
from symjax.systems.equations import Equations, Leaves
from symjax.systems.parameters import array_leaves, override
from symjax.systems.system import System

# An unforced run has blown up when its energy is off by this many times its initial size.
BLOW_UP = 1e6
# A run of this many entries times steps is long enough for a progress bar.
LONG_RUN = 1e7

_bars: dict[int, Any] = {}
_bar_numbers = itertools.count()


class ReducedModel(eqx.Module):
    """What `simulate` needs of a reduced model."""

    basis: eqx.AbstractVar[Any]
    args: eqx.AbstractVar[Any]
    loads: eqx.AbstractVar[Array | None]
    canonical: eqx.AbstractVar[bool]

    def as_start(self, x0: Any) -> Array:
        """Check a full initial state."""
        raise NotImplementedError

    def bare(self) -> "ReducedModel":
        """Return the model without what a run does not read."""
        raise NotImplementedError

    def launch(self, x0: Array, args: Leaves, forcing: Forcing | None) -> tuple[Dynamics, Array]:
        """Return the dynamics and the reduced initial state of a run."""
        raise NotImplementedError

    def record(self, x0: Array, args: Leaves, energies: Array) -> tuple[Any, Any]:
        """Return the basis and the energies that the trajectory of a run holds."""
        raise NotImplementedError


class _Result(NamedTuple):
    ts: Array
    states: Array
    energies: Array
    status: Array
    failure_time: Array
    slow: Array


def simulate(
    model: System | ReducedModel,
    x0: Any,
    *,
    dt: float,
    t_end: float,
    save_every: int = 1,
    integrator: Any = ImplicitMidpoint(),  # noqa: B008
    args: Any = None,
    forcing: Forcing | None = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Trajectory:
    """Integrate a full or reduced model from `t = 0` to `t_end`, at the fixed step `dt`.

    Args:
        x0: A full state, also for a reduced model.
        t_end: A whole number of steps.
        save_every: Keep every so many steps, with the first and the last.
        integrator: One of symjax's, or a diffrax solver.
        args: Parameters in place of the model's defaults.
        forcing: `u(t)`, a JAX function with one value for each column of the system's `loads`.
        throw: Whether a failed run raises `SimulationError`. Under `jit`, `vmap` and `grad`
            nothing can be raised: the states are then NaN from the failure on. Either way the
            result's `status` and `failure_time` tell what happened.
        progress: Whether to show a bar; by default for long runs on a terminal.
    """
    if not isinstance(model, System | ReducedModel):
        raise TypeError(
            f"simulate needs a system or a reduced model, not {type(model).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    trajectory, slow = _integrate(
        model, x0, dt, t_end, save_every, integrator, args, forcing, throw, progress
    )
    if is_transforming():
        return trajectory
    if throw:
        trajectory.raise_if_failed()
    if slow > 0.5:
        warn(
            f"{slow:.0%} of the steps needed Newton's method with a new Jacobian, because the "
            "stiffness changes much along the motion. The result is right, but slow to get; a "
            "smaller dt may run faster."
        )
    return trajectory


def integrate(model: System | ReducedModel, x0: Any, **settings: Any) -> Trajectory:
    """Run as `simulate` does, but silently: for trial runs, whose caller reads the status."""
    return _integrate(model, x0, **settings, throw=False, progress=False)[0]


def _integrate(
    model: System | ReducedModel,
    x0: Any,
    dt: float,
    t_end: float,
    save_every: int,
    integrator: Any,
    args: Any,
    forcing: Forcing | None = None,
    throw: bool = True,
    progress: bool | None = None,
) -> tuple[Trajectory, float]:
    """Return the trajectory, and the share of a successful run's steps that were slow."""
    schedule = make_schedule(dt, t_end, save_every)
    check_baseline(integrator)
    x0, args = model.as_start(x0), override(model.args, args)
    leaves = array_leaves(args)
    subject = model.equations if isinstance(model, System) else model.bare()
    if forcing is not None:
        _check_forcing(forcing, subject.loads)
    step = np.asarray(dt, float_dtype())
    direct = not isinstance(subject, Equations) or _prefers_direct(subject, float(dt))

    def run(careful: bool, bar: Any = None) -> _Result:
        plan, mask = Plan(direct, careful), throw and traced
        return _run(subject, x0, leaves, forcing, step, integrator, schedule, plan, mask, bar)

    traced = is_transforming()
    if traced:
        result = run(careful=True)
    else:
        if progress is None:
            long = isinstance(model, System) and len(x0) * schedule.steps >= LONG_RUN
            progress = long and sys.stderr is not None and sys.stderr.isatty()
        result = _run_eagerly(run, schedule, progress)
    basis, energies = None, result.energies
    if isinstance(model, ReducedModel):
        basis, energies = model.record(x0, leaves, energies)
    trajectory = Trajectory(
        result.ts,
        result.states,
        energies,
        float(dt),
        args,
        integrator,
        basis,
        result.status,
        result.failure_time,
        canonical=model.equations.poisson is None if isinstance(model, System) else model.canonical,
        forced=forcing is not None,
        held_forcing=None if traced or forcing is None else Held(forcing),
    )
    failed = traced or int(result.status)
    return trajectory, 0.0 if failed else int(result.slow) / max(schedule.steps, 1)


def make_schedule(dt: Any, t_end: Any, save_every: Any) -> Schedule:
    if is_traced(dt, t_end, save_every):
        raise TypeError(
            "dt, t_end and save_every fix the number of steps, so they cannot be traced. "
            "Close over them, or mark them static in jax.jit."
        )
    if not (np.ndim(dt) == 0 and 0 < dt < math.inf):
        raise ValueError(f"dt must be a positive number, not {dt}.")
    if not (np.ndim(t_end) == 0 and 0 <= t_end < math.inf):
        raise ValueError(f"t_end must be a number that is not negative, not {t_end}.")
    if not hasattr(save_every, "__index__") or save_every < 1:
        raise ValueError(f"save_every must be a positive whole number of steps, not {save_every}.")
    ratio = float(t_end) / float(dt)
    steps = round(ratio)
    single = any(getattr(x, "dtype", None) == np.float32 for x in (dt, t_end))
    if abs(ratio - steps) > (3e-7 if single else 1e-10) * ratio:
        fewer, more = math.floor(ratio), math.ceil(ratio)
        raise ValueError(
            f"t_end = {t_end} is {ratio:.10g} steps of dt = {dt}, not a whole number. Use t_end = "
            f"{fewer * float(dt):.12g} or {more * float(dt):.12g}, or dt = t_end / {more}."
        )
    return Schedule(steps, int(save_every))


def _check_forcing(forcing: Any, loads: Array | None) -> None:
    if not callable(forcing):
        raise TypeError("forcing must be a function u(t). For samples, wrap jnp.interp in one.")
    try:
        jax.eval_shape(lambda t: check_inputs(forcing(t), loads), 0.0)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace the forcing. Write u(t) with jax.numpy in place of numpy and math, "
            "and with jnp.where in place of `if`."
        ) from error


def _prefers_direct(equations: Equations, dt: float) -> bool:
    """Weigh a banded solve against iterations, whose number grows as frequency times step."""
    iterations = math.hypot(1, equations.frequency * dt / 2)
    return equations.band.affordable and 24 * iterations > equations.band.width


def _run_eagerly(run: Any, schedule: Schedule, progress: bool) -> _Result:
    """Try the program without fall-backs first: it compiles faster, and is usually enough."""
    number = next(_bar_numbers)
    if progress:
        _bars[number] = progress_bar("simulating", schedule.steps, True)
    try:
        bar = np.asarray(number) if progress else None
        result = run(False, bar)
        if int(result.status) == Status.NOT_CONVERGED:
            result = run(True, bar)
        return result
    finally:
        if progress:
            _bars.pop(number).close()


def _show(number: Array, step: Array) -> None:
    if (bar := _bars.get(int(number))) is not None:
        bar.update(int(step) - bar.n)


@eqx.filter_jit
def _run(
    subject: Equations | ReducedModel,
    x0: Array,
    args: Leaves,
    forcing: Forcing | None,
    dt: Array,
    integrator: Any,
    schedule: Schedule,
    plan: Plan,
    mask: bool,
    bar: Array | None,
) -> _Result:
    dynamics: Any
    if isinstance(subject, Equations):
        dynamics, damped = FullDynamics(subject, args, forcing), subject.damping is not None
    else:
        dynamics, x0 = subject.launch(x0, args, forcing)
        damped = dynamics.damped
    own = isinstance(integrator, Integrator)
    reduced = isinstance(dynamics, ReducedDynamics)
    modal = None
    if own and reduced and dynamics.oscillating:
        modal = Oscillators.of(dynamics, x0, diagonalise=integrator.implicit)
    start = x0 if modal is None else modal.enter(x0)
    stepper, trusted = DiffraxStep(integrator, dynamics, dt), True
    if own:
        stepper, trusted = integrator.prepare(modal or dynamics, dt, start, plan)
    tick = None if bar is None else lambda step: jax.debug.callback(_show, bar, step)
    propagate = own and reduced and dynamics.nonlinearity is None and forcing is None
    states, carry = march(stepper, start, dt, schedule, propagate, tick)
    states = jnp.concatenate([x0[None], states if modal is None else modal.leave(states)])
    extra = dynamics.nonlinearity if reduced else None
    energies = over_rows(dynamics.energy, states, len(x0) + (len(extra.offsets) if extra else 0))
    ts = schedule.saved() * dt
    carry = carry._replace(unsolved=jnp.where(trusted, carry.unsolved, schedule.steps))
    status, time = jax.lax.stop_gradient(
        _diagnose(
            dynamics, ts, states, energies, (schedule.steps - carry.unsolved) * dt, carry, damped
        )
    )
    if mask:
        spoiled = jnp.where((status != Status.OK) & (ts >= time) & (ts > 0), jnp.nan, 1)
        states, energies = states * spoiled[:, None], energies * spoiled
    return _Result(ts, states, energies, status, time, carry.slow)


def _diagnose(
    dynamics: Any,
    ts: Array,
    states: Array,
    energies: Array,
    solved_until: Array,
    carry: Carry,
    damped: bool,
) -> tuple[Array, Array]:
    """Return the status of a run and the time of its failure."""
    states, energies = jax.lax.stop_gradient((states, energies))
    finite = jnp.isfinite(states).all(axis=1) & jnp.isfinite(energies)
    wild = jnp.zeros_like(finite)
    if dynamics.forcing is None:
        # A true instability also grows by any factor, but then the terms of its energy cancel.
        error = energies - energies[0]
        error = jnp.where(finite, error if damped else jnp.abs(error), 0)
        ends = states[jnp.stack([0, jnp.argmax(error)])]
        first, worst = jnp.abs(ends * jax.vmap(jax.grad(dynamics.energy))(ends)).sum(axis=1)
        scale = first + jnp.abs(energies[0])
        wild = (error > BLOW_UP * scale) & (scale > 0) & ~(jnp.max(error) < 0.05 * worst)
    blown = jnp.min(jnp.where(wild | ~finite, ts, jnp.inf))
    stalled = (carry.unsolved > 0) & (solved_until < blown)
    status = jnp.where(stalled, Status.NOT_CONVERGED, jnp.where(blown < jnp.inf, Status.BLEW_UP, 0))
    return status, jnp.where(stalled, solved_until, jnp.where(blown < jnp.inf, blown, jnp.nan))
