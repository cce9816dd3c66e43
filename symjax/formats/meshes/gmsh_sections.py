"""The sections of a Gmsh file, and the numbers in them, whether as text or binary."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from symjax.formats.text import decode
from symjax.formats.variable import Refusal, damaged

HEADER = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+(\d+)[ \t\r]*\n")
START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.M)
REMEDY = "Export it again from Gmsh, as MSH 4.1 or 2.2."


class GmshSection:
    """Numbers that are taken in turn. Their kinds are `i` for int, `z` for size_t, `d` for double.

    Args:
        line: The number of the line that names the section.
        types: The type of each kind in a binary file; `None` for text.
    """

    def __init__(self, name: str, body: bytes, line: int, types: dict[str, str] | None) -> None:
        self.name, self.body, self.line, self.types = name, body, line, types
        self.position = 0

    @property
    def place(self) -> str:
        return f"${self.name}" if self.types else f"${self.name} on line {self.line}"

    @functools.cached_property
    def values(self) -> np.ndarray:
        """All numbers of a section of text."""
        try:
            return np.array(self.body.split(), float)
        except ValueError as error:
            raise self._not_a_number(error) from error

    def columns(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """Take `count` records. Return `(count, width)` for each field `(kind, width)` of them."""
        if self.types is None:
            ends = np.cumsum([width for _, width in fields])
            rows = self.values[self._advance(count * int(ends[-1]), len(self.values))]
            parts = np.split(rows.reshape(count, ends[-1]), ends[:-1], axis=1)
        else:
            record = np.dtype([("", self.types[kind], (width,)) for kind, width in fields])
            span = self._advance(count * record.itemsize, len(self.body))
            rows = np.frombuffer(self.body, record, count, span.start)
            parts = [rows[name] for name in record.names or ()]
        pairs = zip(parts, fields, strict=True)
        return [x.astype(float) if kind == "d" else self._whole(x) for x, (kind, _) in pairs]

    def take(self, kind: str, count: int) -> np.ndarray:
        return self.columns(count, (kind, 1))[0].ravel()

    def integers(self, kinds: str) -> list[int]:
        return [int(self.take(kind, 1)[0]) for kind in kinds]

    def count_line(self) -> int:
        """Take the count that starts a section of version 2, which is text in a binary file too."""
        if self.types is None:
            return self.integers("i")[0]
        self.position = self.body.index(b"\n") + 1
        return int(self.body[: self.position])

    def remaining_integers(self) -> np.ndarray:
        if self.types is None:
            return self.take("i", len(self.values) - self.position)
        return self.take("i", (len(self.body) - self.position) // 4)

    def finish(self) -> None:
        if self.body[self.position :].strip() if self.types else self.position < len(self.values):
            raise damaged(f"{self.place} holds more than it declares")

    def _advance(self, length: int, end: int) -> slice:
        if not 0 <= length <= end - self.position:
            raise damaged(f"{self.place} holds less than it declares")
        self.position += length
        return slice(self.position - length, self.position)

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "f":
            wrong = values[~((np.abs(values) < 2**53) & (values == np.round(values)))]
            if wrong.size:
                raise damaged(f"{self.place} has {wrong[0]:g} in place of a whole number")
        return values.astype(np.int64)

    def _not_a_number(self, error: ValueError) -> Refusal:
        for number, line in enumerate(self.body.split(b"\n"), start=self.line + 1):
            try:
                np.array(line.split(), float)
            except ValueError:
                shown = line.decode(errors="replace").strip()[:60]
                return Refusal(
                    f"line {number} ({shown!r}) in ${self.name} is not all numbers. {REMEDY}"
                )
        return damaged(str(error))


def read_sections(content: bytes) -> tuple[float, Iterator[GmshSection]]:
    """Return the version of the format, and the sections."""
    header = HEADER.search(content)
    if header is None or header[2] == b"0":
        content = decode(content).encode() + b"\n"
        header = HEADER.search(content)
    if header is None:
        raise Refusal(f"it has no $MeshFormat with a version, a file type and a size. {REMEDY}")
    version = float(header[1])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise Refusal(f"its $MeshFormat is version {version:g}, which is not read. {REMEDY}")
    types = None
    if header[2] == b"1":
        one = content[header.end() : header.end() + 4]
        order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one)
        if order is None or header[3] not in ((b"4", b"8") if version >= 4 else (b"8",)):
            raise damaged("its $MeshFormat does not show the byte order and the size of numbers")
        types = {"i": f"{order}i4", "z": f"{order}u{int(header[3])}", "d": f"{order}f8"}
    return version, _sections(content, types)


def _sections(content: bytes, types: dict[str, str] | None) -> Iterator[GmshSection]:
    position, counted, line = 0, 0, 1
    while start := START.search(content, position):
        name = start[1].decode()
        line, counted = line + content.count(b"\n", counted, start.start()), start.start()
        if (position := content.find(b"$End" + start[1], start.end())) < 0:
            raise damaged(f"${name} has no $End{name}")
        yield GmshSection(name, content[start.end() : position], line, types)
        position += len("$End")
