"""`EnergyConserving` keeps any energy, at second order."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.integration.conserving import discrete_gradient
from tests.helpers import bump, cosine_basis, error, pendulums, rotors

CONSERVING = sj.EnergyConserving()


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("make", [pendulums, rotors])
def test_it_keeps_the_energy_and_is_of_second_order(make, reduced):
    model = make(3)
    if reduced:
        model = sj.reduce(model, None, basis=cosine_basis(3, 6), hyper=None)

    def run(dt, integrator=CONSERVING, model=model):
        return sj.simulate(model, bump(3), dt=dt, t_end=200 * dt, integrator=integrator)

    assert np.ptp(run(0.2).energy) < 1e-11 * abs(run(0.2).energy[0])
    exact = run(0.002, sj.GaussLegendre4(), make(3)).xs[-1]
    errors = [error(run(0.4 / steps).xs[steps], exact) for steps in (50, 100)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.02)


def test_a_bounce_between_steps_changes_the_energy_by_the_work_of_load_and_damping():
    system = sj.mechanical_system(
        lambda q: 5e3 * jnp.sum(jnp.minimum(q, 0) ** 2), [2.0], loads=[-1.0], damping=0.01
    )
    settings = {"dt": 0.03, "t_end": 30.0, "forcing": lambda t: 10.0, "integrator": CONSERVING}
    run = sj.simulate(system, [1, 0], **settings)
    steps = np.diff(run.q[:, 0])
    assert_allclose(np.diff(run.energy), -10 * steps - 0.01 * steps**2 / 0.03, atol=1e-10)
    assert (run.q < 0).sum() > 10


def test_an_energy_that_cancels_to_rounding_does_not_disturb_a_tiny_swing():
    system = sj.mechanical_system(lambda q: jnp.sum(1 - jnp.cos(q)), [1.0])
    for size in (1e-3, 1e-4, 1e-6, 1e-8):
        run = sj.simulate(system, [size, 0], dt=0.1, t_end=20.0, integrator=CONSERVING)
        assert_allclose(run.q[:, 0] / size, np.cos(2 * np.arctan(0.05) * np.arange(201)), atol=2e-6)


def test_a_poisson_system_keeps_its_casimir_too():
    poisson = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0.0]])
    system = sj.PoissonSystem(lambda x: jnp.sum(jnp.exp(x) - x), poisson)
    run = sj.simulate(system, [1, 0, -0.5], dt=0.3, t_end=30.0, integrator=CONSERVING)
    assert np.ptp(run.energy) < 1e-11 and np.ptp(run.xs.sum(axis=1)) < 1e-12


@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_the_discrete_gradient_is_exact_in_any_units_and_smooth_at_rest(unit):
    x, change, units = np.array([0.3, 2.0]), np.array([1.5, -0.7]), np.array([1, unit])

    def energy(x):
        return jnp.cos(jnp.prod(x / units)) + 5

    found = discrete_gradient(energy, x * units, change * units) * units
    assert found @ change == pytest.approx(np.cos(1.8 * 1.3) - np.cos(0.6), abs=1e-12)
    slope = jax.jacfwd(discrete_gradient, 2)(energy, x * units, 0 * change)
    assert_allclose(slope, jax.hessian(energy)(x * units) / 2)


def test_in_diffrax_it_keeps_a_quartic_energy():
    term = diffrax.ODETerm(lambda t, x, _: jnp.array([x[1], -(x[0] ** 3)]))
    ((q, p),) = diffrax.diffeqsolve(term, CONSERVING, 0, 20, 0.5, jnp.array([1.0, 0])).ys
    assert q**4 / 4 + p**2 / 2 == pytest.approx(1 / 4, abs=1e-12)
