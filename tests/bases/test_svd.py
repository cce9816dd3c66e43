import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.bases.svd import DIRECT_WORK, truncated_svd

# Large enough to be iterated on, and small enough to be decomposed at once.
ITERATED, DIRECT = (600, 900), (60, 90)
assert 60**2 * 90 < DIRECT_WORK < 600**2 * 900


def missed(rows, vectors):
    vectors = np.asarray(vectors)
    return np.linalg.norm(rows.T - vectors @ (vectors.conj().T @ rows.T))


@pytest.mark.parametrize("shape", [ITERATED, DIRECT])
@pytest.mark.parametrize("seed", range(3))
def test_modes_ten_orders_below_the_first_keep_their_digits(shape, seed, with_spectrum):
    values = 10.0 ** (-np.arange(50) / 2)
    rows, known = with_spectrum(shape, values, seed)
    vectors, found = truncated_svd(rows, 21)
    assert values[20] == 1e-10
    assert_allclose(found, values[:21], rtol=1e-5)
    assert_allclose(np.abs(known[:, :21].T @ vectors), np.eye(21), atol=1e-5)


@pytest.mark.parametrize(
    "values",
    [1 / np.arange(1, 601), 0.99 ** np.arange(600), np.r_[np.ones(15), np.full(585, 1e-3)]],
    ids=["algebraic", "slow", "noise floor"],
)
def test_slow_decay_is_still_near_the_optimal_error(values, with_spectrum):
    rows, _ = with_spectrum(ITERATED, values)
    assert missed(rows, truncated_svd(rows, 21)[0]) < 1.005 * np.linalg.norm(values[21:])


def test_complex_rows(with_spectrum):
    values = 0.5 ** np.arange(40)
    rows = with_spectrum(ITERATED, values)[0] * np.exp(1j * np.arange(900))
    vectors, found = truncated_svd(rows, 21)
    assert_allclose(found, values[:21], rtol=1e-8)
    assert_allclose(missed(rows, vectors), np.linalg.norm(values[21:]), rtol=1e-6)


def test_a_subspace_with_repeated_values_inside_has_its_derivative(with_spectrum):
    rows, _ = with_spectrum(DIRECT, np.array([2, 2, 1, 1, 0.5, 0.5]))
    change = np.random.default_rng(1).normal(size=DIRECT)

    def projector(rows):
        vectors, _ = truncated_svd(rows, 4)
        return vectors @ vectors.T

    after, before = (np.linalg.svd(rows + h * change)[2][:4] for h in (1e-6, -1e-6))
    derivative = jax.jvp(projector, (rows,), (change,))[1]
    assert_allclose(derivative, (after.T @ after - before.T @ before) / 2e-6, atol=1e-7)


def test_an_impossible_rank_is_refused():
    with pytest.raises(ValueError, match="Cannot take 5 singular vectors"):
        truncated_svd(np.ones((9, 4)), 5)
