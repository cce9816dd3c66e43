"""From lines of text to numbers: separators, decimal marks and exponents."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from symjax.formats.text import Line
from symjax.formats.variable import Refusal
from symjax.spelling import argument

FINITE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
NUMBER = re.compile(rf"{FINITE}|[-+]?(?:nan|inf(?:inity)?)", re.I | re.A)
# Fortran drops the letter to make room for an exponent of three digits.
BARE_EXPONENT = re.compile(r"^([-+]?\d*\.\d+)([-+]\d{3})$")
# Whole numbers with thousands marked, such as 1,234: the one spelling with two meanings.
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
# `decode` leaves an underscore where a no-break space stood between digits.
SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ _'’]\d{3})+(?:[.,]\d+)?")
OTHER_MARK = {".": ",", ",": "."}


def split_cells(text: str, separator: str | None) -> list[str]:
    """Split a line at `separator`, or at white space, without quotes or empty last cells."""
    if '"' in text:
        spaced = text if separator else " ".join(text.split())
        try:
            cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error:
            cells = [text]
    else:
        cells = text.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_numbers(body: Sequence[Line], separator: str | None, decimal: str | None) -> np.ndarray:
    """Return a row of floats for each line, or name the first cell that is not a number."""
    if decimal == "." or (decimal is None and separator != ";"):
        with suppress(ValueError):
            plain = (line.text.replace("D", "e").replace("d", "e") for line in body)
            return np.loadtxt(plain, delimiter=separator, comments=None, ndmin=2)
    rows = [split_cells(line.text, separator) for line in body]
    if separator == ";":
        rows = [[_without_spaces(cell) for cell in row] for row in rows]
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows)
    decimal = decimal or _decimal_mark(body, rows, separator)
    width = len(rows[0])
    values = []
    for line, row in zip(body, rows, strict=True):
        numbers = [_number(cell, decimal) for cell in row[margin:]]
        if None in numbers:
            column = margin + numbers.index(None)
            found = f"holds {row[column][:40]!r}, which is not a number"
            raise Refusal(
                f"line {line.number}, column {column + 1} {found if row[column] else 'is empty'}. "
                f"Correct the cell or remove the line; {argument('skip_rows')} passes over a "
                "table's top lines."
            )
        if len(row) != width:
            raise Refusal(
                f"line {line.number} has {len(row) - margin} values, but line {body[0].number} "
                f"has {width - margin}. If the file is truncated, export it again; if the "
                "first lines are not data, remove them or, in a table, pass "
                f"{argument('skip_rows')}."
            )
        values.append(np.array(numbers))
    return np.stack(values)


def _without_spaces(cell: str) -> str:
    return re.sub("[ _'’]", "", cell) if SPACED_THOUSANDS.fullmatch(cell) else cell


def _number(cell: str, decimal: str) -> float | None:
    grouping = OTHER_MARK[decimal]
    if grouping in cell:
        whole, mark, fraction = cell.partition(decimal)
        if not GROUPED[grouping].fullmatch(whole):
            return None
        cell = whole.replace(grouping, "") + mark + fraction
    cell = cell.replace(decimal, ".").replace("D", "e").replace("d", "e")
    if not NUMBER.fullmatch(cell):
        cell = BARE_EXPONENT.sub(r"\1e\2", cell)
        if not NUMBER.fullmatch(cell):
            return None
    return float(cell)


def _decimal_mark(body: Sequence[Line], rows: list[list[str]], separator: str | None) -> str:
    """Tell the decimal mark from the cells that only one mark can explain."""
    certain: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    grouped = False
    for line, row in zip(body, rows, strict=True):
        for cell in row:
            if "." in cell and "," in cell:
                mark, grouped = max(".,", key=cell.rfind), True
            elif "." in cell or "," in cell:
                mark = "." if "." in cell else ","
            else:
                continue
            if mark not in certain and _number(cell, mark) is not None:
                seen = doubtful if GROUPED[mark].fullmatch(cell) else certain
                seen.setdefault(mark, f"{cell!r} on line {line.number}")
    if len(certain) == 2:
        raise Refusal(
            f"it mixes decimal points ({certain['.']}) and decimal commas ({certain[',']}). "
            "Use one mark throughout."
        )
    mark = next(iter(certain), ".")
    doubt = None if grouped else doubtful.get(OTHER_MARK[mark])
    if not certain and separator == ";":
        doubt = doubt or doubtful.get(".")
    if doubt:
        raise Refusal(
            f"the mark in {doubt} may separate decimals or thousands. Name the file's decimal "
            f"mark with {argument('decimal', ',')} or {argument('decimal', '.')}."
        )
    return mark
