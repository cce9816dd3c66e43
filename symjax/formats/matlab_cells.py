"""MATLAB cells that hold runs: a row `{t, x}` for each."""

import math

import numpy as np

from symjax.formats.variable import SnapshotBlock, Variable


def cell_variable(name: str, shape: tuple[int, ...], members: list[Variable]) -> Variable:
    """Return a cell, whose `members` are listed row by row, as runs if it has that form."""
    table = np.array(members, object).reshape(shape)
    ways = [
        x for x in (table, table.T) if x.size and x.shape[1:] == (2,) and all(map(_is_run, *x.T))
    ]
    if ways:
        times, states = (math.prod(member.shape) for member in ways[0][0])
        refuse = Variable.unreadable(f"{name!r} is a cell of runs. Read it as snapshots.").load
        sizes = len(ways[0]), times, states // times
        return Variable(sizes, refuse, runs=lambda: list(map(_run, *ways[0].T)))
    return Variable.unreadable(
        f"{name!r} is a cell, but has no row {{t, x}} for each run. Save it so, or save a plain "
        "array of numbers.",
        idle=all(member.idle for member in members),
    )


def _is_run(times: Variable, states: Variable) -> bool:
    return times.rank == 1 and len(states.shape) == 2 and max(times.shape) in states.shape


def _run(times: Variable, states: Variable) -> SnapshotBlock:
    ts, values = np.ravel(times.read()), np.asarray(states.read())
    # In a square array the times run as they do in their own row or column.
    in_columns = (
        times.shape[0] == 1 if values.shape[0] == values.shape[1] else len(values) != len(ts)
    )
    return SnapshotBlock(values.T if in_columns else values, ts)
