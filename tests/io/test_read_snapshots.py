"""Orientation, times, separate positions and momenta, and folders."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from symjax.io.readers import read_snapshots

STATES = np.random.default_rng(0).normal(size=(6, 4))
TIMES = 0.25 * np.arange(6)
Q, P = np.hsplit(STATES, 2)


@pytest.fixture
def saved(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "run.npz", **arrays)
        return tmp_path / "run.npz"

    return save


def check(snapshots, states=STATES, times=TIMES):
    assert_array_equal(np.asarray(snapshots), states, strict=True)
    assert_array_equal(snapshots.ts, times, strict=True)


def test_the_result_is_an_array_whose_parts_have_no_stale_times(saved):
    snapshots = read_snapshots(saved(x=STATES, t=TIMES))
    assert_array_equal(jnp.asarray(snapshots), STATES)
    assert_array_equal(jax.jit(lambda x: x[2])(snapshots), STATES[2])
    assert type(snapshots[::2]) is type(2 * snapshots) is np.ndarray
    assert isinstance(snapshots.sum(), float)
    assert snapshots.T.ts is None


def test_an_open_orientation_lists_the_choices(saved):
    with pytest.raises(ValueError, match="state_size=") as error:
        read_snapshots(saved(x=STATES))
    assert "layout='rows': 6 snapshots of 4 entries" in str(error.value)
    assert "layout='columns': 4 snapshots of 6 entries" in str(error.value)


@pytest.mark.parametrize(("layout", "turn"), [("rows", np.asarray), ("columns", np.transpose)])
def test_each_kind_of_evidence_settles_the_orientation(saved, layout, turn):
    timed = turn(np.column_stack([TIMES, STATES]))
    check(read_snapshots(saved(x=turn(STATES)), layout=layout), times=None)
    check(read_snapshots(saved(x=turn(STATES)), state_size=4), times=None)
    check(read_snapshots(saved(x=turn(STATES), Time=TIMES[:, None])))
    check(read_snapshots(saved(x=turn(STATES), clock=TIMES), time="clock"))
    check(read_snapshots(saved(x=timed)))
    check(read_snapshots(saved(x=timed), state_size=4))
    check(read_snapshots(saved(x=timed, t=TIMES)))
    check(read_snapshots(saved(x=turn(np.column_stack([STATES, TIMES]))), time=-1))
    check(read_snapshots(saved(q=turn(Q), p=turn(P), t=TIMES)))
    check(read_snapshots(saved(Q=turn(Q), P=turn(P)), state_size=4), times=None)
    check(read_snapshots(saved(u=turn(Q), mv=turn(P), t=TIMES), q="u", p="mv"))


def test_parity_confirms_rows_but_never_turns_an_array(saved):
    check(read_snapshots(saved(x=STATES[:5])), STATES[:5], None)
    with pytest.raises(ValueError, match="layout='columns': 3 snapshots of 6 entries"):
        read_snapshots(saved(x=STATES[:, :3]))


def test_a_square_array_needs_the_layout(saved):
    path = saved(x=STATES[:4], t=TIMES[:4])
    with pytest.raises(ValueError, match="2 ways"):
        read_snapshots(path, state_size=4)
    check(read_snapshots(path, layout="columns"), STATES[:4].T, TIMES[:4])


@pytest.mark.parametrize("first", [TIMES**2, np.arange(6.0)], ids=["uneven", "counting"])
def test_a_doubtful_first_column_is_not_taken_for_the_times(saved, first):
    table = np.column_stack([first, STATES])
    with pytest.raises(ValueError, match="layout='rows', time=0: 6 snapshots of 4 entries"):
        read_snapshots(saved(x=table))
    check(read_snapshots(saved(x=table), layout="rows", time=0), times=first)
    check(read_snapshots(saved(x=table), layout="rows", time=False), table, None)


def test_vectors_are_one_state_or_one_oscillator(saved):
    check(read_snapshots(saved(x=STATES[0])), STATES[:1], None)
    check(read_snapshots(saved(q=Q[:, 0], p=P[:, 0], t=TIMES)), STATES[:, ::2])
    with pytest.raises(ValueError, match="6 snapshots of 2 entries"):
        read_snapshots(saved(q=Q[:, 0], p=P[:, 0]))


def test_times_come_from_the_same_group(tmp_path):
    runs = {"a": {"q": Q, "p": P, "t": TIMES}, "b": {"q": P, "p": Q, "t": 2 * TIMES}}
    savemat(tmp_path / "runs.mat", runs)
    check(read_snapshots(tmp_path / "runs.mat", q="b/p", p="b/q"), times=2 * TIMES)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"x": STATES, "y": Q}, {}, r"'x' \(6, 4\), 'y' \(6, 2\).*variable='x'.*q= and p="),
        ({"x": STATES}, {"variable": "z"}, r"no variable 'z'.*'x' \(6, 4\)"),
        ({"x": STATES}, {"state_size": 8}, "does not fit state_size=8"),
        ({"x": STATES, "t": TIMES}, {"state_size": 6}, "the 6 times in the file"),
        ({"x": STATES, "t": TIMES, "time": 2 * TIMES}, {}, "may each hold the times"),
        ({"x": STATES, "t": -TIMES}, {}, "times do not increase"),
        ({"q": Q, "p": P[:5]}, {}, "two variables of one shape"),
        ({"x": np.ones((2, 3, 4))}, {}, "Reshape it"),
        ({"x": np.ones((0, 4))}, {}, "empty"),
        ({"x": STATES}, {"q": "x"}, "both q= and p="),
        ({"x": STATES}, {"layout": "cols"}, "'rows' or 'columns'"),
        ({"x": STATES}, {"time": True}, "Pass a name"),
        ({"x": STATES}, {"time": 9}, "lies outside"),
        ({"x": STATES}, {"state_size": 0}, "at least 1"),
    ],
)
def test_faults_are_named(saved, arrays, options, message):
    with pytest.raises(ValueError, match=message):
        read_snapshots(saved(**arrays), **options)


@pytest.mark.parametrize("labels", [[1, 2, 9, 10, 11, 100], [0, 0.25, 0.5, 1, 2.5, 10]])
def test_a_folder_is_read_in_natural_order(tmp_path, labels):
    for label, state in zip(labels, STATES, strict=True):
        np.savetxt(tmp_path / f"state_{label}.txt", state)
    for stray in ("README.txt", "._state_1.txt", "plot.png"):
        (tmp_path / stray).write_text("not data")
    check(read_snapshots(tmp_path), times=None)
    check(read_snapshots(tmp_path, state_size=4), times=None)


def test_a_folder_keeps_the_time_of_each_file(tmp_path):
    for i, time in enumerate(TIMES):
        savemat(tmp_path / f"{i}.mat", {"q": Q[i], "p": P[i], "t": time})
    check(read_snapshots(tmp_path))
    with pytest.raises(ValueError, match=r"0\.mat: its time 0 does not follow the 0.25 of 1\.mat"):
        read_snapshots([tmp_path / "1.mat", tmp_path / "0.mat"])


def test_a_folder_of_q_and_p_columns_has_one_state_a_file(tmp_path):
    for i in range(6):
        np.savetxt(tmp_path / f"{i}.dat", np.column_stack([Q[i], P[i]]), header="q p")
    check(read_snapshots(tmp_path), times=None)


def test_two_columns_of_unknown_meaning_in_a_folder_are_not_guessed(tmp_path):
    for i in range(2):
        np.savetxt(tmp_path / f"{i}.dat", STATES[:3, :2], header="u v")
    with pytest.raises(ValueError, match="2 ways"):
        read_snapshots(tmp_path)
    assert read_snapshots(tmp_path, q="u", p="v").shape == (2, 6)


def test_parts_of_a_run_keep_their_times_and_separate_runs_do_not(tmp_path):
    np.savez(tmp_path / "part1.npz", x=STATES[:3], t=TIMES[:3])
    np.savez(tmp_path / "part2.npz", x=STATES[3:].T, t=TIMES[3:])
    check(read_snapshots(tmp_path))
    np.savez(tmp_path / "part2.npz", x=STATES[3:], t=TIMES[:3])
    check(read_snapshots(tmp_path), times=None)


def test_a_folder_must_hold_one_series_of_one_size(tmp_path):
    with pytest.raises(ValueError, match="has no file that ends in"):
        read_snapshots(tmp_path)
    np.save(tmp_path / "x1.npy", np.ones(4))
    np.save(tmp_path / "x2.npy", np.ones(6))
    with pytest.raises(ValueError, match=r"x2\.npy: .* 6 entries, but those of x1\.npy have 4"):
        read_snapshots(tmp_path)
    np.save(tmp_path / "mass.npy", np.ones(4))
    with pytest.raises(ValueError, match=r"more than one series: mass\.npy, x\*\.npy"):
        read_snapshots(tmp_path)


def test_a_folder_is_ordered_by_numbers_with_capital_exponents(tmp_path):
    for time in (2.0, 10.0, 0.5):
        np.savetxt(tmp_path / f"u_{time:.1E}.txt", np.full(4, time))
    assert read_snapshots(tmp_path)[:, 0].tolist() == [0.5, 2, 10]
