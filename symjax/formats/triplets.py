"""Lists of a sparse matrix's entries, with no size above them, as Abaqus and CalculiX write."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from symjax.formats.cells import parse_numbers
from symjax.formats.limits import check_sparse
from symjax.formats.text import Line, check_last_number, split_lines
from symjax.formats.triangles import mirrored_entries
from symjax.formats.variable import Refusal, Variable

SUFFIXES = (".mtx", ".sti", ".mas")
ROW, COLUMN = re.compile(r"i|r|rows?", re.I), re.compile(r"j|c|cols?|columns?", re.I)


def data_lines(text: str, skip_rows: int | None) -> list[Line]:
    """Return the lines of entries and of keywords, without Abaqus's comments."""
    lines = [x for x in split_lines(text) if x.text and x.number > (skip_rows or 0)]
    lines = [x for x in lines if not re.match(r"\s*\*(?!\s*[A-Za-z])", x.text)]
    check_last_number(text, [x for x in lines if not x.text.lstrip().startswith("*")])
    return lines


def entries_of(body: Sequence[Line], decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole numbers that start each line, and the value that ends it."""
    separator = "," if body[0].text.count(",") > 1 and decimal != "," else None
    entries = parse_numbers(body, separator, decimal)
    return _whole(entries[:, :-1], body), entries[:, -1]


def triplet_variables(body: Sequence[Line], decimal: str | None) -> dict[str, Variable]:
    """Read `row column value`, or `node, direction, node, direction, value`.

    A matrix that lists one triangle is symmetric.
    """
    if not body:
        raise Refusal("it lists no entries. Export it again.")
    places, values = entries_of(body, decimal)
    if places.shape[1] == 4:
        dofs, rows = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)
        return {"": Variable.of(_symmetric(rows.reshape(-1, 2), values), dofs)}
    sized = values[0] == len(values) - 1 and (places[0] >= places.max(axis=0)).all()
    if places.shape[1] != 2 or sized or (places < 1).any():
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
    matrix = _square(places, values)
    whole, both_sides = mirrored_entries(places, values, matrix.shape[0])
    return matrix if both_sides else whole
