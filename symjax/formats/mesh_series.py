"""Fields on the nodes of a mesh over time, from XDMF and VTK files, through meshio."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from symjax.formats.variable import Block, Refusal, Variable, damaged

SUFFIXES = (".xdmf", ".xmf", ".pvd", ".series", ".vtu", ".vtk")

# The time, if it is known, and the nodal fields of one step.
Step = tuple[float | None, dict[str, np.ndarray]]


def series_variables(path: Path, resources: ExitStack) -> dict[str, Variable]:
    """Return each nodal field as `(times, nodes, components)`. A lone VTK file has one time."""
    try:
        count, step = _steps(path, resources)
        fields = step(0)[1] if count else {}
    except ElementTree.ParseError as error:
        raise damaged(str(error)) from error
    if not fields:
        raise Refusal("it holds no field on the nodes. Export the displacements as point data.")

    def variable(name: str) -> Variable:
        def runs() -> list[Block]:
            times, rows = zip(
                *((t, x[name].ravel()) for t, x in map(step, range(count))), strict=True
            )
            return [Block(np.array(rows), None if None in times else np.array(times))]

        shape = (count, *fields[name].shape)
        return Variable(shape, lambda: runs()[0].states.reshape(shape), runs=runs, holds="q")

    return {name: variable(name) for name in fields}


def _steps(path: Path, resources: ExitStack) -> tuple[int, Callable[[int], Step]]:
    import meshio

    def guarded(read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(*arguments)
        except FileNotFoundError as error:
            raise Refusal(
                f"a file that it refers to is missing: {error}. Copy that too."
            ) from error
        except (meshio.ReadError, AssertionError) as error:
            raise Refusal(
                f"it is cut, or is no series of unstructured meshes that meshio reads. {error}"
            ) from error

    suffix = path.suffix.lower()
    if suffix in (".xdmf", ".xmf"):
        reader = resources.enter_context(guarded(meshio.xdmf.TimeSeriesReader, path))
        guarded(reader.read_points_cells)
        return reader.num_steps, lambda number: guarded(reader.read_data, number)[:2]
    listed: list[tuple[Any, str]] = [(None, path.name)]
    if suffix == ".series":
        listed = [(float(x["time"]), x["name"]) for x in json.loads(path.read_bytes())["files"]]
    elif suffix == ".pvd":
        entries = [x.attrib for x in ElementTree.parse(path).iter("DataSet")]
        listed = [(float(x["timestep"]), x["file"]) for x in entries]

    def step(number: int) -> Step:
        time, name = listed[number]
        read = meshio.vtk.read if name.lower().endswith(".vtk") else meshio.vtu.read
        return time, guarded(read, str(path.parent / name)).point_data

    return len(listed), step
