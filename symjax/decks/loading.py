"""The supports, equations and loads that are in force, as a deck's cards change them."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from symjax.decks.amplitudes import Amplitude
from symjax.decks.model import DeckModel
from symjax.errors import warn
from symjax.formats.abaqus.cards import Card, DeckLine
from symjax.formats.abaqus.scope import Scope, unknown

KEYWORDS = ("BOUNDARY", "CLOAD", "DLOAD", "DSLOAD", "EQUATION")
# The degrees of freedom that each of Abaqus's named supports holds.
NAMED_SUPPORTS = {
    "ENCASTRE": (1, 2, 3, 4, 5, 6),
    "PINNED": (1, 2, 3),
    "XSYMM": (1, 5, 6),
    "YSYMM": (2, 4, 6),
    "ZSYMM": (3, 4, 5),
    "XASYMM": (2, 3, 4),
    "YASYMM": (1, 3, 5),
    "ZASYMM": (1, 2, 6),
}


class LoadEntry(NamedTuple):
    """A `value` times an `amplitude`. An `imaginary` one is a quarter of a period ahead."""

    value: float
    amplitude: Amplitude | None
    imaginary: bool
    card: Card


class EquationTerm(NamedTuple):
    node: int
    dof: int
    coefficient: float


class Distributed(NamedTuple):
    """`GRAV` or `CENTRIF` with its numbers, on the mass of a set of `elements` or of all."""

    label: str
    numbers: tuple[float, ...]
    elements: bytes | None

    @property
    def rows(self) -> np.ndarray | None:
        return None if self.elements is None else np.frombuffer(self.elements, int)


class Loading:
    """What is in force at one point of a deck. Its methods return a new one.

    Attributes:
        entries: For each of the keywords that load, what acts at each place. That is a node and a
            degree of freedom, a face as an element and its side, or a `Distributed`.
        equations: Each as its card and its terms.
        dropped: Whether a perturbation has removed distributed loads, with no `OP=NEW` since.
    """

    def __init__(self, model: DeckModel, amplitudes: dict[str, Amplitude]) -> None:
        self.model, self.amplitudes = model, amplitudes
        self.entries: dict[str, dict[Any, tuple[LoadEntry, ...]]] = {x: {} for x in KEYWORDS[:4]}
        self.equations: list[tuple[Card, list[EquationTerm]]] = []
        self.dropped = False

    def changed(self, cards: list[tuple[Scope, Card]]) -> "Loading":
        """Return what is in force with the cards of one step."""
        new, given, seen = self._copy(), set[tuple[str, Any]](), set[str]()
        for scope, card in cards:
            if card.keyword == "EQUATION":
                new._change_equations(scope, card)
                continue
            # CalculiX keeps one list for both keywords.
            kind = "DLOAD" if card.keyword == "DSLOAD" and not self.model.abaqus else card.keyword
            if card.options.get("OP") == "NEW" and kind not in seen:
                new.entries[kind], new.dropped = {}, new.dropped and kind != "DLOAD"
            seen.add(kind)
            entries, template = new.entries[kind], self._template(card)
            for line in card.filled:
                places, value = self._read(scope, card, line)
                self._check_set(card, line, places)
                for place in places:
                    if isinstance(place, Distributed):
                        inherited = [x for x in entries if (kind, x) not in given]
                        for old in self._replaced(card, place, inherited):
                            del entries[old]
                    entry = template._replace(value=value)
                    earlier = entries[place] if (kind, place) in given else ()
                    entries[place] = (*self._remaining(earlier, entry, kind), entry)
                    given.add((kind, place))
        return new

    def frozen(self, period: float, elapsed: float) -> "Loading":
        """Return what a step leaves: a load keeps its last value, unless it follows total time."""
        factors = {x: x.at(period, elapsed) for x, _ in self.inputs if x and not x.total}

        def at_end(entry: LoadEntry) -> LoadEntry:
            if entry.amplitude not in factors:
                return entry
            return entry._replace(value=entry.value * factors[entry.amplitude], amplitude=None)

        new = self._copy()
        for kind, entries in self.entries.items():
            new.entries[kind] = {place: tuple(map(at_end, x)) for place, x in entries.items()}
        return new

    def unloaded(self) -> "Loading":
        """Return the supports, at rest, and the equations."""
        new, supports = self._copy(), self.entries["BOUNDARY"]
        new.entries = {kind: {} for kind in self.entries}
        new.dropped = self.dropped or bool(self.entries["DLOAD"])
        new.entries["BOUNDARY"] = {at: (x[0]._replace(value=0.0),) for at, x in supports.items()}
        return new

    @property
    def inputs(self) -> list[tuple[Amplitude | None, bool]]:
        """The amplitude and the phase of each input: one for all loads that share those."""
        entries = (x for places in self.entries.values() for own in places.values() for x in own)
        return list(dict.fromkeys((x.amplitude, x.imaginary) for x in entries if x.value))

    def _copy(self) -> "Loading":
        new = copy.copy(self)
        new.entries = {kind: dict(entries) for kind, entries in self.entries.items()}
        return new

    def _template(self, card: Card) -> LoadEntry:
        amplitude, options = None, card.options
        if "AMPLITUDE" in options:
            if options["AMPLITUDE"] not in self.amplitudes:
                raise unknown(card, None, "amplitude", options["AMPLITUDE"], list(self.amplitudes))
            delay = card.real(options.get("TIMEDELAY", ""))
            amplitude = dataclasses.replace(self.amplitudes[options["AMPLITUDE"]], delay=delay)
        return LoadEntry(
            0.0, amplitude, options.get("LOADCASE") == "2" or "IMAGINARY" in options, card
        )

    def _check_set(self, card: Card, line: DeckLine, places: list[Any]) -> None:
        root, name = self.model.geometry.root, line.cells[0]
        if not places:
            warn(f"{line}: the set {name} is empty, so this {card.name} does nothing. Check it.")
        register = root.nodes if card.keyword == "CLOAD" else root.elements
        if card.keyword in ("CLOAD", "DLOAD") and register.repeats(name) and not self.model.abaqus:
            warn(
                f"{line}: the set {name} lists a {register.noun} twice. symjax loads it once, and "
                "CalculiX may load it for each listing. Remove the repetition."
            )

    def _replaced(self, card: Card, load: Distributed, inherited: list[Any]) -> list[Distributed]:
        """Return the loads of earlier steps that give way to this one, whatever their direction."""
        # CalculiX adds gravity in another direction.
        if load.label == "GRAV" and not self.model.abaqus:
            return []
        alike = [x for x in inherited if isinstance(x, Distributed) and x.label == load.label]
        for other in (x for x in alike if x.elements != load.elements):
            if other.rows is None or load.rows is None or np.isin(other.rows, load.rows).any():
                raise card.fault(
                    f"gives {load.label} to a part of the elements that have one from an earlier "
                    "step. Add OP=NEW, and list all loads that are to act."
                )
        replaced = [x for x in alike if x.elements == load.elements]
        if set(replaced) - {load} and not self.model.abaqus:
            warn(
                f"{card.head}: CENTRIF gets a new axis, where CalculiX 2.20 keeps the earlier one. "
                "Add OP=NEW, and list all loads that are to act."
            )
        return replaced

    def _remaining(
        self, earlier: tuple[LoadEntry, ...], entry: LoadEntry, kind: str
    ) -> list[LoadEntry]:
        """Return what stays of the entries that the same step has given the same place."""
        others = [x for x in earlier if x.imaginary != entry.imaginary]
        if kind == "BOUNDARY":
            return others
        if self.model.abaqus:
            return list(earlier)
        # In CalculiX the last amplitude holds for them all.
        same = (x for x in earlier if x.imaginary == entry.imaginary)
        return others + [x._replace(amplitude=entry.amplitude) for x in same]

    def _read(self, scope: Scope, card: Card, line: DeckLine) -> tuple[list[Any], float]:
        """Return the places of one line, and its value."""
        geometry, (target, label, *_) = self.model.geometry, [*line.cells, ""]
        if card.keyword in ("BOUNDARY", "CLOAD"):
            nodes = geometry.nodes(scope, card, target, line).tolist()
            dofs, value = _nodal(card, line)
            return [(node, dof) for node in nodes for dof in dofs], value
        if label == "P":
            faces = geometry.faces(scope, card, target, line)
        elif card.keyword == "DLOAD" and label[:1] == "P" and label[1:].isdecimal():
            faces = geometry.with_side(
                card, line, geometry.elements(scope, card, target, line), label
            )
        elif card.keyword == "DLOAD" and label in ("GRAV", "CENTRIF"):
            value, *numbers = card.reals(line, 4 if label == "GRAV" else 7, 2)
            if not any(numbers[-3:]) or (label == "CENTRIF" and value < 0):
                raise card.fault(f"needs a size and a direction for {label}.", line)
            numbers[-3:] = np.divide(numbers[-3:], np.linalg.norm(numbers[-3:])).round(14)
            rows = geometry.elements(scope, card, target, line) if target else None
            if rows is None or len(rows) == len(geometry.element_numbers):
                return [Distributed(label, tuple(numbers), None)], value
            return [Distributed(label, tuple(numbers), np.sort(rows).tobytes())][: len(rows)], value
        else:
            known = "P" if card.keyword == "DSLOAD" else "P, P1 to P6, GRAV and CENTRIF"
            raise card.fault(f"has the load {label[:20]!r}. symjax supports {known}.", line)
        return list(map(tuple, faces.tolist())), card.reals(line, 1, 2)[0]

    def _change_equations(self, scope: Scope, card: Card) -> None:
        geometry, lines = self.model.geometry, card.filled[::-1]
        if "REMOVEALL" in card.options:
            self.equations = []
        elif "REMOVE" in card.options:
            removed = set()
            for line in lines:
                first, last = card.reals(line, 2, 1)
                nodes = geometry.nodes(scope, card, line.cells[0], line).tolist()
                removed |= {
                    (x, d) for x in nodes for d in range(1, 7) if first <= d <= max(first, last)
                }
            self.equations = [x for x in self.equations if x[1][0][:2] not in removed]
        else:
            self.equations = list(self.equations)
            while lines:
                self.equations += [(card, terms) for terms in self._equations(scope, card, lines)]

    def _equations(
        self, scope: Scope, card: Card, lines: list[DeckLine]
    ) -> list[list[EquationTerm]]:
        """Take one equation off the end of some lines. On sets of nodes it stands for several."""
        head, columns = lines.pop(), list[list[EquationTerm]]()
        count = card.whole(head.cells[0], head)
        while len(columns) < count and lines and not len(cells := lines[-1].cells) % 3:
            line = lines.pop()
            for name, dof, value in zip(cells[::3], cells[1::3], cells[2::3], strict=True):
                nodes = self.model.geometry.nodes(scope, card, name, line).tolist()
                term = _dof(card, line, dof), card.real(value, line)
                columns.append([EquationTerm(node, *term) for node in nodes])
        size = len(columns[0]) if columns else 0
        if len(head.cells) > 1 or len(columns) != count or {len(x) for x in columns} - {1, size}:
            raise card.fault(
                f"needs {count} terms here, each a node, a degree of freedom and a coefficient, "
                "and sets of equal size.",
                head,
            )
        return [[column[i % len(column)] for column in columns] for i in range(size)]


def _nodal(card: Card, line: DeckLine) -> tuple[Any, float]:
    """Return the degrees of freedom and the value on a line of `*BOUNDARY` or `*CLOAD`."""
    _, first, last, *_ = *line.cells, "", ""
    if card.keyword == "CLOAD":
        return [_dof(card, line, first)], card.reals(line, 1, 2)[0]
    if first in NAMED_SUPPORTS:
        return NAMED_SUPPORTS[first], 0.0
    dofs = range(_dof(card, line, first), _dof(card, line, last or first) + 1)
    if not dofs:
        raise card.fault("has its last degree of freedom before its first.", line)
    return dofs, card.reals(line, 1, 3)[0]


def _dof(card: Card, line: DeckLine, cell: str) -> int:
    if not 1 <= (dof := card.whole(cell, line)) <= 6:
        what = "heat is not supported" if dof in (0, 11) else "symjax supports 1 to 6"
        raise card.fault(f"acts on the degree of freedom {dof}; {what}.", line)
    return dof
