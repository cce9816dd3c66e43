"""The kink of Peng and Mohseni's paper, against independent reference values."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import error, may_leave, poisson_matrix

pytestmark = pytest.mark.slow

EXACT_GALERKIN = {40: 1.73e-1, 60: 2.85e-3, 80: 2.73e-4, 100: 8.7e-5, 140: 8.2e-5, 200: 8.2e-5}


@pytest.fixture(scope="module")
def lift(kink_run):
    """Return the cotangent lift of any dimension, cut from one fit."""
    largest = sj.cotangent_lift(kink_run[1], 200)
    modes = np.asarray(largest.matrix)[:2000, :100]
    return lambda dim: dataclasses.replace(largest, matrix=np.kron(np.eye(2), modes[:, : dim // 2]))


@pytest.fixture(scope="module")
def rom(kink_run, lift):
    return sj.reduce(kink_run[0].system, kink_run[1], basis=lift(80))


def error_of(rom, kink_run):
    example, full = kink_run
    return error(sj.simulate(rom, example.x0, **example.settings), full)


def test_the_full_model_follows_the_analytic_kink(kink_run):
    example, full = kink_run
    assert error(full, sj.examples.kink(example.grid, full.ts)) < 1e-4
    assert 0.025 * full.energy[0] == pytest.approx(8.1648924, rel=1e-7)
    assert np.ptp(full.energy) < 1e-9 * full.energy[0]


@pytest.mark.parametrize("dim", [40, 80, 200])
def test_exact_galerkin(kink_run, lift, dim):
    exact = sj.reduce(kink_run[0].system, None, basis=lift(dim), hyper=None)
    assert error_of(exact, kink_run) == pytest.approx(EXACT_GALERKIN[dim], rel=0.1)


def test_auto_is_checked_where_the_last_modes_oscillate(kink_run, lift):
    rom = sj.reduce(kink_run[0].system, kink_run[1], basis=lift(200))
    assert error_of(rom, kink_run) < 2 * EXACT_GALERKIN[200] + 5e-4
    assert rom.num_points <= 1000


def test_sdeim(kink_run):
    rom = sj.reduce(kink_run[0].system, kink_run[1].xs, dim=140, hyper=sj.SDEIM())
    assert rom.num_points == 70 and not rom.is_hamiltonian
    assert error_of(rom, kink_run) < 5e-4


def test_few_points_are_enough(kink_run, rom):
    assert rom.num_points <= 200 and rom.is_hamiltonian
    assert error_of(rom, kink_run) < 1e-3


def test_the_sampled_step_is_symplectic(kink_run, rom):
    def step(z):
        return sj.simulate(rom, rom.basis.lift(z), dt=0.0125, t_end=0.0125).zs[-1]

    jacobian, poisson = (
        jax.jit(jax.jacfwd(step))(rom.basis.project(kink_run[0].x0)),
        poisson_matrix(80),
    )
    assert_allclose(jacobian.T @ poisson @ jacobian, poisson, atol=1e-10)


@may_leave
def test_the_energy_holds_for_a_hundred_times_the_training(kink_run, rom):
    run = sj.simulate(rom, kink_run[0].x0, dt=0.0125, t_end=15_000.0, save_every=1000)
    change = np.asarray(run.energy / run.energy[0] - 1)
    assert np.abs(change).max() < 1e-4
    middle, last = (np.abs(part).max() for part in np.array_split(change, 3)[1:])
    assert last < 3 * middle


@may_leave
def test_the_reduced_model_is_stable_at_a_longer_explicit_step(kink_run, rom):
    example, full = kink_run
    limit = rom.max_stable_step(full)
    assert limit > 10 * 0.025

    def is_stable(dt):
        settings = {"dt": dt, "t_end": 400 * dt, "integrator": sj.StormerVerlet(), "throw": False}
        return sj.simulate(rom, example.x0, **settings).ok

    assert is_stable(0.9 * limit) and not is_stable(1.1 * limit)


def test_the_indicator_tells_a_run_that_leaves_the_training(kink_run, rom):
    example = kink_run[0]
    inside = sj.estimate_error(rom, example.x0, **example.settings)
    outside = sj.estimate_error(rom, sj.examples.kink(example.grid, speed=0.7), **example.settings)
    assert outside.indicator > 10 * inside.indicator
    assert inside.left_at is None and outside.left_at is not None
    assert "goes beyond" in repr(outside)


def test_tuning_repairs_the_small_model(kink_run, lift):
    example, full = kink_run
    start = sj.reduce(example.system, full.xs, basis=lift(40), hyper=sj.Quadrature(points=80))
    tuned = sj.tune(start, full, steps=20)
    assert error_of(tuned, kink_run) < 6e-3
    assert (tuned.dim, tuned.num_points, tuned.is_hamiltonian) == (40, 80, True)
    assert sj.symplectic_defect(tuned.basis.matrix) < 1e-10
