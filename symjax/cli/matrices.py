"""The matrices and the loads that options name. Nothing here imports JAX."""

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from symjax.cli.arrays import read_array, read_dense, split_spec
from symjax.errors import warn
from symjax.formats.cells import FINITE
from symjax.formats.dofs import Dofs
from symjax.io.readers import find_dofs, read_dofs
from symjax.linalg.checks import check_filled

PLACE = re.compile(r"\s*(-?\d+):(\w+)\s*")
NO_MAP = (
    "needs the map of nodes and directions, which the stiffness does not have. Name a .dof or "
    ".mapping file with --dofs."
)


class Matrices(NamedTuple):
    stiffness: Any
    mass: Any
    damping: Any
    loads: Any
    influence: np.ndarray | None
    dofs: Dofs | None


def read_matrices(options: argparse.Namespace) -> Matrices:
    """Return those of a structure, all on the stiffness's own map, with their sizes checked."""
    given, (place, name) = vars(options), split_spec(options.stiffness)
    stiffness = read_array(options.stiffness, "--stiffness", options.decimal)
    n = stiffness.shape[0] if stiffness.ndim else 1
    if stiffness.shape != (n, n):
        raise ValueError(f"--stiffness has shape {stiffness.shape}, but it must be square.")
    own = None
    if sparse.issparse(stiffness):
        check_filled(stiffness, "--stiffness")
        own = find_dofs(Path(place).expanduser(), name or None, options.decimal)
    dofs = read_dofs(given["dofs"]) if given.get("dofs") else own
    if dofs is not None and len(dofs) != n:
        raise ValueError(
            f"The map lists {len(dofs)} unknowns, but --stiffness has {n} rows. Export both from "
            "the same model, and check that neither file is cut."
        )
    mass, damping, loads = (
        read_array(given[name], f"--{name}", options.decimal, own or dofs)
        if given.get(name)
        else None
        for name in ("mass", "damping", "loads")
    )
    for name, matrix in (("mass", mass), ("damping", damping)):
        if matrix is not None and matrix.shape not in ((n, n), (n,), ()):
            raise ValueError(
                f"--{name} has shape {matrix.shape}, but it must be {n} × {n}, like the system."
            )
    if given.get("load"):
        loads = np.column_stack([_point_loads(text, dofs, n) for text in options.load])
    influence = None
    if given.get("ground_motion"):
        influence = _influence(options.direction, dofs, n, options.decimal)
    names = [Path(spec or "").name for spec in (options.stiffness, options.mass)]
    if re.search(r"mass|\.mas\b", names[0], re.I) and re.search(r"stif|\.sti\b", names[1], re.I):
        warn(f"By their names, the stiffness {names[0]} and the mass {names[1]} are swapped.")
    return Matrices(stiffness, mass, damping, loads, influence, dofs)


def _point_loads(text: str, dofs: Dofs | None, n: int) -> np.ndarray:
    if dofs is None:
        raise ValueError(f"--load {NO_MAP}")
    column = np.zeros(n)
    for place, _, size in (word.partition("=") for word in text.split(",")):
        found = PLACE.fullmatch(place)
        if found is None or not re.fullmatch(FINITE, size or "1", re.I):
            raise ValueError(
                f"--load {text}: write NODE:DIRECTION or NODE:DIRECTION=FORCE, as in 51:y=-200."
            )
        column[dofs.index(int(found[1]), found[2])] += float(size or 1)
    return column


def _influence(direction: str, dofs: Dofs | None, n: int, decimal: str | None) -> np.ndarray:
    """Return the influence vector: each unknown's motion under a unit ground displacement."""
    if not Path(split_spec(direction)[0]).expanduser().is_file():
        if dofs is None:
            raise ValueError(f"--direction {direction} is no file, and as a direction it {NO_MAP}")
        return dofs.along(direction)
    shift = read_dense(direction, "--direction", decimal)
    if shift.shape != (n,):
        raise ValueError(f"--direction {direction} has shape {shift.shape}. Give {n} numbers.")
    return shift
