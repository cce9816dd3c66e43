import numpy as np
import pytest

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
