"""The run that a command makes: its flags first, then what its inputs suggest."""

import argparse
import functools
import inspect
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from symjax.cli.arrays import read_dense, split_spec
from symjax.cli.scripts import Scripts
from symjax.integration.forcing import Sine, Table
from symjax.integration.grid import TimeGrid
from symjax.integration.load_table import SNAPSHOTS, LoadTable
from symjax.integration.scenario import Scenario
from symjax.io.saved.trajectories import INTEGRATORS, integrator_name
from symjax.spelling import argument
from symjax.systems.checks import as_state_or_positions

# Fields of a `Scenario`, or a `duration` in place of `t_end`. One that is expensive to find is
# given as a method.
Defaults = dict[str, Any]


class Incomplete(ValueError):
    """Neither the flags nor the inputs say what to run."""


def resolve_run(
    options: argparse.Namespace, defaults: Defaults, model: Any, loads: Any, scripts: Scripts
) -> Scenario:
    """Return the checked run of a full or reduced `model` with these `loads`."""
    _check_complete(options, defaults)
    setting = functools.partial(_setting, options, defaults)
    given = None if options.table is None else LoadTable(options.table)
    t0, dt, t_end, save_every = _times(options, defaults, given, model.state_size)
    forcing = _read_forcing(options, loads) if given or options.forcing else setting("forcing")
    table = None
    if isinstance(forcing, Table) and len(forcing.times) > 1:
        table = LoadTable(np.column_stack([forcing.times, forcing.values]))
    if options.t_end is None:
        t_end = t0 + dt * math.ceil((t_end - t0) / dt * (1 - 1e-12))
        t_end -= dt * bool(table and t_end > table.times[-1] + 1e-6 * dt)
    steps = TimeGrid.of(dt, t_end, t0).steps
    save_every = save_every or max(1, steps // SNAPSHOTS)
    if table:
        table.check_covers(t0, t_end)
        if options.save_every is None:
            table.warn_if_aliased(save_every * dt)
    x0 = _read_start(options.x0, model, scripts, options.decimal) if options.x0 else setting("x0")
    if given and options.t0 is None and not np.any(x0):
        given.warn_if_cut(t0)
    integrator = INTEGRATORS[options.integrator]() if options.integrator else setting("integrator")
    times: Defaults = {"dt": dt, "t0": t0, "t_end": t_end, "save_every": save_every}
    return Scenario(x0, **times, integrator=integrator, forcing=forcing)


def start_time(options: argparse.Namespace, usual: float = 0.0) -> float:
    if options.t0 is not None or options.table is None:
        return usual if options.t0 is None else options.t0
    return LoadTable(options.table).start(usual, bool(options.ground_motion))


def _setting(options: argparse.Namespace, defaults: Defaults, name: str) -> Any:
    if (value := vars(options).get(name)) is not None:
        return value
    return defaults[name]() if inspect.ismethod(defaults.get(name)) else defaults.get(name)


def _check_complete(options: argparse.Namespace, defaults: Defaults) -> None:
    known = {*defaults, *["t_end"] * ("duration" in defaults)}
    needed = ("x0", "dt", "t_end") if options.table is None else ("x0",)
    if missing := [x for x in needed if getattr(options, x) is None and x not in known]:
        raise Incomplete(f"Nothing says what to run. Give {', '.join(map(argument, missing))}.")


def _times(
    options: argparse.Namespace, defaults: Defaults, table: LoadTable | None, state_size: int
) -> tuple[float, float, float, int | None]:
    """Return `t0`, `dt`, `t_end` and `save_every`. A load `table` may overrule the defaults."""
    t0 = start_time(options, defaults.get("t0") or 0.0)
    dt, t_end, save_every = (_setting(options, defaults, x) for x in ("dt", "t_end", "save_every"))
    if t_end is None and "duration" in defaults:
        t_end = t0 + _setting(options, defaults, "duration")
    saved = all(isinstance(defaults.get(name), float | int) for name in ("dt", "t_end"))
    if table is None or (saved and options.forcing and table.suits(t0, dt, t_end)):
        return t0, dt, t_end, save_every
    step, end = table.step_and_end(t0, dt, t_end)
    dt, t_end = options.dt or step, options.t_end or end
    if options.t_end is not None and options.dt is None and t_end > t0:
        dt = (t_end - t0) / math.ceil((t_end - t0) / dt - 1e-6)
    # Sensors and reduced states take little room.
    size = 1 if vars(options).get("sensors") or vars(options).get("reduced") else state_size
    return t0, dt, t_end, options.save_every or table.save_every(dt, t_end - t0, size)


def _read_start(spec: str, model: Any, scripts: Scripts, decimal: str | None) -> np.ndarray:
    if spec == "zero":
        return np.zeros(model.state_size)
    if split_spec(spec)[0].endswith(".py"):
        values = np.asarray(scripts.value(spec))
    else:
        values = read_dense(spec, "--x0", decimal)
    return np.asarray(as_state_or_positions(model.layout, values, f"--x0 {spec}"))


def _read_forcing(options: argparse.Namespace, loads: Any) -> Sine | Table | None:
    spec = options.forcing or options.ground_motion
    scale = 1 if options.scale is None else options.scale
    if spec == "none":
        return None
    if loads is None:
        raise ValueError(
            "--forcing needs a model with loads. Reduce one with --loads, or with loads= in Python."
        )
    inputs = loads.shape[1]
    if spec == "step":
        return Table(jnp.zeros(1), jnp.full((1, inputs), scale, float))
    if spec.partition(":")[0] == "sine":
        try:
            if 0 < (frequency := float(spec.partition(":")[2])) < math.inf:
                return Sine(jnp.full(inputs, scale, float), frequency)
        except ValueError:
            pass
        raise ValueError(f"--forcing {spec}: give the cycles in a unit of time, as in sine:2.5.")
    values, flag = options.table, "--forcing" if options.forcing else "--ground-motion"
    if values.shape[1] != 1 + inputs:
        raise ValueError(
            f"{flag} {spec} has shape {values.shape}. It needs at least two rows, and "
            f"{1 + inputs} columns: times that increase, then a value for each load."
        )
    return Table(jnp.asarray(values[:, 0], float), jnp.asarray(scale * values[:, 1:], float))


def run_facts(run: Scenario) -> dict[str, Any]:
    forcing = None if run.forcing is None else "function"
    if isinstance(run.forcing, Sine):
        forcing = f"sine:{float(run.forcing.frequency):g}"
    elif isinstance(run.forcing, Table):
        forcing = "step" if len(run.forcing.times) == 1 else "table"
    steps = {"dt": run.dt, "t_end": run.t_end, "save_every": run.save_every}
    start = {"t0": run.t0} if run.t0 else {}
    return start | steps | {"integrator": integrator_name(run.integrator), "forcing": forcing}


def run_text(run: Scenario) -> str:
    """Return this run as flags, without its start and the size of its load."""
    return " ".join(
        f"--{name.replace('_', '-')} {f'{value:.12g}' if isinstance(value, float) else value}"
        for name, value in run_facts(run).items()
        if value is not None
    )
