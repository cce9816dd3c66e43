"""A quadratic kinetic energy is known as one, and hides nothing of the potential's pattern."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from symjax.terms.analysis import analyse

N = 10
NEIGHBOURS = np.abs(np.subtract.outer(np.arange(N), np.arange(N))) <= 1
MASS = NEIGHBOURS + 3 * np.eye(N)


def read(kinetic):
    def energy(q, p):
        return kinetic(q, p) + jnp.sum(jnp.diff(q) ** 4)

    return analyse(jax.make_jaxpr(energy)(np.zeros(N), np.zeros(N)), (N, N), [])


@pytest.mark.parametrize(
    ("kinetic", "lumped"),
    [
        (lambda q, p: p @ p + p.sum(), True),
        (lambda q, p: p @ MASS @ p, False),
        (lambda q, p: p @ jnp.linalg.solve(MASS, p), False),
    ],
)
def test_potential_keeps_its_pattern_under_any_mass(kinetic, lumped):
    found = read(kinetic)
    assert found.quadratic_kinetic and found.lumped == lumped
    assert (found.potential_pattern.toarray() == NEIGHBOURS).all()


@pytest.mark.parametrize("kinetic", [lambda q, p: jnp.sum(p**4), lambda q, p: (p - q) @ (p - q)])
def test_other_kinetic_energies_are_not_quadratic(kinetic):
    found = read(kinetic)
    assert not found.quadratic_kinetic and found.potential_pattern is None
