"""Saved files and snapshots that options name."""

import argparse
from pathlib import Path
from typing import Any

from symjax.cli.arrays import blaming, snapshot_options, split_spec
from symjax.io.readers import read_snapshots
from symjax.io.saved.files import load_file
from symjax.io.saved.mark import is_saved_file
from symjax.learning.data.recording import listed
from symjax.systems.system import System


def load_kind(path: Path, kind: str, system: System | None = None) -> Any:
    """Return all that a saved file holds, if it is of this kind."""
    saved = load_file(path, system)
    if saved.kind != kind:
        raise ValueError(f"{path} holds a {saved.kind}, but a {kind} is needed here.")
    return saved


def read_runs(options: argparse.Namespace, system: System) -> list[Any]:
    """Return a trajectory or an array of snapshots for each `--snapshots`."""

    def read(path: Path) -> Any:
        if is_saved_file(path):
            return load_kind(path, "trajectory", system).content
        place, name = split_spec(str(path))
        chosen = snapshot_options(options, name)
        with blaming("--snapshots"):
            return read_snapshots(place, state_size=system.state_size, **chosen)

    return [run for path in options.snapshots for run in listed(read(path))]
