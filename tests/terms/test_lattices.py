"""Chains and fields: each is found local, with one row a site and no input twice."""

import jax
import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
import pytest
from jax.experimental import sparse

N = 16
X = np.linspace(0.5, 1.5, N)
DENSE = np.random.default_rng(0).standard_normal((N, N))
DIFFERENCE = np.eye(N - 1, N, k=1) - np.eye(N - 1, N)
BCOO, BCSR = sparse.BCOO.fromdense(DIFFERENCE), sparse.BCSR.fromdense(DIFFERENCE)
LAPLACIAN = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])
KNOTS = np.linspace(-1, 1, 9)


def von_karman(q, p):
    u, w = q.reshape(2, -1)
    shapes = np.array([[-1.0, 0.2, 0.8], [-0.8, -0.2, 1.0]])
    nodes = np.arange(6)[:, None] + np.arange(3)
    strain = (u[2:] - u[:-2])[:, None] + (w[nodes] @ shapes.T) ** 2 / 2
    return p @ p + jnp.einsum("eg,g->", strain**2, np.array([0.5, 0.5]))


def area(q, p):
    u = q.reshape(4, 4)
    slope = jnp.diff(u, axis=0)[:, :-1] ** 2 + jnp.diff(u, axis=1)[:-1] ** 2
    return p @ p + jnp.sum(jnp.sqrt(1 + slope))


def contact(q, p):
    gap = q - 0.01
    walls = jnp.where(gap < 0, gap**2, 0) + jnp.maximum(-q, 0) ** 3 + jnp.clip(q, 0, 0.05) ** 2
    return p @ p + jnp.sum(walls + jax.nn.relu(2 * gap) ** 2 + jax.nn.softplus(-10 * q))


def schrodinger(q, p):
    psi = q + 1j * p
    return jnp.sum(jnp.abs(jnp.diff(psi)) ** 2) + jnp.sum((psi * psi.conj()) ** 2).real


# The energy, the rows and width of its terms, and the options of the check.
CASES = {
    "toda": (lambda q, p: jnp.sum(p**2 / 2 + jnp.exp(q - jnp.roll(q, -1))), [(N, 1)], {}),
    "pendulums": (
        lambda q, p: p @ p - jnp.dot(X, jnp.cos(q)) - jnp.mean(jnp.cos(jnp.diff(q))),
        [(N, 1), (N - 1, 1)],
        {},
    ),
    "one input in many guises": (
        lambda q, p: p @ p + jnp.sum(jnp.cos(2 * q) + jnp.sin(q / 3 + X) + (q[:, None] ** 4).T),
        [(N, 1)],
        {},
    ),
    "shifted nonlinear values": (
        lambda q, p: p @ p + jnp.sum(jnp.diff(jnp.pad(jnp.sin(q), 1)) ** 2),
        [(N + 1, 2)],
        {},
    ),
    "fixed ends by .at and take": (
        lambda q, p: (
            p @ p + jnp.sum(jnp.diff(jnp.zeros(N + 2).at[1:-1].set(jnp.take(q, np.arange(N)))) ** 4)
        ),
        [(N + 1, 1)],
        {},
    ),
    "only some sites": (
        lambda q, p: p @ p + jnp.sum(jnp.where(X > 1, jnp.log(q + X - 0.7), q**2)),
        [(N // 2, 1)],
        {},
    ),
    "position-dependent mass": (
        lambda q, p: jnp.sum(p**2 / (2 + jnp.cos(q)) + q**4),
        [(N, 2), (N, 1)],
        {"separable": False},
    ),
    "magnetic": (
        lambda q, p: jnp.sum((p.reshape(-1, 2) - jnp.sin(q.reshape(-1, 2)[:, ::-1])) ** 2),
        [(N, 2)],
        {"separable": False},
    ),
    "relativistic, on the whole state": (
        lambda q, p: (lambda x: jnp.sum(jnp.sqrt(1 + x[N:] ** 2) + x[:N] ** 4))(jnp.r_[q, p]),
        [(N, 1), (N, 1)],
        {},
    ),
    "schrodinger": (schrodinger, [(N, 2)], {"separable": False}),
    "spectral slope": (
        lambda q, p: p @ p + jnp.sum(jnp.fft.irfft(1j * np.arange(9) * jnp.fft.rfft(q)) ** 4),
        [(N, 1)],
        {"fill": None},
    ),
    "dense derivative and cumsum": (
        lambda q, p: p @ p + jnp.sum(jnp.cosh(DENSE @ q) * jnp.cos(jnp.cumsum(q))),
        [(N, 2)],
        {},
    ),
    "sparse products inside and out": (
        lambda q, p: p @ p + jnp.sum((BCSR @ q) ** 4) + jnp.sum((BCOO @ jnp.sin(q)) ** 2),
        [(N - 1, 2)],
        {},
    ),
    "stencils of nonlinear values": (
        lambda q, p: (
            jnp.sum((DIFFERENCE @ jnp.sin(p)) ** 2)
            + jnp.sum(jax.scipy.signal.convolve2d(jnp.exp(q.reshape(4, 4)), LAPLACIAN, "same") ** 2)
        ),
        [(N - 1, 2), (N, 5)],
        {},
    ),
    "area of a surface": (area, [(9, 2)], {}),
    "von karman": (von_karman, [(6, 3)], {}),
    "contact": (contact, [(N, 1)], {}),
    "tabulated": (
        lambda q, p: p @ p + jnp.sum(jnp.interp(5 * q, KNOTS, KNOTS**4)),
        [(N, 1)],
        {},
    ),
    "piecewise": (
        lambda q, p: p @ p + jnp.sum(jnp.select([q < 0, q < 0.1], [q**2, q**3], 0.0)),
        [(N, 1)],
        {},
    ),
    "polyval": (lambda q, p: p @ p + jnp.sum(jnp.polyval(X[:5], jnp.diff(q))), [(N - 1, 1)], {}),
    "single precision inside": (
        lambda q, p: p @ p + jnp.sum(X.astype("float32") * jnp.cos(q.astype("float32"))),
        [(N, 1)],
        {"rtol": 1e-5},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_lattice(check, name):
    hamiltonian, terms, options = CASES[name]
    check(hamiltonian, N, terms, **options)


def test_one_pendulum(check):
    check(lambda q, p: p[0] ** 2 / 2 - jnp.cos(q[0]), 1, [(1, 1)])


def test_double_pendulum(check):
    def hamiltonian(q, p):
        c = jnp.cos(q[0] - q[1])
        mass = jnp.array([[2, c], [c, 1]])
        return p @ jnp.linalg.solve(mass, p) / 2 - 2 * jnp.cos(q[0]) - jnp.cos(q[1])

    check(hamiltonian, 2, [(2, 4), (1, 2)], separable=False)
