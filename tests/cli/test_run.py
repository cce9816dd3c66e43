"""`symjax run` and `symjax info`, on saved models whose motion has a closed form."""

import errno
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ellipj

import symjax as sj

# `linear.symjax` is 2 q̈ + 0.4 q̇ + 8 q = u four times over, by default under a unit step.
TIMES = np.linspace(0, 2, 5)
DAMPED = np.sqrt(4 - 0.01)
STEP = (
    1 - np.exp(-0.1 * TIMES) * (np.cos(DAMPED * TIMES) + np.sin(DAMPED * TIMES) / 10 / DAMPED)
) / 8
PENDULUMS = "run sampled.symjax --x0 q.txt --dt 0.001 --t-end 2 --save-every 500"


def test_default_run_to_each_format(cli, monkeypatch):
    monkeypatch.setattr("symjax.io.results.BLOCK_ENTRIES", 16)
    for suffix in ("npy", "h5", "csv", "symjax"):
        (warning,) = cli(f"run linear.symjax -o out.{suffix}").err.splitlines()
        assert "no record of its training" in warning
    states = np.load("out.npy")
    assert_allclose(states[:, :4].T, [STEP] * 4, atol=1e-12)
    for name in ("out.h5", "out.csv"):
        snapshots = sj.read_snapshots(name)
        assert_array_equal(snapshots, states)
        assert_allclose(snapshots.ts, TIMES)
    assert_allclose(sj.load("out.symjax").xs, states, atol=1e-15)
    with h5py.File("out.h5") as file:
        assert_allclose(file["energy"], states**2 @ np.repeat([4, 0.25], 4))


def test_reduced_states_and_sensors(cli):
    cli("run linear.symjax --reduced -o z.npy")
    assert_allclose(np.load("z.npy")[:, 0], 2 * STEP, atol=1e-12)
    cli("run linear.symjax --sensors q3,p0,1 -o some.csv")
    assert Path("some.csv").read_text().startswith("t,q3,p0,q1\n")
    assert_allclose(np.loadtxt("some.csv", delimiter=",", skiprows=1)[:, 3], STEP, atol=1e-12)
    np.save("C.npy", [1.0, 2, 3, 4])
    assert cli("run linear.symjax --sensors C.npy -o y.npy --json").data["shape"] == [5, 1]
    assert_allclose(np.load("y.npy")[:, 0], 10 * STEP, atol=1e-12)


def test_forcing_from_a_table_and_a_sine(cli):
    # Each start lies on the particular solution, so there is no transient.
    Path("ramp.csv").write_text("t,u\n0,0.4\n3,24.4\n")
    np.save("x0.npy", np.repeat([0.0, 2.0], 4))
    cli("run linear.symjax --forcing ramp.csv --x0 x0.npy -o ramp.npy")
    assert_allclose(np.load("ramp.npy")[:, 0], TIMES, atol=1e-10)
    assert "known from t = 0 to 3" in cli("run linear.symjax --forcing ramp.csv --t-end 4", 2).err
    np.save("q.npy", np.full(4, -1.25))
    cli(f"run linear.symjax --forcing sine:{1 / np.pi} --x0 q.npy -o sine.npy")
    assert_allclose(np.load("sine.npy")[:, 0], -1.25 * np.cos(2 * TIMES), atol=1e-10)


def test_parameters(cli):
    Path("q.txt").write_text("1\n1\n1\n1\n")
    cli(f"{PENDULUMS} --arg g=3 --arg spring.offsets.1.0=7 -o out.npy")
    _, cn, dn, _ = ellipj(np.sqrt(3) * TIMES, np.sin(0.5) ** 2)
    assert_allclose(np.load("out.npy")[:, 0], 2 * np.arcsin(np.sin(0.5) * cn / dn), atol=2e-6)
    assert "names g, spring.stiffness" in cli(f"{PENDULUMS} --arg gravity=3", 2).err
    assert "has shape (2,), but" in cli(f"{PENDULUMS} --arg g=[1,2]", 2).err
    assert "is not a number" in cli(f"{PENDULUMS} --arg g=strong", 2).err
    assert "must be of type float64" in cli(f"{PENDULUMS} --arg g=2j", 2).err


def test_start_outside_the_basis_is_announced(cli):
    np.save("q.npy", [1.0, -1, 1, -1])
    data = cli("run linear.symjax --x0 q.npy --json").data
    assert "misses part of x0" in data["warnings"][-1] and data["left_at"] == 0
    assert cli("run linear.symjax --json").data["left_at"] is None


def test_run_is_continued_from_t0(cli):
    cli("run linear.symjax --forcing sine:0.3 -o whole.npy")
    np.save("half.npy", np.load("whole.npy")[2])
    cli("run linear.symjax --forcing sine:0.3 --x0 half.npy --t0 1 -o rest.npy")
    assert_allclose(np.load("rest.npy"), np.load("whole.npy")[2:], atol=1e-12)


