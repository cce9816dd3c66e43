"""Meshes, exports, ground motions and load tables."""

import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import symjax as sj
from symjax.integration.load_table import LoadTable
from tests.helpers import commands_under

# Two masses of 2 on springs of 50, at the nodes 7 and 9, which also turn.
STIFFNESS = "7,2,7,2,100.\n9,2,7,2,-50.\n9,2,9,2,50.\n7,6,7,6,30.\n9,6,9,6,40.\n"
MASS = "7,2,7,2,2.\n9,2,9,2,2.\n"
FRAME = "reduce --stiffness K.mtx --mass M.mtx --dim 4"


@pytest.fixture
def frame(cli):
    Path("K.mtx").write_text(STIFFNESS)
    Path("M.mtx").write_text(MASS)
    np.savetxt("quake.txt", [[0.0, 0.5], [1, 2]])


def exact(stiffness, mass, force, table, ts):
    """Return `q` under a load that is linear between its samples, mode by mode."""
    squares, shapes = scipy.linalg.eigh(stiffness, mass)
    u = np.interp(ts, *table.T)
    modal = [
        scipy.signal.lsim(([f], [1, 0, s]), u, ts)[1]
        for s, f in zip(squares[:40], force @ shapes, strict=False)
    ]
    return (shapes[:, :40] @ modal).T


@pytest.mark.slow
def test_a_ground_motion_with_loads_and_sensors_by_node(cli, frame):
    table = np.c_[0.05 * np.arange(101), np.random.default_rng(0).normal(size=101)]
    np.savetxt("quake.txt", table)
    made = cli(f"{FRAME} --ground-motion quake.txt --direction UY --scale 9.81 --json").data
    assert made["run"]["t_end"] == pytest.approx(5) and made["step_error"] < 2e-3
    cli("run K.symjax --sensors 9:y -o top.csv")
    ts, top = np.loadtxt("top.csv", delimiter=",", skiprows=1).T
    fine = np.linspace(0, 5, 5001)
    expected = exact([[100, -50], [-50, 50]], 2 * np.eye(2), np.full(2, -2 * 9.81), table, fine)
    expected = np.interp(ts, fine, expected[:, 1])
    assert ts[1] < 0.02
    assert_allclose(top, expected, atol=5e-3 * np.abs(expected).max())
    assert "Node 8 has no unknown" in cli("run K.symjax --sensors 8:y", 2).err


def test_info_gives_frequencies_and_describes_any_file(cli, frame):
    found = cli("info K.mtx M.mtx --json").data["frequencies"]
    assert_allclose((2 * np.pi * np.array(found)) ** 2, 12.5 * (3 + np.array([-1, 1]) * 5**0.5))
    assert "4 unknowns on 2 nodes, along UY, ROTZ" in cli("info K.mtx").out
    sj.examples.box_mesh((1, 1, 2), (1, 1, 2), "hexahedron").write("box.vtu")
    assert cli("info box.vtu --json").data["mesh"]["elements"] == {"hexahedron": 2}


def test_a_step_that_does_not_resolve_the_motion_is_never_good(cli, frame):
    result = cli(f"{FRAME} --load 9:y=3 --forcing step --dt 0.2 --t-end 20 --json")
    assert (
        result.data["report"]["verdict"].startswith("Unresolved") and "smaller --dt" in result.err
    )
    assert result.data["report"]["error"] < 1e-8 < 0.1 < result.data["step_error"]


def test_the_estimate_of_the_steps_error_is_that_of_the_midpoint_rule():
    spring, ts = sj.structural_system(np.eye(1)), np.arange(101) / 10
    report = sj.compare(spring, sj.reduce(spring, None, basis=np.eye(2)), [1, 0], dt=0.1, t_end=10)
    true = np.linalg.norm(np.cos(20 * np.arctan(0.05) * ts) - np.cos(ts)) / np.linalg.norm(
        np.cos(ts)
    )
    assert_allclose(report.step_error, true, rtol=0.01)


@pytest.mark.parametrize(
    ("table", "usual", "expected"),
    [
        ([[0, 1], [1e9, 1]], (0.1, 50), (0.1, 50)),
        ([[0, 0], [100, 1], [200, 1]], (0.1, 50), (0.1, 100)),
        ([[0, 0], [10, 1]], (1e-7, 1e-4), (10 / 200_000, 10)),
    ],
)
def test_default_times_follow_a_table(table, usual, expected):
    assert_allclose(LoadTable(np.array(table, float)).step_and_end(0, *usual), expected, rtol=1e-4)


