"""JAX fixes its devices when it starts, so these tests read the results of other processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj

pytestmark = pytest.mark.slow


def launch(folder, states, *argument_lists):
    np.save(folder / "states.npy", states)
    script = Path(__file__).with_name("sharded_fits.py")
    environment = os.environ | {"PYTHONPATH": str(script.parents[2]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, script, folder]
    processes = [subprocess.Popen([*command, *extra], env=environment) for extra in argument_lists]
    try:
        assert not any(process.wait(timeout=300) for process in processes)
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(folder / f"results{index}.npz")) for index in range(len(processes))]


@pytest.fixture(scope="module")
def three_devices(tmp_path_factory, small):
    return launch(tmp_path_factory.mktemp("devices"), small, [])[0]


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory, small):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    return launch(tmp_path_factory.mktemp("processes"), small, [port, "0"], [port, "1"])


def assert_oscillates(positions):
    """The midpoint rule turns an oscillator by `2 arctan(ω dt / 2)` a step."""
    angles = 2 * np.arctan(np.sqrt(np.arange(1, 7)) * 0.1 / 2)
    assert_allclose(positions[..., 0], np.cos(np.outer(angles, np.arange(11))), atol=1e-12)


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.complex_svd])
def test_three_devices_equal_one(fit, three_devices, small):
    expected = fit(small, 6, gamma=0.1, reference="mean").matrix
    assert_allclose(three_devices[fit.__name__], expected, 0, 1e-10)


def test_messages_are_small_and_do_not_grow_with_the_snapshots(three_devices):
    few, many = three_devices["messages"]
    assert few == many < 900 * 2000 / 50


def test_a_basis_stays_on_the_device_of_its_snapshots(three_devices):
    assert three_devices["devices"].tolist() == [2]


def test_a_sweep_is_split_among_devices(three_devices):
    assert three_devices["members_on_a_device"] == 2
    assert_oscillates(three_devices["sweep"])


def test_two_processes_equal_one(two_processes, small):
    start = sj.cotangent_lift(small, 6)
    early, last = (sj.nlp_psd(small, 6, start=start, search_dim=16, steps=s) for s in (10, 1000))
    for results in two_processes:
        assert_allclose(results["start"], start.matrix, 0, 1e-10)
        assert_allclose(results["early"], early.matrix, 0, 1e-10)
        # Near the minimum the error is flat, so rounding moves the basis more than the error.
        assert_allclose(results["least_error"], last.history[-1], 0, 1e-10)


def test_a_sweep_is_split_among_processes(two_processes):
    for results in two_processes:
        assert results["members_on_a_device"] == 3
        assert_oscillates(results["sweep"])
