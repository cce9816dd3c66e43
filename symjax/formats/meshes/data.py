"""A mesh as its file has it, before any check of its geometry."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


class CellBlock(NamedTuple):
    """Cells of one type, by meshio's names and in its order of nodes.

    Attributes:
        nodes: `(cells, nodes of a cell)`, as rows of the mesh's `points`.
        numbers: The file's own number of each cell, if it has those.
    """

    type: str
    dim: int
    nodes: np.ndarray
    numbers: np.ndarray | None = None


@dataclasses.dataclass
class MeshData:
    """Points, cells and groups. A cell may be listed more than once, as for each of its tags.

    Attributes:
        numbers: The file's own number of each point, if it has those.
        tags: For each block, a number for each cell. Empty if the mesh has no tags.
        names: The tag and the dimension of each named group of tags.
        cell_sets: For each name and each block, the rows of its cells in that set.
        point_sets: The rows of `points` in each set.
        entities: As `tags`, the geometric entity of each cell. A plane one may run clockwise.
        face_sets: The corners of the faces of each surface, as `(faces, 4)`. A face with fewer
            repeats its last.
        plane_stress: For each block, whether the file puts its cells in plane stress.
        upper_case: Whether names are kept in capitals and without spaces, as a deck's are.
        instances: For each instance of a part, its first row of `points`, the row after its last,
            and what was added to its own numbers to tell them from those of other instances.
    """

    points: np.ndarray
    blocks: list[CellBlock]
    numbers: np.ndarray | None = None
    tags: list[np.ndarray] = dataclasses.field(default_factory=list)
    names: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)
    cell_sets: dict[str, list[np.ndarray]] = dataclasses.field(default_factory=dict)
    point_sets: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    entities: list[np.ndarray] = dataclasses.field(default_factory=list)
    face_sets: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    plane_stress: list[bool] = dataclasses.field(default_factory=list)
    upper_case: bool = False
    instances: dict[str, tuple[int, int, int]] = dataclasses.field(default_factory=dict)


def from_meshio(mesh: Any) -> MeshData:
    named = mesh.field_data.items() if "gmsh:physical" in mesh.cell_data else ()
    return MeshData(
        mesh.points,
        [CellBlock(x.type, x.dim, np.asarray(x.data)) for x in mesh.cells],
        tags=first_tags(mesh.cell_data),
        names={name: (int(x[0]), int(x[1])) for name, x in named if np.shape(x) == (2,)},
        cell_sets={
            name: [np.asarray([] if x is None else x, int) for x in rows]
            for name, rows in mesh.cell_sets.items()
            if not name.startswith("gmsh:")
        },
        point_sets=dict(mesh.point_sets),
        entities=list(mesh.cell_data.get("gmsh:geometrical", ())),
    )


def first_tags(cell_data: dict[str, list[Any]]) -> list[np.ndarray]:
    """Return a number for each cell: Gmsh's physical tag, or the first integer data on cells."""
    others = [name for name in cell_data if not name.startswith("gmsh:")]
    for name in ["gmsh:physical", *others]:
        arrays = [np.asarray(x) for x in cell_data.get(name, ())]
        if arrays and all(x.dtype.kind in "iu" and x.size == len(x) for x in arrays):
            return [x.ravel() for x in arrays]
    return []
