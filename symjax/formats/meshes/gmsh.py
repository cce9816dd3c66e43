"""Gmsh's MSH format, in the versions 2 and 4."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symjax.formats.meshes.cell_types import CELL_TYPES, Numbering, cell_block
from symjax.formats.meshes.data import MeshData
from symjax.formats.meshes.gmsh_sections import REMEDY, GmshSection, read_sections
from symjax.formats.variable import Refusal, damaged

TYPES = {
    1: "line",
    2: "triangle",
    3: "quad",
    4: "tetra",
    5: "hexahedron",
    6: "wedge",
    7: "pyramid",
    8: "line3",
    9: "triangle6",
    10: "quad9",
    11: "tetra10",
    12: "hexahedron27",
    13: "wedge18",
    14: "pyramid14",
    15: "vertex",
    16: "quad8",
    17: "hexahedron20",
    18: "wedge15",
    19: "pyramid13",
}
SIZES = {number: CELL_TYPES[name].size for number, name in TYPES.items()}
# Gmsh's order of the nodes after the corners, where it is not meshio's.
MIDDLES = {
    "tetra10": "01 12 02 03 23 13",
    "hexahedron20": "01 03 04 12 15 23 26 37 45 47 56 67",
    "hexahedron27": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "wedge15": "01 02 03 12 14 25 34 35 45",
    "wedge18": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid13": "01 03 04 12 14 23 24 34",
    "pyramid14": "01 03 04 12 14 23 24 34 0123",
}
NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"?(.*?)"?\s*')


class Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry, or the part of one in a partition.

    Attributes:
        tag: That of the whole entity; `None` for an interface between partitions.
        partitioned: Whether it is such a part.
    """

    tag: int | None
    groups: tuple[int, ...] = ()
    partitioned: bool = False


# By dimension and tag.
Entities = dict[tuple[int, int], Entity]
# The numbers of some nodes, and their coordinates.
Nodes = tuple[np.ndarray, np.ndarray]


class GmshElements(NamedTuple):
    """Elements of one type: the numbers of their nodes, and a group and an entity for each."""

    type: str
    nodes: np.ndarray
    groups: np.ndarray
    entities: np.ndarray


def read_gmsh(content: bytes) -> MeshData:
    """Return the mesh, with an element listed once for each physical group that it is in."""
    version, sections = read_sections(content)
    entities: Entities = {}
    nodes: list[Nodes] = []
    elements: list[GmshElements] = []
    names: list[tuple[str, int, int]] = []
    for section in sections:
        match section.name:
            case "PhysicalNames":
                names += _names(section)
                continue
            case "Entities" | "PartitionedEntities" if version >= 4:
                entities |= _entities(section, version)
            case "Nodes" if version >= 4:
                nodes += _nodes_4(section, version)
            case "Elements" if version >= 4:
                elements += _elements_4(section, version, entities)
            case "Nodes" | "ParametricNodes" if version < 4:
                nodes += _nodes_2(section)
            case "Elements":
                elements += _elements_2(section, nodes)
            case _:  # Views of results, and hints for meshing.
                continue
        section.finish()
    if not nodes or not elements:
        raise Refusal(
            f"it has no {'$Elements' if nodes else '$Nodes'}. Check that the file is whole, and "
            "that the body was meshed before it was saved."
        )
    mesh = _mesh(nodes, elements)
    if any(tags.any() for tags in mesh.tags):
        return _named(mesh, names)
    # Version 2 gives each element the group 0 under Mesh.SaveAll, so its names stand for nothing.
    return mesh if version < 4 else dataclasses.replace(mesh, tags=[])


def _mesh(nodes: list[Nodes], elements: list[GmshElements]) -> MeshData:
    numbers, points = map(np.concatenate, zip(*nodes, strict=True))
    mesh, numbering = MeshData(points, []), Numbering(numbers.ravel())
    for name in dict.fromkeys(x.type for x in elements):
        parts = [x[1:] for x in elements if x.type == name]
        listed, groups, entities = map(np.concatenate, zip(*parts, strict=True))
        rows = numbering.rows(listed)
        if (rows < 0).any():
            raise damaged(f"$Elements names node {listed[rows < 0][0]}, which $Nodes lacks")
        mesh.blocks.append(cell_block(name, rows, MIDDLES.get(name)))
        # The sign of a group gives only an orientation.
        mesh.tags.append(np.abs(groups))
        mesh.entities.append(entities)
    return mesh


def _named(mesh: MeshData, names: list[tuple[str, int, int]]) -> MeshData:
    counts = collections.Counter(name for name, _, _ in names)
    for name, tag, dim in names:
        if counts[name] == 1:
            mesh.names[name] = tag, dim
            continue
        # Groups of several dimensions may share a name, which then stands for them all.
        rows = mesh.cell_sets.setdefault(name, [np.zeros(0, int) for _ in mesh.blocks])
        for i, (block, tags) in enumerate(zip(mesh.blocks, mesh.tags, strict=True)):
            rows[i] = np.union1d(rows[i], np.flatnonzero((tags == tag) & (block.dim == dim)))
    return mesh


def _names(section: GmshSection) -> Iterator[tuple[str, int, int]]:
    lines = [x for x in section.body.decode(errors="replace").split("\n") if x.strip()]
    for line in lines[1:]:
        if not (found := NAME.fullmatch(line)):
            raise Refusal(
                f"{line.strip()[:60]!r} in {section.place} is not a dimension, a tag and a name. "
                f"{REMEDY}"
            )
        yield found[3], abs(int(found[2])), int(found[1])


