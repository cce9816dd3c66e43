"""Records of ground motion from PEER's databases, such as `.AT2` files."""

import re

import numpy as np

from symjax.formats.fortran import Format
from symjax.formats.text import check_last_number, split_lines
from symjax.formats.variable import Refusal, Variable, damaged

# The count and the step follow their names, or in older records come before them.
HEADER = re.compile(
    r"^.*\bNPTS *= *(\d+)\W+DT *= *([\d.,]+(?:E[-+]?\d+)?).*$|^ *(\d+) +(\S+) +NPTS, *DT.*$",
    re.I | re.M,
)
# A record's third line says what it holds, and its suffix does too.
QUANTITY = re.compile(r"^\W*(acceleration|velocity|displacement)\b.*(?:time|units)", re.I | re.M)
SUFFIXES = {".vt2": "velocity", ".dt2": "displacement"}
UNITS = re.compile(r"\bunits of +(?:[cm]?m|in|inches)( */ *s(?:ec)?)? *(?:$|[.,])", re.I | re.M)
VALUES = Format(range(0, 300, 15), 15)


def find_header(text: str) -> re.Match[str] | None:
    return HEADER.search(text[:2000])


def peer_variables(text: str, header: re.Match[str], suffix: str) -> dict[str, Variable]:
    """Return a table of the times and the values, which stay in the record's units.

    The values are headed `velocity` or `displacement` if they are not accelerations.
    """
    (step,) = VALUES.read([(header[2] or header[4]).rstrip(",")])
    count = int(header[1] or header[3])
    first = text.count("\n", 0, header.end()) + 1
    body = [line for line in split_lines(text) if line.text and line.number > first]
    check_last_number(text, body)
    values = VALUES.read([re.sub(r"(?<=\d)-(?=\d*\.)", " -", line.text) for line in body])
    if len(values) != count:
        raise damaged(f"it declares {count:,} values, but holds {len(values):,}")
    if not step > 0:
        raise Refusal(f"its step is DT={step:g}. Correct the header.")
    table = np.column_stack([step * np.arange(count), values])
    columns = "time", _quantity(text[: header.end()], suffix)
    return {"": Variable.of(table, columns=columns)}


def _quantity(heading: str, suffix: str) -> str:
    if named := QUANTITY.findall(heading):
        return named[-1].lower().replace("acceleration", "value")
    if units := UNITS.search(heading):
        return "velocity" if units[1] else "displacement"
    return SUFFIXES.get(suffix, "value")
