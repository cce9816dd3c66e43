"""Nastran's OP4 files and DMIG cards, through pyYeti."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from symjax.formats.cells import NUMBER
from symjax.formats.dofs import Dofs
from symjax.formats.limits import check_sparse
from symjax.formats.variable import Refusal, Variable, damaged, optional

DMIG = re.compile(r"^DMIG[ ,*\t]", re.I | re.M)
# A card that names a matrix of numbered columns, and how many it has.
COLUMNS = re.compile(r"^DMIG +(\w+) +0 +9 .{32,39}?(\d+) *$", re.I | re.M)
FIELD = re.compile(rf"(?:{NUMBER.pattern}|[-+]?\d*\.\d*[-+]\d+|\+\S*)?", re.I)


def op4_variables(path: Path) -> dict[str, Variable]:
    op4 = optional("pyyeti.nastran.op4", "an OP4 file", "nastran")
    names, matrices, *_ = op4.load(str(path), into="list", sparse=None)
    if not names:
        raise damaged("it holds no whole matrix")
    # A second matrix of one name is `kaa_2`.
    counts = [names[: i + 1].count(name) for i, name in enumerate(names)]
    return {
        name + f"_{count}" * (count > 1): Variable.of(matrix)
        for name, count, matrix in zip(names, counts, matrices, strict=True)
    }


def dmig_variables(text: str) -> dict[str, Variable]:
    """Return the matrices, each on all unknowns that any of the square ones has."""
    _check_fields(text)
    bulk = optional("pyyeti.nastran.bulk", "DMIG cards", "nastran")
    frames = bulk.rddmig(io.StringIO(text), follow_includes=False)
    square = [name for name, frame in frames.items() if frame.columns.nlevels == 2]
    axes = [axis for name in square for axis in frames[name].axes] or [
        x.index for x in frames.values()
    ]
    pairs = np.array(sorted({pair for axis in axes for pair in axis}))
    counts = {name.lower(): int(count) for name, count in COLUMNS.findall(text)}

    def variable(name: str, frame: Any) -> Variable:
        own = np.array(sorted({*map(tuple, pairs), *frame.index}))
        rows = Dofs(*own.T).placing(Dofs(*np.array(list(frame.index)).T))
        if name in square:
            columns = Dofs(*own.T).placing(Dofs(*np.array(list(frame.columns)).T))
        else:
            count = max(counts.get(name, 0), *frame.columns)
            check_sparse((len(own), count), frame.size)
            columns = sparse.eye_array(count, format="csc")[:, np.asarray(frame.columns) - 1]
        values = rows @ sparse.csr_array(frame.to_numpy()) @ columns.T
        return Variable.of(values, own, load_cases=name not in square)

    return {name.upper(): variable(name, frame) for name, frame in frames.items() if frame.size}


def _check_fields(text: str) -> None:
    """Refuse a card whose numbers have left their columns, which would be read as other ones."""
    inside = False
    for number, whole in enumerate(text.split("\n"), start=1):
        line = whole.partition("$")[0].expandtabs()
        inside = bool(DMIG.match(line)) or (inside and line[:1] in "+* ,")
        width = 16 if "*" in line[:8] else 8
        fields = (
            line.split(",")[1:]
            if "," in line
            else [line[i : i + width] for i in range(8, 72, width)]
        )
        numbers = [
            field.strip().upper().replace("D", "E") for field in fields[bool(DMIG.match(line)) :]
        ]
        if inside and not all(map(FIELD.fullmatch, numbers)):
            raise Refusal(
                f"line {number} ({whole.strip()[:60]!r}) has a field that is no number. Keep the "
                "columns of a DMIG card as Nastran wrote them."
            )
