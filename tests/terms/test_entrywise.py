"""A density that is taken apart into its entries keeps its value and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.terms.graph.entrywise import entrywise, pays
from symjax.terms.tracing.capture import capture

DENSITIES = {
    "products": lambda f: jnp.trace(f.T @ f @ f) + jnp.einsum("ij,ik,kj->", f, f, f**2),
    "batched": lambda f: jnp.einsum("bi,bj->jb", f, jnp.sin(f[:, :2]))[1] @ f[0],
    "moves": lambda f: jnp.pad(f[::-1, 1:], 1, constant_values=2.0).sum(0) @ jnp.tile(f[1, :2], 2),
    "choices": lambda f: jnp.where(f > 0, jnp.exp(f), f[:1] ** 2).sum() ** 1.5,
}


@pytest.mark.parametrize("density", DENSITIES.values(), ids=DENSITIES)
def test_value_and_gradient(density):
    f = np.random.default_rng(0).standard_normal((3, 3))
    graph = capture(lambda f: density(jnp.asarray(f)), f)
    assert pays(graph, 9)
    found, expected = (jax.jit(jax.value_and_grad(x))(f) for x in (entrywise(graph), density))
    assert_allclose(found[0], expected[0], rtol=1e-13)
    assert_allclose(found[1], expected[1], rtol=1e-12)


def test_what_cannot_be_followed_is_left_whole():
    assert not pays(capture(lambda f: jnp.sort(f)[0], np.ones(9)), 9)
    assert not pays(capture(lambda f: f[jnp.int32(f[0])], np.ones(9)), 9)
