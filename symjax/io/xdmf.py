"""A run of a solid as an XDMF time series, which ParaView and meshio open."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import jax
import numpy as np

from symjax.io.atomic import atomic_write, check_target
from symjax.solids.solid import Solid

# The field in the file, and the method of a solid that gives it.
FIELDS = {
    "displacement": Solid.displacements,
    "velocity": Solid.velocities,
    "strain": Solid.strains,
    "stress": Solid.stresses,
}
# XDMF's name and number for each element. Its nodes are in the order of VTK.
TOPOLOGIES = {
    "triangle": ("Triangle", 4),
    "triangle6": ("Triangle_6", 36),
    "quad": ("Quadrilateral", 5),
    "quad8": ("Quadrilateral_8", 37),
    "quad9": ("Quadrilateral_9", 35),
    "tetra": ("Tetrahedron", 6),
    "tetra10": ("Tetrahedron_10", 38),
    "hexahedron": ("Hexahedron", 9),
    "hexahedron20": ("Hexahedron_20", 48),
    "hexahedron27": ("Hexahedron_27", 50),
}
# Fields are computed for about this many nodes times saved steps at once.
BLOCK = 1_000_000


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
        fields: Some of `"displacement"`, `"velocity"`, `"strain"` and `"stress"`.
        overwrite: Whether to replace files of those names.

    Raises:
        FileExistsError: If either file exists and `overwrite` is false.
    """
    import h5py

    if not isinstance(path, str | os.PathLike) or not isinstance(body, Solid):
        raise TypeError("write_xdmf takes the path, then the solid, then a run of it.")
    path, fields = Path(path).expanduser(), [fields] if isinstance(fields, str) else list(fields)
    if path.suffix.lower() not in (".xdmf", ".xmf") or ":" in path.name:
        raise ValueError(f"{path}: the name of an XDMF file ends in .xdmf, and has no colon.")
    if unknown := [name for name in fields if name not in FIELDS]:
        raise ValueError(f"fields names {unknown}, but those of a solid are {list(FIELDS)}.")
    data_path = path.with_suffix(".h5")
    for target in (path, data_path):
        check_target(target, overwrite)
    with atomic_write(data_path, overwrite) as stream, h5py.File(stream, "w") as data:
        document = _Series(data, data_path.name).document(body, body.own_run(run), fields)
    ElementTree.indent(document)
    with atomic_write(path, overwrite) as stream:
        ElementTree.ElementTree(document).write(stream, "utf-8", xml_declaration=True)


class _Series:
    """Puts arrays in an HDF5 file, and makes the elements that refer to them."""

    def __init__(self, data: Any, name: str) -> None:
        self.data, self.name = data, name

    def document(self, body: Solid, run: Any, fields: list[str]) -> ElementTree.Element:
        root = ElementTree.Element("Xdmf", Version="3.0")
        domain = ElementTree.SubElement(root, "Domain")
        series = ElementTree.SubElement(
            domain, "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
        )
        mesh, length = self.mesh(body), max(1, BLOCK // len(body.points))
        for start in range(0, len(run.ts), length):
            part = _times(run, slice(start, start + length))
            values = {name: np.asarray(FIELDS[name](body, part)) for name in fields}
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

    def mesh(self, body: Solid) -> list[ElementTree.Element]:
        blocks = body.geometry.mesh.blocks
        kinds = [TOPOLOGIES[block.element.name] for block in blocks]
        kind, cells = kinds[0][0], blocks[0].nodes
        if len(blocks) > 1:
            rows = [np.insert(x.nodes, 0, k[1], axis=1) for x, k in zip(blocks, kinds, strict=True)]
            kind, cells = "Mixed", np.concatenate([each.ravel() for each in rows])
        count = str(sum(len(block.nodes) for block in blocks))
        return [
            self.holding("Geometry", {"GeometryType": "XYZ"}, "points", body.points),
            self.holding(
                "Topology", {"TopologyType": kind, "NumberOfElements": count}, "cells", cells
            ),
        ]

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
