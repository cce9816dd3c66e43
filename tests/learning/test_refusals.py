import numpy as np
import pytest

import symjax as sj
from tests.learning.systems import chain, solved

TS, Q, V = chain(dt=0.02)
R = sj.Recording


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: R(TS, Q.T), r"pass q\.T"),
        (lambda: R(Q, TS), "times come first"),
        (lambda: R(TS[::-1], Q), "do not increase"),
        (lambda: R(TS, np.where(Q > 0.9, np.nan, Q)), "NaN or infinity, first in row 0"),
        (lambda: R(TS, Q, p=V, v=V), "not both"),
        (lambda: R(TS, Q, v=V[:, :2]), "same unknowns"),
        (lambda: R(TS, np.stack([Q, Q])), "a Recording of each"),
        (lambda: sj.learn(np.hstack([Q, V])), "Wrap it"),
        (lambda: sj.learn([]), "empty"),
        (lambda: sj.learn([R(TS, Q), R(TS, Q, v=V)]), "holds q and v, but the first holds q alone"),
        (lambda: sj.learn(R(TS, Q), dim=3), "odd"),
        (lambda: sj.learn(R(TS, Q), tol=2), "between 0 and 1"),
        (lambda: sj.learn(R(TS, Q), mass=[1, -1, 1]), "indefinite"),
        (lambda: sj.learn(R(TS, Q), integrator=sj.StormerVerlet()), "must be ImplicitMidpoint"),
        (lambda: sj.learn(R(*chain(dt=0.4)[:2])), "too coarse"),
        (lambda: sj.learn(R(TS[:8], Q[:8])), "too short"),
        (
            lambda: sj.learn(R(TS[:12], np.cos(np.outer(range(12), np.arange(1, 7) / 6))), dim=12),
            "too short for dim=12",
        ),
        (lambda: sj.learn(R(TS, 0 * Q)), "Nothing moves"),
        (lambda: sj.learn(R(TS, Q, inputs=0 * TS)), "Input 0 is zero"),
        (lambda: sj.learn(R(TS, Q, inputs=np.c_[TS, 2 * TS])), "same proportions"),
        (lambda: sj.learn([R(TS, Q, args=(x, 2 * x)) for x in (1, 2, 3)]), "not independently"),
        (lambda: sj.learn(R(TS, np.exp(-np.outer(TS, [1, 4, 9])))), "not Hamiltonian"),
    ],
)
def test_bad_data_are_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_recording_keeps_its_own_copy():
    q = Q.copy()
    recording = R(TS, q.reshape(-1, 3, 1), inputs=2 * TS)
    q[:] = 0
    assert (recording.q == Q).all() and np.isclose(recording.forcing(0.03)[0], 0.06)


def test_heat_is_not_hamiltonian(data):
    snapshots = sj.read_snapshots(data / "opinf_heat.h5")
    for recording in (snapshots, R(snapshots.ts, snapshots)):
        with pytest.raises(ValueError, match="not Hamiltonian"):
            sj.learn(recording)


def test_a_motion_that_feeds_itself_is_called_poor():
    ts, q, v = solved(lambda t, x: (x[1], (1 - x[0] ** 2) * x[1] - x[0]), (0.1, 0), 30, 200)
    with pytest.warns(sj.SymjaxWarning, match="may not be Hamiltonian"):
        assert sj.learn(R(ts, q, v=v)).notes[-1].startswith("poor")


def test_too_few_shapes_and_too_little_of_a_period():
    q = np.outer(np.cos(TS / 2), [1, 2, 3])
    with pytest.warns(sj.SymjaxWarning) as said:
        assert sj.learn(R(TS, q), dim=6).dim == 2
    assert "never turns back" in str(said[0].message) and "the rank 1" in str(said[1].message)


@pytest.mark.slow
def test_positions_that_were_taken_for_states_are_named_as_a_cause(tmp_path):
    ts = np.linspace(0, 20, 300)
    np.savez(tmp_path / "a.npz", t=ts, x=np.c_[np.cos(ts), np.cos(2 * ts)])
    with pytest.warns(sj.SymjaxWarning, match="positions alone"):
        sj.learn(sj.read_snapshots(tmp_path / "a.npz"), dim=2)
