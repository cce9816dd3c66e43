"""The frequencies and displacements in CalculiX's `.dat` and `.frd` files."""

import re
from typing import NamedTuple

import numpy as np

NUMBER = r"[-+]?\d\.\d+(?:E[-+]\d\d|[-+]\d{3})"
HEADING = re.compile(
    r"^ *(?:(E I G E N V A L U E   O U T P U T)|(E I G E N V A L U E    N U M B E R)"
    r"|displacements \(vx,vy,vz\) for set (\S+) and time +(\S+)"
    r"|[A-Za-z].*(?:for set| [A-Z] [A-Z] ))",
    re.M,
)


class Field(NamedTuple):
    """Displacements at a time or a frequency, which may be `local`: in each node's own axes."""

    time: float
    nodes: np.ndarray
    values: np.ndarray
    local: bool


class Results(NamedTuple):
    spectra: list[np.ndarray]
    fields: list[Field]


def read_dat(text: str, local: bool = True) -> Results:
    """Return each table of frequencies, and the displacements that are no mode shapes."""
    results, headings = Results([], []), list(HEADING.finditer(text))
    of_mode = False
    for heading, after in zip(headings, [*headings[1:], None], strict=False):
        lines = text[heading.end() : after and after.start()].splitlines()
        rows = [line for line in lines if re.match(rf" +\d+ +{NUMBER}", line)]
        table = np.array([[_real(x) for x in re.findall(NUMBER, row)] for row in rows])
        if heading[1]:
            results.spectra.append(table[:, 2])
        elif heading[2]:
            of_mode = True
        elif heading[3] and not of_mode and rows:
            nodes = np.array([int(row.split()[0]) for row in rows])
            results.fields.append(Field(_real(heading[4]), nodes, table[:, :3], local))
        elif heading[3]:
            of_mode = False
    return results


def read_frd(text: str) -> list[Field]:
    """Return the displacements that are no mode shapes."""
    fields = []
    for head, body in re.findall(r"^(  100CL.*)\n -4  DISP.*\n((?: -[15].*\n)*)", text, re.M):
        rows = [row for row in body.splitlines() if row.startswith(" -1")]
        if "MODAL" not in head:
            nodes = np.array([int(row[3:13]) for row in rows])
            values = np.array([[_real(row[i : i + 12]) for i in (13, 25, 37)] for row in rows])
            fields.append(Field(float(head[12:24]), nodes, values, False))
    return fields


def _real(text: str) -> float:
    return float(re.sub(r"(?<=\d)([-+]\d{3})$", r"E\1", text.strip()))
