import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.bases.basis import as_basis

PAIRS = np.eye(6)[:, [0, 1, 3, 4]]


def test_project_and_lift_act_on_rows_about_the_reference():
    basis = sj.Basis(PAIRS).with_reference(np.ones(6))
    x = np.arange(36.0).reshape(2, 3, 6)
    assert_allclose(basis.project(x), x[..., [0, 1, 3, 4]] - 1)
    assert_allclose(basis.lift(basis.project(x[0, 0])), [0, 1, 1, 3, 4, 1])


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.complex_svd, sj.svd_like])
def test_an_extended_basis_holds_the_initial_state(fit, small, defect):
    x0 = np.cos(np.arange(24.0))
    extended = fit(small, 6, gamma=0.1, reference="mean").extend(x0)
    assert extended.dim == 8
    assert defect(extended) < 1e-12
    assert_allclose(extended.lift(extended.project(x0)), x0, atol=1e-12)
    assert extended.extend(x0) is extended


@pytest.mark.parametrize(("entries", "separable"), [([2], True), ([5], True), ([2, 5], False)])
def test_a_pure_position_or_momentum_keeps_a_basis_block_diagonal(entries, separable):
    x0 = np.eye(6)[entries].sum(axis=0)
    assert as_basis(PAIRS, 6).extend(x0).block_diagonal == separable


def test_a_basis_that_is_not_symplectic_projects_orthogonally():
    matrix = np.random.default_rng(0).normal(size=(6, 4))
    basis = as_basis(sj.Basis(matrix, symplectic=False), 6)
    assert_allclose(basis.project(np.ones(6)), np.linalg.lstsq(matrix, np.ones(6))[0])
    with pytest.raises(ValueError, match="Only a canonical symplectic basis can be extended"):
        basis.extend(np.ones(6))


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (2 * PAIRS, "not symplectic.*symplectic_gram_schmidt"),
        (sj.Basis(np.eye(6)[:, :4]), "not symplectic"),
        (PAIRS.T, "pass its transpose"),
        (np.eye(8)[:, :4], r"shape \(6, dim\)"),
        (PAIRS[:, :3], "is odd"),
        (PAIRS * np.nan, "NaN or infinity"),
        (sj.Basis(PAIRS, np.ones(5)), r"reference has shape \(5,\)"),
        (sj.Basis(PAIRS, dual=2 * PAIRS), "no left inverse"),
        (sj.Basis(np.ones((6, 2)), symplectic=False), "columns are independent"),
    ],
)
def test_a_bad_basis_is_refused(basis, message):
    with pytest.raises(ValueError, match=message):
        as_basis(basis, 6)


def test_transposed_states_are_refused():
    with pytest.raises(ValueError, match=r"pass x\.T"):
        sj.Basis(PAIRS).project(np.ones((6, 3)))
    with pytest.raises(ValueError, match="a reduced state of this basis has 4 entries"):
        sj.Basis(PAIRS).lift(np.ones(6))
