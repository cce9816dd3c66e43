"""Files of format version 2 must open in every release, and mean what they meant."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.io.saved.files import load_file
from tests.io import sources

FOLDER = Path(__file__).parent / "format_2"


@pytest.mark.parametrize("attached", [False, True])
def test_model_that_depends_on_time(attached):
    rom = sj.load(FOLDER / "pumped.symjax", sources.pumped().system if attached else None)
    # With q = z₀ / 2 four times over, H = z₁² / 2 + (1 + a cos 2t) z₀² / 2 + z₀⁴ sin(t) / 4.
    force = -(1 + 0.3 * np.cos(4)) * 1.4 - np.sin(2) * 1.4**3
    assert_allclose(rom.vector_field([1.4, -0.6], 0.3, t=2.0), [-0.6, force])


def test_trajectory_with_its_start_time_and_forcing():
    run = sj.load(FOLDER / "forced_trajectory.symjax")
    assert_allclose(run.ts, np.linspace(1, 2, 11))
    assert run.forcing(2.0) == 12 and run.left_at is None and run.ok


def test_model_with_its_monitor_and_default_run():
    saved = load_file(FOLDER / "trained.symjax")
    assert saved.version == 2 and (saved.run.t0, saved.run.t_end) == (1, 3)
    assert_allclose(saved.run.forcing(2.0), np.cos(2))
    assert saved.run.run(saved.content).left_at is None
    with pytest.warns(sj.SymjaxWarning, match="At t = 1 .* misses part of x0"):
        dataclasses.replace(saved.run, x0=np.eye(8)[0]).run(saved.content)


def test_model_with_its_norm_and_its_kind_of_step():
    rom = sj.load(FOLDER / "watched.symjax")
    assert rom.hamiltonian.geometrically_nonlinear
    assert rom.criterion(None).square(jnp.arange(1.0, 9), None) == 1 + 2**2
    assert_allclose(rom.vector_field([1.4, -0.6]), [-0.3, -(1.4**3)])
