"""Put the snapshots of one file together from its variables."""

import re
from dataclasses import dataclass, replace

import numpy as np

from symjax.errors import warn
from symjax.formats.cells import FINITE
from symjax.formats.limits import check_dense
from symjax.formats.variable import Refusal, SnapshotBlock, Variable, listing
from symjax.io.orientation import Layout, expected_size, increases, orient
from symjax.io.selection import (
    choose_states,
    find_variable,
    state_columns,
    time_candidates,
    time_column,
    velocity_columns,
)
from symjax.spelling import argument

SNAPSHOT_NAME = re.compile(r"(?:t|time|step|snap|snapshot|state|frame)[ _]*[\d.]+", re.I)
TIME_LABEL = re.compile(rf"(?:t|time) *= *({FINITE}) *s?", re.I)


@dataclass(frozen=True)
class SnapshotRequest:
    """The options of `read_snapshots`, and whether the file is one of a series."""

    variable: str | None
    q: str | None
    p: str | None
    time: str | int | None
    layout: Layout | None
    state_size: int | None
    in_series: bool

    @property
    def time_position(self) -> int | None:
        return None if isinstance(self.time, str | bool) else self.time


def extract_snapshots(
    variables: dict[str, Variable], request: SnapshotRequest
) -> list[SnapshotBlock]:
    """Return the runs that a file's variables hold. Only a cell holds several."""
    lone_table = len(variables) == 1 and next(iter(variables.values())).columns is not None
    if lone_table and request.variable is None:
        names = list(variables)
    else:
        names = choose_states(variables, request.variable, request.q, request.p, request.time)
    first = variables[names[0]]
    if all(variables[name].runs for name in names):
        blocks = _own_runs([variables[name] for name in names], request)
    elif first.columns is not None:
        blocks = [_from_headed(first, first.columns, request)]
    else:
        blocks = [_from_arrays(variables, names, request)]
    return [_checked(block, request) for block in blocks]


def _own_runs(halves: list[Variable], request: SnapshotRequest) -> list[SnapshotBlock]:
    blocks = []
    for first, *others in zip(*(half.read_runs() for half in halves), strict=True):
        if others and others[0].states.shape != first.states.shape:
            raise Refusal(
                f"{argument('q')} and {argument('p')} name fields of different sizes. Pass two of "
                "one size."
            )
        states = np.hstack([first.states, *(x.states for x in others)])
        times = None if request.time is False else first.times
        blocks.append(SnapshotBlock(states, times, "q,p" if others else first.holds))
    return blocks


def _from_headed(
    table: Variable, names: tuple[str, ...], request: SnapshotRequest
) -> SnapshotBlock:
    if table.trimmed and request.time_position is not None:
        raise Refusal(
            f"{argument('time', request.time)} is unclear, since columns that hold no data are "
            f"left out. Pass one of these as {argument('time')}: {listing(map(repr, names))}."
        )
    block = _from_table(_matrix(table), names, request)
    if (
        block.times is None
        and request.time is None
        and table.index is not None
        and len(table.index) == len(block.states)
    ):
        warn(
            "The unnamed first column skips numbers, so it is taken for the times. Head it `t` if "
            f"that is right, or pass {argument('time', False)} if it only numbers the rows."
        )
        return block._replace(times=table.index)
    return block


def _checked(block: SnapshotBlock, request: SnapshotRequest) -> SnapshotBlock:
    filled = np.flatnonzero(block.states.any(axis=1))
    if len(filled) and block.states.shape[1] > 2 and (empty := len(block.states) - 1 - filled[-1]):
        warn(
            f"The last {empty} of {len(block.states)} snapshots are all zeros, as a writer that "
            "was stopped early leaves them. If so, cut those trailing rows."
        )
    size = block.states.shape[1]
    if size == 0:
        raise Refusal("it holds times but no states. Check that it is the file you meant.")
    if request.state_size not in (None, size):
        raise Refusal(
            f"its snapshots have {size} entries, which does not fit "
            f"{expected_size(request.state_size)}. Check that the file belongs to this system."
        )
    if block.times is not None and not increases(block.times):
        at = int(np.argmax(np.diff(block.times) <= 0)) + 1
        raise Refusal(
            f"the times do not increase: {block.times[at]:g} follows {block.times[at - 1]:g} at "
            f"snapshot {at}. Keep one run in a file; if these are not the times, name the right "
            f"ones with {argument('time')}, or pass {argument('time', False)}."
        )
    return block


def _dense(variable: Variable) -> np.ndarray:
    check_dense(variable.shape)
    values = variable.read()
    return values if isinstance(values, np.ndarray) else values.toarray()


def _matrix(variable: Variable) -> np.ndarray:
    if variable.rank > 2:
        raise Refusal(
            f"the array has shape {variable.shape}, but snapshots have two axes. Reshape it to "
            "(times, 2n), with all positions before all momenta, and save it again."
        )
    values = _dense(variable)
    return np.atleast_2d(values.squeeze() if values.ndim > 2 else values)


