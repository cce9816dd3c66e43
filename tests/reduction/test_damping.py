import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import bump, cosine_basis, error, laplacian, may_leave

N, DT = 16, 0.1


def forcing(t):
    return jnp.array([jnp.sin(t), 1.0])


def random_case(seed):
    """Return a damped, loaded structure, and a model on a basis that mixes q and p."""
    rng = np.random.default_rng(seed)
    stiffness, mass = (x @ x.T / N + 0.1 * np.eye(N) for x in rng.standard_normal((2, N, N)))
    drag, loads = rng.standard_normal((N, 3)) * rng.uniform(0, 0.5), rng.standard_normal((N, 2))
    system = sj.structural_system(stiffness, mass, damping=drag @ drag.T, loads=loads)
    basis = sj.symplectic_gram_schmidt(
        cosine_basis(N, 10) + 0.05 * rng.standard_normal((2 * N, 10))
    )
    rom = sj.reduce(system, None, basis=sj.Basis(basis, 0.1 * rng.standard_normal(2 * N)))
    return stiffness, mass, drag @ drag.T, loads, system, rom


@pytest.mark.parametrize("seed", range(5))
@may_leave
def test_reduced_models_are_passive_and_their_power_balance_closes(seed):
    stiffness, mass, damping, loads, _, rom = random_case(seed)
    free = sj.simulate(rom, bump(N), dt=DT, t_end=20.0)
    assert np.diff(free.energy).max() <= 1e-13

    run = sj.simulate(rom, bump(N), dt=DT, t_end=20.0, forcing=forcing)
    xs, ts = np.asarray(run.xs), np.asarray(run.ts)
    q, p = np.split((xs[1:] + xs[:-1]).T / 2, 2)
    gradient = np.asarray(rom.basis.matrix).T @ np.vstack([stiffness @ q, np.linalg.solve(mass, p)])
    velocity = (np.asarray(sj.symplectic_inverse(rom.basis.matrix)).T @ gradient)[N:]
    inputs = np.array([np.sin(ts[:-1] + DT / 2), np.ones(len(ts) - 1)])
    power = np.sum(velocity * (loads @ inputs - damping @ velocity), axis=0)
    assert_allclose(np.diff(run.energy), DT * power, atol=1e-10 * np.max(run.energy))


@pytest.mark.parametrize("seed", range(8))
def test_the_linear_bound_is_never_below_the_error(seed):
    stiffness, mass, _, _, system, rom = random_case(seed)
    settings = {"dt": DT, "t_end": 20.0, "forcing": forcing if seed % 2 else None}
    x0 = rom.basis.lift(rom.basis.project(bump(N))) if seed % 4 < 2 else bump(N)
    estimate, full = sj.estimate_error(rom, x0, **settings), sj.simulate(system, x0, **settings)
    q, p = np.split(np.asarray(estimate.trajectory.xs - full.xs).T, 2)
    errors = np.sqrt(np.sum(q * (stiffness @ q) + p * np.linalg.solve(mass, p), axis=0))
    assert (estimate.bounds >= errors).all()
    assert estimate.bounds[1] < 3 * errors[1]


@pytest.mark.slow
def test_a_nonlinear_damped_and_driven_chain_reduces():
    n = 80

    def hamiltonian(q, p):
        stretch = jnp.diff(q, prepend=0)
        return jnp.sum(p**2 / 2 + 200 * stretch**2 + q**4 / 4)

    system = sj.HamiltonianSystem(
        hamiltonian, n, damping=0.05 + 0 * np.ones(n), loads=np.linspace(0, 1, n)
    )
    settings = {"dt": 0.05, "t_end": 20.0, "save_every": 2}
    full = sj.simulate(system, np.zeros(2 * n), forcing=jnp.sin, **settings)
    rom = sj.reduce(system, full, dim=12)
    reduced = sj.simulate(rom, np.zeros(2 * n), forcing=jnp.sin, **settings)
    assert error(reduced, full) < 1e-2
    assert (np.diff(sj.simulate(rom, full.xs[-1], **settings).energy) < 0).all()

    sensors = sp.csr_array(laplacian(n)[[3, 40]])
    assert_allclose(reduced.observe(sensors), np.asarray(reduced.q) @ sensors.T, atol=1e-13)
    assert_allclose(reduced.observe([5, n + 7]), np.asarray(reduced.xs)[:, [5, n + 7]], atol=1e-13)


@pytest.mark.parametrize("integrator", [sj.ImplicitMidpoint(), sj.EnergyConserving()])
def test_a_reduced_solid_stays_at_rest_under_a_constant_load(integrator):
    square = sj.solid(
        sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        sj.StVenantKirchhoff(young=1.0, poisson=0, density=1),
        fixed=lambda x: x[:, 0] == 0,
        loads=sj.Traction(lambda x: x[:, 0] == 1, (1, 0)),
        damping=sj.Rayleigh(mass=3.0),
    )
    free = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    rom = sj.reduce(square, None, basis=np.kron(np.eye(2), np.vstack([0 * free, free])))
    # A stretch of 1.1 takes the nominal stress E λ (λ² - 1) / 2.
    settings = {"dt": 0.2, "t_end": 400.0, "forcing": lambda t: 0.1155, "integrator": integrator}
    run = sj.simulate(rom, np.zeros(16), **settings)
    assert_allclose(run.q[-1, 4:], [0.1, 0, 0.1, 0], atol=1e-12)
