"""Files of format version 5 must open in every release, and mean what they meant."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import symjax as sj

FOLDER = Path(__file__).parent / "format_5"


def test_a_moving_support():
    # A mass of 2 at q₂ on a spring of 8, whose other end q₀ moves by u / 2: q̈₂ + 4 q₂ = 2 u.
    rom = sj.load(FOLDER / "support.symjax")
    run = sj.simulate(rom, np.zeros(10), dt=0.001, t_end=3.0, forcing=lambda t: 1 - jnp.cos(t))
    t = np.asarray(run.ts)
    assert_allclose(run.q[:, 0], (1 - np.cos(t)) / 2, atol=1e-6)
    assert_allclose(run.q[:, 2], 1 / 2 - 2 / 3 * np.cos(t) + np.cos(2 * t) / 6, atol=1e-5)
    assert_allclose(2 * np.pi * sj.modes(rom, 1).frequencies, [2], rtol=1e-6)
    assert_allclose(sj.equilibrium(rom, 0.6)[:4], [0.3, 0, 0.3, 0], atol=1e-8)


def test_a_turning_frame():
    # A mass of 2 on the axis, on springs of 8 along x and y, in a frame that turns at Ω = 1/2.
    rom = sj.load(FOLDER / "turning.symjax")
    assert_allclose(2 * np.pi * sj.modes(rom, 2).frequencies, [1.5, 2.5], rtol=1e-8)
    run = sj.simulate(rom, [1.0, 0, 0, 0], dt=0.001, t_end=3.0)
    t = np.asarray(run.ts)
    orbit = (np.cos(2 * t) + 0.25j * np.sin(2 * t)) * np.exp(-0.5j * t)
    assert_allclose(run.q, np.c_[orbit.real, orbit.imag], atol=1e-5)
