import importlib.util
import sys

import cvxopt.cholmod
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

from symjax.errors import SymjaxWarning
from symjax.linalg import direct, host
from symjax.linalg.banded import factorise, find_band
from symjax.linalg.krylov import conjugate_gradients
from symjax.linalg.matrices import Matrix, definiteness
from symjax.linalg.pattern import Pattern
from symjax.linalg.pencil import Pencil
from tests.helpers import laplacian

SUPERNODAL = [kind for name, kind in direct.SUPERNODAL if importlib.util.find_spec(name)]


def shuffled_band(size, width, rng):
    offsets = list(range(-width, width + 1))
    diagonals = [rng.uniform(-1, 1, size - abs(i)) + 3 * width * (i == 0) for i in offsets]
    order = rng.permutation(size)
    return sp.diags_array(diagonals, offsets=offsets).tocsr()[order][:, order]


@pytest.mark.parametrize(("size", "width"), [(40, 3), (1001, 1), (613, 19)])
def test_banded_and_host_solves_match_scipy(size, width):
    rng = np.random.default_rng(size)
    matrix, rhs = shuffled_band(size, width, rng), rng.standard_normal(size)

    pattern = Pattern.of(matrix)

    @jax.jit
    def solve(product, band, rhs):
        values = pattern.read(product, rhs.dtype)
        both = (
            factorise(product, band, rhs.dtype),
            host.HostFactors.of(values, pattern.indices, pattern.indptr, symmetric=False),
        )
        return [(x.solve(rhs), x.solve(rhs, True)) for x in both]

    results = solve(Matrix.of(matrix), find_band(matrix, size), rhs)
    for plain, transposed in results:
        assert_allclose(plain, spsolve(matrix, rhs), atol=1e-13)
        assert_allclose(transposed, spsolve(matrix.T, rhs), atol=1e-13)


@pytest.mark.parametrize("kind", [direct.Banded, direct.SuperLU, *SUPERNODAL])
def test_each_cholesky_solver_takes_new_values_and_knows_an_indefinite_matrix(kind):
    rng = np.random.default_rng(0)
    half = sp.block_diag([shuffled_band(90, 4, rng), shuffled_band(30, 2, rng)])
    matrix, rhs = sp.csr_array(half + half.T).sorted_indices(), rng.standard_normal(120)
    solver = kind(matrix)
    assert not solver.update(np.abs(matrix.data) ** 0.01)
    for factor in (1, 3):
        assert solver.update(factor * matrix.data)
        assert_allclose(factor * matrix @ solver.solve(rhs), rhs, atol=1e-13)


@pytest.mark.parametrize("kind", SUPERNODAL)
def test_a_supernodal_solver_takes_any_number_of_columns_and_outlives_a_refusal(kind):
    grid = sp.kronsum(laplacian(20), laplacian(20))
    matrix = sp.csr_array(sp.kron(grid, np.eye(3) + 0.1)).sorted_indices()
    solver, rhs = kind(matrix), np.random.default_rng(0).standard_normal((1200, 5))
    assert [solver.update(sign * matrix.data) for sign in (1, -1, 1)] == [True, False, True]
    for count in (1, 5):
        assert_allclose(matrix @ solver.solve(rhs[:, :count]), rhs[:, :count], atol=1e-11)


def test_one_factorisation_gives_the_responses_at_all_times():
    random, stiffness = np.random.default_rng(0), 1e4 * laplacian(300)
    mass = sp.diags_array(random.uniform(1, 2, 300), format="csr")
    damping, times = sp.csr_array(0.1 * mass + 1e-3 * stiffness), np.array([0.25, 1, 4, 16])
    forces = random.standard_normal((4, 300, 6))
    found = Pencil.of(stiffness, mass, 0.01).responses(damping, times, forces)
    for time, force, response in zip(times, forces, found, strict=True):
        expected = spsolve(sp.csc_array(mass + time * damping + time**2 * stiffness), force)
        assert np.linalg.norm(response - expected) < 0.02 * np.linalg.norm(expected)


def test_cholmod_neither_needs_nor_changes_the_options_of_cvxopt(monkeypatch):
    # With this option CHOLMOD would take an indefinite matrix, by an LDLᵀ factorisation.
    monkeypatch.setattr(cvxopt.cholmod, "options", {"supernodal": 0})
    matrix = sp.csr_array([[1.0, 2.0], [2.0, 1.0]])
    assert not direct.Cholmod(matrix).update(matrix.data)
    assert cvxopt.cholmod.options == {"supernodal": 0}


def test_host_solves_do_without_the_experimental_callback(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    matrix, rhs = laplacian(37), np.arange(37.0)
    with pytest.warns(SymjaxWarning, match="no buffer_callback"):
        solution = jax.jit(lambda x: x.solve(rhs))(host.HostFactors.of_symmetric(matrix))
    assert_allclose(matrix @ solution, rhs, atol=1e-10)


def test_host_factors_that_were_replaced_or_forgotten_still_solve():
    matrix, rhs = laplacian(50), np.arange(50.0)
    first = host.HostFactors.of_symmetric(matrix)
    expected = jax.jit(host.HostFactors.solve)(first, rhs)
    assert_allclose(matrix @ expected, rhs, atol=1e-10)
    second = jax.jit(lambda x: x.of(-2 * x.values, x.indices, x.indptr, True, replaced=x))(first)
    for factors, scale in ((second, -2), (first, 1)):
        assert_allclose(scale * jax.jit(host.HostFactors.solve)(factors, rhs), expected)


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
