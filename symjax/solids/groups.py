"""What the tags, names and node numbers of a mesh's file stand for."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from symjax.formats.meshes.data import MeshData
from symjax.formats.variable import listing
from symjax.spelling import either


@dataclasses.dataclass(eq=False)
class Listed:
    """A group with no name: the `rows` of its cells in each of the file's blocks."""

    rows: list[np.ndarray]


@dataclasses.dataclass(eq=False)
class Surface:
    """A deck's surface, whose name a set may share: its `nodes`, or its faces' `corners`."""

    name: str
    nodes: np.ndarray | None = None
    corners: np.ndarray | None = None


class Groups:
    def __init__(self, data: MeshData) -> None:
        self.data = data

    def cells(self, group: Any, dim: int, boundary: bool) -> list[np.ndarray] | None:
        """Return the rows of each of the file's blocks that a tag or a name lists; else `None`.

        Gmsh counts the tags of each dimension apart. With `boundary`, a tag that both the body of
        dimension `dim` and lower cells have means the latter.
        """
        data, name = self.data, self._name(group)
        if isinstance(group, Listed):
            return group.rows
        if name in data.cell_sets:
            return data.cell_sets[name]
        if name in data.names:
            tag, dim = data.names[name]
        elif isinstance(group, numbers.Integral) and (dims := self._dims_of(int(group))):
            tag, lower = int(group), dims - {dim}
            if boundary and len(lower) > 1:
                raise ValueError(
                    f"The tag {tag} marks cells of the dimensions {sorted(lower)}. Give the group "
                    "by its name, or as a function of the coordinates."
                )
            dim = max(lower if boundary and lower else dims)
        elif isinstance(group, str | numbers.Number) and self.nodes(group) is None:
            if name in data.face_sets:
                return None
            raise ValueError(f"The mesh has no group {label(group)}. {self.hint}")
        else:
            return None
        pairs = zip(data.blocks, data.tags, strict=True)
        return [np.flatnonzero((tags == tag) & (block.dim == dim)) for block, tags in pairs]

    def nodes(self, group: Any) -> np.ndarray | None:
        """Return the rows of a set of nodes, or of the one node with this number; else `None`."""
        data, name = self.data, self._name(group)
        if isinstance(group, Surface):
            return group.nodes
        if name in data.point_sets:
            return np.asarray(data.point_sets[name], int)
        instance, _, own = name.rpartition(".")
        if instance in data.instances and own.isdecimal():
            first, last, offset = data.instances[instance]
            rows = np.flatnonzero(data.numbers == int(own) + offset)
            rows = rows[(first <= rows) & (rows < last)]
        elif isinstance(group, numbers.Integral) and not data.tags and data.numbers is not None:
            rows = np.flatnonzero(data.numbers == group)
        else:
            return None
        return rows if len(rows) else None

    def corners(self, group: Any) -> np.ndarray | None:
        """Return those of the faces of a surface; `None` for any other group."""
        if isinstance(group, Surface):
            return group.corners
        return self.data.face_sets.get(self._name(group))

    @property
    def names(self) -> list[str]:
        """The names, and the tags with their element types, as a message lists them."""
        data = self.data
        pairs = zip(data.blocks, data.tags, strict=False)
        tags = sorted({(int(tag), block.type) for block, x in pairs for tag in np.unique(x)})
        names = dict.fromkeys([*data.names, *data.cell_sets, *data.point_sets, *data.face_sets])
        return [*map(repr, names), *(f"{tag} ({name})" for tag, name in tags)]

    @property
    def hint(self) -> str:
        other = either(
            "a function of the coordinates, such as lambda x: x[:, 0] < 1e-9",
            "a plane, such as x=0",
        )
        return f"It has {listing(self.names) or 'no groups'}. A group may also be {other}."

    def _name(self, group: Any) -> str:
        if not isinstance(group, str):
            return ""
        return group.replace(" ", "").upper() if self.data.upper_case else group

    def _dims_of(self, tag: int) -> set[int]:
        pairs = zip(self.data.blocks, self.data.tags, strict=False)
        return {block.dim for block, tags in pairs if (tags == tag).any()}


def label(group: Any) -> str:
    if isinstance(group, Surface):
        return repr(group.name)
    if isinstance(group, str | numbers.Number):
        return repr(group) if isinstance(group, str) else str(group)
    return getattr(group, "__name__", "given as an array")
