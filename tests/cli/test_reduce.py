"""`symjax reduce` and `symjax demo`."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import io, sparse

import symjax as sj
from symjax.analysis.matrix_structure import MatrixStructure
from symjax.cli.matrices import read_matrices
from symjax.cli.parser import parse
from symjax.spelling import argument
from tests.helpers import commands_under

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
N = 12
FRAME = "reduce --stiffness K.mtx --mass M.mtx"
# The lowest mode of the chain below, and its frequency.
MODE = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
OMEGA = 2 * np.sqrt(50) * np.sin(np.pi / (2 * N + 2))


def chain(n):
    return 100 * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()


@pytest.fixture(autouse=True)
def matrices(cli):
    io.mmwrite("K.mtx", chain(N))
    io.mmwrite("M.mtx", 2 * sparse.eye_array(N))
    np.save("mode.npy", np.kron(np.eye(2), (MODE / np.linalg.norm(MODE))[:, None]))


def structure(arguments):
    return MatrixStructure(*read_matrices(parse(["reduce", *arguments.split()]))[:2])


@pytest.fixture
def quick_reduce(monkeypatch):
    """Spares `reduce` its searches for a basis and for points, which have their own tests."""

    def reduce(system, runs, dim=None, basis=None, **_):
        if basis is None:
            basis = sj.cotangent_lift(runs, dim) if dim < system.state_size else np.eye(dim)
        return sj.reduce(system, None, basis=basis, hyper=None)

    for command in ("reduce", "demo"):
        monkeypatch.setattr(f"symjax.cli.{command}.reduce", reduce)


def test_commands_of_the_manual(cli, quick_reduce):
    frame, script = map(commands_under, ["A structure from its matrices", "A system from Python"])
    for command in frame:
        cli(command)
    motion = sj.read_snapshots("motion.h5")
    squares, modes = scipy.linalg.eigh(chain(N).toarray() / 2)
    angles = np.outer(motion.ts / 0.01, 2 * np.arctan(0.01 * np.sqrt(squares) / 2))
    assert_allclose(motion[:, :N], np.cos(angles) * (motion[0, :N] @ modes) @ modes.T, atol=1e-9)
    assert motion.ts[-1] == np.ceil(10 * 2 * np.pi / OMEGA)

    Path("chain.py").write_text(PAGE.split("```py\n")[1].partition("```")[0])
    assert "Good" in cli(script[0]).out
    cli(script[1])
    t, q, _ = np.loadtxt("middle.csv", delimiter=",", skiprows=1).T
    # So gentle a start is nearly the lowest linear mode.
    assert_allclose(q, np.cos(np.pi / 101 * t), atol=0.01)


@pytest.mark.parametrize("n", [N, 400])
def test_default_run_of_a_free_chain(n):
    stiffness = chain(n)
    stiffness[0, 0] = stiffness[-1, -1] = 100
    io.mmwrite("free.mtx", stiffness)
    free = structure("--stiffness free.mtx")
    period = 2 * np.pi / (20 * np.sin(np.pi / (2 * n)))
    assert period / 500 < free.dt() <= period / 200
    assert 10 * period <= free.duration() < 11 * period
    q, lowest = free.x0()[:n], np.cos(np.pi * (np.arange(n) + 0.5) / n)
    assert abs(q @ lowest) > 0.999 * np.linalg.norm(q) * np.linalg.norm(lowest)


def test_default_run_of_a_real_structure(data):
    files = [data / f"bcsst{kind}08.mtx" for kind in "km"]
    stiffness, mass = (sparse.csc_array(io.mmread(file, spmatrix=False)) for file in files)
    solve = sparse.linalg.factorized(stiffness)
    static = mode = solve(mass.sum(axis=1))
    for _ in range(200):
        mode = solve(mass @ mode / np.linalg.norm(mode))
    square = mode @ (stiffness @ mode) / (mode @ (mass @ mode))
    real = structure(f"--stiffness {files[0]} --mass {files[1]}")
    assert real.duration() == np.ceil(20 * np.pi / np.sqrt(square)) and real.dt() == 0.01
    assert_allclose(np.abs(real.x0()).max(), np.abs(static).max())


def test_damped_and_loaded_structure_is_driven_by_default(cli):
    np.save("B.npy", MODE)
    result = cli(f"{FRAME} --loads B.npy --rayleigh 1 0.1 --basis mode.npy --no-report --json")
    assert result.data["output"] == "K.symjax" and result.data["report"] is None
    assert result.data["run"]["forcing"] == f"sine:{0.7 * OMEGA / (2 * np.pi):.2g}"
    cli("run K.symjax --forcing step -o settled.npy")
    assert_allclose(np.load("settled.npy")[-1, :N], MODE / (2 * OMEGA**2), rtol=1e-8)


def test_given_snapshots_suggest_the_run(cli):
    t = np.linspace(0, 4, 9)
    q, p = np.outer(np.cos(OMEGA * t), MODE), np.outer(-2 * OMEGA * np.sin(OMEGA * t), MODE)
    io.savemat("run.mat", {"u": q.T, "momenta": p.T, "t": t})
    command = f"{FRAME} --snapshots run.mat --basis mode.npy --json"
    assert re.search("as in --variable u, .* with --q and --p", cli(command, 2).err)
    result = cli(f"{command} --q u --p momenta")
    assert result.data["run"]["t_end"] == 4 and result.data["report"]["error"] < 1e-10


def test_poor_model_is_saved_and_its_training_run_can_be_used_again(cli):
    np.save("pluck.npy", np.eye(N)[0])
    settings = "--x0 pluck.npy --t-end 4 --basis mode.npy"
    assert "POOR" in cli(f"{FRAME} {settings} --save-snapshots full.symjax", 4).out
    assert sj.load("K.symjax").dim == 2
    result = cli(f"{FRAME} --snapshots full.symjax --basis mode.npy --overwrite --json", 4)
    assert result.data["run"]["t_end"] == 4 and result.data["report"]["poor"]


def test_an_interrupted_search_keeps_its_best_model(cli, monkeypatch):
    def reduce(system, snapshots, tol, hyper, progress):
        interrupt = KeyboardInterrupt()
        interrupt.best, interrupt.error = sj.reduce(system, None, basis=np.load("mode.npy")), 0.02
        raise interrupt

    monkeypatch.setattr("symjax.cli.reduce.reduce", reduce)
    assert "best model so far" in cli(f"{FRAME} --tol 1e-3 --t-end 4 -o cut.symjax", 130).err
    assert sj.load("cut.symjax").dim == 2


def test_missed_tolerance_keeps_the_closest_model(cli, monkeypatch):
    def reduce(system, snapshots, tol, hyper, progress):
        best = sj.reduce(system, None, basis=np.load("mode.npy"))
        raise sj.ToleranceError(f"No model meets {argument('tol', tol)}.", best, 0.02)

    monkeypatch.setattr("symjax.cli.reduce.reduce", reduce)
    assert "meets --tol 0.001" in cli(f"{FRAME} --tol 1e-3 --t-end 4 --no-report", 4).err
    assert "misses its tolerance" in sj.load("K.symjax").notes[-1]


def test_failed_training_run(cli):
    assert "blew up" in cli(f"{FRAME} --integrator verlet --dt 1 --t-end 50", 3).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reduce", "either model.py:name or --stiffness"),
        ("reduce model.py:a --mass M.mtx", "--mass can only go with --stiffness"),
        (f"{FRAME} --dim 4 --tol 0.1", "not allowed with"),
        (f"{FRAME} --dim 5", "--dim 5 is odd"),
        (f"{FRAME} -o linear.symjax", "exists. Choose another name, or pass --overwrite"),
        (f"{FRAME} -o M.mtx --overwrite", "already reads or writes"),
        (f"{FRAME} -o model.h5", "End its name in .symjax"),
        (f"{FRAME} --layout rows", "can only go with --snapshots"),
        (f"{FRAME} --snapshots square.npy", "--layout columns: 24 snapshots"),
        (f"{FRAME} --snapshots mode.npy --tol 0.1", "Give --dim"),
        (f"{FRAME} --snapshots K.mtx", "does not fit the system's 24 entries"),
        (f"{FRAME} --vary k=1,2", "has no parameters"),
        ("reduce --stiffness K.mtx --mass mode.npy", "--mass has shape (24, 2)"),
        ("reduce --stiffness none.mtx", "--stiffness none.mtx: there is no such file"),
        ("reduce --stiffness negative.npy", "no default run"),
        ("reduce K.mtx", "not a Python file"),
        ("reduce none.py:system", "no such file"),
        ("reduce model.py", "as in model.py:system"),
        ("reduce model.py:system", "Give --x0, --dt, --t-end"),
        ("reduce model.py:size", "gives a int"),
        ("reduce model.py:broken", "model.py, line 4: NameError"),
        ("reduce model.py:sized", "called without arguments"),
        ("reduce exits.py:system", "__main__"),
        ("reduce symjax.examples:nothing", "defines no 'nothing'"),
    ],
)
def test_mistakes_are_found_before_any_run(cli, monkeypatch, command, message):
    monkeypatch.setattr("symjax.Scenario.run", None)
    np.save("square.npy", np.random.default_rng(0).normal(size=(2 * N, 2 * N)))
    np.save("negative.npy", -np.eye(2))
    Path("exits.py").write_text("raise SystemExit(0)")
    Path("model.py").write_text(
        "import symjax as sj\n"
        "system, size = sj.structural_system([[1.0]]), 1\n"
        "def sized(n): ...\n"
        "def broken(): return undefined\n"
    )
    result = cli(command, 2)
    assert message in result.err and result.out == ""


def test_faults_and_interruptions(cli, monkeypatch):
    def raising(error):
        def simulate(*args, **kwargs):
            raise error

        monkeypatch.setattr("symjax.Scenario.run", simulate)

    raising(KeyboardInterrupt)
    cli(FRAME, 130)
    raising(KeyError("oops"))
    assert "--debug" in cli(FRAME, 1).err
    assert "Traceback" in cli(f"{FRAME} --debug", 1).err


def test_demo_on_a_coarse_grid_shows_progress_on_a_terminal(cli, quick_reduce, monkeypatch):
    for name, value in {"POINTS": 200, "T_END": 2.5, "DIM": 8}.items():
        monkeypatch.setattr(f"symjax.cli.demo.{name}", value)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = cli("demo -o kink.symjax --json")
    assert "Reducing ..." in result.err
    assert not result.data["model"]["linear"] and not result.data["report"]["poor"]
    assert sj.load("kink.symjax").dim == 8
