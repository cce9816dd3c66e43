import re

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.bases import descent, nlp


def fit(states, **options):
    return sj.nlp_psd(states, 6, **{"search_dim": 16, **options})


@pytest.mark.slow
def test_the_wave_reaches_the_reference_error(wave, error, defect):
    basis = sj.nlp_psd(wave, 20, search_dim=100)
    assert error(basis, wave) < 4.1e-3
    assert defect(basis) < 1e-10
    assert basis.converged
    assert_allclose(basis.history[-1], error(basis, wave), rtol=1e-6)


def test_the_whole_manifold_holds_data_that_spans_a_symplectic_space(small, error, defect):
    states = small[:, :6] @ np.random.default_rng(0).normal(size=(6, 24))
    basis = fit(states, search_dim=None, start=sj.complex_svd(states, 6))
    assert basis.history[0] > 0.01
    assert error(basis, states) < 1e-10
    assert defect(basis) < 1e-10


def test_the_error_lies_between_the_best_closed_form_and_pod(small, error):
    best = min(error(f(small, 6), small) for f in (sj.cotangent_lift, sj.complex_svd, sj.svd_like))
    values, basis = np.linalg.svdvals(small), fit(small)
    assert_allclose(basis.history[0], best)
    assert np.linalg.norm(values[6:]) / np.linalg.norm(values) < error(basis, small) < best


def test_gamma_and_the_reference_define_the_error(small, defect):
    basis, weights = fit(small, gamma=0.1, reference="mean"), np.repeat([1, 0.1], 12)
    missed = np.linalg.norm((small - np.asarray(basis.lift(basis.project(small)))) * weights)
    whole = np.linalg.norm((small - small.mean(axis=0)) * weights)
    assert_allclose(basis.history[-1], missed / whole)
    assert defect(basis) < 1e-10


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_data_does_not_matter(scale, small):
    assert_allclose(fit(scale * small).history[-1], fit(small).history[-1], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_data_may_have_lower_rank_than_the_search_space(seed, error, defect):
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(30, 7)) @ rng.normal(size=(7, 24))
    basis = fit(states)
    assert error(basis, states) < error(sj.svd_like(states, 6), states)
    assert defect(basis) < 1e-10


def test_data_with_fewer_modes_than_dim_is_announced(error):
    with pytest.warns(sj.SymjaxWarning, match="numerical rank 1"):
        basis = fit(np.ones((30, 24)))
    assert error(basis, np.ones((30, 24))) < 1e-13


def test_the_penalty_method_with_adam_finds_the_same_minimum(small, error, defect):
    basis = fit(small, method="penalty", optimizer=optax.adam(1e-2))
    assert_allclose(error(basis, small), error(fit(small), small), rtol=1e-4)
    assert defect(basis) < 1e-10


def test_a_wild_optimiser_does_no_harm_and_claims_no_convergence(small, error):
    start = sj.svd_like(small, 6)
    basis = fit(small, start=start, optimizer=optax.sgd(1e6), steps=100)
    assert error(basis, small) <= error(start, small) * (1 + 1e-12)
    assert not basis.converged


def test_steps_limits_the_history_and_progress_is_shown(small, capsys):
    basis = fit(small, steps=3, progress=True)
    assert basis.history.shape == (4,)
    assert not basis.converged
    assert "Optimising the basis" in capsys.readouterr().err


def test_a_step_depends_on_neither_n_nor_the_number_of_snapshots(monkeypatch):
    def record(problem, point, *options):
        sizes.update(size for leaf in jax.tree.leaves((problem, point)) for size in leaf.shape)
        return descent.Iterate(point, point[0], True)

    sizes = set()
    monkeypatch.setattr(nlp, "descend", record)
    eqx.filter_eval_shape(fit, jax.ShapeDtypeStruct((5_000, 100_000), float))
    assert sizes == {6, 16, 32}


def test_the_whole_fit_lowers_for_cuda_without_a_host_callback(small):
    program = jax.jit(lambda states: fit(states).matrix)
    text = jax.export.export(program, platforms=["cuda"])(small).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(call.startswith("cusolver") for call in calls)
    assert not any("callback" in call or "lapack" in call for call in calls)


def test_differentiating_the_optimisation_is_refused(small):
    start = np.eye(24)[:, [0, 1, 2, 12, 13, 14]]
    gradient = jax.grad(lambda x: fit(x, start=start, search_dim=6).matrix.sum())
    with pytest.raises(TypeError, match="nlp_psd has no derivative"):
        jax.eval_shape(gradient, small)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"search_dim": 4}, ValueError, "search_dim=4 is less than dim=6"),
        ({"search_dim": 15}, ValueError, "search_dim=15 is odd"),
        ({"method": "newton"}, ValueError, '"riemannian" or "penalty"'),
        ({"steps": -1}, ValueError, "steps must be a whole number"),
        ({"optimizer": optax.adam}, TypeError, "must be an optax optimiser"),
        ({"start": np.eye(24)[:, :6]}, ValueError, "not symplectic"),
        ({"start": np.eye(24)[:, [0, 12]]}, ValueError, "start has 2 columns"),
        ({"start": sj.Basis(np.eye(24, 6), symplectic=False)}, ValueError, "not a canonical"),
    ],
)
def test_bad_options_are_explained(options, kind, message, small):
    with pytest.raises(kind, match=message):
        fit(small, **options)
