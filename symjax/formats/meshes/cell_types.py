"""The types of cell, and how the orders of their nodes translate between formats.

A node is named by the corners that it lies amid: `"01"` is the middle of the edge from corner 0 to
corner 1. So an order can be checked against the drawing in a format's manual.
"""

from typing import NamedTuple

import numpy as np

from symjax.formats.meshes.data import CellBlock
from symjax.formats.variable import Refusal


class CellType(NamedTuple):
    """A cell with its nodes in meshio's order.

    Attributes:
        middles: The nodes that follow the corners.
        axes: Of a solid, the neighbours of corner 0, as a right-handed triple.
        mirror: Of a solid, its corners in an order of the other handedness.
    """

    dim: int
    corners: int
    middles: str = ""
    axes: str = ""
    mirror: str = ""

    @property
    def size(self) -> int:
        return self.corners + len(self.middles.split())


_TETRA = CellType(3, 4, axes="123", mirror="0213")
_PYRAMID = CellType(3, 5, axes="134", mirror="03214")
_WEDGE = CellType(3, 6, axes="123", mirror="021354")
_BRICK = CellType(3, 8, axes="134", mirror="03214765")
PYRAMID_EDGES = "01 12 23 30 04 14 24 34"
WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
BRICK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
CELL_TYPES = {
    "vertex": CellType(0, 1),
    "line": CellType(1, 2),
    "line3": CellType(1, 2, "01"),
    "triangle": CellType(2, 3),
    "triangle6": CellType(2, 3, "01 12 20"),
    "quad": CellType(2, 4),
    "quad8": CellType(2, 4, "01 12 23 30"),
    "quad9": CellType(2, 4, "01 12 23 30 0123"),
    "tetra": _TETRA,
    "tetra10": _TETRA._replace(middles="01 12 20 03 13 23"),
    "pyramid": _PYRAMID,
    "pyramid13": _PYRAMID._replace(middles=PYRAMID_EDGES),
    "pyramid14": _PYRAMID._replace(middles=f"{PYRAMID_EDGES} 0123"),
    "wedge": _WEDGE,
    "wedge15": _WEDGE._replace(middles=WEDGE_EDGES),
    "wedge18": _WEDGE._replace(middles=f"{WEDGE_EDGES} 0134 1245 0235"),
    "hexahedron": _BRICK,
    "hexahedron20": _BRICK._replace(middles=BRICK_EDGES),
    "hexahedron27": _BRICK._replace(
        middles=f"{BRICK_EDGES} 0347 1256 0145 2367 0123 4567 01234567"
    ),
}


def cell_block(name: str, nodes: np.ndarray, middles: str | None = None) -> CellBlock:
    """Return cells in meshio's order, from a format with these `middles` after the corners."""
    kind = CELL_TYPES[name]
    if middles is not None:
        nodes = nodes[:, _columns(kind, "01234567"[: kind.corners], middles)]
    return CellBlock(name, kind.dim, nodes)


def mirrored(block: CellBlock, rows: np.ndarray | slice = slice(None)) -> CellBlock:
    """Return the same solid cells, with some or all numbered in the other handedness."""
    kind, nodes = CELL_TYPES[block.type], block.nodes.copy()
    nodes[rows] = nodes[rows][:, _columns(kind, kind.mirror, kind.middles)]
    return block._replace(nodes=nodes)


def is_left_handed(block: CellBlock, points: np.ndarray) -> np.ndarray:
    """Tell for each solid cell whether its Jacobian is negative at corner 0."""
    neighbours = block.nodes[:, list(map(int, CELL_TYPES[block.type].axes))]
    return np.linalg.det(points[neighbours] - points[block.nodes[:, :1]]) < 0


def _columns(kind: CellType, corners: str, middles: str) -> list[int]:
    """Return where a format has each of meshio's nodes, if corner `i` is its `corners[i]`."""
    given = [set(word) for word in [*"01234567"[: kind.corners], *middles.split()]]
    wanted = [*corners, *([corners[int(i)] for i in word] for word in kind.middles.split())]
    return [given.index(set(word)) for word in wanted]


class Numbering:
    """Finds the rows of nodes from the numbers that a file gives them."""

    def __init__(self, numbers: np.ndarray) -> None:
        if not len(numbers):
            raise Refusal("it has no nodes. Mesh the body, and export it again.")
        self.order = np.argsort(numbers)
        self.sorted = numbers[self.order]
        if (repeats := self.sorted[1:][np.diff(self.sorted) == 0]).size:
            raise Refusal(f"it defines node {repeats[0]} twice. Renumber the nodes.")

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the row of each number, or -1 where there is no such node."""
        places = np.searchsorted(self.sorted, numbers).clip(max=len(self.sorted) - 1)
        return np.where(self.sorted[places] == numbers, self.order[places], -1)
