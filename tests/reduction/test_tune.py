import jax
import numpy as np
import pytest

import symjax as sj
from symjax.reduction.training.data import Training
from symjax.reduction.tuning.search_space import Coordinates, Target, enlarged, squared_error
from tests.helpers import assert_lowers_for_cuda, bump, cosine_basis, error, may_leave, pendulums

N = 24
SETTINGS = {"dt": 0.1, "t_end": 6.0}


@pytest.fixture(scope="module")
def case():
    runs = [sj.simulate(pendulums(), bump(N, height), **SETTINGS) for height in (0.8, 1.2, 1.0)]
    return sj.reduce(pendulums(), None, basis=cosine_basis(N, 8), hyper=None), runs


@may_leave
@pytest.mark.slow
def test_the_model_that_is_best_on_validation_runs_is_returned(case):
    rom, runs = case
    tuned = sj.tune(rom, runs, steps=15, validation=1, search_dim=14)
    before, after = (error(sj.simulate(x, bump(N), **SETTINGS), runs[2]) for x in (rom, tuned))
    assert after < 0.8 * before
    assert sj.symplectic_defect(tuned.basis.matrix) < 1e-10
    assert (np.diff(tuned.basis.history) <= 0).all()
    assert "validation" in tuned.describe()


def test_a_model_is_not_made_worse_on_the_validation_runs(case):
    rom, runs = case
    # A uniform swing stays in the first mode of the basis, so no other basis does as well.
    uniform = sj.simulate(pendulums(), np.repeat([0.5, 0.0], N), **SETTINGS)
    with pytest.warns(sj.SymjaxWarning, match="no model better"):
        assert sj.tune(rom, runs[:2], steps=3, validation=uniform, search_dim=14) is rom


def test_a_tuning_step_lowers_for_cuda_without_host_callbacks(case):
    rom, runs = case
    training = Training.of(pendulums(), runs[0])
    target = Target.of(enlarged(rom, training, 3), training.runs[0], training.norm, 100)
    chart = Coordinates(np.kron(np.eye(2), np.eye(7, 4)), np.eye(8), np.ones((14, 8)), np.ones(()))
    step = jax.value_and_grad(lambda x: squared_error(x, chart, target, True))
    assert_lowers_for_cuda(step, np.zeros(14 * 8))


def test_bad_requests_are_refused(case):
    rom, runs = case
    with pytest.raises(ValueError, match="needs the Trajectory"):
        sj.tune(rom, runs[0].xs)
    with pytest.raises(ValueError, match="leaves at least one"):
        sj.tune(rom, runs, validation=3)
    with pytest.raises(ValueError, match="larger than the model's 8"):
        sj.tune(rom, runs, search_dim=8)
    with pytest.raises(ValueError, match="needs a Hamiltonian model"):
        sj.tune(sj.reduce(pendulums(), None, basis=sj.pod(runs, 8), hyper=None), runs)


def test_the_search_space_may_fill_the_span_of_the_runs():
    # The bump is symmetric, so its motion has fewer directions than the search space asks for.
    wave = sj.examples.linear_wave(32)
    run = sj.simulate(*wave, dt=0.05, t_end=2.0)
    rom = sj.reduce(wave.system, run, dim=4)
    tuned = sj.tune(rom, run, steps=5)
    assert tuned.estimated_error <= rom.estimated_error
    assert sj.symplectic_defect(tuned.basis.matrix) < 1e-10
