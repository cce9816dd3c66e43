"""`symjax reduce`."""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from symjax.analysis.compare import compare, report_on
from symjax.analysis.default_run import DefaultRun
from symjax.analysis.matrix_structure import MatrixStructure
from symjax.analysis.report import ROUGH
from symjax.analysis.resolution import step_error
from symjax.analysis.timing import Timed, timed
from symjax.bases.basis import as_basis, check_dim
from symjax.cli.arrays import read_dense, split_spec
from symjax.cli.console import Exit, Outcome, stage, table
from symjax.cli.decks import from_deck
from symjax.cli.info import model_facts
from symjax.cli.inputs import load_kind, read_runs
from symjax.cli.outputs import check_model_outputs, keep, kept_best, writer
from symjax.cli.parameters import grid
from symjax.cli.parser import DEFAULT_DIM, GROUND_TOL, MESH_TOL
from symjax.cli.parts import solid_of
from symjax.cli.scripts import Scripts
from symjax.cli.settings import Defaults, Incomplete, resolve_run, run_facts, run_text, start_time
from symjax.errors import SimulationError, warn
from symjax.formats.dofs import Dofs
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory
from symjax.io.saved.mark import is_saved_file
from symjax.reduction.hyper.deim import DEIM, SDEIM
from symjax.reduction.hyper.quadrature import Quadrature
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.reduce import reduce
from symjax.reduction.training.data import Training
from symjax.systems.mechanical import Rayleigh
from symjax.systems.system import System

FILE_OPTIONS = (
    "model deck mesh stiffness mass damping loads dofs basis x0 forcing ground_motion direction"
)


def execute(options: argparse.Namespace) -> Outcome:
    output, outcome, scripts = _checked_output(options), Outcome(), Scripts()
    stage("Building the system")
    system, defaults = _system(options, scripts)
    snapshots = read_runs(options, system)
    request = _request(options, system, snapshots)
    cases = grid(system.args, options.vary, options.decimal)
    run = _run(options, system, defaults, snapshots, scripts)
    made, dofs = None, options.matrices and options.matrices.dofs
    if not snapshots and _needs_no_training_run(options):
        snapshots = [run]
    elif not snapshots:
        assert run is not None
        runs = _simulate(system, run, cases)
        snapshots, made = [each.run for each in runs], None if options.vary else runs[0]
    if options.save_snapshots:
        kept = keep(options.save_snapshots, options.overwrite, writer(snapshots[0]), outcome)
        outcome.data["snapshots"] = kept and str(kept)
    stage("Reducing")
    progress = True if "tol" in request else None
    rom = kept_best(lambda: reduce(system, snapshots, **request, progress=progress), outcome)
    if options.ground_motion:
        note = f"its input is the acceleration of the ground, along {Path(options.direction).name}"
        rom = rom.recording(ground_motion=True).noting(note)
    if outcome.code == Exit.INTERRUPTED:
        # An earlier model of that name may be better than this unfinished one.
        return conclude(outcome, rom, run, output, overwrite=False, report=False, dofs=dofs)
    report = options.report or not (options.no_report or options.mesh or options.deck)
    return conclude(outcome, rom, run, output, options.overwrite, report, made, dofs)


def _needs_no_training_run(options: argparse.Namespace) -> bool:
    """Return whether `reduce` is given the scenario itself, and decides on a full run."""
    return (
        bool(options.mesh or options.deck or options.ground_motion) and not options.save_snapshots
    )


