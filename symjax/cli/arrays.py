"""Arrays from the files that options name, with errors that name the flags. JAX is not needed."""

import argparse
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from symjax.formats.dofs import Dofs
from symjax.formats.table import TIME_NAME
from symjax.io.readers import read_columns
from symjax.spelling import on_command_line

# The header of a ground motion that is no acceleration.
NO_ACCELERATION = re.compile(
    r"(?!.*acc).*?(?<![a-z])(vel(?:ocit\w+)?|displ?(?:acements?)?)(?![a-z])", re.I
)


def split_spec(spec: str) -> tuple[str, str]:
    """Split `place:name`. The name is empty if there is none, or if the whole is a file."""
    place, _, name = spec.rpartition(":")
    is_drive = os.path.splitdrive(spec)[0] == f"{place}:"
    return (spec, "") if not place or is_drive or os.path.exists(spec) else (place, name)


def read_array(spec: str, flag: str, decimal: str | None, dofs: Dofs | None = None) -> Any:
    """Return the dense or sparse array in `FILE` or `FILE:NAME`."""
    return _read_columns(spec, flag, decimal, dofs)[0]


def _read_columns(
    spec: str, flag: str, decimal: str | None, dofs: Dofs | None = None
) -> tuple[Any, tuple[str, ...]]:
    place, name = split_spec(spec)
    # Matrix Market has decimal points, whatever the tables beside it have.
    mark: Any = None if ".mtx" in Path(place.lower()).suffixes else decimal

    def variable(name: str) -> str:
        return f"{flag} {place}:{name}" if name else f"the NAME of {place}:NAME"

    def skip_rows(count: str) -> str:
        return f"a copy without its first {count or 'few'} lines"

    with blaming(flag), on_command_line(variable=variable, skip_rows=skip_rows):
        return read_columns(place, name or None, mark, dofs=dofs)


@contextlib.contextmanager
def blaming(flag: str) -> Iterator[None]:
    """Name the flag whose file cannot be read."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{flag} {error}") from error


def read_dense(spec: str, flag: str, decimal: str | None) -> np.ndarray:
    return _as_dense(read_array(spec, flag, decimal))


def _as_dense(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    return values.toarray().ravel() if 1 in values.shape else values.toarray()


def read_table(options: argparse.Namespace) -> np.ndarray | None:
    """Return the columns `t, u1, u2, ...` of a load history or a ground motion, if there is one."""
    flag, spec = (
        ("--ground-motion", options.ground_motion)
        if options.ground_motion
        else ("--forcing", options.forcing)
    )
    if spec in (None, "none", "step") or spec.partition(":")[0] == "sine":
        return None
    values, names = _read_columns(spec, flag, options.decimal)
    values = np.asarray(_as_dense(values), float)
    if values.ndim != 2:
        raise ValueError(
            f"{flag} {spec} has shape {values.shape}. It needs at least two rows, and columns: "
            "times that increase, then a value for each load."
        )
    if options.ground_motion and (wrong := [x for x in names if NO_ACCELERATION.match(x)]):
        raise ValueError(
            f"{flag} {spec} holds the ground's {wrong[0]}, by its header, but its acceleration is "
            "needed. Give that record, which from PEER ends in .AT2."
        )
    column = _time_column(names, values, f"{flag} {spec}")
    times = values[:, column]
    if (late := np.flatnonzero(np.diff(times) <= 0) + 1).size:
        which = f"column {names[column]!r}" if names else "first column"
        raise ValueError(
            f"{flag} {spec} needs times that increase, but its {which} goes from "
            f"{times[late[0] - 1]:g} to {times[late[0]]:g} in row {late[0] + 1} of the data. "
            "Correct that row; or if the times are in another column, head that one 'time'."
        )
    return np.column_stack([times, np.delete(values, column, axis=1)])


def _time_column(names: tuple[str, ...], values: np.ndarray, source: str) -> int:
    """Return the column that a header calls the time, or else the first."""
    found = [i for i, name in enumerate(names) if TIME_NAME.fullmatch(name)]
    # T may be a torque or a tension, so it yields to a time, and vies with the first column.
    rivals = [i for i in sorted({0, *found}) if (np.diff(values[:, i]) > 0).all()]
    found = [i for i in found if not re.match(r"T\b", names[i])] or rivals
    if len(found) > 1:
        raise ValueError(
            f"{source} has the columns {' and '.join(repr(names[i]) for i in found)}, and either "
            "may be the time. Head the times 'time', and the loads otherwise."
        )
    return found[0] if found else 0


def snapshot_options(options: argparse.Namespace, variable: str) -> dict[str, Any]:
    """Return the arguments of `read_snapshots` that the flags and a `FILE:variable` give."""
    time = options.time
    if time is not None and time.lower() == "none":
        time = False
    elif time is not None and re.fullmatch(r"-?\d+", time):
        time = int(time)
    flags = {name: getattr(options, name) for name in ("q", "p", "layout", "decimal", "skip_rows")}
    return flags | {"variable": variable or options.variable, "time": time}
