"""`symjax run`."""

import argparse
import dataclasses
import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from symjax.cli.arrays import read_array, split_spec
from symjax.cli.console import Exit, Outcome, stage, table
from symjax.cli.inputs import load_kind
from symjax.cli.matrices import PLACE
from symjax.cli.outputs import check_apart, keep
from symjax.cli.parameters import assign
from symjax.cli.scripts import Scripts
from symjax.cli.settings import resolve_run, run_facts, run_text
from symjax.formats.dofs import Dofs
from symjax.integration.scenario import Scenario
from symjax.integration.simulate import simulate
from symjax.integration.trajectory import Status, Trajectory, explain_failure
from symjax.io.atomic import check_target
from symjax.io.results import WRITERS, Results, write_results
from symjax.io.saved.files import write_file
from symjax.io.saved.scenarios import is_excessive
from symjax.io.xdmf import write_displacements
from symjax.reduction.model.reduced_system import ReducedSystem

OWN_SUFFIX, MESH_SUFFIX = ".symjax", ".xdmf"

Sensors = tuple[list[str], Any]


def execute(options: argparse.Namespace) -> Outcome:
    _check_output(options)
    scripts = Scripts()
    system = None if options.system is None else scripts.system(options.system)[0]
    saved = load_kind(options.file, "model", system)
    rom: ReducedSystem = saved.content
    if options.ground_motion and not rom.provenance.ground_motion:
        raise ValueError(
            f"{options.file} was not made with --ground-motion, so its input is another load. "
            "Reduce again with that; or if its loads are -M r, give the record as --forcing."
        )
    defaults = {"save_every": 1} if saved.run is None else vars(saved.run)
    run = resolve_run(options, defaults, rom, rom.loads, scripts)
    _check_length(options, saved, run)
    args = assign(rom.args, options.arg, options.decimal)
    sensors = options.sensors and _read_sensors(
        options.sensors, rom, saved.places.dofs, options.decimal
    )
    if (
        options.output
        and options.output.suffix.lower() == MESH_SUFFIX
        and saved.places.mesh is None
    ):
        raise ValueError(
            f"{options.file} was not made from a mesh, so it gives no {MESH_SUFFIX} file."
        )

    stage("Running")
    start = time.perf_counter()
    trajectory = simulate(rom, dataclasses.replace(run, args=args), throw=False)
    status = Status(int(trajectory.status))
    seconds, outcome = time.perf_counter() - start, Outcome()
    if (failure := explain_failure(trajectory)) is not None:
        outcome.fail(Exit.RUN_FAILED, failure)
    results = _results(trajectory, rom, sensors, options.reduced)

    def write(path: Path, overwrite: bool) -> None:
        if path.suffix.lower() == OWN_SUFFIX:
            write_file(path, trajectory, overwrite)
        elif path.suffix.lower() == MESH_SUFFIX:
            write_displacements(path, saved.places.mesh, trajectory, len(results.ts), overwrite)
        else:
            write_results(path, results, overwrite)

    written = options.output and keep(options.output, options.overwrite, write, outcome)
    (first, last), left_at = results.energy[[0, -1]].tolist(), trajectory.left_at
    outcome.data = {
        "output": written and str(written),
        "run": run_facts(run),
        "status": status.name.lower(),
        "failure_time": float(trajectory.failure_time),
        "left_at": left_at,
        "shape": results.shape,
        "initial_energy": first,
        "final_energy": last,
        "seconds": seconds,
    }
    outcome.text = table(
        [
            ("run", run_text(run)),
            (results.name, f"{results.shape[0]} x {results.shape[1]}, to t = {results.ts[-1]:g}"),
            ("energy", f"{first:.9g} at the start, {last:.9g} at the end"),
            ("extrapolates", None if left_at is None else f"from t = {left_at:.6g}"),
            ("time", f"{seconds:.2g} s, with compiling"),
            ("written", written or "nothing" + "; name a file with -o" * (not options.output)),
        ]
    )
    return outcome


