"""The places of Nastran's grid points, each of which may have its own coordinate system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symjax.formats.meshes.bulk_cards import BulkCard
from symjax.formats.variable import Refusal

SYSTEMS = tuple(f"CORD{by}{kind}" for by in "12" for kind in "RCS")
CARDS = ("GRID", "GRDSET", *SYSTEMS)
# Three points define no system if they are in line to within this share of their distances.
IN_LINE = 1e-9


class CoordinateSystem(NamedTuple):
    """A rectangular (R), cylindrical (C) or spherical (S) system, with an axis in each row."""

    kind: str
    origin: np.ndarray
    axes: np.ndarray

    def to_basic(self, coordinates: np.ndarray) -> np.ndarray:
        """Convert rows of `(x, y, z)`, `(r, θ, z)` or `(r, θ, φ)`, with angles in degrees."""
        r, (theta, phi) = coordinates[:, 0], np.radians(coordinates[:, 1:]).T
        if self.kind == "C":
            coordinates = np.column_stack([r * np.cos(theta), r * np.sin(theta), coordinates[:, 2]])
        elif self.kind == "S":
            across, z = r * np.sin(theta), r * np.cos(theta)
            coordinates = np.column_stack([across * np.cos(phi), across * np.sin(phi), z])
        return self.origin + coordinates @ self.axes


class Grids:
    """The grid points of a deck, by their numbers, in the order of their cards."""

    def __init__(self, cards: Sequence[BulkCard]) -> None:
        defaults = [card for card in cards if card.name == "GRDSET"]
        if len(defaults) > 1:
            raise Refusal(f"{defaults[1].place} is the second of its kind. Keep only one.")
        default = defaults[0].integer(1, 0) if defaults else 0
        self.cards: dict[int, BulkCard] = {}
        # The system and the coordinates of each point.
        self.local: dict[int, tuple[int, list[float]]] = {}
        # The card of each system, and the field at which its definition starts.
        self.systems: dict[int, tuple[BulkCard, int]] = {}
        # `None` marks one that is being worked out.
        self.frames: dict[int, CoordinateSystem | None] = {
            0: CoordinateSystem("R", np.zeros(3), np.eye(3))
        }
        for card in cards:
            if card.name == "GRID":
                if any(card.fields[8:]):
                    raise Refusal(f"{card.place} has too many fields. Check the line after it.")
                place = card.integer(1, default), [card.real(i) for i in (2, 3, 4)]
                first = self.cards.setdefault(number := card.integer(0), card)
                if self.local.setdefault(number, place) != place:
                    raise _repeated(number, first, card)
            elif card.name in SYSTEMS:
                # A CORD1 card has room for two systems.
                for start in (0, 4) if card.name[4] == "1" and card.field(4) else (0,):
                    first = self.systems.setdefault(number := card.integer(start), (card, start))[0]
                    if first[:2] != card[:2]:
                        raise _repeated(number, first, card)

    def points(self) -> np.ndarray:
        """Return the coordinates in the basic system."""
        points, cards = np.array([x for _, x in self.local.values()]), list(self.cards.values())
        members: dict[int, list[int]] = {}
        for row, (system, _) in enumerate(self.local.values()):
            members.setdefault(system, []).append(row)
        for system, rows in members.items():
            points[rows] = self._frame(system, cards[rows[0]]).to_basic(points[rows])
        return points

    def _frame(self, number: int, user: BulkCard) -> CoordinateSystem:
        if number not in self.frames:
            if number not in self.systems:
                raise Refusal(
                    f"{user.place} uses the coordinate system {number}, which no card among "
                    f"{', '.join(SYSTEMS)} defines. Add or include its card."
                )
            self.frames[number] = None
            self.frames[number] = self._defined(*self.systems[number])
        if (frame := self.frames[number]) is None:
            raise Refusal(
                f"{self.systems[number][0].place} defines the coordinate system {number} in a "
                "cycle, by way of itself. Define it in the basic system."
            )
        return frame

    def _defined(self, card: BulkCard, start: int) -> CoordinateSystem:
        """Three points give the origin, the z axis and the xz plane."""
        if card.name[4] == "1":
            a, b, c = (self._point(card.integer(start + i), card) for i in (1, 2, 3))
        else:
            given = np.reshape([card.real(i) for i in range(2, 11)], (3, 3))
            a, b, c = self._frame(card.integer(1, 0), card).to_basic(given)
        z, y = b - a, np.cross(b - a, c - a)
        if not np.linalg.norm(y) > IN_LINE * np.linalg.norm(z) * np.linalg.norm(c - a):
            raise Refusal(
                f"the three points of {card.place} lie in one line, and so define no coordinate "
                "system. Correct them, and check that the card has its continuation."
            )
        axes = np.array([np.cross(y, z), y, z])
        return CoordinateSystem(card.name[5], a, axes / np.linalg.norm(axes, axis=1, keepdims=True))

    def _point(self, number: int, user: BulkCard) -> np.ndarray:
        if number not in self.local:
            raise missing_grid(number, user)
        system, coordinates = self.local[number]
        return self._frame(system, self.cards[number]).to_basic(np.array([coordinates]))[0]


def missing_grid(number: int, user: BulkCard) -> Refusal:
    return Refusal(f"{user.place} names GRID {number}, which is not there. Add or include it.")


def _repeated(number: int, first: BulkCard, second: BulkCard) -> Refusal:
    return Refusal(
        f"{first.place} and {second.place} differ, but both have the number {number}. Renumber or "
        "remove one."
    )
