"""A user's mesh: reading it, checking its cells, and finding its groups."""

import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np

from symjax.formats.meshes.data import MeshData, from_meshio
from symjax.formats.meshes.read import read_mesh
from symjax.solids.cells import Cells
from symjax.solids.elements import ELEMENTS

# An element whose Jacobian falls below this share of its size cubed has no volume.
FLAT = 1e-12


class Mesh:
    """The cells of the highest dimension make the body. Lower ones only mark groups.

    Attributes:
        points: `(nodes, 3)`.
        blocks: The cells of the body, one entry for each element type, each cell once.
    """

    def __init__(self, source: Any) -> None:
        mesh = _read(source)
        self.points = _as_points(mesh.points)
        self._given = [(x.type, x.dim, x.nodes) for x in mesh.blocks]
        self.dim = max((dim for _, dim, nodes in self._given if len(nodes)), default=0)
        self._check_types()
        self._tags, self._names = mesh.tags, mesh.names
        self._cell_sets = mesh.cell_sets
        self._point_sets = dict(mesh.point_sets)
        self.blocks, self._places = self._body()
        self._check_orientation(mesh.entities)

    def cells(self, name: str, nodes: np.ndarray) -> Cells:
        return Cells(ELEMENTS[name], nodes, self.points[:, : self.dim])

    def nodes_of(self, group: Any) -> np.ndarray:
        """Return a mask of the nodes of a group that belong to the body."""
        mask = np.zeros(len(self.points), bool)
        if (chosen := self._listed(group, boundary=True)) is not None:
            for (_, _, nodes), rows in zip(self._given, chosen, strict=True):
                mask[nodes[rows]] = True
        if isinstance(group, str) and group in self._point_sets:
            mask = np.isin(np.arange(len(mask)), self._point_sets[group])
        elif chosen is None:
            mask = _as_mask(group(self.points.copy()) if callable(group) else group, len(mask))
        if not (mask := mask & self.used).any():
            raise ValueError(
                f"The group {label(group)} holds no node of the body, which reaches from "
                f"{place(self.points[self.used].min(axis=0))} to "
                f"{place(self.points[self.used].max(axis=0))}. In a function, compare coordinates "
                "with a tolerance, as numpy.isclose does."
            )
        return mask

    def faces_of(self, group: Any) -> list[Cells]:
        """Return a group's own faces; or else those on the boundary that have all nodes in it."""
        listed: dict[str, list[np.ndarray]] = {}
        for (name, dim, nodes), rows in zip(
            self._given, self._listed(group, True) or (), strict=False
        ):
            if dim == self.dim - 1 and len(rows):
                listed.setdefault(name, []).append(nodes[rows])
        own = {block.element.face.name for block in self.blocks}
        if listed and set(listed) <= own:
            joined = {name: np.vstack(nodes) for name, nodes in listed.items()}
            faces = [self.cells(name, x[_distinct(x)[0]]) for name, x in joined.items()]
            if all(self.used[each.nodes].all() for each in faces):
                return faces
        found = self.boundary(self.nodes_of(group))
        if not any(len(each.nodes) for each in found):
            raise ValueError(
                f"The group {label(group)} holds no whole face on the boundary, so a traction has "
                "no area to act on. Choose a surface, or use PointLoad."
            )
        return found

    def boundary(self, mask: np.ndarray) -> list[Cells]:
        """Return the faces that belong to one cell only, and have all their nodes in the `mask`."""
        by_type: dict[str, list[np.ndarray]] = {}
        for element, nodes, _ in self.blocks:
            faces = nodes[:, element.faces].reshape(-1, len(element.face.nodes))
            by_type.setdefault(element.face.name, []).append(faces[mask[faces].all(axis=1)])
        found = []
        for name, faces in ((name, np.vstack(each)) for name, each in by_type.items()):
            kinds = _distinct(faces)[1]
            found.append(self.cells(name, faces[np.bincount(kinds)[kinds] == 1]))
        return found

    def cells_of(self, group: Any) -> list[np.ndarray]:
        """Return a mask of the cells of a group, for each of `blocks`."""
        masks = [np.zeros(len(block.nodes), bool) for block in self.blocks]
        if (chosen := self._listed(group, boundary=False)) is not None:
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
                f"The group {label(group)} holds no element of the body. {self._known()}"
            )
        return masks

    @property
    def used(self) -> np.ndarray:
        """Which nodes belong to a cell of the body."""
        nodes = np.concatenate([block.nodes.ravel() for block in self.blocks])
        return np.bincount(nodes, minlength=len(self.points)) > 0

    def _listed(self, group: Any, boundary: bool) -> list[np.ndarray] | None:
        """Return the rows of each given block that a tag or a name lists; else `None`.

        Gmsh counts the tags of each dimension apart. With `boundary`, a tag that both the body and
        lower cells have means the latter.
        """
        if isinstance(group, str) and group in self._cell_sets:
            return [np.asarray([] if x is None else x, int) for x in self._cell_sets[group]]
        if isinstance(group, str) and group in self._names:
            tag, dim = self._names[group]
        elif isinstance(group, numbers.Integral) and (dims := self._dims_of(int(group))):
            tag, lower = int(group), dims - {self.dim}
            if boundary and len(lower) > 1:
                raise ValueError(
                    f"The tag {tag} marks cells of the dimensions {sorted(lower)}. Give the group "
                    "by its name, or as a function of the coordinates."
                )
            dim = max(lower if boundary and lower else dims)
        elif isinstance(group, str | numbers.Number) and group not in self._point_sets:
            raise ValueError(f"The mesh has no group {label(group)}. {self._known()}")
        else:
            return None
        pairs = zip(self._given, self._tags, strict=True)
        return [np.flatnonzero((tags == tag) & (own == dim)) for (_, own, _), tags in pairs]

    def _dims_of(self, tag: int) -> set[int]:
        pairs = zip(self._given, self._tags, strict=False)
        return {dim for (_, dim, _), tags in pairs if (tags == tag).any()}

    @property
    def groups(self) -> list[str]:
        """The names, and the tags with their element types, as a message lists them."""
        pairs = zip(self._given, self._tags, strict=False)
        tags = sorted({(int(tag), name) for (name, _, _), x in pairs for tag in np.unique(x)})
        names = dict.fromkeys([*self._names, *self._cell_sets, *self._point_sets])
        return [*map(repr, names), *(f"{tag} ({name})" for tag, name in tags)]

    def _known(self) -> str:
        return (
            f"It has {', '.join(self.groups) or 'no groups'}. A group may also be a function of "
            "the coordinates, such as lambda x: x[:, 0] < 1e-9."
        )

    def _check_types(self) -> None:
        names = {name for name, dim, nodes in self._given if dim == self.dim and len(nodes)}
        known = [name for name, element in ELEMENTS.items() if element.dim > 1]
        if self.dim < 2 or not names <= set(known):
            raise ValueError(
                f"The mesh has {' and '.join(sorted(names - set(known))) or 'no'} cells, but a "
                f"solid is made of these: {', '.join(known)}. Mesh the body with those."
            )

    def _body(self) -> tuple[list[Cells], list[tuple[int, np.ndarray] | None]]:
        """Also return, for each given block of the body, its block there and its rows in that."""
        blocks: list[Cells] = []
        places: list[tuple[int, np.ndarray] | None] = [None] * len(self._given)
        for name in dict.fromkeys(
            x for x, dim, nodes in self._given if dim == self.dim and len(nodes)
        ):
            members = [i for i, given in enumerate(self._given) if given[0] == name]
            nodes = np.vstack([self._given[i][2] for i in members]).astype(int)
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise ValueError(
                    f"The {name} cells name nodes from {nodes.min()} to {nodes.max()}, but the "
                    f"mesh has {len(self.points)} points. Number the nodes from 0."
                )
            # Gmsh writes a cell once for each of its groups.
            first, rows = _distinct(nodes)
            ends = np.cumsum([len(self._given[i][2]) for i in members])[:-1]
            for i, own in zip(members, np.split(rows, ends), strict=True):
                places[i] = len(blocks), own
            blocks.append(self.cells(name, nodes[first]))
        return blocks, places

    def _check_orientation(self, surfaces: list[np.ndarray] | None) -> None:
        """Refuse an inverted cell. A plane surface may be numbered clockwise, as a whole."""
        extent = np.ptp(self.points[self.used], axis=0)
        if self.dim == 2 and extent[2] > 1e-9 * extent.max():
            raise ValueError(
                "The mesh has surface cells only, and they do not lie in a plane z = constant. "
                "There are no shells: mesh the volume, and in Gmsh put it in a physical group."
            )
        for number, block in enumerate(self.blocks):
            element = block.element
            points = np.vstack([element.stiffness_rule.points, element.mass_rule.points])
            jacobians = block.jacobians(element.gradients(points))
            volumes = np.linalg.det(jacobians)
            if self.dim == 2:
                labels = np.zeros(len(volumes), int)
                for found, tags in zip(self._places, surfaces or (), strict=False):
                    if found is not None and found[0] == number:
                        labels[found[1]] = np.abs(tags)
                clockwise = np.bincount(labels, np.sign(volumes[:, 0])) < 0
                volumes[clockwise[labels]] *= -1
            least = FLAT * np.abs(jacobians).max(axis=(1, 2, 3)) ** self.dim
            if len(bad := np.flatnonzero(~(volumes.min(axis=1) > least))):
                raise ValueError(
                    f"{len(bad)} of the {len(volumes)} {element.name} elements "
                    f"{'is' if len(bad) == 1 else 'are'} inverted or flat. The first is element "
                    f"{bad[0]}, counted from 0, at {place(block.centres[bad[0]])}. Mesh that "
                    "region again, or put the nodes in the order of meshio and VTK."
                )


def label(group: Any) -> str:
    if isinstance(group, str | numbers.Number):
        return repr(group) if isinstance(group, str) else str(group)
    return getattr(group, "__name__", "given as an array")


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _read(source: Any) -> MeshData:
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


def _as_mask(values: Any, count: int) -> np.ndarray:
    mask = np.asarray(values)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(
            f"A group is a tag, a name, or a function of coordinates ({count}, 3) that returns one "
            f"boolean for each row. This gave {mask.dtype} of shape {mask.shape}."
        )
    return mask
