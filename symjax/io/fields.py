"""Fields on a mesh over time, as finite-element programs export them: `(times, nodes, axes)`."""

from pathlib import Path

import numpy as np

from symjax.formats.detect import open_variables
from symjax.formats.variable import Refusal, SnapshotBlock, Variable
from symjax.io.selection import choose_states, find_variable, time_candidates
from symjax.spelling import argument


def read_fields(
    path: Path, variable: str | None, q: str | None, p: str | None, time: str | int | None
) -> list[SnapshotBlock] | None:
    """Return each run, if the states have three or more axes; else `None`.

    The times run along the first axis, or along the second if the first counts runs.
    """
    if not path.is_file() or path.suffix.lower() not in (".npy", ".npz", ".h5", ".hdf5", ".mat"):
        return None
    with open_variables(path, None, None) as variables:
        if not any(map(_is_field, variables.values())):
            return None
        names = choose_states(variables, variable, q, p, time)
        if not all(_is_field(variables[name]) for name in names):
            return None
        clocks = time_candidates(variables, names) if time is None else []
        if isinstance(time, str):
            clocks = [find_variable(variables, time, "time")]
        ts = np.ravel(variables[clocks[0]].read()) if len(clocks) == 1 else None
        halves = [np.asarray(variables[name].read()) for name in names]
        if halves[0].shape != halves[-1].shape:
            raise Refusal(f"{names[0]!r} and {names[-1]!r} differ in shape. Export both alike.")
        holds = "q,p" if len(halves) == 2 else None
        return [
            SnapshotBlock(np.hstack([x.reshape(len(x), -1) for x in run]), ts, holds)
            for run in zip(*(_runs(x, ts) for x in halves), strict=True)
        ]


def _is_field(entry: Variable) -> bool:
    return entry.rank > 2 and not entry.runs


def _runs(values: np.ndarray, ts: np.ndarray | None) -> list[np.ndarray]:
    if ts is None and values.ndim == 3:
        return [values]
    fitting = [ts is not None and length == len(ts) for length in values.shape[:2]]
    if sum(fitting) != 1:
        raise Refusal(
            f"the array of shape {values.shape} must have its times along one of its first two "
            "axes, and which is unclear. Save the times beside it and name them with "
            f"{argument('time')}, or save each run as (times, nodes, axes)."
        )
    return [values] if fitting[0] else list(values)
