"""A potential with a mass matrix, and its assembled steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import symjax as sj
from symjax.systems.stiffness import Stiffness
from tests.helpers import bump, error, laplacian

N = 8
MASS = (6 * sp.eye_array(N) - laplacian(N)) / 6
FREE = ~np.isin(np.arange(N), [0, 5])


def test_a_driven_chain_with_supports_follows_scipy_also_when_reduced():
    def potential(q, t, k):
        return k * jnp.sum(jnp.cosh(jnp.diff(q))) + jnp.sin(t) * q[2] ** 2

    options = {"args": 2.0, "damping": 0.1, "loads": np.ones(N), "fixed": [0, 5]}
    system, x0 = sj.mechanical_system(potential, MASS, **options), bump(N) * np.tile(FREE, 2)
    inverse = np.zeros((N, N))
    inverse[np.ix_(FREE, FREE)] = np.linalg.inv(MASS.toarray()[FREE][:, FREE])

    def field(t, x):
        q, velocity = x[:N], inverse @ x[N:]
        force = np.diff(np.pad(3 * np.sinh(np.diff(q)), 1)) - 2 * np.sin(t) * q * np.eye(N)[2]
        return np.r_[velocity, FREE * (force - 0.1 * velocity + np.cos(t))]

    expected = solve_ivp(field, (0, 1), x0, rtol=1e-11, atol=1e-12).y[:, -1]
    basis = np.kron(np.eye(2), np.eye(N)[:, FREE])
    for model in (system, sj.reduce(system, None, basis=basis, hyper=None)):
        run = sj.simulate(model, x0, dt=1e-3, t_end=1.0, args=3.0, forcing=jnp.cos)
        assert error(run.xs[-1], expected) < 1e-5 and not run.q[:, ~FREE].any()
        assert_allclose(system.velocities(run, [1, 7])[-1], (inverse @ expected[N:])[[1, 7]], 1e-4)


def test_a_structure_takes_supports_and_rayleigh_damping():
    stiffness, both = 400 * laplacian(N), np.tile(FREE, 2)
    system = sj.structural_system(stiffness, MASS, fixed=~FREE, damping=sj.Rayleigh(0.5, 1e-3))
    k, m = (x.toarray()[FREE][:, FREE] for x in (stiffness, MASS))
    run = sj.simulate(system, bump(N) * both, dt=0.01, t_end=0.2)
    inverse = np.linalg.inv(m)
    half = 0.005 * np.block([[0 * m, inverse], [-k, -(0.5 * m + 1e-3 * k) @ inverse]])
    step = np.linalg.solve(np.eye(12) - half, np.eye(12) + half)
    assert_allclose(run.xs[-1, both], np.linalg.matrix_power(step, 20) @ bump(N)[both], atol=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": 2.0}, "sets the number of unknowns"),
        ({"mass": [1, 0, 1]}, "1 zero rows, the first at index 1"),
        ({"fixed": [3]}, "whole numbers from 0 to 2"),
        ({"fixed": [0, 1, 2]}, "nothing can move"),
        ({"damping": sj.Rayleigh(-1)}, "not negative"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.mechanical_system(**{"potential": lambda q: q @ q, "mass": np.ones(3)} | options)


SIDE = 13
GRID = np.arange(SIDE**2).reshape(SIDE, SIDE)
POINTS = np.argwhere(GRID >= 0).astype(float)
BARS = np.argwhere(np.triu(np.abs(POINTS[:, None] - POINTS).max(axis=2) == 1))
# Long bars make the band wide.
BARS = np.vstack([BARS, np.random.default_rng(0).choice(SIDE**2, (40, 2), replace=False)])
LENGTHS = np.linalg.norm(POINTS[BARS[:, 0]] - POINTS[BARS[:, 1]], axis=1)


def truss(q, k):
    moved = POINTS + q.reshape(-1, 2)
    lengths = jnp.linalg.norm(moved[BARS[:, 0]] - moved[BARS[:, 1]], axis=1)
    return k * jnp.sum((lengths - LENGTHS) ** 2) + jnp.sum(q**2) + jnp.sum(q[::7] ** 4)


@pytest.fixture(scope="module")
def net():
    n = POINTS.size
    mass = (6 * sp.eye_array(n) - laplacian(n)) / 6
    return sj.mechanical_system(truss, mass, args=1e4), mass


def test_the_assembled_stiffness_is_the_hessian(net):
    system, q = net[0], 0.1 * np.random.default_rng(0).standard_normal(POINTS.size)
    count = len(np.unique(np.sort(BARS), axis=0)) + len(q[::7])
    assert f"assembled from {count} elements" in system.describe()
    found = Stiffness(system.equations, system.leaves(3.0)).at(q).toarray()
    assert_allclose(found, jax.jit(jax.hessian(truss))(q, 3.0), atol=1e-11)


def test_stiff_steps_solve_the_midpoint_rule_also_under_vmap_and_grad(net):
    (system, mass), dt = net, 0.05
    spin = (POINTS - POINTS.mean(axis=0))[:, ::-1] * [1, -1]
    x0 = np.r_[0 * spin.ravel(), system.momenta(spin.ravel())]

    def run(k):
        return sj.simulate(system, x0, dt=dt, t_end=6 * dt, args=k).xs

    step = np.array([0, 1, -1])
    batch = jax.vmap(run)(1e4 + step)
    q, p = np.split(np.asarray(batch[0]), 2, axis=1)
    assert_allclose(np.diff(q, axis=0) @ mass, dt * (p[1:] + p[:-1]) / 2, atol=1e-12)
    forces = jax.jit(jax.vmap(jax.grad(truss), (0, None)))((q[1:] + q[:-1]) / 2, 1e4)
    assert_allclose(np.diff(p, axis=0), -dt * forces, atol=1e-7)
    slope = (batch[1] - batch[2])[-1, 5] / 2
    assert_allclose(jax.grad(lambda k: run(k)[-1, 5])(1e4), slope, rtol=1e-4)
