"""The recordings that the options of `symjax learn` name."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from symjax.cli.arrays import read_dense, snapshot_options, split_spec
from symjax.cli.inputs import load_kind
from symjax.integration.forcing import Table
from symjax.io.fields import read_fields
from symjax.io.readers import read_snapshots
from symjax.io.saved.mark import is_saved_file
from symjax.io.series import files_in
from symjax.learning.data.recording import Recording, as_recording, listed


def read_recordings(options: argparse.Namespace) -> list[Any]:
    """Return a recording for each run in the files, or a saved trajectory as it is."""
    runs = [run for spec in options.files for run in _read(spec, options)]
    if not options.inputs and not options.arg:
        return runs
    runs = list(map(as_recording, runs))
    changes: list[dict[str, Any]] = [{} for _ in runs]
    for each, inputs in zip(changes, _inputs(options, runs), strict=False):
        each["inputs"] = inputs
    for text in options.arg:
        name, values = _parameter(text, len(runs))
        for each, value in zip(changes, values, strict=True):
            each.setdefault("args", {})[name] = value
    return [dataclasses.replace(run, **each) for run, each in zip(runs, changes, strict=True)]


def _read(spec: str, options: argparse.Namespace) -> list[Any]:
    if is_saved_file(Path(spec).expanduser()):
        return [load_kind(Path(spec).expanduser(), "trajectory").content]
    place, name = split_spec(spec)
    reading = snapshot_options(options, name)
    found = read_fields(Path(place).expanduser(), *map(reading.get, ("variable", "q", "p", "time")))
    if found is None:
        runs = [(x.ts, np.asarray(x), x.holds) for x in listed(read_snapshots(place, **reading))]
    else:
        if options.holds not in (None, "q") and found[0].holds is None:
            raise ValueError(
                f"{spec} is one field on nodes, so it has no two halves. Give --holds q, or "
                "name two fields with --q and --p."
            )
        runs = [(run.times, run.states, run.holds) for run in found]
    return [_recording(spec, *run, options) for run in runs]


def _recording(
    spec: str,
    ts: np.ndarray | None,
    values: np.ndarray,
    known: str | None,
    options: argparse.Namespace,
) -> Recording:
    if ts is not None and options.dt is not None:
        raise ValueError(f"{spec} has times of its own. Leave out --dt.")
    if ts is None and options.dt is not None and _is_folder_of_runs(spec, len(values)):
        raise ValueError(
            f"The files of {spec} may be separate runs. Name each as a FILE of its own."
        )
    if ts is None and options.dt is None:
        raise ValueError(
            f"{spec} has no times. Name them with --time, or give their spacing as --dt."
        )
    ts = options.dt * np.arange(len(values)) if ts is None else ts
    holds = options.holds or ("q,p" if options.p else known)
    if holds is None:
        raise ValueError(
            f"Say what each snapshot of {spec} holds: --holds q for positions alone, or q,v or "
            "q,p for positions followed by velocities or by momenta."
        )
    if known in ("q,v", "q,p") and holds != known and not (options.p and holds == "q,v"):
        raise ValueError(f"By its names {spec} holds {known}, not {holds}. Leave out --holds.")
    if holds == "q":
        return Recording(ts, values)
    if values.shape[1] % 2:
        raise ValueError(
            f"A snapshot of {spec} has {values.shape[1]} entries, so no two halves. Try --holds q."
        )
    q, second = np.split(values, 2, axis=1)
    return Recording(ts, q, p=second) if holds == "q,p" else Recording(ts, q, v=second)


def _is_folder_of_runs(spec: str, snapshots: int) -> bool:
    folder = Path(split_spec(spec)[0]).expanduser()
    return folder.is_dir() and 1 < len(files_in(folder)) < snapshots


def _inputs(options: argparse.Namespace, runs: list[Recording]) -> list[Any]:
    """Return the inputs of each run, from a file for each, or from one with a row for each."""
    tables = [read_dense(spec, "--inputs", options.decimal) for spec in options.inputs]
    if len(tables) == 1 and all(tables[0].shape == (len(runs), len(x.ts)) for x in runs):
        return list(tables[0])
    if tables and len(tables) != len(runs):
        raise ValueError(
            f"There are {len(runs)} runs, but {len(tables)} of --inputs. Give one for each run, "
            "in their order, or one array with a row for each."
        )
    return list(map(_history, options.inputs, tables, runs))


def _history(spec: str, values: np.ndarray, run: Recording) -> Any:
    if values.shape == run.ts.shape:
        return values
    slack = 1e-6 * np.ptp(run.ts)
    times = values[:, 0] if values.ndim == 2 and values.shape[1] > 1 else np.zeros(2)
    if (
        (np.diff(times) <= 0).any()
        or times[0] > run.ts[0] + slack
        or times[-1] < run.ts[-1] - slack
    ):
        raise ValueError(
            f"--inputs {spec} has shape {values.shape}. Give one value for each of the run's "
            f"{len(run.ts)} times, or the columns t, u1, u2, ... with times that increase and "
            f"cover {run.ts[0]:g} to {run.ts[-1]:g}."
        )
    return Table(*(jnp.asarray(x, float) for x in (times, values[:, 1:])))


def _parameter(text: str, runs: int) -> tuple[str, list[float]]:
    name, _, listed = text.partition("=")
    try:
        values = [float(word) for word in listed.split(",")]
    except ValueError:
        values = []
    if not name or len(values) != runs or not np.isfinite(values).all():
        raise ValueError(
            f"--arg {text}: write NAME=A,B,... with a number for each of the {runs} runs."
        )
    return name, values
