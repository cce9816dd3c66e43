"""The numbers and names within one instance of a part, or within the assembly."""

import numpy as np

from symjax.formats.abaqus.cards import Card, DeckLine
from symjax.formats.abaqus.frames import Placement
from symjax.formats.variable import listing


class Register:
    """Nodes or elements: from their numbers and sets to their rows among all in the deck."""

    def __init__(self, noun: str) -> None:
        self.noun, self.numbers, self.rows = noun, np.zeros(0, int), np.zeros(0, int)
        self._sets: dict[str, list[np.ndarray]] = {}
        self._unsorted: set[str] = set()
        self._repeating: set[str] = set()

    def define(self, numbers: np.ndarray, first_row: int) -> None:
        order = np.argsort(numbers, kind="stable")
        self.numbers, self.rows = numbers[order], first_row + order

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """Return their rows; -1 for those that do not exist."""
        found = np.searchsorted(self.numbers, numbers)
        known = found < len(self.numbers)
        known[known] = self.numbers[found[known]] == numbers[known]
        rows = np.full(found.shape, -1)
        rows[known] = self.rows[found[known]]
        return rows

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """Return the rows of those in a range of numbers, which may have gaps."""
        span = slice(*np.searchsorted(self.numbers, [first, last + 1]))
        return self.rows[span][(self.numbers[span] - first) % step == 0]

    def add(self, name: str, rows: np.ndarray, unsorted: bool = False) -> None:
        self._sets.setdefault(name, []).append(rows)
        if unsorted:
            self._unsorted.add(name)

    @property
    def names(self) -> list[str]:
        return list(self._sets)

    def __contains__(self, name: str) -> bool:
        return name in self._sets

    def members(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Return each row of a set once: in the order of their `numbers`, unless it is unsorted."""
        rows = np.concatenate(self._sets[name])
        first = np.unique(numbers[rows], return_index=True)[1]
        if len(first) < len(rows):
            self._repeating.add(name)
        self._sets[name] = [rows[np.sort(first) if name in self._unsorted else first]]
        return self._sets[name][0]

    def repeats(self, name: str) -> bool:
        """Return whether `members` has found some twice in this set."""
        return name in self._repeating


class Scope:
    """An instance with the cards of its part, or the assembly with all other cards.

    Attributes:
        surfaces: For each, the element and the side of each of its faces, as `(faces, 2)`.
    """

    def __init__(self, name: str, part: str, placement: Placement, cards: list[Card]) -> None:
        self.name, self.part, self.placement, self.cards = name, part, placement, cards
        self.nodes, self.elements = Register("node"), Register("element")
        self.surfaces: dict[str, np.ndarray] = {}
        self.node_surfaces = Register("surface")
        self.instances: dict[str, Scope] = {}

    def of(self, *keywords: str) -> list[Card]:
        return [card for card in self.cards if card.keyword in keywords]

    def resolved(self, name: str) -> tuple["Scope", str]:
        """Return the scope that a name such as `Part-1-1.Top` leads to, and the name there."""
        for own in (name, name.removeprefix("ASSEMBLY.")):
            instance, _, rest = own.partition(".")
            if rest and instance in self.instances:
                return self.instances[instance], rest
        return self, name

    def qualified(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name


def unknown(card: Card, line: DeckLine | None, noun: str, name: str, known: list[str]) -> Exception:
    others = f" Those that are: {listing(known)}." if known and not name.isdecimal() else ""
    return card.fault(f"names the {noun} {name[:60]}, which is not defined.{others}", line)
