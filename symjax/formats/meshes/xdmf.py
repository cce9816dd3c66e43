"""The mesh in an XDMF file."""

import re
from contextlib import ExitStack
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from symjax.formats.meshes.cell_types import CELL_TYPES, cell_block
from symjax.formats.meshes.data import MeshData, first_tags
from symjax.formats.variable import Refusal, damaged
from symjax.formats.xdmf import Document, is_series

# XDMF's number and names for each type of cell. Its nodes are in the order of meshio.
TOPOLOGIES = {
    "vertex": (1, "Polyvertex"),
    "line": (2, "Polyline"),
    "triangle": (4, "Triangle"),
    "quad": (5, "Quadrilateral"),
    "tetra": (6, "Tetrahedron"),
    "pyramid": (7, "Pyramid"),
    "wedge": (8, "Wedge"),
    "hexahedron": (9, "Hexahedron"),
    "line3": (34, "Edge_3"),
    "quad9": (35, "Quad(rilateral)?_9"),
    "triangle6": (36, "Tri(angle)?_6"),
    "quad8": (37, "Quad(rilateral)?_8"),
    "tetra10": (38, "Tet(rahedron)?_10"),
    "pyramid13": (39, "Pyramid_13"),
    "wedge15": (40, "Wedge_15"),
    "wedge18": (41, "Wedge_18"),
    "hexahedron20": (48, "Hex(ahedron)?_20"),
    "hexahedron27": (50, "Hex(ahedron)?_27"),
}
NUMBERED = {number: name for name, (number, _) in TOPOLOGIES.items()}


def read_xdmf(path: Path) -> MeshData:
    """Return the mesh of a file's one grid, or of the first step of its one series."""
    with ExitStack() as resources:
        document = Document(path, resources)
        grids = [x[0] if is_series(x) and len(x) else x for x in document.grids]
        # A series may refer to a mesh that stands beside it.
        grids = [x for x in grids if x.find("Topology") is not None or x.find("Grid") is not None]
        if len(grids) != 1 or grids[0].find("Grid") is not None:
            raise Refusal(
                "it does not hold exactly one Grid with a Topology. Merge the parts of the mesh, "
                "or export the one that you want alone."
            )
        topology, geometry = (_only(grids[0], tag) for tag in ("Topology", "Geometry"))
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ"):
            raise Refusal(f"its Geometry has the type {kind}. Export it as XYZ.")
        points = document.values(geometry).reshape(-1, len(kind))
        cells = _cells(topology, document.values(topology).astype(np.int64))
        count = sum(len(rows) for rows, _ in cells.values())
        data = {
            x.get("Name", ""): document.values(x).reshape(count, -1)
            for x in grids[0].iterfind("Attribute[@Center='Cell']")
        }
    split = {name: [x[rows] for rows, _ in cells.values()] for name, x in data.items()}
    return MeshData(
        points,
        [cell_block(name, nodes) for name, (_, nodes) in cells.items()],
        tags=first_tags(split),
        names=_names(grids[0]) if "gmsh:physical" in split else {},
        entities=[x.ravel() for x in split.get("gmsh:geometrical", ())],
    )


def _names(grid: Element) -> dict[str, tuple[int, int]]:
    """Return Gmsh's physical names, which meshio's converter keeps as XML in an Information."""
    texts = [x.text.strip() for x in grid.iterfind("Information") if x.text]
    entries = [x for text in texts if text.startswith("<") for x in fromstring(text)]
    return {x.attrib["key"]: (int(x.text or ""), int(x.attrib["dim"])) for x in entries}


def _only(grid: Element, tag: str) -> Element:
    if len(found := grid.findall(tag)) != 1:
        raise Refusal(f"its Grid has {len(found)} elements {tag}. Export it with one.")
    return found[0]


def _cells(topology: Element, values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return for each type of cell its positions among all cells, and its nodes."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if "Order" in topology.attrib:
        raise Refusal("its Topology has an Order of its own. Export it without one.")
    base = int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        return {
            name: (rows, nodes - base) for name, (rows, nodes) in _mixed(values.ravel()).items()
        }
    for name, (_, pattern) in TOPOLOGIES.items():
        size = CELL_TYPES[name].size
        if re.fullmatch(pattern, kind, re.I) and int(topology.get("NodesPerElement", size)) == size:
            nodes = values.reshape(-1, size) - base
            return {name: (np.arange(len(nodes)), nodes)}
    raise _unknown(kind)


def _mixed(values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each cell is its type, then for a Polyvertex or Polyline its size, and then its nodes."""
    found: dict[str, list[tuple[int, int]]] = {}
    scalars, position, row = values.data, 0, 0
    sizes = {name: CELL_TYPES[name].size for name in TOPOLOGIES}
    while position < len(values):
        if (name := NUMBERED.get(scalars[position])) is None:
            raise _unknown(f"number {scalars[position]}")
        counted = name in ("vertex", "line")
        if counted and scalars[position + 1] != sizes[name]:
            raise _unknown(f"{TOPOLOGIES[name][1]}, with {scalars[position + 1]} nodes")
        found.setdefault(name, []).append((row, position + 1 + counted))
        position, row = position + 1 + counted + sizes[name], row + 1
    if position != len(values):
        raise damaged("its Topology ends inside a cell")
    columns = {name: np.array(pairs).T for name, pairs in found.items()}
    return {
        name: (rows, values[starts[:, None] + np.arange(sizes[name])])
        for name, (rows, starts) in columns.items()
    }


def _unknown(kind: str) -> Refusal:
    return Refusal(
        f"its Topology has cells of the type {kind}, which is no linear or quadratic element. "
        "Mesh the body with those."
    )
