"""Abaqus's names for elements."""

import re
from typing import NamedTuple

# meshio's names, by dimension and count of nodes. Abaqus puts the nodes in the same order.
SHAPES = {
    (0, 1): "vertex",
    (1, 2): "line",
    (1, 3): "line3",
    (2, 3): "triangle",
    (2, 4): "quad",
    (2, 6): "triangle6",
    (2, 8): "quad8",
    (2, 9): "quad9",
    (3, 4): "tetra",
    (3, 6): "wedge",
    (3, 8): "hexahedron",
    (3, 10): "tetra10",
    (3, 15): "wedge15",
    (3, 20): "hexahedron20",
}
# The corners of the faces S1, S2 and so on, counter-clockwise from outside.
SIDES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "021 013 123 032",
    "wedge": "021 345 0143 1254 2035",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
}
# A pattern, whose group is the count of nodes; the dimension; and the family.
_PATTERNS = (
    (r"C3D(\d+)[RI]?|CP[SE](\d)[RI]?", None, "continuum"),
    (r"[CDF]C?3D(\d+)\w*", 3, "hybrid, modified, thermal or fluid elements"),
    (r"(?:CP[SE]G?|DC2D)(\d)\w*", 2, "hybrid, modified or thermal elements"),
    (r"[CD]C?AX(\d)\w*", 2, "axisymmetric elements"),
    (r"(?:S|STRI|M3D|R3D)(\d)\w*", 2, "shells"),
    (r"T[23]D(2)", 1, "truss"),
    (r"T[23]D(\d)\w*", 1, "curved or hybrid trusses"),
)
_DISCRETE = {"SPRINGA": 2, "SPRING1": 1, "SPRING2": 2, "MASS": 1}
_DISCRETE |= {"DASHPOTA": 2, "DASHPOT1": 1, "DASHPOT2": 2}
SUPPORTED = ("continuum", "truss", "spring", "dashpot", "mass")


class ElementType(NamedTuple):
    """`family` is one of `SUPPORTED`, or else says in the plural what the type is."""

    name: str
    dim: int
    nodes: int
    family: str

    @property
    def shape(self) -> str:
        return SHAPES[self.dim, self.nodes]

    @property
    def sides(self) -> list[list[int]]:
        return [list(map(int, x)) for x in SIDES.get(self.shape.rstrip("0123456789"), "").split()]

    @property
    def formulation(self) -> str:
        """That of a `Section`. C3D6 has two points, which is one order short."""
        reduced = self.name.endswith("R") or self.name == "C3D6"
        return "reduced" if reduced else "incompatible" if self.name.endswith("I") else "full"


def element_type(name: str) -> ElementType | None:
    """Return `None` for a type whose cells are not known."""
    if name in _DISCRETE:
        return ElementType(name, _DISCRETE[name] - 1, _DISCRETE[name], name.rstrip("A12").lower())
    if beam := re.fullmatch(r"B[23]([123])\w*", name):
        return ElementType(name, 1, 3 if beam[1] == "2" else 2, "beams")
    for pattern, dim, family in _PATTERNS:
        if found := re.fullmatch(pattern, name):
            dim, nodes = dim or 2 + name.startswith("C3D"), int(found[found.lastindex or 1])
            return ElementType(name, dim, nodes, family) if (dim, nodes) in SHAPES else None
    return None
