import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.learning.systems import duffing, solved


@pytest.fixture(scope="module")
def model():
    return sj.learn([duffing(1.5, cubic=c, args={"cubic": c, "other": 7}) for c in (1, 0.5, 2)])


def test_the_force_follows_its_parameter(model):
    assert not model.is_linear and not model.structure.damped

    def acceleration(cubic):
        z = model.basis.project(jnp.array([1.2, 0.0]))
        return (model.basis.matrix @ model.vector_field(z, {"cubic": cubic}))[1]

    assert_allclose(jax.value_and_grad(acceleration)(1.4), [-1.2 - 1.4 * 1.2**3, -(1.2**3)], 1e-3)


@pytest.mark.parametrize(
    ("start", "args", "cause"),
    [(15, {}, "larger than any"), (1, {"cubic": 3}, "parameters"), (1, {"other": 8}, "parameters")],
)
def test_a_run_outside_the_data_is_flagged_and_bounded(model, start, args, cause):
    with pytest.warns(sj.SymjaxWarning, match=cause):
        run = sj.simulate(model, [start, 0], dt=0.01, t_end=100.0, args=args)
    assert run.left_at == 0 and np.abs(run.q).max() < 1.01 * start


def test_a_saved_model_is_the_same(model, tmp_path):
    sj.save(tmp_path / "m.symjax", model)
    loaded = sj.load(tmp_path / "m.symjax")
    assert sj.compare(duffing(1.2, cubic=1.5, args={"cubic": 1.5}), loaded).error < 1e-3
    assert loaded.notes == model.notes and "state [q; v]" in repr(loaded)
    with pytest.raises(ValueError, match="learned from data"):
        sj.estimate_error(loaded, [1, 0], dt=0.01, t_end=1.0)


def test_the_energy_is_bounded_below_though_the_data_soften():
    with warnings.catch_warnings(action="ignore"):
        model = sj.learn([duffing(start, cubic=-0.3) for start in (0.5, 1.5)])
    zs = np.random.default_rng(0).normal(size=(200, 2)) * np.logspace(-1, 4, 200)[:, None]
    assert jax.vmap(model.energy)(zs).min() >= 0


def test_a_double_well():
    model = sj.learn([duffing(start, linear=-1) for start in (0.4, 2)])
    assert_allclose(sj.modes(model, 1, about=[1.0]).frequencies, 2**0.5 / (2 * np.pi), rtol=1e-3)


def test_an_energy_that_is_not_separable():
    def recording(radius):
        ts = np.linspace(0, 8, 161)
        z = radius * np.exp(-1j * (1 + radius**2) * ts)
        return sj.Recording(ts, z.real, p=z.imag)

    model = sj.learn([recording(r) for r in (0.3, 0.6, 0.8, 1)], integrator=sj.GaussLegendre4())
    assert sj.compare(recording(0.5), model).error < 1e-3
    assert_allclose(sj.modes(model, 1).frequencies, 1 / (2 * np.pi), rtol=1e-3)


class Pendulums(eqx.Module):
    gravity: jax.Array
    spring: jax.Array

    def __call__(self, q, p):
        springs = self.spring * jnp.sum(jnp.diff(q) ** 2) / 2
        return jnp.sum(p**2) / 2 + self.gravity * jnp.sum(1 - jnp.cos(q)) + springs


@pytest.mark.slow
def test_a_given_form_is_fitted_with_its_damping_and_load(tmp_path):
    def recording(angle):
        def rates(t, x):
            springs = 0.7 * np.diff(np.r_[0, np.diff(x[:3]), 0])
            return np.r_[
                x[3:], springs - 2.5 * np.sin(x[:3]) - 0.03 * x[3:] + [np.sin(t) / 9, 0, 0]
            ]

        ts, q, p = solved(rates, [angle, 0.5, 0, 0, 0, 0], 15, 200)
        return sj.Recording(ts, q, p=p, inputs=jnp.sin)

    model = sj.learn([recording(1), recording(2)], energy=Pendulums(jnp.ones(()), jnp.ones(())))
    assert_allclose(jax.tree.leaves(model.learned_energy), [2.5, 0.7], rtol=1e-4)
    sj.save(tmp_path / "m.symjax", model)
    assert sj.compare(recording(1.5), sj.load(tmp_path / "m.symjax")).error < 1e-3


def test_a_form_needs_arrays():
    with pytest.raises(TypeError, match=r"jnp.array\(1.0\)"):
        sj.learn(duffing(1), energy=Pendulums(1.0, 1.0))


def test_coordinates_far_from_zero_flatter_nothing():
    def shifted(linear):
        near = duffing(1.5, linear=linear)
        return sj.Recording(near.ts, near.q + 1000, v=near.v)

    model = sj.learn(shifted(1))
    assert_allclose(sj.modes(model, 1).frequencies, 1 / (2 * np.pi), rtol=1e-3)
    assert sj.compare(shifted(2), model).q_error > 0.3


def test_parameters_are_checked_outside_runs_too(model):
    with pytest.warns(sj.SymjaxWarning, match="parameters lie outside"):
        sj.modes(model, 1, args={"cubic": 9})
    with pytest.warns(sj.SymjaxWarning, match="has no args"):
        sj.compare(duffing(1.2), model)
    with pytest.warns(sj.SymjaxWarning, match="only at the recorded parameters"):
        sj.learn([duffing(1, linear=k, cubic=0, args=k) for k in (1, 2)], tol=1e-2)


@pytest.mark.slow
def test_long_and_dense_records_are_judged_as_a_whole():
    ts, q, v = solved(lambda t, x: (x[1], -np.sin(x[0]) - 0.02 * x[1]), (2, 0), 500, 5000)
    with warnings.catch_warnings(action="ignore"), pytest.raises(sj.ToleranceError):
        sj.learn(sj.Recording(ts, q, v=v), tol=1e-2)
    ts, q, v = solved(lambda t, x: (x[1], -x[0] - x[0] ** 3 - 0.05 * x[1]), (1, 0), 60, 60_000)
    model = sj.learn(sj.Recording(ts, q + 1e-3 * np.random.default_rng(0).normal(size=q.shape)))
    assert sj.compare(sj.Recording(ts, q, v=v), model).q_error < 3e-3
