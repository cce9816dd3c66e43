"""Lists of a sparse matrix's entries, with no size above them, as Abaqus and CalculiX write."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from symjax.formats.cells import parse_numbers
from symjax.formats.limits import check_sparse
from symjax.formats.text import Line, check_last_number, split_lines
from symjax.formats.variable import Refusal, Variable

SUFFIXES = (".mtx", ".sti", ".mas")
ROW, COLUMN = re.compile(r"i|r|rows?", re.I), re.compile(r"j|c|cols?|columns?", re.I)


def triplet_variables(text: str, decimal: str | None, skip_rows: int | None) -> dict[str, Variable]:
    """Read `row column value`, or `node, direction, node, direction, value`, or Abaqus's loads.

    A matrix that lists one triangle is symmetric.
    """
    lines = [x for x in split_lines(text) if x.text and x.number > (skip_rows or 0)]
    body = [line for line in lines if not line.text.lstrip().startswith("*")]
    if not body:
        raise Refusal("it lists no entries. Export it again.")
    check_last_number(text, body)
    separator = "," if body[0].text.count(",") > 1 and decimal != "," else None
    entries, loads = (
        parse_numbers(body, separator, decimal),
        re.search(r"^\*CLOAD", text, re.I | re.M),
    )
    places, values = _whole(entries[:, :-1], body), entries[:, -1]
    if loads and entries.shape[1] == 3:
        dofs, rows = np.unique(places, axis=0, return_inverse=True)
        return {"": Variable.of(np.bincount(rows.ravel(), values), dofs)}
    if entries.shape[1] == 5:
        dofs, rows = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)
        return {"": Variable.of(_symmetric(rows.reshape(-1, 2), values), dofs)}
    sized = values[0] == len(values) - 1 and (places[0] >= places.max(axis=0)).all()
    if entries.shape[1] != 3 or sized or (places < 1).any():
        raise Refusal(
            "it lacks the Matrix Market banner, and is no list of 'row column value' that counts "
            "from 1. If it starts with its size, add a first line such as "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    return {"": Variable.of(_symmetric(places - 1, values))}


def headed_triplets(names: Sequence[str], entries: np.ndarray) -> Variable | None:
    """Return the matrix of a table that is headed `i, j, value` or the like; else `None`."""
    found = [i for kind in (ROW, COLUMN) for i, name in enumerate(names) if kind.fullmatch(name)]
    if len(found) != 2 or not max(found) < entries.shape[1] <= len(names) <= 3:
        return None
    places = entries[:, found]
    if not ((places >= 0) & (places % 1 == 0)).all():
        return None
    if entries.shape[1] == 2:
        raise Refusal("it lists rows and columns, but no values. Export those too.")
    places = places.astype(np.int64) - (places.min() != 0)
    return Variable.of(_square(places, np.delete(entries, found, axis=1)[:, 0]))


def _whole(places: np.ndarray, body: Sequence[Line]) -> np.ndarray:
    wrong = ~((places == np.round(places)) & (np.abs(places) < 2**53)).all(axis=1)
    if wrong.any():
        line = body[int(wrong.argmax())]
        raise Refusal(
            f"line {line.number} ({line.text.strip()[:40]!r}) does not start with the whole "
            "numbers of a row and a column. Correct it; or if this is a dense table, end the "
            "file's name in .txt."
        )
    return places.astype(np.int64)


def _square(places: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    shape = (int(places.max()) + 1,) * 2
    check_sparse(shape, len(values))
    return sparse.csr_array((values, tuple(places.T)), shape=shape)


def _symmetric(places: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """Return the matrix, and mirror it unless it lists an entry on both sides of the diagonal."""
    matrix, off = _square(places, values), places[:, 0] != places[:, 1]
    listed = _square(places, off.astype(float))
    if listed.multiply(listed.T).count_nonzero():
        return matrix
    return matrix + _square(places, values * off).T
