"""Matrices and loads under Abaqus's keywords, such as `*MATRIX INPUT` and `*CLOAD`."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symjax.formats.cells import FINITE
from symjax.formats.text import Line
from symjax.formats.triangles import mirrored_entries
from symjax.formats.triplets import entries_of
from symjax.formats.variable import Refusal, Variable

KEYWORD = re.compile(r"\s*\*\s*[A-Za-z]")
# The parameters that are understood, for each keyword. Names have no spaces, as for Abaqus.
PARAMETERS = {
    "MATRIXINPUT": {"NAME", "TYPE", "SCALEFACTOR", "MATRIX"},
    "MATRIXASSEMBLE": {"STIFFNESS", "MASS", "VISCOUSDAMPING", "STRUCTURALDAMPING"},
    "CLOAD": {"REAL", "IMAGINARY"},
    "LOADCASE": {"NAME"},
    "ENDLOADCASE": set(),
    "HEADING": set(),
}
REMEDY = "Export the assembled matrices with *MATRIX OUTPUT, FORMAT=MATRIX INPUT."
# Both sides of a symmetric matrix may be listed, if they agree to this share of the diagonal.
AGREEMENT = 1e-10


class KeywordBlock(NamedTuple):
    """A keyword's line, its parameters and its lines of data."""

    line: Line
    keyword: str
    parameters: dict[str, str]
    body: list[Line]

    @property
    def place(self) -> str:
        return f"{self.line.text.partition(',')[0].strip()} on line {self.line.number}"


# The pairs of a node and a direction that each entry has, and its value.
Entries = tuple[np.ndarray, np.ndarray]


def keyword_variables(lines: Sequence[Line], decimal: str | None) -> dict[str, Variable]:
    """Return each matrix by its name, and `loads` with a column for each case, on one map."""
    blocks = _blocks(lines)
    matrices: dict[str, tuple[KeywordBlock, Entries]] = {}
    for block in (x for x in blocks if x.keyword == "MATRIXINPUT"):
        name = block.parameters.get("NAME") or block.parameters.get("MATRIX") or "matrix"
        if name.upper() in [*map(str.upper, matrices), "LOADS"]:
            raise Refusal(f"the name {name!r} of {block.place} is taken. Give it another NAME.")
        if not block.body:
            raise Refusal(f"{block.place} lists no entries. Export it again.")
        matrices[name] = block, _entries(block, 2, decimal)
    cases = _load_cases(blocks, decimal)
    listed = [x for _, (x, _) in matrices.values()] + [x for case in cases for x, _ in case]
    if not listed:
        raise Refusal("it lists no entries. Export it again.")
    dofs, inverse = np.unique(np.concatenate(listed), axis=0, return_inverse=True)
    rows = iter(np.split(inverse.ravel(), np.cumsum([len(x) for x in listed])))
    variables = {
        name: Variable.of(_matrix(block, next(rows).reshape(-1, 2), values, len(dofs)), dofs)
        for name, (block, (_, values)) in matrices.items()
    }
    if cases:
        loads = np.zeros((len(dofs), len(cases)))
        for column, case in enumerate(cases):
            for _, values in case:
                loads[:, column] += np.bincount(next(rows), values, len(dofs))
        stored = loads if len(cases) > 1 else loads[:, 0]
        variables["loads"] = Variable.of(stored, dofs, load_cases=True)
    return variables


def _blocks(lines: Sequence[Line]) -> list[KeywordBlock]:
    blocks: list[KeywordBlock] = []
    for line in lines:
        last = blocks[-1] if blocks else None
        if KEYWORD.match(line.text):
            blocks.append(_block(line))
        elif last is None:
            raise Refusal(f"line {line.number} has data under no keyword. Add one, or remove it.")
        elif (
            not last.body and last.line.text.rstrip()[-1] == "," and line.text.strip()[0].isalpha()
        ):
            blocks[-1] = _block(last.line._replace(text=last.line.text + line.text))
        elif last.keyword in ("MATRIXINPUT", "CLOAD", "HEADING"):
            last.body.append(line)
        else:
            raise Refusal(f"{last.place} takes no data, but line {line.number} has some. {REMEDY}")
    return blocks


def _block(line: Line) -> KeywordBlock:
    keyword, *words = (word for word in line.text.split(",") if word.strip())
    block = KeywordBlock(line, _name(keyword).lstrip("*"), {}, [])
    if block.keyword not in PARAMETERS:
        raise Refusal(f"{block.place} is not read in a file of matrices. {REMEDY}")
    for name, _, value in (word.partition("=") for word in words):
        if _name(name) not in PARAMETERS[block.keyword]:
            remedy = "Put that file's lines below it." if _name(name) == "INPUT" else REMEDY
            raise Refusal(f"{block.place} has {name.strip()}, which is not read. {remedy}")
        block.parameters[_name(name)] = value.strip().strip('"')
    return block


def _name(word: str) -> str:
    return "".join(word.split()).upper()


def _entries(block: KeywordBlock, pairs: int, decimal: str | None) -> Entries:
    places, values = entries_of(block.body, decimal)
    if places.shape[1] != 2 * pairs:
        raise Refusal(
            f"line {block.body[0].number} has {places.shape[1] + 1} numbers, but {block.place} "
            f"needs {'node, direction, ' * pairs}value. {REMEDY}"
        )
    return places.reshape(-1, 2), values


def _load_cases(blocks: Sequence[KeywordBlock], decimal: str | None) -> list[list[Entries]]:
    """Each `*CLOAD` is a case of its own, unless a `*LOAD CASE` joins several."""
    cases: list[list[Entries]] = []
    joined = False
    for block in blocks:
        if block.keyword in ("LOADCASE", "ENDLOADCASE"):
            if joined := block.keyword == "LOADCASE":
                cases.append([])
        elif block.keyword == "CLOAD":
            parts = [_entries(block, 1, decimal)] if block.body else []
            if "IMAGINARY" in block.parameters:
                if any(values.any() for _, values in parts):
                    raise Refusal(
                        f"{block.place} has IMAGINARY loads. Save real and imaginary parts "
                        "separately, each as REAL."
                    )
            elif joined:
                cases[-1] += parts
            else:
                cases.append(parts)
    return cases


def _matrix(
    block: KeywordBlock, places: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    kind = block.parameters.get("TYPE", "SYMMETRIC").upper()
    factor = block.parameters.get("SCALEFACTOR", "1").upper().replace("D", "E")
    if kind not in ("SYMMETRIC", "UNSYMMETRIC"):
        raise Refusal(f"{block.place} has TYPE={kind}. Write SYMMETRIC or UNSYMMETRIC.")
    if not re.fullmatch(FINITE, factor, re.I) or not 0 < abs(float(factor)) < math.inf:
        raise Refusal(f"{block.place} has SCALE FACTOR={factor}. Give a number other than zero.")

    values = float(factor) * values
    if kind == "UNSYMMETRIC":
        return sparse.csr_array((values, tuple(places.T)), shape=(size, size))
    matrix = mirrored_entries(places, values, size)[0]
    scales, differences = np.sqrt(np.abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    rows, columns = differences.coords
    if (np.abs(differences.data) > AGREEMENT * scales[rows] * scales[columns]).any():
        raise Refusal(
            f"{block.place} is symmetric, but lists different values on the two sides of the "
            "diagonal. Add TYPE=UNSYMMETRIC, or list one side."
        )
    return matrix