def conclude(
    outcome: Outcome,
    rom: ReducedSystem,
    run: Scenario | None,
    output: Path | None,
    overwrite: bool,
    report: bool = True,
    made: Timed | None = None,
    dofs: Dofs | None = None,
) -> Outcome:
    """Save a new model, then compare it with its system on `run`, which may have been `made`."""
    saved = output and keep(output, overwrite, writer(rom, run, dofs), outcome)
    outcome.data |= {"output": saved and str(saved), "model": model_facts(rom)}
    outcome.data |= {"run": run and run_facts(run), "report": None, "step_error": None}
    blocks = [str(rom.describe())]
    poor = rom.provenance.poor
    if run is not None and report:
        stage("Comparing the two models")
        try:
            system = rom.full_model("Comparing")
            if made is None:
                result = compare(system, rom, run)
            else:
                result = report_on(system, rom, run, made, rom.criterion(None))
        except SimulationError as error:
            outcome.fail(Exit.RUN_FAILED, f"There is no report, as the full run failed. {error}")
        else:
            blocks.append(str(result))
            outcome.data["report"], poor = result.as_dict(), result.poor
            outcome.data["step_error"] = result.step_error
    elif run is not None and outcome.code != Exit.INTERRUPTED:
        outcome.data["step_error"] = of_step = step_error(rom, run)
        blocks.append(
            table([("error of q from dt", "unknown" if of_step is None else f"{of_step:.2e}")])
        )
    if (outcome.data["step_error"] or 0) >= ROUGH:
        warn(
            f"The step changes the motion by about {outcome.data['step_error']:.0%}, in the full "
            "and the reduced model alike. Use a smaller --dt."
        )
    if poor:
        outcome.fail(Exit.INACCURATE, "The model is poor. Try a larger --dim or a smaller --tol.")
    if run is not None or saved is not None:
        blocks.append(table([("run", run and run_text(run)), ("saved", saved)]))
    outcome.text = "\n\n".join(blocks)
    return outcome


def _checked_output(options: argparse.Namespace) -> Path:
    place, name = split_spec(options.model or options.deck or options.mesh or options.stiffness)
    stem = name if options.model and not place.endswith(".py") else Path(place).name
    output = options.output or Path(f"{stem.partition('.')[0] or 'model'}.symjax")
    outputs = [output, *([options.save_snapshots] if options.save_snapshots else [])]
    specs = [spec for name in FILE_OPTIONS.split() if (spec := getattr(options, name))]
    check_model_outputs(outputs, specs + options.snapshots, options.overwrite)
    return output


def _system(options: argparse.Namespace, scripts: Scripts) -> tuple[System, Defaults]:
    if options.model:
        system, example = scripts.system(options.model)
        return system, {} if example is None else {"x0": example.x0, **example.settings}
    if options.deck:
        system, own = from_deck(options)
        if own:
            return system, own
        usual = DefaultRun(system)
    elif options.mesh:
        usual = DefaultRun(solid_of(options))
    else:
        stiffness, mass, damping, loads, influence, _ = options.matrices
        damping = Rayleigh(*options.rayleigh) if options.rayleigh else damping
        usual = MatrixStructure(stiffness, mass, damping, loads, influence)
    system = usual.system
    defaults: Defaults = {"x0": usual.x0, "dt": usual.dt, "duration": usual.duration}
    if system.equations.loads is not None and options.forcing != "none" and not options.snapshots:
        defaults |= {"x0": np.zeros(system.state_size), "forcing": usual.forcing}
    return system, defaults


