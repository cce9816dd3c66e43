import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import symjax as sj


@pytest.mark.parametrize("seed", range(3))
def test_the_heaviest_pairs_of_a_known_decomposition_are_found(seed, defect):
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(24, 24)) / 10
    pairs = scipy.linalg.expm(np.kron([[0, 1], [-1, 0]], np.eye(12)) @ (hessian + hessian.T))
    shares = pairs * np.tile(0.2 ** np.arange(12), 2)
    states = np.linalg.qr(rng.normal(size=(30, 24)))[0] @ shares.T
    basis = sj.svd_like(states, 6)
    assert scipy.linalg.subspace_angles(basis.matrix, pairs[:, [0, 1, 2, 12, 13, 14]]).max() < 1e-5
    weights = np.linalg.norm(shares.reshape(24, 2, 12), axis=(0, 1))
    assert_allclose(basis.singular_values, weights[:3], rtol=1e-5)
    assert defect(basis) < 1e-12


def test_the_mean_of_the_wave_is_kept_although_it_has_no_partner(wave, error, defect):
    # Without that direction the error is 0.40.
    basis = sj.svd_like(wave, 40)
    assert error(basis, wave) < 1.284e-3  # The cotangent lift's.
    assert defect(basis) < 1e-10


def test_positions_alone_get_their_principal_components(small, error):
    states = small * np.repeat([1, 0], 12)
    values = np.linalg.svdvals(states)
    optimal = np.linalg.norm(values[3:]) / np.linalg.norm(values)
    assert_allclose(error(sj.svd_like(states, 6), states), optimal, rtol=1e-6)


def test_the_kink_agrees_with_the_reference_value(sine_gordon, error):
    assert_allclose(error(sj.svd_like(sine_gordon, 80), sine_gordon), 2.1e-5, rtol=0.02)
