import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import symjax as sj

N = 200
STATE = np.random.default_rng(0).standard_normal(2 * N)


def chain(q, p, k=1.0):
    return jnp.sum(p**2) / 2 + k * jnp.sum(jnp.diff(q) ** 2) / 2 - jnp.sum(jnp.cos(k * q))


@pytest.fixture(scope="module")
def system():
    return sj.HamiltonianSystem(chain, N)


def test_energy_and_field_are_those_of_the_function(system):
    energy, (dq, dp) = jax.jit(jax.value_and_grad(chain, (0, 1)))(*np.split(STATE, 2))
    assert_allclose(system.energy(STATE), energy, rtol=1e-13)
    assert_allclose(system.vector_field(STATE), np.r_[dp, -np.asarray(dq)], atol=1e-13)


def test_description(system):
    assert repr(system.describe()).splitlines() == [
        "HamiltonianSystem with n = 200: nonlinear, separable",
        "  quadratic part: projected exactly",
        f"  local term at {__file__}:{chain.__code__.co_firstlineno + 1}: "
        "200 rows, each of 1 value of q",
        "  implicit steps: 200 unknowns, half-bandwidth 1",
    ]


def test_poisson_system_applies_its_matrix():
    rotation = np.array([[0.0, 2, 0], [-2, 0, 1], [0, -1, 0]])
    system = sj.PoissonSystem(lambda x: jnp.sum(x**3) / 3, rotation)
    assert_allclose(system.vector_field(STATE[:3]), rotation @ STATE[:3] ** 2)


def with_rule(slope):
    def hamiltonian(q, p):
        ramp = jax.custom_jvp(lambda x: jnp.sort(x))
        ramp.defjvp(lambda x, t: (ramp(*x), slope * t[0]))
        return p @ p + jnp.sum(ramp(q) ** 2 + jax.nn.relu(jnp.take(q, np.arange(4))))

    return sj.HamiltonianSystem(hamiltonian, 4)


def test_systems_share_their_static_parts_exactly_when_they_compute_the_same():
    first, again, other = (jax.tree.structure(with_rule(slope)) for slope in (1.0, 1.0, 2.0))
    assert first == again and hash(first) == hash(again)
    assert first != other


def test_later_changes_to_a_numpy_array_do_not_reach_the_system():
    stiffness = np.arange(1.0, 65.0)
    system = sj.HamiltonianSystem(lambda q, p: p @ p + stiffness @ q**2, 64)
    stiffness[:] = 0
    assert system.energy(np.ones(128)) == 64 + 64 * 65 / 2


def test_system_built_from_traced_values():
    def through_system(k):
        system = sj.HamiltonianSystem(lambda q, p: chain(q, p, k), N)
        assert system.is_separable and system.equations.band.width == 1
        return system.vector_field(STATE)[N:] @ STATE[N:]

    def direct(k):
        return -jax.grad(chain)(STATE[:N], STATE[N:], k) @ STATE[N:]

    found, wanted = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(np.array([0.0, 1.0, 2.5]))
        for f in (through_system, direct)
    )
    assert_allclose(found, wanted, atol=1e-11)


def iterated(q, p):
    return lax.while_loop(lambda e: e > 1, lambda e: e / 2, q @ q)


@pytest.mark.parametrize(
    ("hamiltonian", "error", "message"),
    [
        (np.eye(3), TypeError, r"must be a function H\(q, p\), not ndarray"),
        (lambda x: x @ x, TypeError, r"cannot be called as H\(q, p\)"),
        (lambda q, p, args: q @ q, TypeError, "given default parameters as `args=`"),
        (lambda q, p: q**2, ValueError, r"shape \(3,\)\. Sum the energy"),
        (lambda q, p: (q @ q, p @ p), ValueError, "a tuple. Return the total energy"),
        (lambda q, p: None, ValueError, "None. Add a `return`"),
        (lambda q, p: jnp.sum(q + 1j * p), ValueError, "complex one. Take its `.real`"),
        (lambda q, p: np.sin(q).sum(), TypeError, "cannot trace.*jax.numpy in place of numpy"),
        (lambda q, p: q[0] if q[0] > 0 else p[0], TypeError, "jnp.where in place of `if`"),
        (lambda q, p: q[q > 0].sum(), TypeError, "boolean masks"),
        (lambda q, p: q @ np.ones(4), TypeError, "n = 3. Check that n and the arrays"),
        (iterated, TypeError, "cannot differentiate.*Give loops a fixed length"),
    ],
)
def test_bad_hamiltonian(hamiltonian, error, message):
    with pytest.raises(error, match=message):
        sj.HamiltonianSystem(hamiltonian, 3)


@pytest.mark.parametrize("n", [0, -1, 2.0, True, None, (3,), np.ones(3, int)])
def test_bad_size(n):
    with pytest.raises(ValueError, match="n must be a positive whole number, the length of q"):
        sj.HamiltonianSystem(chain, n)


def test_swapped_arguments():
    with pytest.raises(TypeError, match=r"call HamiltonianSystem\(H, n\)"):
        sj.HamiltonianSystem(3, chain)


def test_state_of_the_wrong_length(system):
    with pytest.raises(ValueError, match=r"must have 400 entries\. A state is \[q; p\]"):
        system.energy(STATE[:N])
