"""Records of ground motion from PEER's databases, such as `.AT2` files."""

import dataclasses
import re

import numpy as np

from symjax.formats.cells import fortran_numbers
from symjax.formats.text import check_last_number, split_lines
from symjax.formats.variable import Refusal, Variable, damaged

# The count and the step follow their names, or in older records come before them.
HEADER = re.compile(
    r"^.*\bNPTS *= *(\d+)\W+DT *= *([\d.,]+(?:E[-+]?\d+)?).*$|^ *(\d+) +(\S+) +NPTS, *DT.*$",
    re.I | re.M,
)


def find_header(text: str) -> re.Match[str] | None:
    return HEADER.search(text[:2000])


def peer_variables(text: str, header: re.Match[str]) -> dict[str, Variable]:
    """Return a table of the times and the values, which stay in the record's units."""
    (step,), count = (
        fortran_numbers([(header[2] or header[4]).rstrip(",")], 15),
        int(header[1] or header[3]),
    )
    first = text.count("\n", 0, header.end()) + 1
    body = [line for line in split_lines(text) if line.text and line.number > first]
    check_last_number(text, body)
    values = fortran_numbers([re.sub(r"(?<=\d)-(?=\d*\.)", " -", line.text) for line in body], 15)
    if len(values) != count:
        raise damaged(f"it declares {count:,} values, but holds {len(values):,}")
    if not step > 0:
        raise Refusal(f"its step is DT={step:g}. Correct the header.")
    table = np.column_stack([step * np.arange(count), values])
    return {"": dataclasses.replace(Variable.of(table), columns=("time", "value"))}
