"""The MED format of Salome and Code_Aster, which is HDF5."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from symjax.formats.hdf5 import hdf5_variables
from symjax.formats.meshes.cell_types import (
    BRICK_EDGES,
    CELL_TYPES,
    cell_block,
    is_left_handed,
    mirrored,
)
from symjax.formats.meshes.data import MeshData
from symjax.formats.variable import Refusal, damaged, listing

TYPES = {
    "PO1": "vertex",
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "QU4": "quad",
    "QU8": "quad8",
    "QU9": "quad9",
    "TE4": "tetra",
    "T10": "tetra10",
    "PY5": "pyramid",
    "P13": "pyramid13",
    "PE6": "wedge",
    "P15": "wedge15",
    "P18": "wedge18",
    "HE8": "hexahedron",
    "H20": "hexahedron20",
    "H27": "hexahedron27",
}
# MED's order of the nodes after the corners, where it is not meshio's.
MIDDLES = {"hexahedron27": f"{BRICK_EDGES} 0123 0145 1256 2367 0347 4567 01234567"}
NAME_BYTES = 80


def read_med(path: Path) -> MeshData:
    """Return the one mesh of a file. Its families are the tags, and its groups are sets."""
    with h5py.File(path, "r") as file:
        _check_links(file)
        name = _only(file.get("ENS_MAA", ()), "meshes")
        header = step = file["ENS_MAA"][name]
        if header.attrs.get("TYP", 0) or header.attrs.get("REP", 0):
            raise Refusal(
                f"the mesh {name!r} is a structured grid, or its coordinates are not Cartesian. "
                "Export it as an unstructured mesh in Cartesian coordinates."
            )
        if "NOE" not in header:
            step = header[_only([x for x in header if "NOE" in header[x]], "time steps")]
        mesh, point_families = _mesh(step, int(header.attrs.get("ESP", header.attrs["DIM"])))
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        for group, numbers in _groups(families.get("ELEME", {})).items():
            mesh.cell_sets[group] = [np.flatnonzero(np.isin(x, numbers)) for x in mesh.tags]
        for group, numbers in _groups(families.get("NOEUD", {})).items():
            mesh.point_sets[group] = np.flatnonzero(np.isin(point_families, numbers))
    solids = [i for i, block in enumerate(mesh.blocks) if block.dim == 3]
    # MED's solids are left-handed, but meshio writes them as it has them.
    if any(is_left_handed(mesh.blocks[i], mesh.points).mean() > 0.5 for i in solids):
        for i in solids:
            mesh.blocks[i] = mirrored(mesh.blocks[i])
    return mesh


def _check_links(file: h5py.File) -> None:
    names: list[str] = []
    file.visit_links(names.append)
    for name in names:
        if isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            raise Refusal(
                f"{name!r} is an external link to {link.filename}, and other files are never "
                "opened. Export the mesh as one file."
            )


def _only(names: h5py.Group | list[str], what: str) -> str:
    if len(names) != 1:
        found = f" ({listing(names)})" if len(names) else ""
        raise Refusal(
            f"ENS_MAA holds {len(names)} {what}{found}. Export the one that you want to a file of "
            "its own."
        )
    return next(iter(names))


def _mesh(step: h5py.Group, dim: int) -> tuple[MeshData, np.ndarray]:
    """Also return the family of each point."""
    variables = hdf5_variables(step)

    def table(name: str, width: int) -> np.ndarray:
        """MED stores an array column by column."""
        return np.asarray(variables[name].load()).reshape(-1, width, order="F")

    def families(group: str, count: int) -> np.ndarray:
        name = f"{group}/FAM"
        return table(name, 1).reshape(count) if name in variables else np.zeros(count, int)

    mesh = MeshData(table("NOE/COO", dim), [])
    for key in step.get("MAI", ()):
        if key not in TYPES or f"MAI/{key}/NOD" not in variables:
            raise Refusal(
                f"its cells MAI/{key} are not linear or quadratic elements that list their nodes. "
                "Mesh the body with those."
            )
        name = TYPES[key]
        nodes = table(f"MAI/{key}/NOD", CELL_TYPES[name].size).astype(np.int64) - 1
        if ((nodes < 0) | (nodes >= len(mesh.points))).any():
            raise damaged(f"MAI/{key} names a node that the mesh lacks")
        if len(nodes):
            mesh.blocks.append(cell_block(name, nodes, MIDDLES.get(name)))
            mesh.tags.append(families(f"MAI/{key}", len(nodes)))
    mesh.entities = mesh.tags
    return mesh, families("NOE", len(mesh.points))


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """Return the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for name in _names(family):
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _names(family: h5py.Group) -> Iterator[str]:
    text = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
    for start in range(0, len(text), NAME_BYTES):
        yield text[start : start + NAME_BYTES].partition(b"\0")[0].decode(errors="replace").strip()