def _from_arrays(
    variables: dict[str, Variable], names: list[str], request: SnapshotRequest
) -> SnapshotBlock:
    matrices = [_matrix(variables[name]) for name in names]
    first = matrices[0]
    if first.shape != matrices[-1].shape:
        raise Refusal(
            f"{names[0]!r} has shape {first.shape}, but {names[1]!r} has {matrices[1].shape}. "
            f"Pass two variables of one shape as {argument('q')} and {argument('p')}."
        )
    times = _time_variable(variables, names, request.time)
    layout = request.layout
    flat = variables[names[0]].rank < 2
    # Two vectors q and p in a lone file may as well be the history of one oscillator.
    one_state = flat and (len(names) == 1 or request.in_series)
    if one_state and times is None and request.state_size is None and layout is None:
        layout = "rows" if len(first) == 1 else "columns"
    elif flat and request.in_series and len(variables[names[0]].shape) < 2:
        layout = "rows"
    # Beside a time variable, a first column is the times only if it repeats them.
    repeated = False
    if times is not None and len(times) > 1 and not flat:
        repeated = np.array_equal(times, first[0]) or np.array_equal(times, first[:, 0])
    reading = orient(
        first,
        layout=layout,
        time=0 if repeated else request.time_position,
        state_size=request.state_size,
        count=None if times is None else len(times),
        parts=len(names),
        guess_time=request.time is None and times is None,
        # In a series, two columns are as likely to be the q and p of one state.
        trust_parity=not (request.in_series and first.shape[1] == 2),
    )
    states, own_times = reading.split()
    if len(names) == 2:
        table = matrices[1] if reading.layout == "rows" else matrices[1].T
        states = np.hstack([states, reading._replace(table=table).split()[0]])
    return SnapshotBlock(
        states, own_times if times is None else times, "q,p" if len(names) == 2 else None
    )


def _time_variable(
    variables: dict[str, Variable], states: list[str], time: str | int | None
) -> np.ndarray | None:
    if isinstance(time, str):
        names = [find_variable(variables, time, "time")]
        if variables[names[0]].rank > 1:
            raise Refusal(
                f"{time!r} has shape {variables[names[0]].shape}. Pass a vector as "
                f"{argument('time')}."
            )
    else:
        names = time_candidates(variables, states) if time is None else []
    found = [_dense(variables[name]).ravel() for name in names]
    if any(not np.array_equal(found[0], other) for other in found[1:]):
        raise Refusal(
            f"{listing(map(repr, names))} may each hold the times. Pick one, as in "
            f"{argument('time', names[0])}, or pass {argument('time', False)}."
        )
    return found[0] if found else None


def _from_table(
    values: np.ndarray, names: tuple[str, ...], request: SnapshotRequest
) -> SnapshotBlock:
    """Read a table by its header, which names either the entries or the snapshots."""
    labels = [TIME_LABEL.fullmatch(name) for name in names]
    if request.layout != "rows" and all(labels):
        times = np.array([float(label[1]) for label in labels if label])
        return SnapshotBlock(values.T, None if request.time is False else times)
    if request.layout == "columns":
        return _unnamed(values, "columns", request)
    if all(SNAPSHOT_NAME.fullmatch(name) for name in names):
        return _unnamed(values, request.layout, request)
    if request.time_position is not None:
        if not -len(names) <= request.time_position < len(names):
            raise Refusal(
                f"{argument('time', request.time)} lies outside its {len(names)} columns. Count "
                "from 0."
            )
        clock: int | None = request.time_position % len(names)
    elif request.time is False:
        clock = None
    else:
        clock = time_column(names, request.time if isinstance(request.time, str) else None)
    kept = [i for i in range(len(names)) if i != clock]
    order = state_columns([names[i] for i in kept], request.q, request.p)
    holds = None if order is None else "q,p"
    if order is None and (order := velocity_columns([names[i] for i in kept])):
        holds = "q,v"
    if clock is None and order is None:
        # Names that mean nothing here suggest rows, but yield to better evidence.
        halves = request.in_series and len(names) == 2
        as_rows = request.state_size is None and 1 not in values.shape and not halves
        return _unnamed(values, request.layout or ("rows" if as_rows else None), request)
    states = values[:, kept if order is None else [kept[i] for i in order]]
    if clock is None and states.shape[1] == 2 and request.layout is None:
        one_state = request.in_series if request.state_size is None else request.state_size != 2
        if one_state:  # A column of positions beside a column of momenta.
            states = states.T.reshape(1, -1)
    return SnapshotBlock(states, None if clock is None else values[:, clock], holds)


def _unnamed(values: np.ndarray, layout: Layout | None, request: SnapshotRequest) -> SnapshotBlock:
    variables = {"": Variable.of(values)}
    names = choose_states(variables, None, request.q, request.p, request.time)
    return _from_arrays(variables, names, replace(request, layout=layout))
