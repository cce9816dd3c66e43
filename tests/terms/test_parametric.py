"""An energy analysed at one value of its parameters holds at any other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

N = 20
RNG = np.random.default_rng(0)
FIELD, DENSE = RNG.uniform(1, 2, N), RNG.standard_normal((N, N))
TYPES = np.arange(N) % 2


def test_scalars_with_defaults_of_zero_and_one(check):
    def hamiltonian(q, p, a):
        s = jnp.diff(q) - a["rest"]
        return p @ p / a["m"] + jnp.sum(a["k"] ** 2 * s**2 + a["beta"] * s**4 + (2 + s) ** a["e"])

    defaults = {"m": 1.0, "k": 1.0, "beta": 0.0, "rest": 0.0, "e": 2.0}
    at = {"m": 2.0, "k": 3.0, "beta": 4.0, "rest": 0.3, "e": 2.5}
    found = check(hamiltonian, N, [(N - 1, 1)], defaults, at=at)
    assert found.split.field is None and found.lumped


def test_scalars_spread_over_materials_are_not_a_field(check):
    def hamiltonian(q, p, a):
        stiffness = jnp.sqrt(jnp.where(TYPES == 1, a["k"], 1.0))
        return jnp.sum(p**2 / a["masses"][TYPES] + stiffness * q**2)

    defaults, at = {"k": 1.0, "masses": np.ones(2)}, {"k": 2.0, "masses": np.array([3.0, 5.0])}
    assert check(hamiltonian, N, [], defaults, at=at).split.field is None


def test_fields(check):
    def hamiltonian(q, p, field):
        return jnp.sum(p**2 + field * q**2 + jnp.cos(field * q))

    assert check(hamiltonian, N, [(N, 1)], np.zeros(N), at=FIELD).split.field is not None


def test_zeros_of_a_default_matrix_are_not_frozen(check):
    def hamiltonian(q, p, a):
        return p @ a[0] @ p + q @ a[1] @ p + q @ q

    defaults = np.eye(N), np.zeros((N, N))
    found = check(hamiltonian, N, [], defaults, at=(DENSE, DENSE), separable=False, fill=None)
    assert not found.lumped


def test_scalar_inside_a_long_linear_map(check):
    def hamiltonian(q, p, length):
        slope = jnp.fft.irfft(1j * np.arange(11) / length * jnp.fft.rfft(q))
        return p @ p + jnp.sum(slope**4)

    check(hamiltonian, N, [(N, 1)], 1.0, at=3.0, fill=None)


def test_boolean_chooses_a_branch(check):
    def hamiltonian(q, p, a):
        onsite = lax.cond(a["log"], lambda: jnp.log(q).sum(), lambda: q @ q)
        return p @ p + onsite + jnp.where(a["coupled"], jnp.sum(jnp.diff(q) ** 2), 0)

    defaults, at = {"log": True, "coupled": False}, {"log": False, "coupled": True}
    assert check(hamiltonian, N, [(N, 1)], defaults, at=at).split.field is None


def test_integers(check):
    def hamiltonian(q, p, a):
        return p @ p + jnp.sum(q ** a["power"]) + jnp.cos(q[a["site"]])

    defaults, at = {"power": 2, "site": 0}, {"power": 4, "site": 7}
    found = check(hamiltonian, N, [(N, 1), None], defaults, at=at, fill=None)
    assert any("indices that depend" in term.obstacle for term in found.split.terms)


def network(seed, inputs, activation):
    return eqx.nn.MLP(inputs, "scalar", 6, 2, activation, key=jax.random.key(seed))


def test_network_in_args(check):
    def hamiltonian(q, p, density):
        return p @ p + jax.vmap(density)(jnp.stack([q[1:], jnp.diff(q)], axis=1)).sum()

    check(hamiltonian, N, [(N - 1, 2)], network(0, 2, jnp.tanh), at=network(1, 2, jnp.tanh))


def test_network_closed_over(check):
    density = network(0, "scalar", jax.nn.softplus)
    check(lambda q, p: p @ p + jax.vmap(density)(jnp.diff(q)).sum(), N, [(N - 1, 1)])
