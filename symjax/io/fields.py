"""Fields on a mesh over time, as finite-element programs export them: `(times, nodes, axes)`."""

from pathlib import Path

import numpy as np

from symjax.io.formats.detect import open_variables
from symjax.io.formats.variable import Refusal
from symjax.io.selection import find_variable, time_candidates


def read_fields(
    path: Path, variable: str | None, time: str | int | None
) -> tuple[np.ndarray | None, list[np.ndarray]] | None:
    """Return the times and each run of an array that has three or more axes; else `None`.

    The times run along its first axis, or along the second if the first counts runs.
    """
    if not path.is_file() or path.suffix.lower() not in (".npy", ".npz", ".h5", ".hdf5", ".mat"):
        return None
    with open_variables(path, None, None) as variables:
        names = [name for name, entry in variables.items() if entry.rank > 2 and not entry.runs]
        if variable is not None:
            names = [x for x in names if x == find_variable(variables, variable, "variable")]
        if len(names) != 1:
            return None
        clocks = time_candidates(variables, names) if time is None else []
        if isinstance(time, str):
            clocks = [find_variable(variables, time, "time")]
        values = np.asarray(variables[names[0]].read())
        ts = np.ravel(variables[clocks[0]].read()) if len(clocks) == 1 else None
        if ts is None and values.ndim == 3:
            return None, [values]
        fitting = [ts is not None and length == len(ts) for length in values.shape[:2]]
        if sum(fitting) != 1:
            raise Refusal(
                f"the array of shape {values.shape} must have its times along one of its first two "
                "axes, and which is unclear. Name the times with time=, or save one run as "
                "(times, nodes, axes)."
            )
        return ts, [values] if fitting[0] else list(values)
