"""A run of a solid as an XDMF time series, which ParaView and meshio open."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import jax
import numpy as np

from symjax.io.atomic import atomic_write, check_target
from symjax.solids.solid import Solid
from symjax.solids.terms import Local

# The field in the file, and the method of a solid that gives it.
FIELDS = {
    "displacement": Solid.displacements,
    "velocity": Solid.velocities,
    "strain": Solid.strains,
    "stress": Solid.stresses,
}


class Topology(NamedTuple):
    """XDMF's name and number for a type of cell, and its count of nodes."""

    name: str
    number: int
    nodes: int


TOPOLOGIES = {
    "vertex": Topology("Polyvertex", 1, 1),
    "line": Topology("Polyline", 2, 2),
    "triangle": Topology("Triangle", 4, 3),
    "triangle6": Topology("Triangle_6", 36, 6),
    "quad": Topology("Quadrilateral", 5, 4),
    "quad8": Topology("Quadrilateral_8", 37, 8),
    "quad9": Topology("Quadrilateral_9", 35, 9),
    "tetra": Topology("Tetrahedron", 6, 4),
    "tetra10": Topology("Tetrahedron_10", 38, 10),
    "wedge": Topology("Wedge", 8, 6),
    "wedge15": Topology("Wedge_15", 40, 15),
    "hexahedron": Topology("Hexahedron", 9, 8),
    "hexahedron20": Topology("Hexahedron_20", 48, 20),
    "hexahedron27": Topology("Hexahedron_27", 50, 27),
}
# Fields are computed for about this many nodes times saved steps at once.
BLOCK = 1_000_000


# Gives a nodal field along part of a run.
Field = Callable[[Any], Any]


class Outline(NamedTuple):
    """A mesh as a file holds it: the points, and the nodes of the cells of each type.

    Attributes:
        dim: How many positions each point has, at the start of `q`.
        numbers: Those of the nodes, if they are known.
    """

    points: np.ndarray
    dim: int
    cells: list[tuple[str, np.ndarray]]
    numbers: np.ndarray | None


