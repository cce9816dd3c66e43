"""Read snapshots and matrices from the files that other programs write."""

import os
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from symjax.io.formats.detect import open_variables
from symjax.io.formats.variable import Refusal
from symjax.io.orientation import LAYOUTS
from symjax.io.selection import choose_matrix
from symjax.io.series import files_in, join
from symjax.io.snapshots import Request, extract_snapshots

PathLike: TypeAlias = str | os.PathLike[str]


class SnapshotArray(np.ndarray):
    """A NumPy array of shape `(times, state size)` that knows its times.

    Attributes:
        ts: The time of each row, or `None` if the file has no times. Arrays made from this
            one do not inherit them, since their rows may be others.
    """

    ts: np.ndarray | None = None

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def read_snapshots(
    path: PathLike | Iterable[PathLike],
    *,
    variable: str | None = None,
    q: str | None = None,
    p: str | None = None,
    time: str | int | Literal[False] | None = None,
    layout: Literal["rows", "columns"] | None = None,
    state_size: int | None = None,
    decimal: Literal[".", ","] | None = None,
    skip_rows: int | None = None,
) -> SnapshotArray:
    """Read snapshots from NumPy, MATLAB, HDF5, Matrix Market, CSV or whitespace files.

    No option is needed where the file leaves no doubt; otherwise the error lists the choices.

    Args:
        path: A file, a folder of numbered files, or a list of files to join in that order.
        variable: The name of the array that holds the states.
        q: The name of the positions, or in a table the stem of their columns' names.
        p: The same for the momenta. Give both or neither.
        time: The variable or column that holds the times, by name or by position from 0.
            `False` says that there is none.
        layout: Whether the file's `"rows"` or its `"columns"` are the snapshots.
        state_size: The length of a state, `2n`. It settles the layout, and is checked.
        decimal: The decimal mark of a text file.
        skip_rows: The number of lines to pass over at the top of a table.

    Returns:
        Floats of shape `(times, 2n)`, with the times, or `None`, as `.ts`.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is ambiguous, damaged or too large.
    """
    _check_text_options(decimal, skip_rows)
    _check_names(variable=variable, q=q, p=p)
    _check_count("state_size", state_size, least=1)
    if (q is None) != (p is None) or (q is not None and (variable is not None or q == p)):
        raise ValueError("Pass either variable=, or both q= and p= with different names.")
    if layout not in (None, *LAYOUTS):
        raise ValueError(
            f"layout is {layout!r}. Pass 'rows' or 'columns', whichever are snapshots."
        )
    if time is True or not (time is None or isinstance(time, str | Integral)):
        raise ValueError(f"time is {time!r}. Pass a name, a position from 0, or False for none.")
    files = _files(path)
    request = Request(variable, q, p, time, layout, state_size, in_series=len(files) > 1)
    blocks = []
    for file in files:
        with open_variables(file, decimal, skip_rows) as variables:
            blocks.append(extract_snapshots(variables, request))
    states, times = join(files, blocks)
    snapshots = np.ascontiguousarray(states).view(SnapshotArray)
    snapshots.ts = None if times is None else times.astype(np.float64)
    return snapshots


def read_matrix(
    path: PathLike,
    *,
    variable: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip_rows: int | None = None,
) -> np.ndarray | sparse.csr_array:
    """Read a matrix or a vector from a NumPy, MATLAB, HDF5, Matrix Market or text file.

    Args:
        path: The file.
        variable: The name of the array, where the file holds several.
        decimal: The decimal mark of a text file.
        skip_rows: The number of lines to pass over at the top of a table.

    Returns:
        Floats in the shape that the file has: a SciPy CSR array if it stores them sparsely, and
        a NumPy array otherwise. A dense single row or column comes back with one axis.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is ambiguous, damaged or too large.
    """
    _check_text_options(decimal, skip_rows)
    _check_names(variable=variable)
    with open_variables(Path(path).expanduser(), decimal, skip_rows) as variables:
        chosen = variables[choose_matrix(variables, variable)]
        if len(chosen.shape) > 2:
            raise Refusal(f"the array has shape {chosen.shape}. Save one matrix or vector of it.")
        values = chosen.read()
    # MATLAB, Matrix Market and text have no way to store a vector but as a row or a column.
    return values.ravel() if isinstance(values, np.ndarray) and chosen.rank == 1 else values


def _files(path: PathLike | Iterable[PathLike]) -> list[Path]:
    if isinstance(path, str | os.PathLike):
        path = Path(path).expanduser()
        return files_in(path) if path.is_dir() else [path]
    files = [Path(file).expanduser() for file in path]
    if not files:
        raise ValueError("The list of files is empty. Pass at least one.")
    return files


def _check_text_options(decimal: str | None, skip_rows: int | None) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Pass '.' or ','.")
    _check_count("skip_rows", skip_rows, least=0)


def _check_names(**names: object) -> None:
    for option, name in names.items():
        if name is not None and not isinstance(name, str):
            raise ValueError(f"{option} is {name!r}. Pass a name, as a string.")


def _check_count(option: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise ValueError(f"{option} is {value!r}. Pass a whole number, at least {least}.")
