"""The maps of rows to nodes and directions that CalculiX (`.dof`) and ANSYS (`.mapping`) write."""

import re

import numpy as np

from symjax.formats.dofs import as_direction
from symjax.formats.text import split_lines
from symjax.formats.variable import Refusal, Variable

SUFFIXES = (".dof", ".mapping")
# `node.direction`, or `row node direction`.
ENTRY = re.compile(r"\s*(?:(\d+)\.(\d)|(\d+)\s+(\d+)\s+(\w+))\s*", re.A)


def dof_map_variables(text: str) -> dict[str, Variable]:
    """Return the table of nodes and directions, which is its own map."""
    pairs: list[tuple[int, int]] = []
    for line in split_lines(text):
        if not line.text or (not pairs and not re.match(r"\W*\d", line.text)):
            continue
        entry = ENTRY.fullmatch(line.text)
        if entry is None or (entry[3] and int(entry[3]) != len(pairs) + 1):
            raise Refusal(
                f"line {line.number} is {line.text.strip()[:40]!r}, where 'node.direction' or "
                f"'{len(pairs) + 1} node direction' belongs. Correct it, or export the map again."
            )
        try:
            pairs.append((int(entry[1] or entry[4]), as_direction(entry[2] or entry[5])))
        except ValueError as error:
            raise Refusal(f"on line {line.number}, {error}") from None
    if not pairs or len(set(pairs)) < len(pairs):
        raise Refusal("it lists no unknowns, or one of them twice. Export the map again.")
    return {"": Variable.of(np.array(pairs), np.array(pairs))}
