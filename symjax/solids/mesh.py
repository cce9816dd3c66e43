"""A user's mesh, with its cells checked, and the nodes, faces and cells of its groups."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from symjax.formats.meshes.data import MeshData, from_meshio
from symjax.formats.meshes.read import read_mesh
from symjax.solids.cells import Cells, determinant
from symjax.solids.elements import ELEMENTS
from symjax.solids.faces import Faces
from symjax.solids.groups import Groups, label

# An element whose Jacobian falls below this share of its size cubed has no volume.
FLAT = 1e-12
# A function that selects nodes also sees their coordinates rounded to this many digits.
DIGITS = 12


class Mesh:
    """The cells of the highest dimension make the body. Lower ones only mark groups.

    Attributes:
        points: `(nodes, 3)`.
        numbers: The file's own number of each node, or else its row counted from 1.
        blocks: The cells of the body, one entry for each element type, each cell once.
        cell_numbers, plane_stress: For each block, the file's numbers of its cells, if it has
            those; and which cells it puts in plane stress.
        used: Which nodes belong to the body.
    """

    def __init__(self, source: Any) -> None:
        self._data = data = _read(source)
        self.points, self.groups = _as_points(data.points), Groups(data)
        self.numbers = np.arange(len(self.points)) + 1 if data.numbers is None else data.numbers
        self.dim = max((x.dim for x in data.blocks if len(x.nodes)), default=0)
        if self.dim < 2:
            self.dim = np.shape(data.points)[1]
        self.blocks, self._places = self._body()
        self.used = np.zeros(len(self.points), bool)
        for block in self.blocks:
            self.used[block.nodes] = True
        numbered = all(x.numbers is not None for x in data.blocks)
        self.cell_numbers = self._by_cell([x.numbers for x in data.blocks]) if numbered else None
        self.plane_stress = [x > 0 for x in self._by_cell(data.plane_stress)]
        self._orient(self._by_cell(data.entities))

    @functools.cached_property
    def faces(self) -> Faces:
        return Faces(self.blocks)

    def nodes_of(self, group: Any) -> np.ndarray:
        """Return a mask of the nodes of a group that belong to the body."""
        if not (mask := self._any_nodes(group) & self.used).any():
            points = self.points[self.used] if self.used.any() else self.points
            raise ValueError(
                f"The group {label(group)} holds no node of the body, which reaches from "
                f"{place(points.min(axis=0))} to {place(points.max(axis=0))}. In a function, "
                "compare coordinates with a tolerance, as numpy.isclose does."
            )
        return mask

    def attach(self, group: Any) -> np.ndarray:
        """Return the rows of a group's nodes, which from now on belong to the body.

        A function gets nodes outside the body only if it selects none within.
        """
        mask = self._any_nodes(group)
        if callable(group) and (mask & self.used).any():
            mask = mask & self.used
        self.used = self.used | mask
        return group.ravel() if _is_rows(group) else np.flatnonzero(self.nodes_of(mask))

    def joined(self, group: Any, name: str, width: int | None) -> np.ndarray:
        """Return the one or two nodes of each discrete element, which must be `width` if given."""
        if _is_rows(group) and group.ndim == 2:
            nodes = self.attach(group).reshape(group.shape)
        elif lines := self._listed_corners(group, 1):
            nodes = self.attach(np.vstack(lines)).reshape(-1, 2)
        else:
            nodes = self.attach(group)[:, None]
        if nodes.shape[1] not in ((1, 2) if width is None else (width,)):
            raise ValueError(
                f"This {name} joins pairs of nodes, and the group {label(group)} has no lines. "
                f"Pass the pairs as an integer array{', or a direction' * (name != 'Truss')}."
            )
        return nodes

    def faces_of(self, group: Any) -> np.ndarray:
        """Return a group's own faces; or else those on the boundary that have all nodes in it."""
        surface = self.groups.corners(group)
        listed = self._listed_corners(group, self.dim - 1) if surface is None else [surface]
        if self.blocks and sum(map(len, listed)):
            found = [self.faces.find(corners) for corners in listed]
            if (faces := np.unique(np.concatenate(found))).min() >= 0:
                return faces
        if not len(faces := self.faces.boundary(self.nodes_of(group))):
            raise ValueError(
                f"The group {label(group)} holds no whole face on the boundary, so a traction has "
                "no area to act on. Choose a surface, or use PointLoad."
            )
        return faces

    def cells_of(self, group: Any) -> list[np.ndarray]:
        """Return a mask of the cells of a group, for each of `blocks`."""
        masks = [np.zeros(len(block.nodes), bool) for block in self.blocks]
        if (chosen := self.groups.cells(group, self.dim, boundary=False)) is not None:
            for found, rows in zip(self._places, chosen, strict=True):
                if found is not None:
                    masks[found[0]][found[1][rows]] = True
        elif callable(group):
            centres = [self.points[block.nodes].mean(axis=1) for block in self.blocks]
            masks = [_as_mask(group(x), len(x)) for x in centres]
        else:
            nodes = self.nodes_of(group)
            masks = [nodes[block.nodes].all(axis=1) for block in self.blocks]
        if not any(mask.any() for mask in masks):
            raise ValueError(
                f"The group {label(group)} holds no element of the body. {self.groups.hint}"
            )
        return masks

    def _any_nodes(self, group: Any) -> np.ndarray:
        """Return a mask of the nodes of a group, in the body or not."""
        mask, chosen = np.zeros(len(self.points), bool), self.groups.cells(group, self.dim, True)
        if _is_rows(group) and not (0 <= group.min(initial=0) <= group.max(initial=0) < len(mask)):
            raise ValueError(
                f"An array of nodes holds rows of the points, from 0 to {len(mask) - 1}."
            )
        if (nodes := group if _is_rows(group) else self.groups.nodes(group)) is not None:
            mask[nodes] = True
        elif chosen is not None:
            for block, rows in zip(self._data.blocks, chosen, strict=True):
                mask[block.nodes[rows]] = True
        elif (corners := self.groups.corners(group)) is not None:
            faces = self.faces.find(corners)
            for patch in self.faces.take(faces[faces >= 0]):
                mask[patch.cells.nodes] = True
        elif callable(group):
            # Rounding must not decide which nodes of a plane are chosen.
            digits = DIGITS - int(np.ceil(np.log10(np.abs(self.points).max() or 1)))
            for points in (self.points.copy(), self.points.round(digits)):
                mask |= _as_mask(group(points), len(mask))
        else:
            mask = _as_mask(group, len(mask))
        return mask

    def _listed_corners(self, group: Any, dim: int) -> list[np.ndarray]:
        """Return the corners of those cells of one dimension that a tag or a name lists."""
        pairs = zip(self._data.blocks, self.groups.cells(group, self.dim, True) or (), strict=False)
        return [
            block.nodes[rows, : ELEMENTS[block.type].corners]
            for block, rows in pairs
            if block.dim == dim and block.type in ELEMENTS and len(rows)
        ]

    def _body(self) -> tuple[list[Cells], list[tuple[int, np.ndarray] | None]]:
        """Also return, for each given block of the body, its block there and its rows in that."""
        given, blocks = self._data.blocks, list[Cells]()
        places: list[tuple[int, np.ndarray] | None] = [None] * len(given)
        names = dict.fromkeys(x.type for x in given if x.dim == self.dim and len(x.nodes))
        if unknown := sorted(set(names) - set(ELEMENTS)):
            raise ValueError(not_solid(f"{' and '.join(unknown)} cells"))
        for name in names:
            members = [i for i, block in enumerate(given) if block.type == name]
            nodes = np.vstack([given[i].nodes for i in members]).astype(int)
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise ValueError(
                    f"The {name} cells name nodes from {nodes.min()} to {nodes.max()}, but the "
                    f"mesh has {len(self.points)} points. Number the nodes from 0."
                )
            # Gmsh writes a cell once for each of its groups. A cell with a number is its own.
            numbers: list[Any] = [given[i].numbers for i in members]
            numbered = all(x is not None for x in numbers)
            first, rows = _distinct(np.concatenate(numbers)[:, None] if numbered else nodes)
            ends = np.cumsum([len(given[i].nodes) for i in members])[:-1]
            for i, own in zip(members, np.split(rows, ends), strict=True):
                places[i] = len(blocks), own
            blocks.append(Cells(ELEMENTS[name], nodes[first], self.points[:, : self.dim]))
        return blocks, places

    def _by_cell(self, given: list[Any]) -> list[np.ndarray]:
        """Move whole numbers from the cells of the given blocks to those of `blocks`."""
        values = [np.zeros(len(block.nodes), int) for block in self.blocks]
        for found, own in zip(self._places, given, strict=False):
            if found is not None:
                values[found[0]][found[1]] = own
        return values

    def _orient(self, entities: list[np.ndarray]) -> None:
        """Refuse an inverted cell. A plane surface that is clockwise as a whole is turned over."""
        extent = np.ptp(self.points[self.used], axis=0) if self.blocks else np.zeros(3)
        if self.dim == 2 and extent[2] > 1e-9 * extent.max():
            raise ValueError(
                "The mesh has surface cells only, and they do not lie in a plane z = constant. "
                "There are no shells: mesh the volume, and in Gmsh put it in a physical group."
            )
        for number, block in enumerate(self.blocks):
            element, labels = block.element, np.abs(entities[number])
            points = np.vstack([element.stiffness_rule.points, element.mass_rule.points])
            jacobians = block.jacobians(element.gradients(points))
            volumes = determinant(jacobians.T).T
            if self.dim == 2:
                clockwise = (np.bincount(labels, np.sign(volumes[:, 0])) < 0)[labels]
                volumes[clockwise] *= -1
                mirrored = element.nodes_at(element.nodes[:, ::-1])
                block.nodes[clockwise] = block.nodes[clockwise][:, mirrored]
            least = FLAT * np.abs(jacobians).max(axis=(1, 2, 3)) ** self.dim
            if len(bad := np.flatnonzero(~(volumes.min(axis=1) > least))):
                numbers = self.cell_numbers
                first = f"{bad[0]}, counted from 0" if numbers is None else numbers[number][bad[0]]
                raise ValueError(
                    f"{len(bad)} of the {len(volumes)} {element.name} elements "
                    f"{'is' if len(bad) == 1 else 'are'} inverted or flat. The first is element "
                    f"{first}, at {place(block.centres[bad[0]])}. Mesh that region again, or put "
                    "the nodes in the order of meshio and VTK."
                )