def _request(options: argparse.Namespace, system: System, snapshots: list[Any]) -> dict[str, Any]:
    """Return the arguments of `reduce`, checked before any time is spent."""
    hyper = {
        "auto": Quadrature(options.points) if options.points else "auto",
        "none": None,
        "deim": DEIM(options.points),
        "sdeim": SDEIM(),
    }[options.hyper]
    meshed = options.mesh or options.deck
    usual_tol = MESH_TOL if meshed else GROUND_TOL if options.ground_motion else None
    common: dict[str, Any] = {"hyper": hyper}
    if options.norm or usual_tol:
        common["norm"] = options.norm or "q"
    sized = options.dim or options.snapshots or options.hyper == "sdeim"
    tol = options.tol or (None if sized else usual_tol)
    if options.basis:
        path = Path(options.basis).expanduser()
        if is_saved_file(path):
            basis = load_kind(path, "basis", system).content
        else:
            basis = read_dense(options.basis, "--basis", options.decimal)
        return {"basis": as_basis(basis, system.state_size), **common}
    if tol is None:
        dim = options.dim or min(DEFAULT_DIM, system.state_size // 2 * 2)
        return {"dim": check_dim(dim, system.state_size), **common}
    if not all(map(_is_repeatable, snapshots)):
        raise ValueError(
            "--tol repeats the runs of the snapshots, which is possible only for trajectories "
            "that symjax saved with their forcing. Give --dim."
        )
    return {"tol": tol, **common}


def _is_repeatable(snapshots: Any) -> bool:
    if not isinstance(snapshots, Trajectory) or snapshots.integrator is None:
        return False
    return not snapshots.forced or snapshots.forcing is not None


def _run(
    options: argparse.Namespace,
    system: System,
    defaults: Defaults,
    snapshots: list[Any],
    scripts: Scripts,
) -> Scenario | None:
    """Return the run to report on and to save; `None` if given snapshots do not suggest one."""
    resolve = functools.partial(
        resolve_run, options, model=system, loads=system.equations.loads, scripts=scripts
    )
    if not snapshots:
        return resolve(defaults)
    try:
        run = resolve(_suggested_by(system, snapshots[0], defaults, options))
        at_rest = not (run.forcing or np.any(run.x0) or system.equations.time_dependent)
        if at_rest and not np.any(system.vector_field(run.x0)):
            raise Incomplete("Nothing moves from the first snapshot. Give --forcing or --x0.")
        return run
    except Incomplete as error:
        if any(x is not None for x in (options.x0, options.dt, options.t_end, options.forcing)):
            raise
        if not options.no_report:
            warn(f"The model will have no report and no default run. {error}")
        return None


def _suggested_by(
    system: System, snapshots: Any, defaults: Defaults, options: argparse.Namespace
) -> Defaults:
    """Return the run that starts from the first snapshot, and lasts as long as they do."""
    if isinstance(snapshots, Trajectory):
        if snapshots.ts.ndim > 1:
            return defaults
        pairs = zip(system.leaves(snapshots.args), system.leaves(None), strict=True)
        if not options.no_report and not all(np.array_equal(*pair) for pair in pairs):
            warn(
                "The first trajectory was made at other parameters than the system's defaults, "
                "at which the report is made. To evaluate the model on it, make those the defaults."
            )
        ts, x0 = np.asarray(snapshots.ts, float), np.asarray(snapshots.xs)[0]
        if len(ts) < 2:
            return defaults | {"x0": x0}
        steps, every = (round((t - ts[0]) / snapshots.dt) for t in (ts[-1], ts[1]))
        times = {"dt": snapshots.dt, "t0": ts[0], "t_end": ts[0] + steps * snapshots.dt}
        return {
            "x0": x0,
            **times,
            "save_every": every,
            "integrator": snapshots.integrator,
            "forcing": snapshots.forcing,
        }
    found: Defaults = {"x0": snapshots[0]}
    if snapshots.holds == "q,v":
        found["x0"] = np.asarray(Training.of(system, snapshots).runs[0].x0)
    if snapshots.ts is None or len(snapshots.ts) < 2:
        return defaults | found
    first, duration = snapshots.ts[0], float(snapshots.ts[-1] - snapshots.ts[0])
    in_time = options.forcing not in (None, "none") or system.equations.time_dependent
    usual = start_time(options)
    if in_time and options.t0 is None and first != usual:
        warn(
            f"The snapshots start at t = {first:g}, but the model's run starts at {usual:g}. "
            f"To repeat theirs, give --t0 {first:.12g}."
        )
    found["t_end"] = usual + duration
    return {"dt": duration / (len(snapshots.ts) - 1)} | defaults | found


def _simulate(system: System, run: Scenario, cases: list[Any]) -> list[Timed]:
    runs = []
    for i, args in enumerate(cases):
        stage("Simulating the full model" + f" ({i + 1} of {len(cases)})" * (len(cases) > 1))
        runs.append(timed(functools.partial(dataclasses.replace(run, args=args).run, system)))
    if not any(np.ptp(np.asarray(each.run.xs), axis=0).any() for each in runs):
        raise ValueError("The system does not move in this run. Give another --x0, or a --forcing.")
    return runs
