import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.compiling import run_once
from symjax.terms.analysis import analyse


def verify(hamiltonian, n, args=None, *, at=None, scale=0.1, offset=0.0, fill=1.0, rtol=1e-9):
    """Analyse an energy, and hold all that was found against JAX's own derivatives of it.

    The parameters are `args` in the analysis and `at` in the comparison. The Hessian pattern may
    have `fill` times the entries that it needs; `None` allows a dense one.
    """
    arrays, rest = eqx.partition(jax.tree.map(as_array, args), eqx.is_array)
    defaults, structure = jax.tree.flatten(arrays)
    others = jax.tree.leaves(eqx.filter(jax.tree.map(as_array, at), eqx.is_array)) or defaults

    def flat(q, p, *leaves):
        parameters = [] if args is None else [eqx.combine(structure.unflatten(leaves), rest)]
        with jax.numpy_rank_promotion("allow"):
            return jnp.asarray(hamiltonian(q, p, *parameters), float)

    found = analyse(jax.make_jaxpr(flat)(np.zeros(n), np.zeros(n), *defaults), (n, n), defaults)
    state, direction = np.random.default_rng(7).standard_normal((2, 2 * n))
    state = scale * state + np.concatenate([np.ravel(offset) + np.zeros(n), np.zeros(n)])

    def derivatives(split, x, leaves):
        wanted = jax.value_and_grad(lambda x: flat(x[:n], x[n:], *leaves))
        summed = jax.value_and_grad(lambda x: split(x[:n], x[n:], leaves).sum())
        hessian = jax.jacrev(lambda x: (wanted(x)[1], wanted(x)), has_aux=True)
        slope = jax.grad(lambda x: (summed(x)[1] @ direction, summed(x)), has_aux=True)
        return hessian(x), slope(x)

    (hessian, (value, gradient)), (product, split) = jax.tree.map(
        np.asarray, run_once(derivatives, found.split, state, others)
    )
    assert np.isfinite(value) and np.isfinite(hessian).all()
    for ours, theirs in zip((*split, product), (value, gradient, direction @ hessian), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=rtol * np.abs(theirs).max() + 1e-14)

    needed = np.abs(hessian) > 1e-13 * np.abs(hessian).max()
    assert not (found.separable and needed[:n, n:].any())
    assert not (found.lumped and np.triu(needed[n:, n:], 1).any())
    if found.pattern is not None:
        assert found.pattern.toarray()[needed].all()
    if fill is not None:
        assert found.pattern.nnz <= fill * (needed | np.eye(2 * n, dtype=bool)).sum()
    return found


def as_array(leaf):
    return np.asarray(leaf) if eqx.is_array_like(leaf) else leaf


@pytest.fixture
def check():
    """`verify`, which also expects the `(rows, width)` of each term, `None` for an opaque one."""

    def run(hamiltonian, n, terms, args=None, *, separable=True, **options):
        found = verify(hamiltonian, n, args, **options)
        shapes = [term.local and term.local.index.shape for term in found.split.terms]
        reasons = [term.obstacle for term in found.split.terms]
        assert not any("could not" in reason for reason in reasons), reasons
        if terms is not ...:
            assert sorted(shapes, key=str) == sorted(terms, key=str), reasons
        assert separable is None or found.separable == separable
        return found

    return run