def _size(section: GmshSection, number: int) -> int:
    if number not in SIZES:
        raise Refusal(
            f"{section.place} has elements of Gmsh's type {number}, which is no linear or "
            "quadratic element. Mesh the body with Mesh.ElementOrder = 1 or 2."
        )
    return SIZES[number]


def _nodes_2(section: GmshSection) -> Iterator[Nodes]:
    count, parametric = section.count_line(), section.name == "ParametricNodes"
    # A parametric node has its entity, and then one coordinate on a curve or two on a surface.
    for length in (1 for _ in range(count)) if parametric else [count]:
        numbers, points = section.columns(length, ("i", 1), ("d", 3))
        if parametric:
            section.take("d", section.integers("ii")[0] % 3)
        yield numbers, points


def _elements_2(section: GmshSection, nodes: list[Nodes]) -> Iterator[GmshElements]:
    count, values = section.count_line(), section.remaining_integers()
    # For each element: its type, its number of tags, and where those start.
    found: list[tuple[int, int, int]] = []
    scalars, position = values.data, 0
    while position + 3 <= len(values) and len(found) < count:
        if section.types is None:
            number, length, tags, first = scalars[position + 1], 1, scalars[position + 2], 3
        else:  # A run of elements shares one header.
            (number, length, tags), first = scalars[position : position + 3], 4
        step = 1 + tags + _size(section, number)
        end = position + first - 1 + length * step
        if min(tags, length) < 0 or end > len(values):
            break
        found += [(number, tags, start) for start in range(position + first, end, step)]
        position = end
    if (len(found), position) != (count, len(values)):
        raise damaged(f"{section.place} does not hold the {count:,} elements that it declares")
    numbers, counts, starts = np.array(found, int).reshape(-1, 3).T
    # The fourth tag is the partition. The file of a single one keeps the numbers of the whole.
    if count and (counts > 3).all() and np.ptp(values[starts + 3]) == 0:
        listed = [number for x, _ in nodes for number in x.ravel().tolist()]
        if max(listed, default=0) > len(listed):
            raise _one_partition(section)
    for number in dict.fromkeys(numbers.tolist()):
        own, firsts = counts[numbers == number], starts[numbers == number]
        groups, entities = (np.where(own > i, values[firsts + i * (own > i)], 0) for i in (0, 1))
        cells = values[(firsts + own)[:, None] + np.arange(SIZES[number])]
        yield GmshElements(TYPES[number], cells, groups, entities)


def _entities(section: GmshSection, version: float) -> Entities:
    entities: Entities = {}
    if partitioned := section.name == "PartitionedEntities":
        _, ghosts = section.integers("zz" if version > 4 else "ii")
        section.take("i", 2 * ghosts)
    for dim, count in enumerate(section.integers("zzzz")):
        for _ in range(count):
            (tag,) = section.integers("i")
            whole: int | None = tag
            if partitioned:
                parent_dim, parent, length = section.integers("iiz")
                section.take("i", length)  # Its partitions.
                whole = parent if parent_dim == dim else None
            section.take("d", 6 if dim or version == 4 else 3)  # Its bounding box.
            groups = tuple(section.take("i", *section.integers("z")))
            entities[dim, tag] = Entity(whole, groups, partitioned)
            if dim:
                section.take("i", *section.integers("z"))  # Its boundary.
    return entities


def _block_header(section: GmshSection, version: float) -> list[int]:
    """Take an entity's dimension and tag, a type or a flag, and a count."""
    first, second, *rest = section.integers("iiiz")
    return [first, second, *rest] if version > 4 else [second, first, *rest]


def _nodes_4(section: GmshSection, version: float) -> Iterator[Nodes]:
    for _ in range(section.integers("zzzz" if version > 4 else "zz")[0]):
        dim, _, parametric, count = _block_header(section, version)
        coordinates = "d", 3 + dim * bool(parametric)
        if version > 4:
            (numbers,), (points,) = (section.columns(count, x) for x in [("z", 1), coordinates])
        else:
            numbers, points = section.columns(count, ("i", 1), coordinates)
        yield numbers, points[:, :3]


def _elements_4(section: GmshSection, version: float, entities: Entities) -> Iterator[GmshElements]:
    top = max((dim for dim, _ in entities), default=0)
    parts = {key: x for key, x in entities.items() if x.partitioned and key[0] == top}
    # Where there are physical groups, only their elements need be saved.
    missing = {key for key, x in parts.items() if x.groups} or set(parts)
    for _ in range(section.integers("zzzz" if version > 4 else "zz")[0]):
        dim, tag, number, count = _block_header(section, version)
        (rows,) = section.columns(count, ("z" if version > 4 else "i", 1 + _size(section, number)))
        entity = entities.get((dim, tag), Entity(tag))
        missing.discard((dim, tag))
        if entity.tag is not None and count:
            for group in entity.groups or (0,):
                labels = np.full(count, group), np.full(count, entity.tag)
                yield GmshElements(TYPES[number], rows[:, 1:], *labels)
    if missing:
        raise _one_partition(section)


def _one_partition(section: GmshSection) -> Refusal:
    return Refusal(
        f"{section.place} holds only a part of a partitioned mesh. Export the whole mesh as one "
        "file, with Mesh.PartitionSplitMeshFiles = 0."
    )
