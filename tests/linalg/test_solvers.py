import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

from symjax.linalg.banded import factorise, find_band
from symjax.linalg.host import factorise_on_host, host_slot
from symjax.linalg.krylov import conjugate_gradients
from symjax.linalg.matrices import Matrix, definiteness
from tests.helpers import laplacian


def shuffled_band(size, width, rng):
    offsets = list(range(-width, width + 1))
    diagonals = [rng.uniform(-1, 1, size - abs(i)) + 3 * width * (i == 0) for i in offsets]
    order = rng.permutation(size)
    return sp.diags_array(diagonals, offsets=offsets).tocsr()[order][:, order]


@pytest.mark.parametrize(("size", "width"), [(40, 3), (1001, 1), (613, 19)])
def test_banded_and_host_solves_match_scipy(size, width):
    rng = np.random.default_rng(size)
    matrix, rhs = shuffled_band(size, width, rng), rng.standard_normal(size)

    @jax.jit
    def solve(product, band, slot):
        both = (
            factorise(product, band, rhs.dtype),
            factorise_on_host(product, band, rhs.dtype, slot),
        )
        return [
            (x.solve(jax.numpy.asarray(rhs)), x.solve(jax.numpy.asarray(rhs), True)) for x in both
        ]

    with host_slot() as slot:
        results = jax.block_until_ready(solve(Matrix.of(matrix), find_band(matrix, size), slot))
    for plain, transposed in results:
        assert_allclose(plain, spsolve(matrix, rhs), atol=1e-13)
        assert_allclose(transposed, spsolve(matrix.T, rhs), atol=1e-13)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_conjugate_gradients_ignore_the_size_of_the_right_hand_side(scale):
    matrix, rhs = laplacian(50), scale * np.linspace(1, 2, 50)
    found = conjugate_gradients(Matrix.of(matrix), rhs, matrix.diagonal(), 1e-13)
    assert_allclose(found, spsolve(matrix, rhs), rtol=1e-10)


def test_definiteness_follows_the_lowest_eigenvalue():
    n = 30
    lowest = 2 - 2 * np.cos(np.pi / (n + 1))
    kinds = [definiteness(laplacian(n) - x * lowest * sp.eye_array(n)) for x in (0.9, 1, 1.1)]
    assert kinds == ["definite", "singular", "indefinite"]
