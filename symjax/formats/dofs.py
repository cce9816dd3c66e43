"""Which node and direction each unknown of an exported matrix stands for."""

from typing import Any

import numpy as np
from scipy import sparse

from symjax.formats.variable import listing

# The names of Nastran's and Abaqus's directions 1 to 6, as ANSYS has them.
DIRECTIONS = ("UX", "UY", "UZ", "ROTX", "ROTY", "ROTZ")


def as_direction(direction: Any) -> int:
    """Return the number of a direction, which may be a name such as `"y"`, `"UY"` or `"rotz"`."""
    name = str(direction).strip().upper()
    for number, known in enumerate(DIRECTIONS, start=1):
        if name in (known, known.removeprefix("U"), known.replace("ROT", "R")):
            return number
    if not name.isdecimal():
        raise ValueError(f"{direction!r} is no direction. Use x, y, z, rotx, roty, rotz or 1 to 6.")
    return int(name)


def direction_name(number: int) -> str:
    return DIRECTIONS[number - 1] if 1 <= number <= len(DIRECTIONS) else str(number)


class Dofs:
    """The degrees of freedom of a matrix, in the order of its rows.

    Attributes:
        nodes: The number of each one's node, as the file has it.
        directions: 1 to 3 for translations along x, y and z, and 4 to 6 for rotations. It is 0
            for an unknown of no node.

    Example:
        >>> dofs = sj.Dofs([7, 7, 9, 9], [1, 2, 1, 2])
        >>> print(dofs.index(9, 1))
        2
    """

    def __init__(self, nodes: Any, directions: Any) -> None:
        self.nodes, self.directions = np.asarray(nodes, np.int64), np.asarray(directions, np.int64)

    def __len__(self) -> int:
        return len(self.nodes)

    def __repr__(self) -> str:
        nodal = self.directions > 0
        names = ", ".join(map(direction_name, np.unique(self.directions[nodal])))
        return f"{len(self)} unknowns on {len(np.unique(self.nodes[nodal]))} nodes, along {names}"

    def index(self, node: int, direction: int | str) -> int:
        """Return the row of an unknown, which is also its index in `q`."""
        here, number = self.nodes == node, as_direction(direction)
        if (rows := np.flatnonzero(here & (self.directions == number))).size:
            return int(rows[0])
        others = f"it has {listing(map(direction_name, self.directions[here]))}"
        if not here.any():
            others = f"it has none, and the nodes run from {self.nodes.min()} to {self.nodes.max()}"
        raise ValueError(
            f"Node {node} has no unknown along {direction_name(number)}: {others}. Supported "
            "unknowns are usually left out of an export."
        )

    def along(self, direction: int | str) -> np.ndarray:
        """Return 1 for each unknown along a direction, and 0 for the rest: a rigid translation."""
        ones = (self.directions == as_direction(direction)).astype(float)
        if not ones.any():
            raise ValueError(f"No unknown lies along {direction!r}. There are {self!r}.")
        return ones

    def placing(self, other: "Dofs") -> sparse.csr_array:
        """Return the matrix that takes a vector on `other` to one on these."""
        rows = {pair: row for row, pair in enumerate(self._pairs())}
        if strange := [pair for pair in other._pairs() if pair not in rows]:
            raise ValueError(
                f"Node {strange[0][0]} has an unknown along {direction_name(strange[0][1])} in one "
                "matrix, but not in the map of the other. Export both from the same model."
            )
        places = [rows[pair] for pair in other._pairs()], range(len(other))
        return sparse.csr_array((np.ones(len(other)), places), shape=(len(self), len(other)))

    def _pairs(self) -> list[tuple[int, int]]:
        return list(zip(self.nodes.tolist(), self.directions.tolist(), strict=True))
