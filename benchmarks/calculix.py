"""CalculiX's runs of a solid, from decks that are written here."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.timing import Timing


def run(
    points: np.ndarray,
    bricks: np.ndarray,
    material: tuple[float, float, float],
    *,
    clamped: np.ndarray,
    forces: np.ndarray,
    forcing: Callable[[np.ndarray], np.ndarray],
    dt: float,
    steps: int,
    watched: int,
) -> Timing:
    """Return the displacements of one node by the trapezoidal rule, on all cores, and the time.

    Args:
        material: Young's modulus, Poisson's ratio and the density.
        clamped, forces: A mask of the nodes, and the force on each at `forcing(t) = 1`.
    """
    ts = dt * np.arange(steps + 1)
    printed, seconds = _solved(
        *_model(points, bricks, "C3D8", material, clamped),
        f"*NSET, NSET=WATCHED\n{watched + 1}",
        "*AMPLITUDE, NAME=HISTORY",
        *(f"{t:.9e}, {u:.12e}" for t, u in zip(ts, np.asarray(forcing(ts)), strict=True)),
        f"*STEP, NLGEOM, INC={steps + 1}\n*DYNAMIC, ALPHA=0, DIRECT\n{dt:e}, {ts[-1]:e}",
        "*CLOAD, AMPLITUDE=HISTORY",
        *(f"{i + 1}, {j + 1}, {forces[i, j]:.12e}" for i, j in np.argwhere(forces)),
        "*NODE PRINT, NSET=WATCHED\nU\n*END STEP\n",
    )
    rows = re.findall(rf"^ +{watched + 1} (.*)", printed, re.M)
    return Timing(np.vstack([np.zeros(3), np.loadtxt(rows)]), seconds)


def frequencies(
    points: np.ndarray,
    tetrahedra: np.ndarray,
    material: tuple[float, float, float],
    clamped: np.ndarray,
    count: int,
) -> Timing:
    """Return the lowest ones of a mesh of ten-node elements, and the time."""
    step = f"*STEP\n*FREQUENCY\n{count}\n*END STEP\n"
    printed, seconds = _solved(*_model(points, tetrahedra, "C3D10", material, clamped), step)
    return Timing(np.loadtxt(re.findall(r"^ +\d+ +(.*)", printed, re.M)[:count])[:, 2], seconds)


def _model(
    points: np.ndarray,
    cells: np.ndarray,
    element: str,
    material: tuple[float, float, float],
    clamped: np.ndarray,
) -> list[str]:
    return [
        "*NODE",
        *(f"{i + 1}, {x:.12e}, {y:.12e}, {z:.12e}" for i, (x, y, z) in enumerate(points)),
        f"*ELEMENT, TYPE={element}, ELSET=BODY",
        *(", ".join(map(str, np.r_[i, nodes] + 1)) for i, nodes in enumerate(cells)),
        "*MATERIAL, NAME=ONE\n*ELASTIC\n{:e}, {:e}\n*DENSITY\n{:e}".format(*material),
        "*SOLID SECTION, ELSET=BODY, MATERIAL=ONE\n*BOUNDARY",
        *(f"{i + 1}, 1, 3" for i in np.flatnonzero(clamped)),
    ]


def _solved(*lines: str) -> tuple[str, float]:
    """Return the results that CalculiX prints for a deck, and its time."""
    if shutil.which("ccx") is None:
        raise FileNotFoundError("CalculiX is not installed (Debian's calculix-ccx)")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.inp").write_text("\n".join(lines))
        threads, start = {"OMP_NUM_THREADS": str(os.cpu_count())}, time.perf_counter()
        subprocess.run(
            ["ccx", "job"], cwd=folder, env=os.environ | threads, check=True, capture_output=True
        )
        seconds = time.perf_counter() - start
        return Path(folder, "job.dat").read_text(), seconds