def outline_of(solid: Solid) -> Outline:
    """Trusses and springs between two nodes are drawn as lines."""
    body = solid.geometry.body
    cells = [(x.element.name, x.nodes) for x in body.mesh.blocks]
    cells += [
        ("line", x.unknowns[:, :: body.dim] // body.dim)
        for x in body.elastic
        if isinstance(x, Local)
    ]
    cells = cells or [("vertex", np.flatnonzero(body.mesh.used)[:, None])]
    return Outline(solid.points, body.dim, cells, solid.node_numbers)


def write_xdmf(
    path: str | os.PathLike[str],
    body: Solid,
    run: Any,
    *,
    fields: Sequence[str] = ("displacement",),
    overwrite: bool = False,
) -> None:
    """Write the mesh and nodal fields along a full or reduced run, to `path` and a `.h5` beside it.

    Args:
        path: The `.xdmf` file, which ParaView opens.
        body: A `solid`.
        run: A `Trajectory` of it, or of a reduced model of it.
        fields: Some of `"displacement"`, `"velocity"`, `"strain"` and `"stress"`.
        overwrite: Whether to replace files of those names.

    Raises:
        FileExistsError: If either file exists and `overwrite` is false.

    Example:
        >>> mesh = sj.examples.box_mesh((1, 1), (1, 1), "quad")
        >>> body = sj.solid(mesh, sj.StVenantKirchhoff(1, 0, 1))
        >>> run = sj.simulate(body, np.zeros(body.state_size), dt=0.1, t_end=1.0)
        >>> sj.write_xdmf("square.xdmf", body, run)
        >>> Path("square.h5").exists()
        True
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(body, Solid):
        raise TypeError("write_xdmf takes the path, then the solid, then a run of it.")
    path, fields = Path(path).expanduser(), [fields] if isinstance(fields, str) else list(fields)
    if path.suffix.lower() not in (".xdmf", ".xmf") or ":" in path.name:
        raise ValueError(f"{path}: the name of an XDMF file ends in .xdmf, and has no colon.")
    if unknown := [name for name in fields if name not in FIELDS]:
        raise ValueError(f"fields names {unknown}, but those of a solid are {list(FIELDS)}.")
    chosen: dict[str, Field] = {name: functools.partial(FIELDS[name], body) for name in fields}
    _write(path, outline_of(body), body.own_run(run), chosen, overwrite)


def write_displacements(path: Path, mesh: Outline, run: Any, count: int, overwrite: bool) -> None:
    """Write the first `count` states of a run, whose solid is known only by its mesh."""

    def displacements(part: Any) -> np.ndarray:
        nodal = np.asarray(part.q)[:, : mesh.dim * len(mesh.points)]
        nodal = nodal.reshape(len(part.ts), -1, mesh.dim)
        return np.pad(nodal, ((0, 0), (0, 0), (0, 3 - nodal.shape[2])))

    _write(path, mesh, _times(run, slice(count)), {"displacement": displacements}, overwrite)


def _write(path: Path, mesh: Outline, run: Any, fields: dict[str, Field], overwrite: bool) -> None:
    import h5py

    data_path = path.with_suffix(".h5")
    for target in (path, data_path):
        check_target(target, overwrite)
    with atomic_write(data_path, overwrite) as stream, h5py.File(stream, "w") as data:
        document = _Series(data, data_path.name).document(mesh, run, fields)
    ElementTree.indent(document)
    with atomic_write(path, overwrite) as stream:
        ElementTree.ElementTree(document).write(stream, "utf-8", xml_declaration=True)


class _Series:
    """Puts arrays in an HDF5 file, and makes the elements that refer to them."""

    def __init__(self, data: Any, name: str) -> None:
        self.data, self.name = data, name

    def document(self, body: Outline, run: Any, fields: dict[str, Field]) -> ElementTree.Element:
        root = ElementTree.Element("Xdmf", Version="3.0")
        domain = ElementTree.SubElement(root, "Domain")
        series = ElementTree.SubElement(
            domain, "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
        )
        mesh, length = self.mesh(body), max(1, BLOCK // len(body.points))
        for start in range(0, len(run.ts), length):
            part = _times(run, slice(start, start + length))
            values = {name: np.asarray(field(part)) for name, field in fields.items()}
            for row, time in enumerate(np.asarray(part.ts).tolist()):
                grid = ElementTree.SubElement(series, "Grid", Name="body", GridType="Uniform")
                grid.extend([*mesh, ElementTree.Element("Time", Value=repr(time))])
                for name, field in values.items():
                    kind = "Vector" if field.ndim == 3 else "Tensor"
                    attributes = {"Name": name, "AttributeType": kind, "Center": "Node"}
                    nodal = field[row].reshape(field.shape[1], -1)
                    grid.append(
                        self.holding("Attribute", attributes, f"{name}/{start + row}", nodal)
                    )
        return root

    def mesh(self, body: Outline) -> list[ElementTree.Element]:
        (kind, _, width), cells = TOPOLOGIES[body.cells[0][0]], body.cells[0][1]
        if len(body.cells) > 1 or width <= 2:
            # A polyline or a polyvertex also says how many nodes it has.
            heads = (TOPOLOGIES[name][1 : 2 + (nodes.shape[1] <= 2)] for name, nodes in body.cells)
            rows = [
                np.hstack([np.tile(head, (len(nodes), 1)), nodes])
                for head, (_, nodes) in zip(heads, body.cells, strict=True)
            ]
            kind, cells = "Mixed", np.concatenate([each.ravel() for each in rows])
        count = str(sum(len(nodes) for _, nodes in body.cells))
        parts = [
            self.holding("Geometry", {"GeometryType": "XYZ"}, "points", body.points),
            self.holding(
                "Topology", {"TopologyType": kind, "NumberOfElements": count}, "cells", cells
            ),
        ]
        if body.numbers is not None and (body.numbers != np.arange(len(body.points)) + 1).any():
            attributes = {"Name": "node", "AttributeType": "Scalar", "Center": "Node"}
            parts.append(self.holding("Attribute", attributes, "node", body.numbers))
        return parts

    def holding(self, tag: str, attributes: dict, key: str, array: np.ndarray) -> Any:
        self.data[key], element = array, ElementTree.Element(tag, attributes)
        ElementTree.SubElement(
            element,
            "DataItem",
            DataType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Dimensions=" ".join(map(str, array.shape)),
            Format="HDF",
        ).text = f"{self.name}:/{key}"
        return element


def _times(run: Any, rows: slice) -> Any:
    ts, states = jax.device_put((np.asarray(run.ts)[rows], np.asarray(run.states)[rows]))
    return dataclasses.replace(run, ts=ts, states=states)
