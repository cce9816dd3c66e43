"""The faces of a body's cells, each known by one number."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symjax.solids.cells import Cells


class Patch(NamedTuple):
    """Faces of one element type, with outward normals.

    Attributes:
        block, rows: The cells that they belong to.
        positions: Where they stand among the numbers that were asked for.
    """

    cells: Cells
    block: int
    rows: np.ndarray
    positions: np.ndarray


class Faces:
    """Numbers the faces by block, then by side, then by cell.

    Attributes:
        corners: Four for each, counter-clockwise from outside. A face with fewer repeats its last.
    """

    def __init__(self, blocks: list[Cells]) -> None:
        self.blocks = blocks
        self.sides = [(i, k) for i, x in enumerate(blocks) for k in range(len(x.element.sides))]
        corners = [padded(blocks[i].nodes[:, blocks[i].element.sides[k]]) for i, k in self.sides]
        self.starts = np.cumsum([0, *map(len, corners)])
        self.corners = np.vstack(corners) if corners else np.zeros((0, 4), int)
        keys, self._counts = _keys(self.corners)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def take(self, numbers: np.ndarray) -> Iterator[Patch]:
        kinds = np.searchsorted(self.starts, numbers, "right") - 1
        joined: dict[tuple, list] = {}
        for kind in np.unique(kinds):
            (block, side), positions = self.sides[kind], np.flatnonzero(kinds == kind)
            cells, rows = self.blocks[block], numbers[positions] - self.starts[kind]
            element, nodes = cells.element.faces[side]
            joined.setdefault((element, block), []).append(
                (cells.nodes[rows][:, nodes], rows, positions)
            )
        for (element, block), parts in joined.items():
            nodes, rows, positions = map(np.concatenate, zip(*parts, strict=True))
            yield Patch(Cells(element, nodes, self.blocks[block].points), block, rows, positions)

    def boundary(self, mask: np.ndarray) -> np.ndarray:
        """Return those that belong to one cell only, and have all their nodes in the `mask`."""
        repeated = self._keys[1:] == self._keys[:-1]
        lone = self._order[~(np.r_[repeated, False] | np.r_[False, repeated])[: len(self._order)]]
        # A face of a collapsed cell may have shrunk to a line or a point.
        dim = self.blocks[0].element.dim if self.blocks else 0
        lone = np.sort(lone[self._counts[lone] >= dim])
        inside = np.zeros(len(lone), bool)
        for patch in self.take(lone):
            inside[patch.positions] = mask[patch.cells.nodes].all(axis=1)
        return lone[inside]

    def find(self, corners: np.ndarray) -> np.ndarray:
        """Return the face with each row of corners; -1 where there is none.

        Of the two faces between two cells, it is the one whose corners run the same way round.
        """
        keys = _keys(corners := padded(corners))[0]
        first, last = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        one, other = (self._order[np.clip(x, 0, len(self._order) - 1)] for x in (first, last - 1))
        agree = np.sum(self._normals(self.corners[one]) * self._normals(corners), axis=1) > 0
        return np.where(last > first, np.where(agree, one, other), -1)

    def _normals(self, corners: np.ndarray) -> np.ndarray:
        """Return a vector that turns round with the order of the corners."""
        a, b, c, d = np.moveaxis(self.blocks[0].points[corners], 1, 0)
        return np.cross(c - a, d - b) if a.shape[1] == 3 else b - a


def padded(corners: np.ndarray) -> np.ndarray:
    return np.pad(corners, ((0, 0), (0, 4 - corners.shape[1])), "edge")


def _keys(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a hash of each set of corners, and how many distinct ones it has."""
    ordered = np.sort(corners)
    distinct = np.diff(ordered, prepend=-1) > 0
    codes = ordered.astype(np.uint64) + np.uint64(1)
    # The finaliser of SplitMix64 leaves two sets a chance of 2⁻⁶⁴ of one sum.
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        codes = (codes ^ (codes >> np.uint64(shift))) * np.uint64(factor)
    return np.sum(codes * distinct, axis=1), distinct.sum(axis=1)
