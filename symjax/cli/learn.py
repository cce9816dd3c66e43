"""`symjax learn`."""

import argparse
from pathlib import Path
from typing import Any

from symjax.analysis.compare import compare
from symjax.analysis.replay import scenario_of
from symjax.cli.arrays import read_array, split_spec
from symjax.cli.console import Exit, Outcome, stage, table
from symjax.cli.info import model_facts
from symjax.cli.outputs import check_model_outputs, keep, kept_best, writer
from symjax.cli.recordings import read_recordings
from symjax.cli.settings import run_facts, run_text
from symjax.errors import warn
from symjax.io.saved.trajectories import INTEGRATORS
from symjax.learning.learn import learn


def execute(options: argparse.Namespace) -> Outcome:
    stem = Path(split_spec(options.files[0])[0]).name.partition(".")[0]
    output, outcome = options.output or Path(f"{stem or 'model'}.symjax"), Outcome()
    inputs = [*options.files, *options.inputs, *filter(None, [options.mass])]
    check_model_outputs([output], inputs, options.overwrite)
    stage("Reading")
    recordings = read_recordings(options)
    if options.test >= len(recordings):
        raise ValueError(
            f"--test {options.test} leaves none of the {len(recordings)} runs to learn from."
        )
    split = len(recordings) - options.test
    training, tests = recordings[:split], recordings[split:]
    request: dict[str, Any] = {
        "dim": options.dim,
        "tol": options.tol,
        "mass": options.mass and read_array(options.mass, "--mass", options.decimal),
        "integrator": options.integrator and INTEGRATORS[options.integrator](),
    }
    stage("Learning")
    rom = kept_best(lambda: learn(training, **request), outcome)
    finished = outcome.code != Exit.INTERRUPTED
    try:
        run = scenario_of(training[0], rom)
    except ValueError as error:
        run = None
        warn(f"The model has no default run. {error}")
    saved = keep(output, options.overwrite and finished, writer(rom, run), outcome)
    reports = [compare(recording, rom) for recording in tests if finished]
    if rom.provenance.poor or any(x.poor for x in reports):
        outcome.fail(Exit.INACCURATE, "The model is poor. Record more runs, or try a larger --dim.")
    outcome.data = {
        "output": saved and str(saved),
        "model": model_facts(rom),
        "held_back_error": rom.estimated_error,
        "run": run and run_facts(run),
        "reports": [report.as_dict() for report in reports],
    }
    ending = table([("run", run and run_text(run)), ("saved", saved)])
    outcome.text = "\n\n".join([*map(str, [rom.describe(), *reports]), ending])
    return outcome
