import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import error


@pytest.fixture(scope="module")
def soliton():
    example = sj.examples.kdv(256)
    settings = {"dt": 0.02, "t_end": 40.0, "save_every": 10}
    full = sj.simulate(*example, **settings)
    return example, settings, full, sj.reduce(example.system, full, dim=40)


@pytest.mark.slow
def test_the_full_soliton_travels_at_its_speed(soliton):
    example, _, full, _ = soliton
    assert error(full.xs[50], 0.5 / np.cosh((example.grid - 10) / 2) ** 2) < 0.03


@pytest.mark.slow
def test_a_kdv_soliton_reduces_and_keeps_mass_and_energy(soliton):
    example, settings, full, rom = soliton
    assert error(sj.simulate(rom, example.x0, **settings), full) < 0.01
    # Another start has another mass, which the model must keep too.
    x0 = 1.02 * np.asarray(example.x0)
    long = sj.simulate(rom, x0, dt=0.02, t_end=400.0, save_every=100)
    assert_allclose(np.sum(long.xs, axis=1), x0.sum(), rtol=1e-11)
    assert np.ptp(long.energy) < 1e-3 * abs(long.energy[0])


@pytest.mark.slow
def test_a_poisson_model_can_be_tuned(soliton):
    example, settings, full, rom = soliton
    before, after = (
        sj.simulate(x, example.x0, **settings) for x in (rom, sj.tune(rom, full, steps=5))
    )
    assert error(after, full) < error(before, full)
    assert_allclose(np.sum(after.xs, axis=1), np.sum(example.x0), rtol=1e-11)


def test_a_linear_system_of_odd_size_follows_its_exponential():
    rng = np.random.default_rng(0)
    noise, weights, x0 = rng.standard_normal((5, 5)), rng.uniform(1, 2, 5), rng.standard_normal(5)
    system = sj.PoissonSystem(lambda x: jnp.sum(weights * x**2) / 2, noise - noise.T)
    settings = {"dt": 0.01, "t_end": 2.0, "integrator": sj.GaussLegendre4()}
    full = sj.simulate(system, x0, **settings)
    expected = scipy.linalg.expm(2 * (noise - noise.T) * weights) @ x0
    assert error(full.xs[-1], expected) < 1e-6
    assert error(sj.simulate(sj.reduce(system, full, dim=4), x0, **settings), full) < 1e-9
    with pytest.raises(AttributeError, match="no q and p"):
        _ = full.q
    with pytest.raises(ValueError, match="skew"):
        sj.PoissonSystem(jnp.sum, noise)
