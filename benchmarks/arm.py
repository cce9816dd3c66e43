"""An alloy arm on ever finer meshes, against a NumPy script and CalculiX."""

import contextlib
import importlib.util
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import symjax as sj
from benchmarks import calculix
from benchmarks.parts import ALLOY, arm, own_load
from benchmarks.processes import in_new_process, in_turn, process
from benchmarks.timing import BASELINES, DATA, Row, Timing, duration, slower

MESH = DATA / "meshes" / "arm_102k.msh"


def motion(mesh: str, *hidden: str) -> tuple[int, int, float]:
    """Go from the mesh to the reduced motion, as if the `hidden` packages were not installed."""
    sys.modules.update(dict.fromkeys(hidden))
    body = arm(mesh)
    scenario = own_load("arm", body)
    rom = sj.reduce(body, scenario, tol=1e-2, norm="q")
    scenario.run(rom).zs.block_until_ready()
    return body.n, rom.dim, rom.estimated_error


def six_modes(mesh: str) -> list[float]:
    return np.asarray(sj.modes(arm(mesh), 6).frequencies).tolist()


@contextlib.contextmanager
def _meshed(size: float) -> Iterator[str]:
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError("the finer meshes need the package gmsh")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "arm.msh"))
        process(str((BASELINES / "arm_mesh.py").resolve(strict=True)), str(size), path)
        yield path


def _gigabytes(made: Timing) -> str:
    return f"{made.memory / 1e9:.2f} GB"


def _script(mesh: str) -> Callable[[], Timing]:
    return partial(process, str(BASELINES / "arm_numpy.py"), mesh)


def _ours(mesh: str, *hidden: str) -> Callable[[], Timing]:
    return partial(in_new_process, "arm", "motion", mesh, *hidden)


def _against_script(ours: Timing, theirs: Timing) -> Iterator[Row]:
    n, dim, estimate = ours.result
    text = f"dim {dim}, estimated error {estimate:.1e}"
    yield slower(f"Arm of {n:,} unknowns, against the script", ours, theirs, text, 1)
    yield Row(
        "Its memory", _gigabytes(ours), _gigabytes(theirs), ours.memory / theirs.memory, most=1.5
    )


def arm_motion() -> Iterator[Row]:
    mesh = str(MESH.resolve(strict=True))
    without = _ours(mesh, "cvxopt", "matplotlib"), _ours(mesh, "pymklpardiso")
    ours, theirs, plain, other = in_turn(_ours(mesh), _script(mesh), *without, rounds=2)
    yield from _against_script(ours, theirs)
    yield slower("Its time with no extras, against with them", plain, ours, "", 1.5)
    yield slower("Its time with CHOLMOD, against with PARDISO", other, ours, "", None)


def arm_modes() -> Iterator[Row]:
    mesh = arm(MESH.resolve(strict=True)).geometry.mesh
    model = mesh.points, mesh.blocks[0].nodes, ALLOY, mesh.nodes_of("root")
    ours, theirs = in_turn(
        partial(in_new_process, "arm", "six_modes", str(MESH)),
        partial(calculix.frequencies, *model, 6),
    )
    gap = f"differ by {np.abs(ours.result / theirs.result - 1).max():.0e}"
    yield slower("`solid` and six `modes` of that arm, against CalculiX", ours, theirs, gap, 1)


def finer_arm() -> Iterator[Row]:
    with _meshed(1.5) as mesh:
        yield from _against_script(*in_turn(_ours(mesh), _script(mesh), rounds=1))


def finest_arm() -> Iterator[Row]:
    with _meshed(1.0) as mesh:
        ours = _ours(mesh)()
    n, dim, estimate = ours.result
    text = f"dim {dim}, estimated error {estimate:.1e}; took {duration(ours)}"
    yield Row(
        f"Arm of {n:,} unknowns: memory",
        _gigabytes(ours),
        "20 GB",
        ours.memory / 2e10,
        text,
        most=1,
    )
