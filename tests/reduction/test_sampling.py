"""The choice of times and of spectral peaks, on signals whose events are known."""

import jax.numpy as jnp
import numpy as np
import pytest

import symjax as sj
from symjax.integration.scenario import prepare
from symjax.reduction.enrichment.spectral_peaks import PeakFinder
from symjax.reduction.sampling import load_duration, sample_times, spanning_times

TIMES = np.arange(5000)


def steady(rng, columns=6):
    return np.sin(np.outer(TIMES, rng.uniform(0.01, 0.1, columns)) + rng.uniform(0, 6, columns))


@pytest.mark.parametrize("seed", range(10))
def test_every_brief_event_is_sampled_whatever_its_size(seed):
    rng, inputs = np.random.default_rng(seed), np.zeros((len(TIMES), 3))
    for column in inputs.T:
        start, length = rng.integers(len(TIMES)), rng.integers(1, 20)
        column[start : start + length] = 10 ** rng.uniform(-9, 9)
    rows = sample_times([steady(rng), inputs], 32, rng).rows
    assert len(rows) == 32 and (np.diff(rows) > 0).all()
    assert inputs[rows].any(axis=0).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_faint_departure_from_a_subspace_is_sampled(seed):
    rng = np.random.default_rng(seed)
    states, row = steady(rng) @ rng.standard_normal((6, 300)), rng.integers(len(TIMES))
    states[row] += 0.1 * rng.standard_normal(300)
    assert row in sample_times([states], 8, rng).rows


def test_the_weights_give_a_sum_without_bias():
    rng = np.random.default_rng(0)
    history = (TIMES[:400, None] > 390) + 0.1 * steady(rng, 2)[:400]
    samples = [sample_times([history], 16, rng, required=[0]) for _ in range(400)]
    estimates = [weights @ history[rows] ** 2 for rows, weights in samples]
    np.testing.assert_allclose(np.mean(estimates, axis=0), np.sum(history**2, axis=0), rtol=0.03)
    assert all(sample.rows[0] == 0 for sample in samples)


@pytest.mark.parametrize("value", [0.0, 1e300, np.nan, np.inf])
@pytest.mark.parametrize("count", [1, 9, 10, 11])
def test_a_run_with_no_activity_or_no_numbers_is_still_sampled(value, count):
    rows, weights = sample_times([np.full((10, 2), value), np.zeros((10, 0))], count)
    assert len(set(rows)) == min(count, 10) and weights.sum() == pytest.approx(10)


def test_spanning_times_have_the_rank_of_all():
    states = steady(np.random.default_rng(0)) @ np.eye(6, 9)
    states[4321, 8] = 1e-12
    rows = spanning_times([states])
    assert len(rows) == 7 and 4321 in rows and np.linalg.matrix_rank(states[rows, :6]) == 6


@pytest.mark.parametrize("start", [0, 2222, 4850])
def test_a_burst_is_a_spectral_peak_wherever_it_lies(start):
    burst = np.sin(0.2 * np.pi * TIMES) * (start <= TIMES) * (start + 150 > TIMES)
    inputs = np.column_stack([np.sin(0.02 * np.pi * TIMES), burst])
    first, second = PeakFinder().spectral_peaks(inputs, np.ones(2))
    assert first.frequency == pytest.approx(0.01)
    assert second.frequency == pytest.approx(0.1, abs=1 / second.window)


def test_noise_and_a_pulse_have_no_peak_that_oscillates():
    noise = np.random.default_rng(0).standard_normal(len(TIMES))
    for history in (noise, np.exp(-(((TIMES - 4000) / 30) ** 2))):
        assert not any(x.periods for x in PeakFinder().spectral_peaks(history[:, None], np.ones(1)))


def test_the_duration_of_a_load_is_that_of_its_briefest_change():
    system = sj.structural_system(np.eye(2), loads=np.eye(2))

    def forcing(t):
        return jnp.array([1e6 * jnp.sin(t), jnp.clip(t - 9.005, 0, 0.4)])

    run = prepare(sj.Scenario(np.zeros(4), dt=0.01, t_end=10.0, forcing=forcing), system)
    assert load_duration(run) == pytest.approx(40, abs=1)
