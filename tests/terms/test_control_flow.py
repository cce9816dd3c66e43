"""Loops, branches, nested calls and custom derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import symjax as sj

N = 40
X = np.linspace(0.5, 1.5, N)


@jax.custom_jvp
def safe_norm(x):
    return jnp.sqrt(jnp.sum(x**2))


@safe_norm.defjvp
def _(primals, tangents):
    length = safe_norm(*primals)
    return length, primals[0] @ tangents[0] / jnp.where(length > 0, length, 1)


@jax.custom_vjp
def well(x, depth):
    return depth * jnp.cosh(x)


well.defvjp(
    lambda x, depth: (well(x, depth), (x, depth)),
    lambda saved, g: (g * saved[1] * jnp.sinh(saved[0]), jnp.sum(g * jnp.cosh(saved[0]))),
)


@jax.custom_vjp
def with_forces(q):
    return jnp.sum(q**4)


with_forces.defvjp(lambda q: (jnp.sum(q**4), q), lambda q, g: (4 * g * q**3,))


def neighbours(q):
    def step(carry, x):
        total, previous = carry
        return (total + jnp.exp(previous - x), x), jnp.cos(x)

    (total, _), onsite = lax.scan(step, (0.0, 0.0), q, reverse=True)
    return total + onsite @ X


def newton_steps(q):
    return jnp.sum(lax.fori_loop(0, 3, lambda _, y: (y + (2 + q) / y) / 2, jnp.ones(N)))


CASES = {
    "python loop": (
        lambda q: sum((i + 2) * jnp.exp(q[i] - q[i + 1]) for i in range(10)),
        [(10, 1)],
    ),
    "python sum of harmonics": (lambda q: sum(jnp.cos(k * q).sum() for k in (1, 2, 3)), [(N, 1)]),
    "fori_loop": (
        lambda q: lax.fori_loop(0, N - 1, lambda i, e: e - jnp.cos(q[i + 1] - q[i]), 1.0),
        [(N - 1, 1)],
    ),
    "scan": (neighbours, [(N, 2)]),
    "short recurrence": (newton_steps, [(N, 1)]),
    "map of cond": (
        lambda q: lax.map(lambda x: lax.cond(x > 0, lambda: x**2.5, lambda: -(x**3)), q).sum(),
        [(N, 1)],
    ),
    "jit and checkpoint": (lambda q: jax.checkpoint(jax.jit(lambda x: X @ x**4))(q), [(N, 1)]),
    "custom_jvp of a vector": (
        lambda q: jnp.sum(jax.vmap(safe_norm, 1)(q.reshape(2, -1)) ** 3),
        [(N // 2, 2)],
    ),
    "custom_vjp of the total": (with_forces, [(N, 1)]),
    "logsumexp": (lambda q: jax.nn.logsumexp(q.reshape(-1, 4), axis=1).sum(), [(N // 4, 4)]),
}


@pytest.mark.parametrize("name", CASES)
def test_control_flow(check, name):
    potential, terms = CASES[name]
    check(lambda q, p: p @ p + potential(q), N, terms)


def test_custom_vjp_with_a_scalar_parameter(check):
    check(lambda q, p, depth: p @ p + well(q, depth).sum(), N, [(N, 1)], 1.0, at=3.0)


def test_rule_that_is_not_the_derivative_is_obeyed(check):
    @jax.custom_jvp
    def doubled_slope(x):
        return x

    doubled_slope.defjvp(lambda x, t: (doubled_slope(*x), 2 * t[0]))
    check(lambda q, p: p @ p + jnp.sum(doubled_slope(q) ** 2), N, [(N, 1)])


def test_rule_keeps_the_force_finite_at_zero():
    system = sj.HamiltonianSystem(lambda q, p: p @ p / 2 + safe_norm(q) ** 3, 20)
    assert not np.asarray(system.vector_field(np.zeros(40))).any()


def test_declared_density_may_hold_anything(check):
    def hamiltonian(q, p, k):
        return p @ p + sj.local_sum(
            lambda x, c: k * c * jnp.cumprod(jnp.sort(x))[1] ** 2, q.reshape(-1, 4), X[:10]
        )

    check(hamiltonian, N, [(10, 4)], 1.0, at=2.0, fill=4)


def test_local_sum_needs_arrays_of_one_length():
    with pytest.raises(ValueError, match=r"shapes \[\(3,\), \(4,\)\].*one line a row"):
        sj.local_sum(jnp.multiply, np.ones(3), np.ones(4))
