"""A scenario describes a run, and its forcing is data that cannot go stale."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symjax as sj
from symjax import compiling
from tests.helpers import bump, pendulums

STEPS = {"dt": 1e-3, "t_end": 4.0, "save_every": 500}


@pytest.fixture(scope="module")
def oscillator():
    """`q̈ + q = u`."""
    return sj.structural_system(np.eye(1), loads=np.ones(1))


def driven(w, t):
    """The motion of that from rest under `u = sin wt`."""
    return (w * np.sin(t) - np.sin(w * t)) / (w**2 - 1)


def test_a_forcing_is_read_at_each_call_and_new_numbers_compile_nothing(oscillator, caplog):
    def drive(t):
        return jnp.sin(w * t)

    runs = {}
    for w in (2.0, 0.0, 3, np.float64(5)):
        with jax.log_compiles(w != 2):
            runs[w] = sj.simulate(oscillator, [0, 0], forcing=drive, **STEPS)
    assert "Compiling" not in caplog.text
    for w, run in runs.items():
        assert_allclose(run.q[:, 0], driven(w, np.asarray(run.ts)), atol=1e-5)
        assert_allclose(run.forcing(run.ts)[:, 0], np.sin(w * run.ts), atol=1e-14)


def test_a_table_that_is_changed_in_place_reaches_later_runs_only(oscillator):
    table = np.ones(5)

    def record(t):
        return jnp.interp(t, np.arange(5.0), table)

    before = sj.Scenario(np.zeros(2), forcing=record, **STEPS)
    table *= 2
    after = sj.simulate(oscillator, [0, 0], forcing=record, **STEPS)
    assert_allclose(before.run(oscillator).q[-1], 1 - np.cos(4), rtol=1e-5)
    assert_allclose(after.q[-1], 2 * (1 - np.cos(4)), rtol=1e-5)


@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        lambda f: lambda t: jax.lax.cond(t > -1, f, jnp.sin, t),
        lambda f: lambda t: jnp.piecewise(t, [t > -1], [f, 0.0]),
    ],
    ids=["jit", "cond", "piecewise"],
)
def test_a_helper_that_jax_has_traced_before_is_read_anew(wrap):
    sizes = [1.0]
    helper = wrap(lambda t: sizes[0] + 0 * t)
    for sizes[0] in (1.0, 2.0):
        assert sj.Scenario([0, 0], dt=1, t_end=1, forcing=helper).forcing(0.5) == sizes[0]
        system = sj.HamiltonianSystem(lambda q, p: p @ p + helper(q[0]) * q @ q, 1)
        assert system.energy([1, 0]) == sizes[0]


def test_a_trajectory_is_repeated_with_its_own_forcing_also_from_a_batch(oscillator):
    def run(w):
        return sj.simulate(oscillator, [0, 0], forcing=lambda t: jnp.sin(w * t), **STEPS)

    batch = jax.vmap(run)(jnp.array([2.0, 3.0]))
    scenario = sj.Scenario.of(jax.tree.map(lambda x: x[1], batch))
    assert_allclose(scenario.run(oscillator).q[-1], driven(3, 4), atol=1e-5)


def test_a_run_is_differentiable_in_what_its_forcing_closes_over(oscillator):
    def end(w):
        return sj.simulate(oscillator, [0, 0], forcing=lambda t: jnp.sin(w * t), **STEPS).q[-1, 0]

    slope = (driven(2 + 1e-6, 4) - driven(2 - 1e-6, 4)) / 2e-6
    assert jax.grad(end)(2.0) == pytest.approx(slope, rel=1e-4)


def test_a_forcing_may_call_the_host(oscillator):
    def drive(t):
        return jax.pure_callback(lambda t: np.sin(2 * t), t, t)

    run = sj.simulate(oscillator, [0, 0], dt=0.01, t_end=1.0, forcing=drive)
    assert_allclose(run.q[-1], driven(2, 1), atol=1e-4)


def test_old_programs_are_freed():
    class Key:
        """Only a compiled program, of which it is a constant, refers to it."""

    def double(key, x):
        return 2 * x

    key = Key()
    alive = weakref.ref(key)
    compiling.run_compiled(double, key, np.ones(1))
    del key
    for _ in range(compiling.KEPT_PROGRAMS):
        assert compiling.run_compiled(double, Key(), np.ones(1)) == 2
    gc.collect()
    assert alive() is None


def test_a_forced_run_is_continued_from_t0(oscillator):
    first = sj.Scenario(
        [0, 0], dt=1e-3, t_end=2.0, save_every=250, forcing=lambda t: jnp.sin(2 * t)
    )
    second = dataclasses.replace(first, x0=first.run(oscillator).xs[-1], t0=2.0, t_end=4.0)
    for model in (oscillator, sj.reduce(oscillator, None, basis=np.eye(2))):
        run = second.run(model)
        assert_allclose(run.ts, np.linspace(2, 4, 9))
        assert_allclose(run.q[:, 0], driven(2, np.asarray(run.ts)), atol=1e-6)


def test_a_scenario_stands_for_the_loose_arguments():
    settings = {"dt": 0.01, "t_end": 0.07, "args": {"spring": 3.0}}
    x0 = bump(24)
    scenario, loose = sj.Scenario(x0, **settings), sj.simulate(pendulums(), x0, **settings)
    x0[:] = 0
    assert_array_equal(scenario.run(pendulums()).xs, loose.xs)
    assert_array_equal(sj.simulate(pendulums(), scenario).xs, loose.xs)
    with pytest.raises(TypeError, match="dt cannot be given beside it.*replace"):
        sj.simulate(pendulums(), scenario, dt=0.1)
    with pytest.raises(TypeError, match="needs t_end, or a Scenario"):
        sj.simulate(pendulums(), x0, dt=0.1)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"t0": 1.0, "t_end": 0.5}, "not before t0=1"),
        (
            {"t0": 0.05, "t_end": 0.5},
            "from t0=0.05, not a whole number. Use t_end=0.45 or 0.55",
        ),
        ({"t0": 1e15, "t_end": 1e15}, "cannot resolve steps"),
        ({"t0": np.nan, "t_end": 0.5}, "t0 must be a finite number"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        sj.Scenario([0, 0], dt=0.1, **times)
