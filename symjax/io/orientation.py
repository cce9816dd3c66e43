"""Which way the snapshots of a matrix run, and whether its first column or row is the times."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from symjax.formats.variable import Refusal
from symjax.spelling import argument, either

Layout: TypeAlias = Literal["rows", "columns"]
LAYOUTS: tuple[Layout, Layout] = ("rows", "columns")
# Printed times are rounded, so their steps agree only to a few digits.
STEP_TOLERANCE = 1e-3


class Interpretation(NamedTuple):
    """One way to read a matrix: `table` is time first, with the times in column `time`."""

    layout: Layout
    table: np.ndarray
    time: int | None

    @property
    def size(self) -> int:
        return self.table.shape[1] - (self.time is not None)

    def split(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the states and the times."""
        if self.time is None:
            return self.table, None
        return np.delete(self.table, self.time, axis=1), self.table[:, self.time]


def orient(
    matrix: np.ndarray,
    *,
    layout: Layout | None,
    time: int | None,
    state_size: int | None,
    count: int | None = None,
    parts: int = 1,
    guess_time: bool = True,
    trust_parity: bool = True,
) -> Interpretation:
    """Return the one reading that the evidence leaves, or refuse with those that remain.

    Args:
        matrix: As the file has it.
        layout: The orientation, if known.
        time: The position of the times within a snapshot, if known.
        state_size: The length of a whole state, if known.
        count: The number of snapshots, if known.
        parts: How many such matrices make up the states: 2 for separate `q` and `p`.
        guess_time: Whether an increasing first column or row may be the times.
        trust_parity: Whether an odd number of rows of even length is one snapshot a row.
    """
    readings = []
    for way in [layout] if layout else LAYOUTS:
        table = matrix if way == "rows" else matrix.T
        if time is None or -table.shape[1] <= time < table.shape[1]:
            readings.append(Interpretation(way, table, time))
        if time is None and guess_time and table.shape[1] > 1 and increases(table[:, 0]):
            readings.append(Interpretation(way, table, 0))
    if not readings:
        raise Refusal(
            f"{argument('time', time)} lies outside an array of shape {matrix.shape}. Count from 0."
        )
    fitting = [
        reading
        for reading in readings
        if count in (None, len(reading.table)) and state_size in (None, parts * reading.size)
    ]
    if not fitting:
        raise Refusal(_mismatch(matrix, readings, parts, state_size, count))
    if time is not None:
        fitting = [r for r in fitting if increases(r.table[:, time])] or fitting
    if len(fitting) == 1 or matrix.size == 1:
        return fitting[0]
    if state_size is None and parts == 1 and (evident := _evident(fitting, trust_parity)):
        return evident
    options = "\n".join(
        f"  {_options(reading, fitting)}: {_describe(reading, parts)}" for reading in fitting
    )
    hint = either(", or give state_size=") if state_size is None else ""
    raise Refusal(
        f"the array of shape {matrix.shape} can be read in {len(fitting)} ways. Pass one of "
        f"these{hint}:\n{options}"
    )


def expected_size(state_size: int | None) -> str:
    return either(f"state_size={state_size}", f"the system's {state_size} entries")


def increases(values: np.ndarray) -> bool:
    """Tell whether each value is greater than the one before."""
    return bool(np.all(values[1:] > values[:-1]))


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and increases(values) and np.ptp(steps) <= STEP_TOLERANCE * steps.mean()


def _is_clock(table: np.ndarray) -> bool:
    """Tell whether the first column stands out from the others by rising in equal steps."""
    return _is_ramp(table[:, 0]) and not all(_is_ramp(column) for column in table.T)


def _evident(readings: list[Interpretation], trust_parity: bool) -> Interpretation | None:
    """Pick a reading by the shape of the data alone, given that `[q; p]` has even length."""
    one_layout = len({reading.layout for reading in readings}) == 1
    clocks = [r for r in readings if r.time is not None and _is_clock(r.table)]
    if clocks:
        clock = clocks[0]
        # 0, 1, 2, ... may as well number the entries of states that run the other way.
        numbering = len(clock.table) % 2 == 0 and np.all(np.diff(clock.table[:, 0]) == 1)
        sure = len(clocks) == 1 and clock.size % 2 == 0 and (one_layout or not numbering)
        return clock if sure else None
    even = [reading for reading in readings if reading.size % 2 == 0]
    if not even or even[0].time is not None:
        return None
    if one_layout:
        return even[0]
    # Parity only confirms symjax's own layout: a Poisson system's state may have odd length.
    if trust_parity and even[0].layout == "rows" and len(even[0].table) % 2 == 1:
        return even[0]
    return None


def _options(reading: Interpretation, rivals: list[Interpretation]) -> str:
    text = argument("layout", reading.layout)
    if sum(rival.layout == reading.layout for rival in rivals) > 1:
        text += either(", ", " ") + argument(
            "time", False if reading.time is None else reading.time
        )
    return text


def _describe(reading: Interpretation, parts: int) -> str:
    text = f"{len(reading.table)} snapshots of {parts * reading.size} entries"
    if reading.time is None:
        return text
    line = "column" if reading.layout == "rows" else "row"
    return f"{text}, with the times in {line} {reading.time}"


def _mismatch(
    matrix: np.ndarray,
    readings: list[Interpretation],
    parts: int,
    state_size: int | None,
    count: int | None,
) -> str:
    wanted = [expected_size(state_size)] if state_size is not None else []
    if count is not None:
        wanted.append(f"the {count} times in the file ({argument('time', False)} ignores them)")
    return (
        f"the array of shape {matrix.shape} holds "
        f"{' or '.join(_describe(reading, parts) for reading in readings)}, which does not fit "
        f"{' and '.join(wanted)}. Check the variable and the options, and that the file has "
        "both positions and momenta."
    )