def test_a_unit_row_does_not_set_the_default_run_but_can_move(cli):
    stiffness, mass = 1e6 * np.array([[1e-6, 0, 0], [0, 2, -1], [0, -1, 1]]), np.eye(3)
    np.savez("bar.npz", K=stiffness, M=mass, x0=[1.0, 0, 0])
    made = cli("reduce --stiffness bar.npz:K --mass bar.npz:M --dim 6 --json")
    assert made.data["run"]["dt"] == 5e-5 and "rows 0 of the stiffness" in made.err
    cli("run bar.symjax -o usual.npy")
    assert np.abs(np.load("usual.npy")[:, 0]).max() < 1e-15
    cli("run bar.symjax --x0 bar.npz:x0 --dt 1e-3 --t-end 1 -o own.npy")
    assert_allclose(np.load("own.npy")[-1, 0], np.cos(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("reduce part.msh --fixed 1", "needs --young"),
        ("reduce part.msh --young 1 --poisson 0.3 --density 1", "nothing moves"),
        (f"{FRAME} --fixed 1", "can only go with a mesh"),
        (f"{FRAME} --ground-motion a.AT2 --direction y", "needs --scale"),
        (f"{FRAME} --load 9", "write NODE:DIRECTION"),
        (f"{FRAME} --load 9:x", "it has UY, ROTZ"),
        ("run linear.symjax --ground-motion quake.txt --scale 1", "not made with --ground-motion"),
        ("run linear.symjax -o a.xdmf --sensors q0", "Write sensors to another format"),
    ],
)
def test_mistakes(cli, frame, flags, message):
    assert message in cli(flags, 2).err


def test_a_mistake_in_a_file_is_told_before_jax_is_imported(cli):
    Path("K.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n9000000 9000000 1\n1 1 1\n"
    )
    command = [sys.executable, "-X", "importtime", "-m", "symjax", "reduce", "--stiffness", "K.mtx"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (
        done.returncode == 2
        and "only 1 entries" in done.stderr
        and "jax" not in done.stderr.split()
    )


@pytest.mark.slow
@pytest.mark.parametrize("general", [False, True])
def test_the_ansys_beam_under_el_centro(cli, data, general):
    files = [data / f"exports/ansys_hb_beam_{x}Matrix.matrix" for x in "KM"]
    (stiffness, mass), record = (
        (sj.read_matrix(x).toarray() for x in files),
        data / "exports/elcentro_chopra.csv",
    )
    np.save("B.npy", force := -9.81 * mass @ sj.read_dofs(files[0]).along("y"))
    flags = (
        f"--loads B.npy --forcing {record}"
        if general
        else f"--ground-motion {record} --direction y --scale 9.81"
    )
    made = cli(f"reduce --stiffness {files[0]} --mass {files[1]} {flags} -o b.symjax --json").data
    cli("run b.symjax --sensors q99 --save-every 1 -o middle.csv")
    ts, found = np.loadtxt("middle.csv", delimiter=",", skiprows=1).T
    expected = exact(stiffness, mass, force, sj.read_matrix(record), ts)[:, 99]
    assert_allclose(np.abs(expected).max(), 0.3287, rtol=5e-3)
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
    assert ts[-1] > 31 and not made["report"]["poor"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("beamf.sti beamf.mas", 13096.03),
        ("abaqus_5col_beam_STIF1.mtx abaqus_5col_beam_MASS1.mtx", 11.62303),
    ],
)
def test_exports_with_a_singular_mass(cli, data, files, expected):
    stiffness, mass = (data / "exports" / name for name in files.split())
    assert_allclose(cli(f"info {stiffness} {mass} --json").data["frequencies"][0], expected, 1e-6)
    assert (
        cli(f"reduce --stiffness {stiffness} --mass {mass} --tol 1e-2 --json").data["report"][
            "error"
        ]
        < 1e-2
    )


@pytest.mark.slow
def test_from_a_mesh_to_a_series(cli):
    sj.examples.box_mesh((1.0, 0.1, 0.1), (6, 1, 1), "hexahedron20").write("bar.vtu")
    material = "--young 1e6 --poisson 0 --density 1000 --rayleigh 40 0"
    made = cli(
        f"reduce bar.vtu {material} --fixed x=0 --traction x=1:100,0,0 --forcing step --json"
    ).data
    assert made["report"] is None and "no full run" in made["model"]["notes"][0]
    cli("run bar.symjax -o motion.xdmf")
    with meshio.xdmf.TimeSeriesReader("motion.xdmf") as series:
        points, _ = series.read_points_cells()
        last = series.read_data(series.num_steps - 1)[1]["displacement"]
    assert_allclose(last, 1e-4 * points * [1, 0, 0], atol=1e-6)
    assert sj.read_snapshots("motion.xdmf").holds == "q"


