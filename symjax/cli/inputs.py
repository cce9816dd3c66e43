"""Arrays and snapshots from the files that options name, with errors that name the flags."""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from symjax.cli.scripts import split_spec
from symjax.integration.trajectory import Trajectory
from symjax.io.readers import read_matrix, read_snapshots
from symjax.io.saved.archive import is_saved_file
from symjax.io.saved.files import load_file
from symjax.systems.system import System

# An argument of the readers as their messages write it, with or without a value.
OPTION = re.compile(r"\b(variable|q|p|time|layout|decimal|skip_rows)=('[^']*'|-?\w+)?")


def read_array(spec: str, flag: str, decimal: str | None) -> Any:
    """Return the dense or sparse array in `FILE` or `FILE:NAME`."""
    place, name = split_spec(spec)
    # Matrix Market has decimal points, whatever the tables beside it have.
    mark: Any = None if ".mtx" in Path(place.lower()).suffixes else decimal

    def reworded(match: re.Match[str]) -> str:
        option, value = match[1], (match[2] or "").strip("'")
        if option == "variable":
            return f"{flag} {place}:{value}" if value else f"the NAME of {place}:NAME"
        if option == "skip_rows":
            return f"a copy without its first {value or 'few'} lines"
        return _as_flag(match)

    try:
        return read_matrix(place, variable=name or None, decimal=mark)
    except (ValueError, OSError) as error:
        raise ValueError(f"{flag} {OPTION.sub(reworded, str(error))}") from error


def read_dense(spec: str, flag: str, decimal: str | None) -> np.ndarray:
    values = read_array(spec, flag, decimal)
    if isinstance(values, np.ndarray):
        return values
    return values.toarray().ravel() if 1 in values.shape else values.toarray()


def load_kind(path: Path, kind: str, system: System | None = None) -> Any:
    """Return all that a saved file holds, if it is of this kind."""
    saved = load_file(path, system)
    if saved.kind != kind:
        raise ValueError(f"{path} holds a {saved.kind}, but a {kind} is needed here.")
    return saved


def snapshot_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `read_snapshots` that the flags give."""
    time = options.time
    if time is not None and time.lower() == "none":
        time = False
    elif time is not None and re.fullmatch(r"-?\d+", time):
        time = int(time)
    names = ("variable", "q", "p", "layout", "decimal", "skip_rows")
    return {name: getattr(options, name) for name in names} | {"time": time}


def read_runs(options: argparse.Namespace, system: System) -> list[Any]:
    """Return a trajectory or an array of snapshots for each `--snapshots`."""

    def read(path: Path) -> np.ndarray | Trajectory:
        if is_saved_file(path):
            return load_kind(path, "trajectory", system).content
        place, name = split_spec(str(path))
        chosen: dict[str, Any] = snapshot_options(options) | ({"variable": name} if name else {})
        try:
            return read_snapshots(place, state_size=system.state_size, **chosen)
        except (ValueError, OSError) as error:
            message = re.sub(r"state_size=(\d+)", r"the system's \1 entries", str(error))
            raise ValueError(f"--snapshots {as_flags(message)}") from error

    return [read(path) for path in options.snapshots]


def as_flags(message: str) -> str:
    """Return a message of `read_snapshots` with flags in place of its arguments."""
    message = re.sub(r"(layout='\w+'), (?=time=)", r"\1 ", message)
    return OPTION.sub(_as_flag, message.replace(", or give state_size=", ""))


def _as_flag(match: re.Match[str]) -> str:
    value = "none" if match[2] == "False" else match[2] or ""
    if re.fullmatch(r"'[\w/]+'", value):
        value = value.strip("'")
    return f"--{match[1].replace('_', '-')} {value}".rstrip()
