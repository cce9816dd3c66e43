"""Energies that are quadratic, however they are written, leave no nonlinear term."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.signal
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

N = 12
STIFFNESS = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
MASS = 4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)
BCOO, BCSR = sparse.BCOO.fromdense(STIFFNESS), sparse.BCSR.fromdense(STIFFNESS)
WAVES = np.fft.fftfreq(N)


@jax.custom_jvp
def square(x):
    return x * x


square.defjvp(lambda x, t: (square(*x), 2 * x[0] * t[0]))


def norms(q, p):
    r = jnp.linalg.norm(jnp.diff(q.reshape(-1, 2), axis=0), axis=1)
    return jnp.linalg.norm(p) ** 2 + jnp.sum(3 * r * r + (r / 2) ** 2 + jnp.abs(q[:5]) ** 2.0)


def schrodinger(q, p):
    psi = q + 1j * p
    return jnp.sum(jnp.abs(jnp.roll(psi, 1) - psi) ** 2) + jnp.vdot(psi, WAVES * psi).real


BANDED = {
    "dense and sparse products": lambda q, p: (
        p @ p + q @ STIFFNESS @ q + q @ (BCOO @ q) + (q @ BCOO) @ q + jnp.dot(q, BCSR @ q)
    ),
    "einsum": lambda q, p: jnp.einsum("i,i", p, p) + jnp.einsum("i,ij,j", q, STIFFNESS, q),
    "norms": norms,
    "complex": schrodinger,
    "polyval, custom_jvp and a zero coefficient": lambda q, p: jnp.sum(
        jnp.polyval(np.array([1.0, 2.0, 3.0]), q) + square(p) + 0.0 * q**4
    ),
    "convolve and gradient": lambda q, p: (
        jnp.mean(jnp.square(p))
        + jnp.sum(jnp.convolve(q, np.array([1.0, -2.0, 1.0]), "same") ** 2)
        + jnp.trapezoid(jnp.gradient(q, 0.1) ** 2, dx=0.1)
    ),
    "fori_loop": lambda q, p: lax.fori_loop(
        0, N - 1, lambda i, e: e + (q[i + 1] - q[i]) ** 2 + p[i] ** 2, 0.0
    ),
    "free of p": lambda q, p: jnp.sum(jnp.where(WAVES > 0, q, 2 * q + 1) ** 2),
    "free of q": lambda q, p: jnp.sum(jnp.power(p, 2) / np.arange(1, N + 1, dtype=np.float32)),
    "constant": lambda q, p: 3,
}
DENSE = {
    "solves with a mass matrix": lambda q, p: (
        p @ jnp.linalg.solve(MASS, p)
        + p @ jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(MASS), p)
        + q @ q
    ),
    "spectral": lambda q, p: p @ p + jnp.sum(WAVES**2 * jnp.abs(jnp.fft.fft(q)) ** 2),
    "sums": lambda q, p: jnp.var(p) + jnp.sum(q) ** 2 + jnp.sum(jnp.cumsum(q) ** 2),
}


@pytest.mark.parametrize("name", BANDED)
def test_banded_quadratic(check, name):
    check(BANDED[name], N, [], fill=1.5)


@pytest.mark.parametrize("name", DENSE)
def test_dense_quadratic(check, name):
    check(DENSE[name], N, [], fill=None)


def test_gyroscopic_term_is_linear_but_not_separable(check):
    check(lambda q, p: jnp.sum((p - jnp.roll(q, 1)) ** 2), N, [], separable=False)


@pytest.mark.parametrize(("coupling", "separable"), [(0.0, True), (1e-9, False)])
def test_one_matrix_for_the_whole_state(check, coupling, separable):
    matrix = np.block([[STIFFNESS, coupling * MASS], [coupling * MASS, np.eye(N)]])

    def hamiltonian(q, p):
        x = jnp.concatenate([q, p])
        return x @ matrix @ x

    assert check(hamiltonian, N, [], separable=separable).lumped == separable