def test_failed_run_keeps_the_states_before_the_failure(cli):
    np.save("q.npy", np.ones(4))
    settings = "--x0 q.npy --forcing none --integrator euler --dt 5 --t-end 500 --save-every 1"
    result = cli(f"run linear.symjax {settings} -o out.npy --json", 3)
    assert result.data["status"] == "blew_up" and "throw" not in result.err
    states = np.load("out.npy")
    assert len(states) == result.data["failure_time"] / 5 and np.isfinite(states).all()


def test_model_that_needs_its_system(cli):
    assert "--system model.py:name" in cli("run needy.symjax", 2).err
    assert cli("info needy.symjax --json").data["model"]["needs_system"]
    Path("model.py").write_text(
        "import jax, os, symjax as sj\n"
        "print('from Python'); os.system('echo from a shell')\n"
        "quartic = lambda x: jax.numpy.linalg.eigvalsh(x.reshape(1, 1)) ** 4\n"
        "def make():\n"
        "    H = lambda q, p: (p**2).sum() / 2 + sj.local_sum(quartic, q) / 4\n"
        "    return sj.HamiltonianSystem(H, 4)\n"
        "start = [1, 1, 1, 1]\n"
    )
    settings = "--x0 model.py:start --dt 0.001 --t-end 1 --integrator verlet"
    result = cli(f"run needy.symjax --system model.py:make {settings} -o out.npy --json")
    assert result.err.count("from Python") == result.err.count("from a shell") == 1
    assert_allclose(np.load("out.npy")[-1, 0], ellipj(1, 0.5)[1], atol=1e-6)


def test_refuses_to_overwrite_before_running(cli, monkeypatch):
    Path("out.npy").write_text("precious")
    with monkeypatch.context() as patch:
        patch.setattr("symjax.cli.run.simulate", None)
        assert "pass --overwrite" in cli("run linear.symjax -o out.npy", 2).err
    assert Path("out.npy").read_text() == "precious"
    cli("run linear.symjax -o out.npy --overwrite")
    assert np.load("out.npy").shape == (5, 8)


def test_result_survives_a_name_taken_during_the_run(cli, monkeypatch):
    def simulate(*args, **kwargs):
        Path("out.npy").write_text("a rival's")
        return sj.simulate(*args, **kwargs)

    monkeypatch.setattr("symjax.cli.run.simulate", simulate)
    result = cli("run linear.symjax -o out.npy --json", 5)
    assert Path("out.npy").read_text() == "a rival's" and result.data["output"] in result.err
    assert_allclose(np.load(result.data["output"])[:, 0], STEP, atol=1e-12)


def test_full_disk_is_reported(cli, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("symjax.cli.run.write_results", full)
    assert "No space left" in cli("run linear.symjax -o out.npy", 5).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("missing.symjax", "no such file"),
        ("basis.symjax", "holds a basis, but a model is needed"),
        ("sampled.symjax --dt 1", "Give --x0, --t-end."),
        ("linear.symjax --dt 0.3 --t-end 1", "Use --t-end 0.9 or 1.2"),
        ("linear.symjax --dt -1", "not a positive number"),
        ("linear.symjax --tend 1", "unknown arguments: --tend 1"),
        ("linear.symjax -o out.xls", "End it in one of .npy"),
        ("linear.symjax -o linear.symjax --overwrite", "already reads or writes"),
        ("linear.symjax -o nowhere/out.npy", "folder does not exist"),
        ("linear.symjax --sensors q4", "The entries are q0 to p3"),
        ("linear.symjax --sensors 0 --reduced", "either --reduced or --sensors"),
        ("linear.symjax --arg c=1", "has no parameters"),
        ("linear.symjax --forcing sine:fast", "as in sine:2.5"),
        ("linear.symjax --x0 two.npz", "as in --x0 two.npz:a"),
        ("linear.symjax --x0 two.npz:a", "8 entries. Or give 4 for q alone"),
        ("sampled.symjax --x0 zero --dt 1 --t-end 1 --forcing step", "needs a model with loads"),
    ],
)
def test_mistakes(cli, command, message):
    np.savez("two.npz", a=np.ones(3), b=np.ones(3))
    result = cli(f"run {command} --json", 2)
    assert message in result.err and message in result.data["error"]


def test_info(cli):
    model = cli("info sampled.symjax --json").data["model"]
    assert (model["dim"], model["state_size"], model["points"]) == (2, 8, 1)
    assert model["parameters"]["spring.stiffness"] == {"shape": [], "value": 3}
    assert "--t-end 2 --save-every 500 --integrator gauss4" in cli("info linear.symjax").out
    assert cli("info trajectory.symjax --json").data["trajectory"]["times"] == 6
    assert "uniform" in cli("info basis.symjax").out
    Path("cut.symjax").write_bytes(Path("linear.symjax").read_bytes()[:-30])
    assert "truncated" in cli("info cut.symjax", 2).err