def _check_output(options: argparse.Namespace) -> None:
    if options.reduced and options.sensors:
        raise ValueError("Give either --reduced or --sensors.")
    if (path := options.output) is None:
        return
    suffix, suffixes = path.suffix.lower(), [*WRITERS, MESH_SUFFIX, OWN_SUFFIX]
    if suffix not in suffixes:
        raise ValueError(f"{path} names no format. End it in one of {', '.join(suffixes)}.")
    if suffix in (OWN_SUFFIX, MESH_SUFFIX) and options.sensors:
        raise ValueError(f"{path} would hold a whole trajectory. Write sensors to another format.")
    if suffix == MESH_SUFFIX and options.reduced:
        raise ValueError(
            f"{path} would hold displacements. Write reduced states to another format."
        )
    specs = [options.x0, options.forcing, options.ground_motion, options.sensors]
    specs += [text.partition("=")[2] for text in options.arg]
    paths = [path, *[path.with_suffix(".h5")] * (suffix == MESH_SUFFIX)]
    check_apart(paths, [options.file, *(Path(split_spec(spec)[0]) for spec in specs if spec)])
    for each in paths:
        check_target(each, options.overwrite)


def _check_length(options: argparse.Namespace, saved: Any, run: Scenario) -> None:
    """Refuse a very long run that the file asks for, and the user has not."""
    if saved.run is None or None not in (options.dt, options.t_end):
        return
    rom: ReducedSystem = saved.content
    lifted = options.output and not (options.sensors or options.reduced)
    width = rom.state_size if lifted and options.output.suffix.lower() != OWN_SUFFIX else rom.dim
    if all(is_excessive(each, width, saved.operations) for each in (saved.run, run)):
        raise ValueError(
            f"The default run of {options.file} takes {run.grid.steps:.3g} steps and keeps "
            f"{run.grid.saved:.3g} states, which is too much to start unasked. Shorten it with "
            f"--t-end; or to make it all, give --dt {run.dt:.12g} --t-end {run.t_end:.12g}."
        )


def _entry_names(rom: ReducedSystem) -> list[str]:
    learned = rom.provenance.learned
    halves = "qv" if learned is not None and learned.velocities else rom.layout.names
    return [f"{half}{i}" for half in halves for i in range(rom.n)]


def _read_sensors(spec: str, rom: ReducedSystem, dofs: Dofs | None, decimal: str | None) -> Sensors:
    """Return the names of the outputs, and their indices or matrix."""
    if os.path.exists(os.path.expanduser(split_spec(spec)[0])):
        matrix = read_array(spec, "--sensors", decimal)
        if matrix.ndim == 1 or matrix.shape[1] == 1:
            matrix = matrix.reshape(1, -1)
        if matrix.shape[1] not in (rom.n, rom.state_size):
            widths = " or ".join(map(str, sorted({rom.n, rom.state_size})))
            raise ValueError(
                f"--sensors {spec} has shape {matrix.shape}. Give one output a row, with {widths} "
                "columns."
            )
        return [f"y{i}" for i in range(matrix.shape[0])], matrix
    names = _entry_names(rom)
    places = {name: i for i, name in enumerate(names)}
    indices, labels = [], []
    for word in map(str.strip, spec.split(",")):
        index = int(word) if re.fullmatch("[0-9]+", word) else places.get(word, len(names))
        if place := PLACE.fullmatch(word):
            if dofs is None:
                raise ValueError(
                    f"--sensors {word}: this model has no map of nodes. Reduce it with --dofs."
                )
            index = dofs.index(int(place[1]), place[2])
        if index >= len(names):
            raise ValueError(
                f"--sensors: {word!r} is not a file or an entry of the state. The entries are "
                f"{names[0]} to {names[-1]}, or 0 to {len(names) - 1}."
            )
        indices.append(index)
        labels.append(f"node_{place[1]}_{place[2]}" if place else names[index])
    return labels, np.array(indices)


def _results(
    trajectory: Trajectory, rom: ReducedSystem, sensors: Sensors | None, reduced: bool
) -> Results:
    """Return the outputs up to the run's end or its failure."""
    ts, zs = np.asarray(trajectory.ts), np.asarray(trajectory.zs)
    count = max(1, np.count_nonzero(~(ts >= float(trajectory.failure_time))))
    timeline = ts[:count], np.asarray(trajectory.energy)[:count]
    if reduced:
        return Results("reduced", [f"z{i}" for i in range(rom.dim)], *timeline, zs.__getitem__)
    if sensors:
        values = np.asarray(trajectory.observe(sensors[1]))
        return Results("sensors", sensors[0], *timeline, values.__getitem__)
    lift = trajectory.basis.lift
    return Results("snapshots", _entry_names(rom), *timeline, lambda span: lift(zs[span]))
