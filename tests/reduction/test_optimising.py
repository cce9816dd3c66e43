"""An optimised basis gives a model that is no worse than the one it starts from."""

import numpy as np
import optax
import pytest

import symjax as sj
from tests.helpers import error, may_leave

pytestmark = may_leave


def error_of(rom, full):
    return error(sj.Scenario.of(full).run(rom), full)


def exact(system, basis):
    return sj.reduce(system, None, basis=basis, hyper=None)


def check_wave(example, full, dim):
    start = sj.cotangent_lift(full, dim)
    judged = sj.nlp_psd(full, dim, system=example.system, start=start)
    before, after = (error_of(exact(example.system, x), full) for x in (start, judged))
    assert after <= before * (1 + 1e-9) and sj.symplectic_defect(judged.matrix) < 1e-10
    default, tuned = (sj.reduce(example.system, full, dim=dim, optimise=x) for x in (False, True))
    assert error_of(tuned, full) <= error_of(default, full)
    return tuned


@pytest.mark.slow
def test_a_small_wave():
    example = sj.examples.linear_wave(60)
    full = sj.simulate(*example, dt=0.05, t_end=4.0)
    tuned = check_wave(example, full, 10)
    assert error_of(tuned, full) < error_of(exact(example.system, sj.svd_like(full, 10)), full)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [10, 40])
def test_the_papers_wave(wave_run, dim):
    check_wave(*wave_run, dim)


@pytest.mark.slow
def test_the_kink_is_ten_times_better_than_its_cotangent_lift(kink_run):
    (system, _), full = kink_run
    # The cotangent lift's exact Galerkin model has an error of 0.173.
    assert error_of(exact(system, sj.nlp_psd(full, 40, system=system)), full) < 0.0173


def test_an_optimiser_is_read_at_each_call():
    states, rates = np.random.default_rng(0).standard_normal((30, 8)), [0.0]
    optimizer = optax.sgd(lambda step: rates[0])
    still = sj.nlp_psd(states, 2, optimizer=optimizer, steps=3)
    rates[0] = 0.3
    moving = sj.nlp_psd(states, 2, optimizer=optimizer, steps=3)
    assert np.ptp(still.history) < 1e-14 < moving.history[0] - moving.history[-1]


def test_judging_needs_trajectories():
    system, states = sj.structural_system(np.eye(2)), np.eye(4)
    with pytest.raises(ValueError, match="system= repeats the runs"):
        sj.nlp_psd(states, 2, system=system)
    with pytest.raises(ValueError, match="optimise repeats the runs"):
        sj.reduce(system, states, dim=2, optimise=True)
