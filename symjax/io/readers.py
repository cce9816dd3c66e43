"""Read snapshots and matrices from the files that other programs write."""

import os
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from symjax.formats import dof_maps
from symjax.formats.detect import open_variables
from symjax.formats.dofs import Dofs
from symjax.formats.variable import Refusal, SnapshotBlock
from symjax.io.orientation import LAYOUTS
from symjax.io.selection import choose_matrix
from symjax.io.series import files_in, join
from symjax.io.snapshots import SnapshotRequest, extract_snapshots
from symjax.spelling import argument

PathLike: TypeAlias = str | os.PathLike[str]


class SnapshotArray(np.ndarray):
    """A NumPy array of shape `(times, state size)` that knows its times.

    Attributes:
        ts: The time of each row, or `None` if the file has no times. Arrays made from this
            one do not inherit them, since their rows may be others.
        holds: `"q,p"`, `"q,v"` for velocities or `"q"` for one field, if the file says so.
    """

    ts: np.ndarray | None = None
    holds: str | None = None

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
) -> Any:
    """Read snapshots from arrays, tables, spreadsheets, or XDMF and VTK series.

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
        Floats of shape `(times, 2n)`, with the times, or `None`, as `.ts`. A MATLAB cell of
        several runs gives a list of these.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is ambiguous, damaged or too large.

    Example:
        >>> ts = np.linspace(0, 1, 11)
        >>> phases = np.outer(ts, [1, 2])
        >>> np.savez("run.npz", t=ts, q=np.cos(phases), p=np.sin(phases))
        >>> snapshots = sj.read_snapshots("run.npz")
        >>> snapshots.shape, snapshots.ts.shape
        ((11, 4), (11,))
    """
    _check_text_options(decimal, skip_rows)
    _check_names(variable=variable, q=q, p=p)
    _check_count("state_size", state_size, least=1)
    if (q is None) != (p is None) or (q is not None and (variable is not None or q == p)):
        raise ValueError(
            f"Pass either {argument('variable')}, or both {argument('q')} and {argument('p')} with "
            "different names."
        )
    if layout not in (None, *LAYOUTS):
        raise ValueError(
            f"layout is {layout!r}. Pass 'rows' or 'columns', whichever are snapshots."
        )
    if time is True or not (time is None or isinstance(time, str | Integral)):
        raise ValueError(f"time is {time!r}. Pass a name, a position from 0, or False for none.")
    files = _files(path)
    request = SnapshotRequest(variable, q, p, time, layout, state_size, in_series=len(files) > 1)
    blocks = []
    for file in files:
        with open_variables(file, decimal, skip_rows) as variables:
            runs = extract_snapshots(variables, request)
        if len(runs) > 1 and len(files) > 1:
            raise ValueError(
                f"{file}: it holds several runs, so it cannot be joined. Read it alone."
            )
        blocks += runs
    return (
        list(map(_as_array, blocks)) if len(blocks) > len(files) else _as_array(join(files, blocks))
    )


def _as_array(block: SnapshotBlock) -> SnapshotArray:
    snapshots = np.ascontiguousarray(block.states).view(SnapshotArray)
    snapshots.ts = None if block.times is None else block.times.astype(np.float64)
    snapshots.holds = block.holds
    return snapshots


def read_matrix(
    path: PathLike,
    *,
    variable: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip_rows: int | None = None,
    dofs: Dofs | None = None,
) -> np.ndarray | sparse.csr_array:
    """Read a matrix or a vector from an array, a table, or a finite-element program's export.

    Args:
        path: The file.
        variable: The name of the array, where the file holds several.
        decimal: The decimal mark of a text file.
        skip_rows: The number of lines to pass over at the top of a table.
        dofs: The map of another matrix of the model. A file that names its own unknowns is put on
            that map, since a mass or a load may list fewer than the stiffness.

    Returns:
        Floats in the shape that the file has: a SciPy CSR array if it stores them sparsely, and
        a NumPy array otherwise. A dense single row or column comes back with one axis.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is ambiguous, damaged or too large.

    Example:
        >>> np.savetxt("stiffness.csv", [[2, -1], [-1, 2]], delimiter=",")
        >>> print(sj.read_matrix("stiffness.csv"))
        [[ 2. -1.]
         [-1.  2.]]
    """
    return read_columns(path, variable, decimal, skip_rows, dofs)[0]


def read_columns(
    path: PathLike,
    variable: str | None,
    decimal: str | None,
    skip_rows: int | None = None,
    dofs: Dofs | None = None,
) -> tuple[Any, tuple[str, ...]]:
    """Return what `read_matrix` does, and the names in its header, if it has one."""
    _check_text_options(decimal, skip_rows)
    _check_names(variable=variable)
    with open_variables(Path(path).expanduser(), decimal, skip_rows) as variables:
        chosen = variables[choose_matrix(variables, variable)]
        if len(chosen.shape) > 2 and (chosen.holds or not chosen.runs):
            raise Refusal(f"the array has shape {chosen.shape}. Save one matrix or vector of it.")
        values = chosen.read()
    if dofs is not None and chosen.dofs is not None:
        placing = dofs.placing(Dofs(*chosen.dofs.T))
        square = values.shape == (len(chosen.dofs),) * 2 and not chosen.load_cases
        values = placing @ values @ placing.T if square else placing @ values
    # MATLAB, Matrix Market and text have no way to store a vector but as a row or a column.
    if isinstance(values, np.ndarray) and chosen.rank == 1 and not chosen.load_cases:
        values = values.ravel()
    return values, chosen.columns or ()


def read_dofs(path: PathLike, *, variable: str | None = None) -> Dofs:
    """Return the node and the direction of each row of a matrix.

    Args:
        path: A matrix that names its unknowns; a CalculiX `.dof` or an ANSYS `.mapping` file; or a
            matrix that has one of those beside it, under the same name.
        variable: The name of the matrix, where the file holds several.

    Returns:
        The `Dofs`, in the order of the rows.

    Example:
        >>> np.savetxt("job.dof", ["7.1", "7.2", "9.1"], fmt="%s")  # as CalculiX writes it
        >>> print(sj.read_dofs("job.dof").nodes)
        [7 7 9]
    """
    if (dofs := find_dofs(Path(path).expanduser(), variable)) is None:
        raise ValueError(
            f"{path}: it does not name its unknowns, and no .dof or .mapping file of the same name "
            "lies beside it. Export that map too; from Abaqus, use FORMAT=MATRIX INPUT."
        )
    return dofs


def find_dofs(path: Path, variable: str | None, decimal: str | None = None) -> Dofs | None:
    """Return what `read_dofs` does, or `None` if there is no map."""
    beside = [x for x in map(path.with_suffix, dof_maps.SUFFIXES) if x.is_file()]
    if beside and path.suffix not in dof_maps.SUFFIXES:
        path, variable = beside[0], None
    with open_variables(path, decimal, None) as variables:
        mapped = [x for x in variables.values() if x.dofs is not None]
        if mapped and variable is not None:
            mapped = [variables[choose_matrix(variables, variable)]]
    return Dofs(*mapped[0].dofs.T) if mapped and mapped[0].dofs is not None else None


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
