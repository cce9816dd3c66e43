"""From a deck and the files that it includes to its cards: each keyword with its data lines."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from symjax.formats.fortran import parse_real
from symjax.formats.limits import TEXT_OVERHEAD, memory, read_text_bytes
from symjax.formats.text import decode
from symjax.formats.variable import Refusal

# Abaqus's own limit on the number of a node or an element.
LARGEST_NUMBER = 999_999_999
# Files may be included this often in all, and this deep.
MOST_INCLUDES, DEEPEST = 10_000, 50
# A comma within quotes separates nothing.
CELL = re.compile(r'(?:"[^"]*"|[^,])*,')
# Options without a value, by which a line that continues a keyword is told from a line of data.
FLAGS = ("GENERATE", "NLGEOM", "PERTURBATION", "DIRECT", "INTERNAL", "UNSORTED")


class DeckError(ValueError):
    """A deck that cannot be read.

    Attributes:
        findings: Each thing in it that is not supported, if that is the reason.
    """

    def __init__(self, message: str, findings: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.findings = findings


class DeckLine(NamedTuple):
    path: Path
    number: int
    text: str

    @property
    def cells(self) -> list[str]:
        """In capitals and without spaces or quotes, up to the last that is not empty."""
        cells = [plain(cell) for cell in _split(self.text)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"


@dataclasses.dataclass(eq=False)
class Card:
    """A keyword's line and its data. `keyword` and `options` are in capitals, without spaces."""

    head: DeckLine
    keyword: str
    options: dict[str, str]
    lines: list[DeckLine] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        """The keyword as a message gives it."""
        return " ".join(self.head.text.partition(",")[0].upper().split())[:60]

    @property
    def filled(self) -> list[DeckLine]:
        """The lines that hold more than commas."""
        return [line for line in self.lines if line.cells]

    def fault(self, cause: str, line: DeckLine | None = None) -> DeckError:
        return DeckError(f"{line or self.head}: {self.name} {cause}")

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise self.fault(f"needs {option}=. Add it.")
        return self.options[option]

    def flag(self, option: str) -> bool:
        return self.options.get(option, "NO") != "NO"

    def real(self, cell: str, line: DeckLine | None = None, default: float = 0.0) -> float:
        if not cell:
            return default
        if (value := parse_real(cell)) is None:
            raise self.fault(f"has {cell[:40]!r} where a number belongs. Correct it.", line)
        return value

    def whole(self, cell: str, line: DeckLine | None = None) -> int:
        value = self.real(cell, line, -1)
        if not (value.is_integer() and 0 <= value <= LARGEST_NUMBER):
            raise self.fault(
                f"has {cell[:40]!r} where a whole number up to {LARGEST_NUMBER:,} belongs. "
                "Correct it.",
                line,
            )
        return int(value)

    def reals(self, line: DeckLine, count: int, first: int = 0) -> list[float]:
        """Return up to `count` numbers from the cell `first` on, with zeros for those left out."""
        cells = line.cells[first:]
        if len(cells) > count:
            raise self.fault(
                f"has {first + len(cells)} entries on this line, and symjax understands "
                f"{first + count}. Remove the others, and write numbers with a decimal point.",
                line,
            )
        return [self.real(cell, line) for cell in cells] + [0.0] * (count - len(cells))

    def line(self, index: int = 0) -> DeckLine:
        if index >= len(self.lines):
            raise self.fault(f"needs {index + 1} line{'s' * bool(index)} of data. Add it.")
        return self.lines[index]


def plain(text: str) -> str:
    return "".join(text.replace('"', "").split()).upper()


def read_cards(path: Path) -> list[Card]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    cards: list[Card] = []
    for item in _Files(path).items(path, ()):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].lines.append(item)
        elif item.text.strip(" ,"):
            raise DeckError(
                f"{item}: {item.text[:40]!r} stands before any keyword. Start a comment with **. "
                "If this is no Abaqus or CalculiX deck, give the file another suffix."
            )
    return cards


class _Files:
    """Reads a deck and its includes, within one budget."""

    def __init__(self, deck: Path) -> None:
        self.folder, self.count, self.room = deck.parent, 0, memory() // TEXT_OVERHEAD**2

    def items(self, path: Path, within: tuple[Path, ...]) -> Iterator[Card | DeckLine]:
        lines = self._lines(path)[::-1]
        while lines:
            if not (line := lines.pop()).text.startswith("*"):
                yield line
                continue
            while line.text.endswith(",") and lines and _continues(lines[-1].text):
                line = line._replace(text=line.text + lines.pop().text)
            keyword, *cells = _split(line.text[1:])
            pairs = [cell.partition("=") for cell in cells if cell.strip()]
            card = Card(line, plain(keyword), {plain(x): plain(value) for x, _, value in pairs})
            if card.keyword != "INCLUDE":
                yield card
            if card.keyword in ("INCLUDE", "NODE", "ELEMENT", "AMPLITUDE", "EQUATION"):
                names = [value.strip().strip('"') for x, _, value in pairs if plain(x) == "INPUT"]
                if names or card.keyword == "INCLUDE":
                    card.required("INPUT")
                    stack = (*within, path.resolve())
                    yield from self.items(self._included(card, names[0], stack), stack)

    def _lines(self, path: Path) -> list[DeckLine]:
        try:
            with path.open("rb") as stream:
                text = decode(read_text_bytes(stream))
        except (Refusal, UnicodeDecodeError) as error:
            reason = str(error).partition(". ")[0]
            raise DeckError(f"{path}: {reason}. A deck is plain text; export it again.") from error
        self.room -= len(text)
        stripped = enumerate(map(str.strip, text.split("\n")), start=1)
        return [DeckLine(path, i, x) for i, x in stripped if x and not x.startswith("**")]

    def _included(self, card: Card, name: str, within: tuple[Path, ...]) -> Path:
        folders = dict.fromkeys([self.folder, card.head.path.parent])
        found = next(filter(None, (_find(x, Path(name.replace("\\", "/"))) for x in folders)), None)
        if found is None:
            raise card.fault(
                f"names {name!r}, which is no file in {' or '.join(map(str, folders))}. Correct "
                "the name, or copy that file there."
            )
        if found.resolve() in within:
            raise card.fault(f"makes {found.name} include itself. Remove this line.")
        self.count += 1
        if self.count > MOST_INCLUDES or len(within) > DEEPEST or self.room < 0:
            raise card.fault("includes more than this computer can read. Check for repetitions.")
        return found


def _find(folder: Path, name: Path) -> Path | None:
    """Return a file, whose name may be in another letter case, as Windows allows."""
    path = Path(name.anchor) if name.is_absolute() else folder
    for part in name.parts[name.is_absolute() :]:
        if not (path / part).exists() and path.is_dir():
            alike = [x.name for x in path.iterdir() if x.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return path if path.is_file() else None


def _split(text: str) -> list[str]:
    return [x[:-1] for x in CELL.findall(text + ",")] if '"' in text else text.split(",")


def _continues(text: str) -> bool:
    return not text.startswith("*") and ("=" in text or plain(text.partition(",")[0]) in FLAGS)
