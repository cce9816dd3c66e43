from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.bases.snapshots import as_snapshots

SYMPLECTIC = [sj.cotangent_lift, sj.tangent_lift, sj.complex_svd, sj.svd_like]
# The matrix whose rows each method approximates, and how many modes make six columns.
DECOMPOSED = {
    sj.cotangent_lift: (lambda q, p: np.vstack([q, p]), 3),
    sj.tangent_lift: (lambda q, p: q, 3),
    sj.complex_svd: (lambda q, p: q + 1j * p, 3),
    sj.pod: (lambda q, p: np.hstack([q, p]), 6),
}


@pytest.mark.parametrize("gamma", [1.0, 0.1])
@pytest.mark.parametrize("fit", DECOMPOSED)
def test_the_error_is_that_of_the_discarded_singular_values(fit, gamma, small):
    arrange, modes = DECOMPOSED[fit]
    values = np.linalg.svd(arrange(small[:, :12], gamma * small[:, 12:]), compute_uv=False)
    basis = fit(small, 6, gamma=gamma)
    residual = small - np.asarray(basis.lift(basis.project(small)))
    missed = np.linalg.norm(arrange(residual[:, :12], gamma * residual[:, 12:]))
    assert_allclose(basis.singular_values, values[:modes], rtol=1e-12)
    assert_allclose(missed, np.linalg.norm(values[modes:]), rtol=1e-12)


@pytest.mark.parametrize("fit", SYMPLECTIC)
def test_gamma_does_not_leak_out_of_the_fit(fit, small, defect):
    weights = np.repeat([1, 0.1], 12)
    basis, weighted = fit(small, 6, gamma=0.1), fit(small * weights, 6)
    expected = np.asarray(weighted.matrix) / weights[:, None] * np.repeat([1, 0.1], 3)
    assert_allclose(basis.matrix, expected, atol=1e-9)
    assert defect(basis) < 1e-12


@pytest.mark.parametrize(("dim", "expected"), [(20, 7.545e-3), (40, 1.284e-3)])
def test_the_cotangent_lift_of_the_wave_agrees_with_pymor(dim, expected, wave, error):
    assert_allclose(error(sj.cotangent_lift(wave, dim), wave), expected, rtol=5e-4)


@pytest.mark.parametrize(
    ("fit", "expected"), [(sj.cotangent_lift, 1.00636e-4), (sj.complex_svd, 5.70890e-5)]
)
def test_the_bases_of_the_kink_agree_with_pymor(fit, expected, sine_gordon, error):
    assert_allclose(error(fit(sine_gordon, 80), sine_gordon), expected, rtol=1e-3)


def test_the_reference_is_subtracted_before_the_fit(small):
    for option, state in [("mean", small.mean(axis=0)), ("initial", small[0]), (small[7],) * 2]:
        basis = sj.pod(small, 6, reference=option)
        assert_allclose(basis.reference, state, atol=1e-15)
        assert_allclose(basis.singular_values, np.linalg.svdvals(small - state)[:6])


def test_snapshots_may_be_lists_batches_or_trajectories(small):
    batch = small.reshape(3, 10, 24)
    for form in (batch, list(batch), list(small), [SimpleNamespace(xs=small[:10]), batch[1:]]):
        assert_allclose(as_snapshots(form), small)


@pytest.mark.parametrize("fit", [*SYMPLECTIC, sj.pod])
def test_missing_modes_are_announced_and_are_not_noise(fit, small, error):
    states = np.outer(small[:, 0], np.tile(small[0, :12], 2))
    with pytest.warns(sj.SymjaxWarning, match="numerical rank 1, .* of the 6 columns"):
        basis, rounded = fit(states, 6), fit(states * (1 + 1e-15 * small), 6)
    assert basis.dim == 6
    assert error(basis, states) < 1e-12
    assert_allclose(basis.project(basis.lift(np.eye(6))), np.eye(6), atol=1e-12)
    if fit is not sj.svd_like:
        assert_allclose(rounded.matrix, basis.matrix, atol=1e-10)


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.complex_svd])
def test_single_precision_is_kept(fit, small, defect):
    basis = fit(small.astype(np.float32), 6)
    assert basis.matrix.dtype == np.float32
    assert defect(basis) < 1e-5


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.complex_svd, sj.svd_like])
def test_gradients_are_right_and_finite_at_repeated_or_zero_singular_values(fit, small):
    probe, change = np.cos(np.arange(24.0)), np.random.default_rng(1).normal(size=small.shape)

    def loss(states):
        basis = fit(states, 6)
        return probe @ basis.lift(basis.project(probe[::-1])) + basis.singular_values.sum()

    gradient = jax.jit(jax.grad(loss))
    slope = (loss(small + 1e-7 * change) - loss(small - 1e-7 * change)) / 2e-7
    assert_allclose(np.vdot(gradient(small), change), slope, rtol=1e-6)
    for degenerate in (np.eye(30, 24), np.ones((30, 24)), np.zeros((30, 24))):
        assert np.isfinite(gradient(degenerate)).all()


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.pod, sj.svd_like, sj.nlp_psd])
@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"dim": 5}, ValueError, "dim=5 is odd.*Use 4 or 6"),
        ({"dim": 0}, ValueError, "positive and even"),
        ({"dim": 26}, ValueError, "larger than the state"),
        ({"dim": 6.0}, TypeError, "must be an integer"),
        ({"gamma": 0}, ValueError, "gamma must be one positive"),
        ({"gamma": np.nan}, ValueError, "gamma must be one positive"),
        ({"reference": "median"}, ValueError, "reference must be None"),
        ({"reference": np.ones(3)}, ValueError, r"reference has shape \(3,\)"),
        ({"snapshots": np.ones((1, 24))}, ValueError, "too large for 1 snapshots"),
        ({"snapshots": np.ones((24, 31))}, ValueError, r"pass snapshots\.T"),
        ({"snapshots": np.ones(24)}, ValueError, "one state a row"),
        ({"snapshots": []}, ValueError, "is empty"),
        ({"snapshots": [np.ones((9, 8)), np.ones((9, 6))]}, ValueError, "different sizes"),
        ({"snapshots": np.where(np.eye(30, 24, -4), np.nan, 1)}, ValueError, "NaN.*row 4"),
        ({"snapshots": np.ones((30, 24), complex)}, ValueError, "is complex"),
        ({"snapshots": "run.npy"}, TypeError, "read_snapshots"),
        ({"snapshots": iter([])}, TypeError, "read only once"),
    ],
)
def test_bad_input_is_explained(fit, change, kind, message, small):
    with pytest.raises(kind, match=message):
        fit(**{"snapshots": small, "dim": 6, **change})


def test_transposed_snapshots_of_a_known_system_are_explained(small):
    with pytest.raises(ValueError, match=r"has 24 entries.\n.*pass snapshots\.T"):
        as_snapshots(small.T, 24)
