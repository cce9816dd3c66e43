"""Energies that depend on time, in full and reduced models, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import symjax as sj
from tests.helpers import INTEGRATORS, bump, cosine_basis, error, name

N = 4
X = np.linspace(0, 1, N)


def assorted(q, p, t, args):
    """Time in the mass, a coefficient, a moving load and a local term."""
    kinetic = jnp.sum(p**2) / (2 + jnp.sin(t))
    springs = (1 + args * jnp.cos(2 * t)) * jnp.sum(q**2) / 2
    return kinetic + springs - jnp.sum(jnp.cos(X - t) * q) + jnp.sum(jnp.cos(q - t))


def pumped(q, p, t, args):
    return jnp.sum(p**2 + (1 + args * jnp.cos(2 * t)) * q**2) / 2


@functools.cache
def exact_flow(hamiltonian, t0, t_end):
    gradient = jax.jit(jax.grad(lambda x, t: hamiltonian(x[:N], x[N:], t, 0.5)))

    def field(t, x):
        force, velocity = np.split(np.asarray(gradient(x, t)), 2)
        return np.r_[velocity, -force]

    return solve_ivp(field, (t0, t_end), bump(N), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@functools.cache
def model_of(hamiltonian, reduced):
    system = sj.HamiltonianSystem(hamiltonian, N, args=0.5)
    return sj.reduce(system, None, basis=cosine_basis(N, 2 * N), hyper=None) if reduced else system


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(
    ("hamiltonian", "integrator"),
    [*((assorted, each) for each in INTEGRATORS), (pumped, sj.ImplicitMidpoint())],
    ids=lambda x: getattr(x, "__name__", name(x)),
)
def test_each_integrator_keeps_its_order(hamiltonian, integrator, reduced):
    def error_of_two_steps(dt):
        settings = {"dt": dt, "t0": 1.0, "t_end": 1 + 2 * dt, "integrator": integrator}
        run = sj.simulate(model_of(hamiltonian, reduced), bump(N), **settings)
        assert_allclose(run.energy[0], hamiltonian(*np.split(bump(N), 2), 1.0, 0.5))
        return error(run.xs[-1], exact_flow(hamiltonian, 1.0, 1 + 2 * dt))

    slope = np.log2(error_of_two_steps(0.02) / error_of_two_steps(0.01))
    assert slope == pytest.approx(integrator.accuracy + 1, abs=0.15)


def test_a_poisson_system_takes_the_time():
    turn = np.array([[0, 1.0], [-1, 0]])
    system = sj.PoissonSystem(lambda x, t: t * x @ x, turn)
    run = sj.simulate(system, [1, 0], dt=1e-3, t_end=1.0, save_every=1000)
    assert_allclose(run.xs[-1], [np.cos(1), -np.sin(1)], atol=1e-6)
    assert_allclose(system.vector_field([1, 0], t=3.0), [0, -6])


@pytest.mark.slow
def test_a_local_term_is_sampled_at_the_times_of_its_training():
    n = 100
    x = np.arange(1, n + 1) / n

    def hamiltonian(q, p, t):
        # The wells vanish at t = 0, and travel along the chain.
        wells = jnp.sin(t) ** 2 * jnp.exp(-20 * (x - t / 8) ** 2) * q**4
        return jnp.sum(p**2) / 2 + 500 * jnp.sum(jnp.diff(q, prepend=0) ** 2) + 3 * jnp.sum(wells)

    system = sj.HamiltonianSystem(hamiltonian, n)
    scenario = sj.Scenario(np.r_[np.sin(np.pi * x / 2), 0 * x], dt=0.02, t_end=8.0, save_every=2)
    rom = sj.reduce(system, scenario, dim=20)
    report = sj.compare(system, rom, scenario)
    assert rom.num_points < n / 2 and report.error < 1e-2 and report.energy_drift < 1e-2
    assert sj.estimate_error(rom, scenario).left_at is None
    with pytest.raises(ValueError, match="cannot be sampled on snapshots that have no times"):
        sj.reduce(system, scenario.run(system).xs, basis=rom.basis, hyper=sj.DEIM(10))


def test_compare_notices_a_system_that_differs_only_later():
    def later(q, p, t, args):
        return pumped(q, p, t, args) + jnp.where(t > 1, q @ q, 0)

    with pytest.raises(ValueError, match="not one of this system"):
        sj.compare(model_of(later, False), model_of(pumped, True), bump(N), dt=0.1, t_end=3.0)


def test_a_load_that_changes_shape_is_said_to_cost_as_the_full_model():
    system = sj.HamiltonianSystem(
        lambda q, p, t: p @ p + q @ q - jnp.cos(np.arange(40) - t) @ q, 40
    )
    with pytest.warns(sj.SymjaxWarning, match="shape changes in time"):
        sj.reduce(system, bump(40)[None], basis=cosine_basis(40, 4))


def test_a_third_parameter_is_args_when_those_are_given():
    system = sj.HamiltonianSystem(lambda q, p, t: p @ p + t * q @ q, 1, args=3.0)
    assert system.energy([1, 0], t=7.0) == 3


@pytest.mark.parametrize(
    ("hamiltonian", "message"),
    [
        (lambda p, q: p @ p + q @ q, r"names its arguments \(p, q\).*Swap them"),
        (lambda momenta, x: momenta @ x, r"names its arguments \(momenta, x\)"),
        (lambda q, p, t=1.0: p @ p + t * q @ q, "not the time, since `t` has a default"),
    ],
)
def test_misleading_signatures_get_a_warning(hamiltonian, message):
    with pytest.warns(sj.SymjaxWarning, match=message):
        sj.HamiltonianSystem(hamiltonian, 1)


def test_a_forgotten_parameter_is_not_taken_for_the_time():
    with pytest.raises(TypeError, match=r"`args=`.*time, write it as H\(q, p, t\)"):
        sj.HamiltonianSystem(lambda q, p, k: p @ p + k * q @ q, 1)
    with pytest.raises(TypeError, match="with the name `t`"):
        sj.HamiltonianSystem(lambda q, p, k, c: p @ p + k * c * q @ q, 1, args=2.0)
