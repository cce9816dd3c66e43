import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.geometry.symplectic import apply_poisson, apply_symplectic_inverse, symplectic_extend


def poisson(size):
    return np.kron([[0, 1], [-1, 0]], np.eye(size // 2))


def assert_symplectic(matrix):
    rows, columns = matrix.shape
    assert_allclose(matrix.T @ poisson(rows) @ matrix, poisson(columns), atol=1e-12)


def assert_spans(matrix, vectors):
    assert_allclose(matrix @ np.linalg.lstsq(matrix, vectors)[0], vectors, atol=1e-11)


def test_the_symplectic_inverse_is_its_formula_and_a_left_inverse(basis, rng):
    expected = poisson(4).T @ basis.T @ poisson(12)
    x = rng.normal(size=12)
    assert_allclose(apply_poisson(x), poisson(12) @ x)
    assert_allclose(sj.symplectic_inverse(basis), expected)
    assert_allclose(sj.symplectic_inverse(basis) @ basis, np.eye(4), atol=1e-13)
    assert_allclose(apply_symplectic_inverse(basis, x), expected @ x, atol=1e-13)


def test_the_poisson_matrix_is_never_formed():
    tall = jax.ShapeDtypeStruct((200_000, 4), float)
    for function in (sj.symplectic_inverse, sj.symplectic_defect, sj.symplectic_gram_schmidt):
        assert "200000x200000" not in jax.jit(function).lower(tall).as_text()


def test_the_defect_of_a_stretched_basis(basis):
    assert sj.symplectic_defect(basis) < 1e-13
    assert_allclose(sj.symplectic_defect(2 * basis), np.linalg.norm(3 * poisson(4)))


def test_the_defect_does_not_depend_on_units(basis, rng):
    drifted = basis + 1e-3 * rng.normal(size=basis.shape)
    rescaled = np.repeat([1, 1e9], 6)[:, None] * drifted / np.repeat([1, 1e9], 2)
    assert_allclose(sj.symplectic_defect(rescaled), sj.symplectic_defect(drifted), rtol=1e-9)


def test_gram_schmidt_keeps_the_span_of_the_leading_pairs(rng):
    matrix = rng.normal(size=(12, 4))
    result = np.asarray(sj.symplectic_gram_schmidt(matrix))
    assert_symplectic(result)
    assert_spans(result, matrix)
    assert_spans(result[:, [0, 2]], matrix[:, [0, 2]])


def test_gram_schmidt_leaves_a_symplectic_matrix_alone(basis):
    assert_allclose(sj.symplectic_gram_schmidt(basis), basis, atol=1e-13)


def test_gram_schmidt_names_a_pair_without_area():
    matrix = np.eye(12)[:, [0, 1, 6, 2]]
    with pytest.raises(ValueError, match="Columns 1 and 3 .* cannot be a symplectic pair"):
        sj.symplectic_gram_schmidt(matrix)
    assert np.isnan(jax.jit(sj.symplectic_gram_schmidt)(matrix)).any()


def test_any_symplectic_basis_extends_to_hold_a_state(basis, rng):
    x = rng.normal(size=12)
    extended = np.asarray(symplectic_extend(basis, x))
    assert extended.shape == (12, 6)
    assert_symplectic(extended)
    assert_spans(extended, x)
    assert_allclose(extended[:, [0, 1, 3, 4]], basis)


def test_a_state_in_the_span_adds_a_pair_only_under_jit(basis):
    x = basis @ np.arange(4.0)
    assert symplectic_extend(basis, x).shape == (12, 4)
    extended = np.asarray(jax.jit(symplectic_extend)(basis, x))
    assert extended.shape == (12, 6)
    assert_symplectic(extended)


def test_a_tiny_momentum_beside_a_large_position_is_not_lost():
    x = 1e6 * np.eye(12)[0] + 1e-12 * np.eye(12)[9]
    extended = symplectic_extend(np.eye(12)[:, [0, 1, 6, 7]], x)
    assert_allclose(extended @ (sj.symplectic_inverse(extended) @ x), x, rtol=1e-13)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((6, 3)), "both even"),
        (np.ones(6), "both even"),
        (np.ones((2, 6)), "pass its transpose"),
        (np.ones((6, 2), complex), "is complex"),
    ],
)
def test_a_matrix_of_the_wrong_kind_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        sj.symplectic_inverse(matrix)


@pytest.mark.parametrize(
    ("x", "message"), [(np.ones(5), r"shape \(5,\)"), (np.full(4, np.nan), "NaN")]
)
def test_a_bad_state_cannot_extend_a_basis(x, message):
    with pytest.raises(ValueError, match=message):
        symplectic_extend(np.eye(4)[:, [0, 2]], x)
