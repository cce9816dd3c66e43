"""Energies composed at random from the usual spellings always split exactly, and stay local."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

N = 12
RNG = np.random.default_rng(0)
ORDER, PICKS = RNG.permutation(N), RNG.integers(N, size=N)
WEIGHTS, MIX = RNG.uniform(0.5, 1.5, N), RNG.standard_normal((3, 3))
BAND = sparse.BCOO.fromdense(np.eye(N) - np.eye(N, k=2))

# Each maps a vector of length N to another.
STENCILS = [
    lambda x: jnp.roll(x, 1) - x / 2,
    lambda x: jnp.diff(x, prepend=0.3),
    lambda x: jnp.pad(x[1:-1], 1, mode="reflect")[::-1],
    lambda x: jnp.concatenate([x[5:], jnp.ones(1), x[:4]]),
    lambda x: x.at[::3].set(0.2).at[1].multiply(2.0),
    lambda x: x.at[PICKS].add(x),
    lambda x: jnp.gradient(x.reshape(3, 4), axis=1).T.ravel(),
    lambda x: jnp.roll(x.reshape(2, 3, 2), 1, (1, 2)).ravel(),
    lambda x: x[ORDER] - jnp.take(x, PICKS) / 3,
    lambda x: jnp.einsum("ij,ej->ei", MIX, x.reshape(4, 3)).ravel(),
    lambda x: jnp.convolve(x, WEIGHTS[:2], "same"),
    lambda x: BAND @ x,
    lambda x: jnp.where(WEIGHTS > 1, x, WEIGHTS * x + 1),
    lambda x: jnp.tile(x[::2], 2) + jnp.repeat(x[:4], 3),
    lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [1], [3]), [7]),
    lambda x: jnp.cumsum(x.reshape(4, 3), axis=1).ravel(),
]
LINEAR = [*STENCILS, lambda x: jnp.fft.ifft(1j * np.fft.fftfreq(N) * jnp.fft.fft(x)).real]
# Each maps two vectors and a parameter to one.
DENSITIES = [
    lambda x, y, k: k * x**2 + y * x,
    lambda x, y, k: jnp.cos(k * x) * WEIGHTS,
    lambda x, y, k: jnp.abs(x + 1j * y + k) ** 3,
    lambda x, y, k: jnp.exp(1j * x).imag * y,
    lambda x, y, k: jnp.linalg.norm(jnp.stack([x, y + k]), axis=0),
    lambda x, y, k: jnp.where(x > 0, x**3, k * y),
    lambda x, y, k: jax.jit(jax.nn.softplus)(x - k),
    lambda x, y, k: jax.vmap(lambda a, b: jnp.tanh(MIX[:, :2] @ jnp.array([a, b])) @ MIX[2])(x, y),
    lambda x, y, k: jnp.repeat(jnp.prod(x.reshape(6, 2) + k, axis=1), 2),
]
TOTALS = [
    jnp.sum,
    jnp.mean,
    jnp.trapezoid,
    lambda x: jnp.dot(WEIGHTS, x),
    lambda x: x @ x,
    lambda x: jnp.linalg.norm(x) ** 2,
    lambda x: jnp.sum(jnp.sin(x[2:])),
    lambda x: lax.fori_loop(0, N, lambda i, total: total + i * x[i], 0.0),
]


def random_energy(seed):
    def hamiltonian(q, p, k):
        rng = np.random.default_rng(seed)

        def pick(options):
            return options[rng.integers(len(options))]

        def term():
            x, y = pick(LINEAR)(pick(LINEAR)(q)), pick(LINEAR)(pick([q, p]))
            return pick(TOTALS)(pick(STENCILS)(pick(DENSITIES)(x, y, k)))

        return p @ p / 2 + term() - k * term()

    return hamiltonian


@pytest.mark.parametrize("seed", range(3))
def test_split_equals_the_energy(check, seed):
    found = check(random_energy(seed), N, ..., 1.0, at=0.7, separable=None, fill=None)
    assert all(term.local is not None for term in found.split.terms)
