"""The nodes, elements, sets and surfaces of a deck, with every instance in its place."""

import itertools
from typing import NamedTuple

import numpy as np

from symjax.errors import warn
from symjax.formats.abaqus import frames
from symjax.formats.abaqus.cards import Card, DeckError, DeckLine, plain
from symjax.formats.abaqus.element_types import ElementType, element_type
from symjax.formats.abaqus.scope import Register, Scope, unknown
from symjax.formats.abaqus.tables import element_table, node_table
from symjax.formats.limits import memory

# A line of nodes or elements takes about so many bytes, once it is part of a model.
LINE_SIZE = 2000


class ElementBlock(NamedTuple):
    """The elements of one type in one scope. They are those from `start` among all."""

    type: ElementType
    nodes: np.ndarray
    start: int
    card: Card


class Geometry:
    """Nodes and elements are known by their rows, in the order of the instances and the file.

    Attributes:
        scopes: The instances, and last the assembly, which is also the `root`.
        node_numbers, element_numbers: Their own, raised by a round number in an instance whose
            numbers an earlier one has used.
        spans: The first node of each instance, the one after its last, and that round number.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = _scopes(cards)
        self.root, self.blocks = self.scopes[-1], list[ElementBlock]()
        self.points, self.spans = np.zeros((0, 3)), dict[str, tuple[int, int, int]]()
        self.node_numbers = self.element_numbers = np.zeros(0, int)
        for scope in self.scopes:
            self._read_nodes(scope)
        for scope in self.scopes:
            self._read_elements(scope)
        self._starts = np.array([block.start for block in self.blocks], int)
        for scope in self.scopes:
            for card in scope.of("ELSET"):
                self._read_set(scope, card, "elements")
            for card in scope.of("NSET"):
                self._read_set(scope, card, "nodes")
            for card in scope.of("SURFACE"):
                self._read_surface(scope, card)

    def nodes(
        self, scope: Scope, card: Card, name: str, line: DeckLine | None = None
    ) -> np.ndarray:
        """Return the rows of a node or of a set of nodes."""
        return self._members(scope, card, name, line, "nodes")

    def elements(
        self, scope: Scope, card: Card, name: str, line: DeckLine | None = None
    ) -> np.ndarray:
        return self._members(scope, card, name, line, "elements")

    def faces(
        self, scope: Scope, card: Card, name: str, line: DeckLine | None = None
    ) -> np.ndarray:
        """Return the element and the side of each face of a surface."""
        scope, name = scope.resolved(name)
        if name not in scope.surfaces:
            raise unknown(card, line, "surface of element faces", name, list(scope.surfaces))
        return scope.surfaces[name]

    def surface_nodes(self, scope: Scope, name: str) -> np.ndarray | None:
        """Return those of a surface that is given by its nodes; `None` for any other."""
        scope, name = scope.resolved(name)
        found = scope.node_surfaces
        return found.members(name, self.node_numbers) if name in found else None

    def by_block(self, elements: np.ndarray) -> list[tuple[ElementBlock, np.ndarray, np.ndarray]]:
        """Return each block with some of these, their rows in it, and their positions here."""
        owners = np.searchsorted(self._starts, elements, "right") - 1
        found = [(self.blocks[i], np.flatnonzero(owners == i)) for i in np.unique(owners)]
        return [(block, elements[at] - block.start, at) for block, at in found]

    def nodes_of(self, elements: np.ndarray) -> np.ndarray:
        nodes = [block.nodes[rows].ravel() for block, rows, _ in self.by_block(elements)]
        return np.unique(np.concatenate([np.zeros(0, int), *nodes]))

    def corners(self, faces: np.ndarray) -> np.ndarray:
        """Return four for each face, in order from outside. One with fewer repeats its last."""
        corners = np.zeros((len(faces), 4), int)
        for block, rows, at in self.by_block(faces[:, 0]):
            sides = np.array([x + x[-1:] * (4 - len(x)) for x in block.type.sides])
            corners[at] = np.take_along_axis(block.nodes[rows], sides[faces[at, 1]], axis=1)
        return corners

    def with_side(self, card: Card, line: DeckLine, elements: np.ndarray, side: str) -> np.ndarray:
        """Return the faces that a label such as `S3` or `P3` gives some elements."""
        number = int(side[1:]) if side[1:].isdecimal() else 0
        for block, _, _ in self.by_block(elements):
            if not 1 <= number <= len(block.type.sides):
                raise card.fault(f"names the face {side!r}, which {block.type.name} lacks.", line)
        return np.column_stack([elements, np.full(len(elements), number - 1)])

    def _members(
        self, scope: Scope, card: Card, name: str, line: DeckLine | None, kind: str
    ) -> np.ndarray:
        if name not in getattr(scope, kind):
            scope, name = scope.resolved(name)
        register: Register = getattr(scope, kind)
        if name in register:
            numbers = self.node_numbers if kind == "nodes" else self.element_numbers
            return register.members(name, numbers)
        if name.isdecimal() and (rows := register.find(np.array([card.whole(name, line)])))[0] >= 0:
            return rows
        noun = register.noun + " set" * (not name.isdecimal())
        raise unknown(card, line, noun, scope.qualified(name), register.names)

    def _read_nodes(self, scope: Scope) -> None:
        system, tables, first = frames.Placement(), [], len(self.points)
        for card in scope.of("SYSTEM", "NODE"):
            if card.keyword == "SYSTEM":
                system = frames.of_system(card)
            else:
                numbers, points = node_table(card)
                tables.append((card, numbers, scope.placement(system(points))))
        if not tables:
            return
        numbers, points = (np.concatenate([x[i] for x in tables]) for i in (1, 2))
        # A node may be listed again, at the same place.
        _, earliest, kinds = np.unique(numbers, return_index=True, return_inverse=True)
        if (moved := (points != points[earliest][kinds]).any(axis=1)).any():
            card = next(x[0] for x in tables[::-1] if numbers[moved][0] in x[1])
            raise card.fault(f"defines node {numbers[moved][0]} twice. Give each its own number.")
        numbers, points = numbers[np.sort(earliest)], points[np.sort(earliest)]
        scope.nodes.define(numbers, first)
        for card, own, _ in tables:
            if "NSET" in card.options:
                scope.nodes.add(card.required("NSET"), scope.nodes.find(own))
        offset = _offset(self.node_numbers, numbers)
        self.node_numbers = np.concatenate([self.node_numbers, numbers + offset])
        self.points = np.vstack([self.points, points])
        self.spans[scope.name] = first, len(self.points), offset

    def _read_elements(self, scope: Scope) -> None:
        by_type: dict[ElementType, list[Card]] = {}
        for card in scope.of("ELEMENT"):
            if (kind := element_type(card.required("TYPE"))) is None:
                raise card.fault(
                    f"has the type {card.options['TYPE']}, which symjax does not know."
                )
            by_type.setdefault(kind, []).append(card)
        count, numbers = len(self.element_numbers), [np.zeros(0, int)]
        for kind, cards in by_type.items():
            tables, start = [self._element_table(scope, x, kind.nodes) for x in cards], count
            for card, (own, _) in zip(cards, tables, strict=True):
                if "ELSET" in card.options:
                    scope.elements.add(card.required("ELSET"), count + np.arange(len(own)))
                numbers.append(own)
                count += len(own)
            if count > start:
                self.blocks.append(
                    ElementBlock(kind, np.vstack([x[1] for x in tables]), start, cards[0])
                )
        scope.elements.define(joined := np.concatenate(numbers), len(self.element_numbers))
        if len(twice := scope.elements.numbers[1:][np.diff(scope.elements.numbers) == 0]):
            cards = list(itertools.chain(*by_type.values()))
            card = [x for x, own in zip(cards, numbers[1:], strict=True) if twice[0] in own][-1]
            raise card.fault(f"defines element {twice[0]} twice. Give each its own number.")
        joined = joined + _offset(self.element_numbers, joined)
        self.element_numbers = np.concatenate([self.element_numbers, joined])

    def _element_table(self, scope: Scope, card: Card, width: int) -> tuple[np.ndarray, np.ndarray]:
        table = element_table(card, width)
        if table.dtype.kind == "i":
            if (rows := scope.nodes.find(table[:, 1:])).min(initial=0) < 0:
                element, corner = np.argwhere(rows < 0)[0]
                raise card.fault(
                    f"gives element {table[element, 0]} the node {table[element, corner + 1]}, "
                    "which is not defined. Check that the file is whole."
                )
            return table[:, 0], rows
        # In the assembly, a node may be that of an instance.
        found = [[self.nodes(scope, card, plain(x)) for x in row[1:]] for row in table]
        if any(len(x) != 1 for row in found for x in row):
            raise card.fault("names a set of several nodes where one node belongs.")
        return np.array([card.whole(plain(x)) for x in table[:, 0]]), np.array(found)[..., 0]

    def _read_set(self, scope: Scope, card: Card, kind: str) -> None:
        name, source = card.required(card.keyword), scope
        if instance := card.options.get("INSTANCE"):
            if instance not in scope.instances:
                raise unknown(card, None, "instance", instance, list(scope.instances))
            source = scope.instances[instance]
        register: Register = getattr(source, kind)
        rows, numbers = [np.zeros(0, int)], []
        if kind == "nodes" and "ELSET" in card.options:
            rows.append(self.nodes_of(self.elements(source, card, card.options["ELSET"])))
        for line in card.lines:
            if not (cells := [x for x in line.cells if x]):
                continue
            if "GENERATE" in card.options:
                first, last, step, *rest = (card.whole(x, line) for x in [*cells, "1", "1"])
                if not 2 <= len(cells) <= 3 or first > last or not step:
                    raise card.fault("needs a first number, a later last one, and a step.", line)
                rows.append(register.between(first, last, step))
            else:
                numbers += [x for x in cells if x.isdecimal()]
                named = (x for x in dict.fromkeys(cells) if not x.isdecimal())
                rows += [self._members(source, card, x, line, kind) for x in named]
        given = np.array([int(x) if len(x) < 10 else card.whole(x) for x in numbers], int)
        if (missing := (found := register.find(given)) < 0).any():
            warn(
                f"{card.head}: the set {name} lists {missing.sum()} {kind} that are not defined, "
                f"the first being {given[missing][0]}. They are left out; check that the deck is "
                "whole."
            )
        members = np.concatenate([*rows, found[~missing]])
        getattr(scope, kind).add(name, members, "UNSORTED" in card.options)

    def _read_surface(self, scope: Scope, card: Card) -> None:
        name, lines = card.required("NAME"), card.filled
        if card.options.get("TYPE") == "NODE":
            rows = [self.nodes(scope, card, line.cells[0], line) for line in lines]
            scope.node_surfaces.add(name, np.concatenate([np.zeros(0, int), *rows]))
            return
        faces = [scope.surfaces.get(name, np.zeros((0, 2), int))]
        for line in lines:
            elements, side = self.elements(scope, card, line.cells[0], line), line.cells[1:]
            if not side or side[0][:1] != "S":
                raise card.fault("needs a face, such as S1, after each element or set.", line)
            faces.append(self.with_side(card, line, elements, side[0]))
        scope.surfaces[name] = np.unique(np.vstack(faces), axis=0)


def _offset(earlier: np.ndarray, numbers: np.ndarray) -> int:
    """Return 0 if the numbers are all new, and otherwise a round number that makes them so."""
    if not np.isin(numbers, earlier).any():
        return 0
    unit = 10 ** len(str(numbers.max()))
    return int(earlier.max() // unit + 1) * unit


def _scopes(cards: list[Card]) -> list[Scope]:
    """Sort the cards into parts, and return a scope for each instance and one for the rest."""
    root, parts, placed = Scope("", "", frames.Placement(), []), dict[str, list[Card]](), []
    current, opened = root.cards, None
    for card in cards:
        if card.keyword in ("PART", "INSTANCE"):
            if opened is not None:
                break
            current, opened = [], card
            if card.keyword == "INSTANCE":
                placed.append((card, current))
            elif parts.setdefault(card.required("NAME"), current) is not current:
                raise card.fault("repeats the name of an earlier part. Rename one.")
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current, opened = root.cards, None
        else:
            current.append(card)
    if opened is not None:
        raise opened.fault(f"has no *END {opened.keyword}. Check that the file is whole.")
    for card, own in placed:
        name, part = card.required("NAME"), card.required("PART")
        if part not in parts:
            raise unknown(card, None, "part", part, list(parts))
        if name in root.instances:
            raise card.fault("repeats the name of an earlier instance. Rename one.")
        root.instances[name] = Scope(name, part, frames.of_instance(card), parts[part] + own)
    if not placed:
        root.instances = {x: Scope(x, x, frames.Placement(), own) for x, own in parts.items()}
    lines = sum(len(card.lines) for scope in root.instances.values() for card in scope.cards)
    if lines * LINE_SIZE > memory():
        raise DeckError(
            f"{cards[0].head.path}: its {len(root.instances):,} instances have {lines:,} lines of "
            "nodes and elements, more than this computer can hold. Place fewer."
        )
    return [*root.instances.values(), root]