@pytest.mark.slow
def test_the_manuals_commands_on_real_files(cli, data):
    for name, source in {
        "K.matrix": "exports/ansys_hb_beam_KMatrix.matrix",
        "K.mapping": "exports/ansys_hb_beam_KMatrix.mapping",
        "M.matrix": "exports/ansys_hb_beam_MMatrix.matrix",
        "ELC180.AT2": "exports/RSN6_ELC180.AT2",
        "other.AT2": "exports/RSN6_ELC180.AT2",
        "pipe.msh": "meshes/pipe.msh",
        "strip.npz": "references/strip_cantilever.npz",
    }.items():
        shutil.copy(data / source, name)
    commands = commands_under("A ground motion") + commands_under("A part from its mesh")
    for command in commands + commands_under("Learning from files")[1:]:
        assert "warning" not in cli(command).err
    assert sj.read_matrix("midspan.csv")[-1, 0] == pytest.approx(53.71)
    with meshio.xdmf.TimeSeriesReader("motion.xdmf") as series:
        series.read_points_cells()
        assert series.read_data(9)[1]["displacement"].shape == (5280, 3)


def test_snapshots_from_rest_give_no_report_of_a_run_that_stands_still(cli, frame):
    np.savetxt(
        "run.csv", np.outer(np.arange(5), np.linspace(0.1, 1, 9)) ** np.arange(1, 10), delimiter=","
    )
    np.save("none.npy", np.eye(8)[:, [0, 4]])
    result = cli("reduce --stiffness K.mtx --snapshots run.csv --time 0 --basis none.npy --json")
    assert result.data["report"] is None and "Nothing moves" in result.err


def test_a_support_that_zeroes_one_side_of_both_matrices(cli):
    stiffness, mass = [[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]], [[1.0, 0, 0], [1, 4, 1], [0, 1, 4]]
    np.savez("bar.npz", K=stiffness, M=mass)
    found = cli("info bar.npz:K bar.npz:M --json").data["frequencies"]
    assert_allclose((2 * np.pi * np.array(found)) ** 2, [1 / 5, 1])


@pytest.mark.slow
def test_a_ground_motion_leaves_supports_with_a_penalty_in_both_matrices(cli):
    np.save("K.npy", [[1e30, -50, 0], [-50, 100, -50], [0, -50, 50]])
    np.save("M.npy", np.diag([1e30, 2, 2]))
    np.save("r.npy", np.ones(3))
    np.savetxt("quake.txt", table := np.array([[0.0, 0], [1, 1], [2, 0]]))
    files = "--stiffness K.npy --mass M.npy --ground-motion quake.txt --direction r.npy"
    cli(f"reduce {files} --scale 1 --dim 4 --dt 0.002 --no-report")
    cli("run K.symjax --sensors 0,2 -o q.csv")
    ts, support, top = np.loadtxt("q.csv", delimiter=",", skiprows=1).T
    expected = exact([[100, -50], [-50, 50]], 2 * np.eye(2), np.full(2, -2.0), table, ts)
    assert_allclose(np.c_[support, top], np.c_[0 * ts, expected[:, 1]], atol=1e-4)
    # A step that does not divide the saved record ends just before it does.
    assert cli("run K.symjax --dt 0.003 --json").data["run"]["t_end"] == pytest.approx(1.998)


@pytest.mark.slow
def test_snapshots_that_start_late_say_when_the_load_starts(cli):
    ts = np.linspace(5, 7, 21)
    np.savez("late.npz", t=ts, x=np.c_[np.sin(ts), np.cos(ts)])
    np.save("K.npy", np.eye(1))
    command = "reduce --stiffness K.npy --loads K.npy --snapshots late.npz --forcing sine:1 --json"
    assert "--t0 5" in cli(f"{command} --no-report").err
    assert cli(f"{command} --no-report --t0 5 --overwrite").data["run"]["t_end"] == pytest.approx(7)


@pytest.mark.slow
def test_a_new_record_is_not_cut_by_the_saved_start(cli, frame):
    np.savetxt("late.txt", [[10.0, 0], [11, 1], [12, 0]])
    np.savetxt("early.txt", [[0.0, 0], [1, 1], [2, 0], [12, 0]])
    cli(f"{FRAME} --ground-motion late.txt --direction y --scale 1 --no-report")
    done = cli("run K.symjax --ground-motion early.txt --scale 1 --json").data
    assert "t0" not in done["run"] and done["final_energy"] > 0
    assert "give --t0 0" in cli("run K.symjax --forcing early.txt").err


@pytest.mark.slow
def test_the_default_run_of_a_structure_lasts_as_long_from_any_start(cli, frame):
    runs = [
        cli(f"{FRAME} --t0 {t0} --no-report -o {t0}.symjax --json").data["run"] for t0 in (0, 90)
    ]
    assert runs[1]["t_end"] == pytest.approx(runs[0]["t_end"] + 90)
