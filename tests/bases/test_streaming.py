import itertools

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.bases import streaming, svd


@pytest.fixture(autouse=True)
def blocks_of_eight_rows(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 8 * 24 * 8)


def chunks_of(states):
    return lambda: iter([states[:5], states[5], states[6:6], states[6:]])


@pytest.fixture(params=["memmap", "column-major", "batch", "hdf5", "function", "mixed"])
def source(request, small, tmp_path):
    def mapped(array):
        np.save(tmp_path / "states.npy", array)
        return np.load(tmp_path / "states.npy", mmap_mode="r")

    with h5py.File(tmp_path / "states.h5", "w") as file:
        yield {
            "memmap": lambda: mapped(small),
            "column-major": lambda: mapped(np.asfortranarray(small)),
            "batch": lambda: mapped(small.reshape(3, 10, 24)),
            "hdf5": lambda: file.create_dataset("states", data=small),
            "function": lambda: chunks_of(small),
            "mixed": lambda: [small[:11], mapped(small[11:])],
        }[request.param]()


def test_every_source_is_read_in_blocks(source, small):
    assert any(map(streaming.is_streamed, source if isinstance(source, list) else [source]))
    basis = sj.pod(source, 10, reference="mean")
    _, values, vectors = np.linalg.svd(small - small.mean(axis=0))
    assert_allclose(basis.singular_values, values[:10], rtol=1e-10)
    assert_allclose(np.abs(vectors[:10] @ basis.matrix), np.eye(10), atol=1e-10)


@pytest.mark.parametrize("fit", [sj.cotangent_lift, sj.complex_svd, sj.svd_like])
def test_a_streamed_fit_equals_the_one_in_memory(fit, small):
    options = {"gamma": 0.1, "reference": "mean"}
    streamed = fit(chunks_of(small), 6, **options)
    assert_allclose(streamed.matrix, fit(small, 6, **options).matrix, atol=1e-10)


def test_a_streamed_optimisation_equals_the_one_in_memory(small):
    options = {"gamma": 0.1, "reference": "mean", "search_dim": 16, "steps": 10}
    streamed = sj.nlp_psd(chunks_of(small), 6, **options)
    assert_allclose(streamed.matrix, sj.nlp_psd(small, 6, **options).matrix, atol=1e-9)


def test_two_passes_resolve_modes_ten_orders_below_the_first(with_spectrum, monkeypatch):
    def chunks():
        passes.append(None)
        return np.array_split(states, 7)

    monkeypatch.setattr(streaming, "BLOCK_BYTES", 2**19)
    values, passes = 10.0 ** (-np.arange(50) / 2), []
    states, _ = with_spectrum((600, 900), values)
    assert_allclose(sj.pod(chunks, 22).singular_values, values[:22], rtol=1e-5)
    assert len(passes) == 2


def test_an_iteration_cut_short_is_announced(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 2**19)
    monkeypatch.setattr(svd, "MOST_SWEEPS", 1)
    noise = np.random.default_rng(0).normal(size=(600, 900))
    with pytest.warns(sj.SymjaxWarning, match="had not converged"):
        sj.pod(chunks_of(noise), 22)


def test_bad_streams_are_explained(small):
    once, calls = iter([small]), itertools.count(1)
    broken = np.where(np.arange(30)[:, None] == 19, np.inf, small)
    for source, kind, message in [
        (lambda: once, ValueError, r"changed between two passes \(30 rows, then 0\)"),
        (lambda: [next(calls) * small], ValueError, "changed between two passes"),
        (lambda: small, TypeError, "must return an iterator of chunks"),
        (lambda: [], ValueError, "is empty"),
        (lambda: [small, small[:, :8]], ValueError, "different sizes"),
        (lambda: [small[:2]], ValueError, "too large for 2 snapshots"),
        (chunks_of(broken), ValueError, "first in row 19"),
    ]:
        with pytest.raises(kind, match=message):
            sj.pod(source, 10)