def not_solid(found: str) -> str:
    known = ", ".join(name for name, element in ELEMENTS.items() if element.dim > 1)
    return f"The mesh has {found}, but a solid is made of these: {known}. Mesh the body with those."


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _read(source: Any) -> MeshData:
    if isinstance(source, MeshData):
        return source
    if isinstance(source, str | os.PathLike):
        return read_mesh(Path(source).expanduser())
    import meshio

    if not isinstance(source, meshio.Mesh):
        raise TypeError(f"mesh must be a path or a meshio.Mesh, not a {type(source).__name__}.")
    return from_meshio(source)


def _as_points(points: Any) -> np.ndarray:
    points = np.array(points, float)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise ValueError(
            f"The mesh has points of shape {points.shape}. They must be finite, with two or three "
            "coordinates each."
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _distinct(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of the rows with each set of nodes, in order, and which one each row is."""
    _, first, kinds = np.unique(np.sort(nodes), True, True, axis=0)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kinds]


def _is_rows(group: Any) -> bool:
    return isinstance(group, np.ndarray) and group.dtype.kind in "iu" and group.ndim > 0


def _as_mask(values: Any, count: int) -> np.ndarray:
    mask = np.asarray(values)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(
            "A group is a tag, a name, a NumPy array of rows, or a function of coordinates "
            f"({count}, 3) that returns one boolean for each row. "
            f"This gave {mask.dtype} of shape {mask.shape}."
        )
    return mask
