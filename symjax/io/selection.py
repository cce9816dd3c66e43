"""Which of a file's variables, or of a table's columns, are the ones wanted."""

import math
import re
from collections.abc import Sequence

from symjax.formats.table import TIME_NAME
from symjax.formats.variable import Refusal, Variable, listing
from symjax.spelling import argument


def _choices(variables: dict[str, Variable]) -> str:
    return listing(
        f"{name!r} {variable.shape}" if variable.shape else repr(name)
        for name, variable in variables.items()
    )


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def find_variable(variables: dict[str, Variable], name: str, option: str) -> str:
    """Return the file's spelling of a name that the user gave as `option`."""
    for spelling in (name, name.strip("/"), name.replace(".", "/")):
        if spelling in variables:
            return spelling
    if len(alike := [x for x in variables if x.lower() == name.lower()]) == 1:
        return alike[0]
    if "" in variables:
        raise Refusal(
            f"it holds one array without a name, so no {name!r}. Leave out {argument(option)}."
        )
    raise Refusal(
        f"it has no variable {name!r}. Pass one of these as {argument(option)}: "
        f"{_choices(variables)}."
    )


def _only(variables: dict[str, Variable], candidates: Sequence[str], remedy: str = "") -> str:
    unread = [name for name, x in variables.items() if x.obstacle and not x.idle]
    if len(candidates) == 1 and set(unread) - set(candidates):
        raise Refusal(
            f"it holds {_choices(variables)}, and {unread[0]!r} cannot be read: "
            f"{variables[unread[0]].obstacle} If you want {candidates[0]!r}, pass "
            f"{argument('variable', candidates[0])}."
        )
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise Refusal(
            f"it holds several arrays: {_choices({name: variables[name] for name in candidates})}. "
            f"Pick one, as in {argument('variable', candidates[0])}{remedy}."
        )
    obstacles = [variable.obstacle for variable in variables.values() if variable.obstacle]
    if len(variables) == 1:
        return next(iter(variables))
    if obstacles or not variables:
        reason = obstacles[0] if obstacles else "Export the data again."
        raise Refusal(f"it holds no array that can be read. {reason}")
    return _only(variables, list(variables), remedy)


def choose_matrix(variables: dict[str, Variable], variable: str | None) -> str:
    """Return the name given, or else that of the file's only matrix or vector."""
    if variable is not None:
        return find_variable(variables, variable, "variable")
    if main := [name for name, entry in variables.items() if entry.main]:
        return main[0]
    return _only(variables, [name for name, entry in variables.items() if entry.rank])


def choose_states(
    variables: dict[str, Variable], variable: str | None, q: str | None, p: str | None, time: object
) -> list[str]:
    """Return the name of the snapshots, or the two names of their positions and momenta."""
    if variable is not None:
        return [find_variable(variables, variable, "variable")]
    if q is not None and p is not None:
        return [find_variable(variables, q, "q"), find_variable(variables, p, "p")]
    if "snapshots" in variables:
        return ["snapshots"]
    arrays = [
        name
        for name, entry in variables.items()
        if entry.rank > (name == time or bool(TIME_NAME.fullmatch(_leaf(name))))
    ]
    candidates = [name for name in arrays if variables[name].rank > 1] or arrays
    if cells := [
        variables[x].shape for x in candidates if variables[x].runs and not variables[x].holds
    ]:
        # Beside runs, an array that has a state for each holds their starts.
        starts = [x for x in candidates if sorted(variables[x].shape) == sorted(cells[0][::2])]
        candidates = [x for x in candidates if x not in starts]
    pair = sorted(candidates, key=str.lower, reverse=True)
    if [_leaf(name).lower() for name in pair] == ["q", "p"] and _group(pair[0]) == _group(pair[1]):
        _only(variables, pair[:1])
        return pair
    halves = [name for name in variables if _leaf(name).lower() in ("q", "p")]
    if len(halves) > 1:  # Vectors q and p beside a matrix leave the choice open.
        candidates = list(dict.fromkeys(candidates + halves))
    remedy = f", or positions and momenta with {argument('q')} and {argument('p')}"
    return [_only(variables, candidates, remedy)]


