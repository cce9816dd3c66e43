"""Fields on the nodes of a mesh over time, from XDMF and VTK files."""

import functools
import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from symjax.formats import xdmf
from symjax.formats.meshes.via_meshio import call_meshio
from symjax.formats.variable import Refusal, SnapshotBlock, Variable

SUFFIXES = (*xdmf.SUFFIXES, ".pvd", ".series", ".vtu", ".vtk")

# For each step of a field: its time, if that is known, and what reads its values.
Steps = list[tuple[float | None, Callable[[], np.ndarray]]]


def series_variables(path: Path, resources: ExitStack) -> dict[str, Variable]:
    """Return each nodal field as `(times, nodes, components)`. A lone VTK file has one time."""
    is_xdmf = path.suffix.lower() in xdmf.SUFFIXES
    fields = _xdmf_fields(xdmf.Document(path, resources)) if is_xdmf else _vtk_fields(path)
    if not fields:
        raise Refusal("it holds no field on the nodes. Export the displacements as point data.")
    return {name: _variable(steps) for name, steps in fields.items()}


def _variable(steps: Steps) -> Variable:
    def runs() -> list[SnapshotBlock]:
        times, rows = [time for time, _ in steps], [read().ravel() for _, read in steps]
        return [SnapshotBlock(np.array(rows), None if None in times else np.array(times))]

    shape = (len(steps), *steps[0][1]().shape)
    return Variable(shape, lambda: runs()[0].states.reshape(shape), runs=runs, holds="q")


def _xdmf_fields(document: xdmf.Document) -> dict[str, Steps]:
    """The cells are not read, so they may be of any type."""
    fields: dict[str, Steps] = {}
    for grid in (
        x for each in document.grids if xdmf.is_series(each) for x in each.findall("Grid")
    ):
        time = grid.find("Time[@Value]")
        if time is None or grid.find("Grid") is not None:
            raise Refusal(
                "a Grid of its series has no Time with a Value, or is made of several parts. Merge "
                "the parts in ParaView, and save the series from there."
            )
        for field in grid.iterfind("Attribute"):
            if field.get("Center", "Node") == "Node":
                step = float(time.attrib["Value"]), functools.partial(document.values, field)
                fields.setdefault(field.get("Name", ""), []).append(step)
    return fields


def _vtk_fields(path: Path) -> dict[str, Steps]:
    import meshio

    listed: list[tuple[float | None, str]] = [(None, path.name)]
    if path.suffix.lower() == ".series":
        listed = [(float(x["time"]), x["name"]) for x in json.loads(path.read_bytes())["files"]]
    elif path.suffix.lower() == ".pvd":
        entries = [x.attrib for x in ElementTree.parse(path).iter("DataSet")]
        listed = [(float(x["timestep"]), x["file"]) for x in entries]

    @functools.lru_cache(1)
    def point_data(file: str) -> dict[str, np.ndarray]:
        read = meshio.vtk.read if file.lower().endswith(".vtk") else meshio.vtu.read
        return call_meshio(read, str(path.parent / file))[0].point_data

    def values(file: str, name: str) -> np.ndarray:
        return point_data(file)[name]

    return {
        name: [(time, functools.partial(values, file, name)) for time, file in listed]
        for name in (point_data(listed[0][1]) if listed else ())
    }
