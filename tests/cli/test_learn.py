import numpy as np
import pytest
import scipy.io

import symjax as sj
from tests.learning.systems import MASSES, chain


@pytest.fixture
def files(cli):
    ts, q, v = chain(dt=0.02, count=150, midpoint=True)
    np.savetxt("a.csv", np.c_[ts, q], delimiter=",", header="t,x,y,z", comments="")
    np.savez("runs.npz", t=ts, field=np.stack([q, -q / 2])[..., None])
    np.save("states.npy", np.c_[q, v])
    np.save("masses.npy", MASSES)
    return q


def test_a_learned_model_repeats_its_first_run(cli, files):
    done = cli("learn runs.npz --holds q --test 1 --json").data
    assert done["model"]["dim"] == 6 and done["reports"][0]["error"] < 1e-5
    cli("run runs.symjax -o motion.npy")
    assert np.abs(np.load("motion.npy")[:, :3] - files).max() < 1e-4


def test_states_without_times_and_a_mass(cli, files):
    said = cli("learn states.npy --holds q,v --dt 0.02 --layout rows --mass masses.npy").out
    assert "quadratic, damped, with the given mass" in said


def test_inputs_and_parameters(cli):
    ts = np.linspace(0, 20, 401)
    for i, k in enumerate([1, 4, 2]):
        q = (np.cos(ts / 2) - np.cos(k**0.5 * ts)) / (k - 0.25)
        np.savetxt(f"q{i}.csv", np.c_[ts, q], delimiter=",", header="t,x", comments="")
    np.savetxt("u.txt", np.c_[ts, np.cos(ts / 2)])
    flags = "--holds q --arg k=1,4,2 --test 1 --integrator gauss4 --json" + " --inputs u.txt" * 3
    done = cli(f"learn q0.csv q1.csv q2.csv {flags}").data
    assert done["reports"][0]["error"] < 1e-3 and done["model"]["parameters"]["k"]["value"] == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("a.csv", "Say what each snapshot"),
        ("a.csv --holds q,p", "no two halves"),
        ("a.csv --holds q --dt 1", "times of its own"),
        ("states.npy --holds q --layout rows", "has no times"),
        ("a.csv --holds q --arg k=1,2", "each of the 1 runs"),
        ("a.csv --holds q --inputs masses.npy", "one value for each"),
        ("a.csv --holds q --test 1", "leaves none"),
    ],
)
def test_mistakes(cli, files, flags, message):
    assert message in cli(f"learn {flags}", 2).err


def test_velocities_in_an_array_of_their_own(cli):
    ts, q, v = chain(dt=0.02, count=150, midpoint=True)
    np.savez("run.npz", t=ts, disp=q, vel=v)
    cli("learn run.npz --q disp --p vel --holds q,v")
    assert sj.load("run.symjax").provenance.learned.velocities


def test_a_matlab_cell_of_runs(cli, files):
    ts, runs = 0.02 * np.arange(len(files)), np.empty((2, 2), object)
    runs[0], runs[1] = (ts, files), (ts, -files / 2)
    scipy.io.savemat("cell.mat", {"data": runs})
    assert cli("learn cell.mat --holds q --test 1 --json").data["reports"][0]["error"] < 1e-5


def test_a_model_is_kept_if_its_first_run_cannot_be_repeated(cli):
    ts = np.arange(400) / 2**13
    np.savez("clock.npz", t=1.7e9 + ts, x=np.cos(800 * ts)[:, None] * [1, 2])
    assert "no default run" in cli("learn clock.npz --holds q").err
    assert sj.modes(sj.load("clock.symjax"), 1).frequencies[0] == pytest.approx(400 / np.pi, 2e-3)


def test_fields_beside_other_arrays(cli):
    ts, q, v = chain(dt=0.02, count=150, midpoint=True)
    disp, vel = (np.stack([x, 2 * x], axis=-1) for x in (q, v))
    np.savez("a.npz", t=ts, snapshots=q, stress=disp)
    assert cli("learn a.npz --holds q --json").data["model"]["state_size"] == 6
    np.savez("b.npz", t=ts, x=q, disp=disp, vel=vel)
    assert "several arrays" in cli("learn b.npz --holds q", 2).err
    assert "no two halves" in cli("learn b.npz:disp --holds q,v", 2).err
    cli("learn b.npz --q disp --p vel --holds q,v")
    cli("run b.symjax -o motion.npy")
    assert (
        np.abs(np.load("motion.npy") - np.c_[disp.reshape(-1, 6), vel.reshape(-1, 6)]).max() < 1e-4
    )