def time_candidates(variables: dict[str, Variable], states: Sequence[str]) -> list[str]:
    """Return the nearest variables whose name and length fit the times of the snapshots."""
    shape = variables[states[0]].shape
    lengths = {1, *shape} if variables[states[0]].rank < 2 else set(shape) - {1}
    fitting = [
        name
        for name, entry in variables.items()
        if TIME_NAME.fullmatch(_leaf(name))
        and name not in states
        and entry.obstacle is None
        and entry.rank < 2
        and math.prod(entry.shape) in lengths
    ]
    group = states[0]
    while group:
        group = _group(group)
        if nearest := [name for name in fitting if _group(name) == group]:
            return nearest
    return []


def time_column(names: Sequence[str], time: str | None) -> int | None:
    """Return the position of the column named `time`, or else of one with a name for time."""
    if time is not None:
        if time not in names:
            raise Refusal(
                f"it has no column {time!r}. Pass one of these as {argument('time')}: "
                f"{listing(map(repr, names))}."
            )
        return names.index(time)
    found = [i for i, name in enumerate(names) if TIME_NAME.fullmatch(name)]
    if len(found) > 1:
        raise Refusal(
            f"the columns {listing(repr(names[i]) for i in found)} may each hold the times. "
            f"Pick one, as in {argument('time', names[found[0]])}."
        )
    return found[0] if found else None


def state_columns(names: Sequence[str], q: str | None, p: str | None) -> list[int] | None:
    """Return the columns `q1, q2, ..., p1, p2, ...` in that order; `None` if there are none."""
    positions, momenta = _family(names, q or "q"), _family(names, p or "p")
    if q is None and not (positions and momenta):
        return None
    keys = [[key for key, _ in family] for family in (positions, momenta)]
    if not positions or keys[0] != keys[1] or len(set(keys[0])) != len(keys[0]):
        raise Refusal(
            f"the columns {q or 'q'}... and {p or 'p'}... do not pair up one to one among "
            f"{listing(map(repr, names))}. Correct the header, or pass the stems as "
            f"{argument('q')} and {argument('p')}."
        )
    columns = [column for _, column in positions + momenta]
    others = [repr(names[i]) for i in sorted(set(range(len(names))) - set(columns))]
    if others and q is None:
        raise Refusal(
            f"beside positions and momenta it has the columns {listing(others)}. Pass "
            f"{argument('q', 'q')} and {argument('p', 'p')} to leave them out, and "
            f"{argument('time')} if one of them holds the times."
        )
    return columns


def velocity_columns(names: Sequence[str]) -> list[int] | None:
    """Return the columns `q1, q2, ..., v1, v2, ...` in that order, if there are no others."""
    for stems in (("q", "v"), ("x", "v"), ("q", "qdot"), ("x", "xdot")):
        positions, velocities = (_family(names, stem) for stem in stems)
        paired = [key for key, _ in positions] == [key for key, _ in velocities]
        if paired and 2 * len(positions) == len(names):
            return [column for _, column in positions + velocities]
    return None


def _family(names: Sequence[str], stem: str) -> list[tuple[tuple[int, str], int]]:
    """Return the index and the column of names such as `q`, `q_3`, `q[3]` or `q3x`, in order."""
    pattern = re.compile(
        rf"{re.escape(stem)}[ _.(\[]*(\d*)[)\]]?_?([xyz]?)(?:\s*[(\[][^)\]]*[)\]])?", re.I
    )
    matches = [(pattern.fullmatch(name), column) for column, name in enumerate(names)]
    return sorted(((int(m[1] or -1), m[2].lower()), column) for m, column in matches if m)
