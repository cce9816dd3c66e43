"""CalculiX's strips, and the published errors of Gruber and Tezaur."""

import dataclasses
import warnings

import numpy as np
import pytest

import symjax as sj
from benchmarks.recorded import DIMS, WAVES, predicted, strip, wave
from benchmarks.timing import error

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("name", "aim"), [("clamped", 1e-3), ("cantilever", 5e-3)])
def test_a_strip_predicts_its_third_run_and_stays_bounded(data, name, aim, noise):
    runs, test = strip(name, noise)
    model, aim = sj.learn(runs), 3e-2 if noise else aim
    assert model.dim <= 12 and error(predicted(model, test).q, test.q) < aim
    assert sj.compare(test, model).error < aim
    for size, length in ((10, 1), (1, 100), (10, 100)):
        load = dataclasses.replace(runs[0], inputs=size * runs[0].inputs).forcing
        times = {"dt": test.ts[1], "t_end": length * test.ts[-1], "save_every": 10}
        with warnings.catch_warnings(action="ignore"):
            run = sj.simulate(model, np.zeros(model.state_size), forcing=load, **times)
        assert np.abs(run.q).max() < 1.1 * size * np.abs(runs[0].q).max()
        assert size == 1 or run.left_at is not None


@pytest.mark.parametrize("name", WAVES)
def test_the_wave(name):
    trained, tested, dt, published = WAVES[name]
    runs, tests = [wave(a, 0.02, 10) for a in trained], [wave(a, dt, 100) for a in tested]
    for dim, theirs in list(zip(DIMS, published, strict=True))[: 4 if len(runs) == 1 else 2]:
        with warnings.catch_warnings(action="ignore"):
            model = sj.learn(runs, dim=dim)
            errors = [error(predicted(model, x), np.hstack([x.q, x.p])) for x in tests]
        assert np.mean(errors) < 1.1 * theirs
