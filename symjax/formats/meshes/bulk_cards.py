"""From the lines of a Nastran deck, and of the files that it includes, to its bulk data cards."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from symjax.formats.fortran import REAL, parse_real
from symjax.formats.limits import read_text_bytes
from symjax.formats.text import decode
from symjax.formats.variable import Refusal, damaged

BEGIN_BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK[ \t]*(?:\$.*)?$", re.I | re.M)
INCLUDE = re.compile(r"\s*INCLUDE\b[\s,]*(.*)", re.I)
MESH_CARD = re.compile(r"(?:GRID|CTETRA|CPENTA|CHEXA|CQUAD\d|CTRIA\d)\*?[\s,]+\d", re.I)
INTEGER = re.compile(r"[-+]?\d{1,18}", re.A)


class BulkLine(NamedTuple):
    file: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}"


class BulkCard(NamedTuple):
    """A card's name, its fields of data from all its lines, and its first line."""

    name: str
    fields: list[str]
    line: BulkLine

    @property
    def place(self) -> str:
        return f"{self.name} on {self.line.place}"

    def field(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int | None = None) -> int:
        if not (text := self.field(index)) and default is not None:
            return default
        if not INTEGER.fullmatch(text):
            raise self._wrong(text, "a whole number")
        return int(text)

    def real(self, index: int) -> float:
        """Return a number, which is zero if its field is blank."""
        text = self.field(index) or "0"
        if (value := parse_real(text)) is None:
            raise self._wrong(text, "a number")
        return value

    def _wrong(self, text: str, kind: str) -> Refusal:
        return Refusal(
            f"{self.place} has {repr(text) if text else 'a blank'} in place of {kind}. Keep fixed "
            "fields in their columns, and write out any that are replicated with = or *."
        )


def read_cards(path: Path) -> list[BulkCard]:
    """Return the cards after BEGIN BULK, or all of them in a file without it."""
    lines = list(_lines([path.resolve()], set()))
    begin = next((i for i, x in enumerate(lines) if BEGIN_BULK.match(x.text)), None)
    if early := [x for x in lines[: begin or 0] if MESH_CARD.match(x.text)]:
        raise Refusal(
            f"{early[0].place} has bulk data before BEGIN BULK. Move that statement above it."
        )
    cards = _cards([x for x in lines[begin or 0 :] if not BEGIN_BULK.match(x.text)])
    if begin is not None and not any(card.name == "ENDDATA" for card in cards):
        raise damaged("it has BEGIN BULK but no ENDDATA; if it is whole, add that line")
    return cards


def _lines(chain: list[Path], seen: set[Path]) -> Iterator[BulkLine]:
    """Yield the lines of the last of a `chain` of files, each of which includes the next."""
    with chain[-1].open("rb") as stream:
        text = decode(read_text_bytes(stream))
    # What is included above this line is executive or case control.
    begin = BEGIN_BULK.search(text)
    first = text.count("\n", 0, begin.start()) if begin else 0
    file = chain[-1].name
    numbered = enumerate(text.split("\n"), start=1)
    for number, whole in numbered:
        line = BulkLine(file, number, whole.partition("$")[0].rstrip())
        if not line.text or line.text.startswith(("#", "//")):
            continue
        if not (include := INCLUDE.match(whole)):
            yield line
            if line.text.lstrip()[:7].upper() == "ENDDATA":
                return
        elif number > first:
            yield from _lines([*chain, _included(line, include[1], numbered, chain, seen)], seen)


def _included(
    line: BulkLine, name: str, rest: Iterator[tuple[int, str]], chain: list[Path], seen: set[Path]
) -> Path:
    if name[:1] in ("'", '"'):
        # A quoted name may go on over several lines.
        quote, parts = name[0], [name[1:]]
        while quote not in parts[-1]:
            if (following := next(rest, None)) is None:
                raise Refusal(f"INCLUDE on {line.place} has no closing quote. Add one.")
            parts.append(following[1])
        name = "".join(map(str.strip, parts)).partition(quote)[0]
    else:
        name = name.partition("$")[0].strip()
    # Solvers differ in whether they look beside the including file or beside the main one.
    places = {(x.parent / name.replace("\\", "/")).resolve() for x in (chain[0], chain[-1])}
    found, what = sorted(x for x in places if x.is_file()), f"INCLUDE {name!r} on {line.place}"
    if not found:
        raise Refusal(f"{what} names no file. Copy that file too, or correct the path.")
    if len(found) > 1:
        raise Refusal(f"{what} may mean {found[0]} or {found[1]}. Rename one of them.")
    if found[0] in chain or found[0] in seen:
        fault = "makes a cycle" if found[0] in chain else "includes that file a second time"
        raise Refusal(f"{what} {fault}. Remove that statement.")
    seen.add(found[0])
    return found[0]


def _cards(lines: list[BulkLine]) -> list[BulkCard]:
    cards: list[BulkCard] = []
    expected = ""
    for line in lines:
        head, fields, mark = _split(line)
        if head and head[0] not in "+*":
            cards.append(BulkCard(head.rstrip("* "), fields, line))
        elif not cards or (expected and head[1:] and head[1:].strip() != expected):
            raise Refusal(
                f"the continuation {head!r} on {line.place} does not follow its card. Put it "
                "directly after the line that it continues."
            )
        else:
            # Two lines of large fields make one of small fields, and the second may be left out.
            gap = 0 if head[:1] == "*" else -len(cards[-1].fields) % 8
            cards[-1].fields.extend([""] * gap + fields)
        expected = mark[1:].strip()
    return cards


def _split(line: BulkLine) -> tuple[str, list[str], str]:
    """Return a line's name or mark, its fields of data, and the mark of its continuation."""
    text = line.text.upper()
    if "," not in text[:72]:
        text = text.expandtabs(8)
        head = text[:8].strip()
        width = 16 if "*" in head else 8
        fields = [text[i : i + width] for i in range(8, 72, width)]
        if head == "GRID":
            _check_columns(line, fields)
        if text.lstrip().startswith(("ENDDATA", "BEGIN")):
            head = " ".join(text.split()[: 2 if "BEGIN" in text else 1])
        return head, [x.strip() for x in fields], text[72:80].strip()
    head, *fields = map(str.strip, text.split(","))
    count = 4 if "*" in head else 8
    # A line in free format may also run on, with data in place of the mark.
    marked = len(fields) == count + 1 and (fields[-1][:1] == "+" or not REAL.fullmatch(fields[-1]))
    mark = fields.pop() if marked else ""
    return head, fields + [""] * (-len(fields) % count), mark


def _check_columns(line: BulkLine, fields: list[str]) -> None:
    """Refuse a coordinate that runs into the next field, where its digits would be a number."""
    for field, following in zip(fields[2:5], fields[3:6], strict=True):
        if "." in field and field[-1] != " " and following.rstrip().isdecimal():
            raise Refusal(
                f"GRID on {line.place} has the number {field.strip() + following.strip()}, which "
                "overruns its 8 columns. Use large fields (GRID*), or commas."
            )
