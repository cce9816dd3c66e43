"""Running a full or a reduced model."""

import contextlib
import functools
import math
import sys
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.compiling import Packed, compiled, float_dtype, is_traced, is_transforming
from symjax.errors import warn
from symjax.integration.baselines import check_baseline
from symjax.integration.dynamics import Forcing
from symjax.integration.implicit import Plan, planned
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.loop import Schedule
from symjax.integration.run import ReducedModel, Result, run
from symjax.integration.trajectory import Held, Status, Trajectory
from symjax.progress import numbered_bar
from symjax.systems.checks import check_inputs
from symjax.systems.parameters import array_leaves, override
from symjax.systems.system import System

# A run of this many entries times steps is long enough for a progress bar.
LONG_RUN = 1e7

_subjects: dict[int, Packed] = {}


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
    if slow is None and throw:
        trajectory.raise_if_failed()
    if slow is not None and slow > 0.5:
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
    quickly: bool = False,
) -> tuple[Trajectory, float | None]:
    """Return the trajectory, and its share of slow steps, or `None` if it is known to fail.

    `quickly` trades the speed of the run for that of its compilation.
    """
    schedule = make_schedule(dt, t_end, save_every)
    check_baseline(integrator)
    # Binding a method of an Equinox module takes a fifth as long as running a linear model.
    kind: Any = type(model)
    x0, args = kind.as_start(model, x0), override(model.args, args)
    leaves = array_leaves(args)
    equations, subject = model.equations if isinstance(model, System) else None, _subject(model)
    if forcing is not None:
        _check_forcing(forcing, subject.unpack().loads)
    step = np.asarray(dt, float_dtype())

    def attempt(careful: bool, bar: Any = None) -> Result:
        planning: Any = contextlib.nullcontext(Plan(careful=careful))
        if equations is not None:
            planning = planned(equations, float(dt), schedule.steps, x0, careful)
        with planning as plan:
            given = subject, x0, leaves, forcing, step, integrator, schedule
            result = compiled(run, quickly)(*given, plan, throw and traced, bar)
            return result if plan.slot is None else jax.block_until_ready(result)

    traced = is_transforming()
    slow: float | None
    if traced:
        result, slow = attempt(careful=True), 0.0
    else:
        if progress is None:
            long = (len(x0) if isinstance(model, System) else 1) * schedule.steps >= LONG_RUN
            progress = long and sys.stderr is not None and sys.stderr.isatty()
        result, slow = _run_eagerly(attempt, schedule.steps, progress)
    basis, energies = None, result.energies
    if isinstance(model, ReducedModel):
        basis, energies = kind.record(model, x0, leaves, energies)
    canonical = (
        model.canonical if isinstance(model, ReducedModel) else model.equations.poisson is None
    )
    held = None if traced or forcing is None else Held(forcing)
    layout = (_layout.__wrapped__ if held else _layout)(
        float(dt), canonical, forcing is not None, held
    )
    trajectory = layout.unflatten(
        [*result[:2], energies, args, integrator, basis, result.status, result.failure_time]
    )
    return trajectory, slow


@functools.lru_cache(64)
def _layout(dt: float, canonical: bool, forced: bool, held: Held | None) -> Any:
    """Return the tree structure of a trajectory, which builds one faster than its class does."""
    leaf: Any = 0
    shell = Trajectory(leaf, leaf, leaf, dt, leaf, leaf, leaf, leaf, leaf, canonical, forced, held)
    return jax.tree.structure(shell)


def _subject(model: System | ReducedModel) -> Packed:
    """Return what a run reads of a model. It is kept for as long as the model lives."""
    if id(model) not in _subjects:
        subject = model.equations if isinstance(model, System) else model.bare()
        packed = Packed(*jax.tree.flatten(subject)[::-1])
        if is_traced(packed):
            return packed
        _subjects[id(model)] = packed
        weakref.finalize(model, _subjects.pop, id(model))
    return _subjects[id(model)]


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


def _run_eagerly(
    attempt: Callable[..., Result], steps: int, progress: bool
) -> tuple[Result, float | None]:
    """Try the program without fall-backs first: it compiles faster, and is usually enough."""
    with numbered_bar("simulating", steps) if progress else contextlib.nullcontext() as number:
        bar = None if number is None else np.asarray(number)
        result = attempt(False, bar)
        if (status := int(result.status)) != Status.NOT_CONVERGED:
            return result, None if status else 0.0
        result = attempt(True, bar)
        return result, None if int(result.status) else int(result.slow) / max(steps, 1)
