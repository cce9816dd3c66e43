"""Harwell-Boeing and Rutherford-Boeing files, which ANSYS writes too."""

import re

import numpy as np
from scipy import sparse

from symjax.formats.fortran import FORMAT, Format
from symjax.formats.limits import check_sparse
from symjax.formats.text import Line, check_last_number
from symjax.formats.triangles import mirrored_entries
from symjax.formats.variable import Refusal, Variable, damaged

# The counts of lines; the kind and the sizes; and the Fortran formats.
HEADER = re.compile(
    r"^ *\d+ +(\d+) +(\d+) +(\d+)(?: +(\d+))? *\n"
    r" *([rcpiq])([suhzr])([ae]) +(\d+) +(\d+) +(\d+).*\n"
    r"( *\(.*)\n",
    re.I | re.M,
)
MIRROR = {"s": 1, "h": 1, "z": -1}


def find_header(text: str) -> re.Match[str] | None:
    return HEADER.search(text[:2000])


def harwell_boeing_variables(text: str, header: re.Match[str]) -> dict[str, Variable]:
    """Return the `matrix`, and as `rhs` any dense right-hand sides."""
    cards = [int(x or 0) for x in header.group(1, 2, 3, 4)]
    field, symmetry, assembly = map(str.lower, header.group(5, 6, 7))
    rows, columns, count = map(int, header.group(8, 9, 10))
    if field not in "ri" or assembly == "e":
        kind = "complex" if field == "c" else "only a pattern"
        if assembly == "e":
            kind = "of unassembled elements"
        raise Refusal(f"this Harwell-Boeing matrix is {kind}. Export its real, assembled values.")
    check_sparse((rows, columns), count)
    formats = [Format.parse(x) for x in FORMAT.findall(header[11])[: 3 + bool(cards[3])]]
    if len(formats) < 3 + bool(cards[3]):
        raise damaged(f"its formats {header[11].strip()!r} are not understood")
    lines = [line for line in text[header.end() :].split("\n") if line.strip()]
    sides = lines.pop(0).split() if cards[3] and lines else []
    ends = np.cumsum([0, *cards])

    def block(number: int, length: int) -> np.ndarray:
        found = formats[number].read(lines[ends[number] : ends[number + 1]])
        if len(found) < length or (len(found) > length and number < 3):
            name = ("column pointers", "row indices", "values", "right-hand sides")[number]
            raise damaged(f"it declares {length:,} {name}, but holds {len(found):,}")
        if number < 2 and (found % 1).any():
            raise damaged("its column pointers or row indices are not whole numbers")
        return found[:length]

    starts, indices = (block(*x).astype(np.int64) - 1 for x in enumerate([columns + 1, count]))
    if len(lines) != ends[-1] or starts[-1] != count:
        raise damaged(
            f"it declares {ends[-1]:,} lines of {count:,} entries, which it does not hold"
        )
    check_last_number(text, [Line(text.rstrip().count("\n") + 1, x) for x in lines[-20:]])
    stored = sparse.csc_array((block(2, count), indices, starts), (rows, columns))
    matrix = Variable.of(stored).read()
    if mirror := MIRROR.get(symmetry):
        (*places, values), both_sides = sparse.find(matrix), True
        if rows == columns:
            matrix, both_sides = mirrored_entries(np.column_stack(places), values, rows, mirror)
        if both_sides:
            raise Refusal(
                "it declares a symmetry, but lists more than one triangle. Export it again."
            )
    variables = {"matrix": Variable.of(matrix, main=True)}
    if len(sides) > 1 and sides[0][0] in "Ff":
        variables["rhs"] = Variable.of(block(3, rows * int(sides[1])).reshape(-1, rows).T)
    return variables
