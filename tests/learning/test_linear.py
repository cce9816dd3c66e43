import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.learning.systems import CHAIN, MASSES, STIFFNESS, chain, poles, solved


def assert_is_the_chain(model, rtol=1e-3, time_unit=1):
    found = time_unit * poles(jax.jacfwd(model.vector_field)(np.zeros(model.dim)))
    assert model.is_linear and model.is_hamiltonian
    assert_allclose(found.imag, poles(CHAIN).imag, rtol=rtol)
    assert_allclose(found.real, poles(CHAIN).real, rtol=rtol)


@pytest.mark.parametrize("midpoint", [False, True])
@pytest.mark.parametrize("second", ["p", "v"])
def test_frequencies_and_damping_whatever_made_the_data(second, midpoint):
    ts, q, v = chain(midpoint=midpoint)
    assert_is_the_chain(sj.learn(sj.Recording(ts, q, **{second: v * MASSES ** (second == "p")})))


def test_positions_alone_give_the_state_of_positions_and_velocities():
    ts, q, v = chain(dt=0.02, midpoint=True)
    model = sj.learn(sj.Recording(ts, q))
    assert_is_the_chain(model)
    run = sj.simulate(model, np.r_[q[0], v[0]], dt=0.02, t_end=ts[-1])
    assert_allclose(run.xs, np.hstack([q, v]), atol=1e-5)
    assert sj.compare(sj.Recording(ts, q), model).error < 1e-5


def test_a_given_mass_gives_momenta_and_the_true_energy():
    ts, q, v = chain()
    model = sj.learn(sj.Recording(ts, q), mass=MASSES, integrator=sj.GaussLegendre4())
    assert_is_the_chain(model)
    energy = model.energy(model.basis.project(np.r_[q[0], MASSES * v[0]]))
    assert_allclose(energy, (q[0] @ STIFFNESS @ q[0] + MASSES @ v[0] ** 2) / 2, rtol=1e-3)
    assert sj.compare(sj.Recording(ts, q, v=v), model).error < 1e-4
    assert sj.symplectic_defect(model.basis.matrix) < 1e-10


def test_coarse_positions_alone_say_what_was_assumed():
    with pytest.warns(sj.SymjaxWarning, match="do not show how they were integrated"):
        sj.learn(sj.Recording(*chain(dt=0.05, count=100)[:2]))


def test_units_change_nothing_even_in_noise():
    ts, q, v = chain(dt=0.025, count=160)
    q, v = (
        x + 0.01 * x.std() * np.random.default_rng(i).normal(size=x.shape)
        for i, x in enumerate([q, v])
    )
    model = sj.learn(sj.Recording(ts, q, p=MASSES * v))
    other = sj.learn(sj.Recording(1e-4 * ts, 1e-6 * q, p=1e9 * MASSES * v))
    assert_allclose(sj.modes(other, 3).frequencies, 1e4 * sj.modes(model, 3).frequencies, rtol=1e-6)
    assert_allclose(other.estimated_error, model.estimated_error, rtol=1e-4)
    assert 0.005 < model.estimated_error < 0.03


def test_missing_samples_and_an_origin_far_away():
    ts, q, v = chain()
    kept = np.sort(np.random.default_rng(0).choice(200, 160, replace=False))
    assert_is_the_chain(sj.learn(sj.Recording(ts[kept] + 7, q[kept] + 1e3, v=v[kept])))


def test_load_vectors_and_a_mode_without_stiffness():
    def recording(size, rate):
        def rates(t, x):
            spring = 4 * (x[1] - x[0])
            return x[2], x[3], spring + size * np.cos(rate * t), -spring

        ts, q, p = solved(rates, np.zeros(4), 10, 200)
        return sj.Recording(ts, q, p=p, inputs=lambda t: size * jax.numpy.cos(rate * t))

    model = sj.learn([recording(1, 1.0), recording(2, 4.0)], mass=1.0)
    assert_allclose(model.basis.matrix @ model.loads, [[0], [0], [1], [0]], atol=1e-4)
    assert sj.compare(recording(1.5, 2.0), model).error < 1e-3


def test_a_trajectory_is_learned_with_its_own_steps():
    system = sj.structural_system(STIFFNESS, MASSES)
    run = sj.simulate(system, [1, 0, 0.5, 0, 0, 0], dt=0.02, t_end=6.0, save_every=2)
    model = sj.learn(run)
    assert_allclose(sj.modes(model, 3).frequencies, sj.modes(system, 3).frequencies, rtol=1e-6)
    assert not model.structure.damped and sj.compare(run, model).error < 1e-5
    with pytest.raises(ValueError, match=r"compare\(scenario.run\(system\), model\)"):
        sj.compare(system, model, run)


def test_tol_picks_the_least_dim_and_is_never_claimed_falsely():
    ts, shapes = np.linspace(0, 20, 300), np.sin(np.outer([1, 2, 3], np.linspace(0, np.pi, 30)))
    q = np.cos(np.outer(ts, [1, 1.7, 2.9])) * [1, 0.1, 1e-3] @ shapes
    assert sj.learn(sj.Recording(ts, q), tol=1e-2).dim == 4
    noisy = q + 0.01 * np.random.default_rng(0).normal(size=q.shape)
    with pytest.raises(sj.ToleranceError, match="without their noise") as caught:
        sj.learn(sj.Recording(ts, noisy), tol=1e-3)
    assert caught.value.best.estimated_error == caught.value.error > 0.01


def test_a_recordings_forcing_gives_a_row_for_each_time():
    ts = np.linspace(0, 1, 5)
    recording = sj.Recording(ts, ts[:, None], inputs=np.c_[ts, 2 * ts])
    np.testing.assert_allclose(recording.forcing(ts), np.c_[ts, 2 * ts])


def test_a_body_that_settles_far_from_its_start_is_compared_from_that_start():
    ts = np.linspace(0, 300, 3001)
    q = 1 - np.exp(-0.2 * ts) * (np.cos(ts) + 0.2 * np.sin(ts))
    rom = sj.learn(sj.Recording(ts, q[:, None], inputs=np.ones(len(ts))))
    larger = sj.Recording(ts, 1.01 * q[:, None], inputs=np.ones(len(ts)))
    assert sj.compare(larger, rom, np.zeros(2)).error == pytest.approx(0.01 / 1.01, rel=0.05)


@pytest.mark.slow
def test_the_error_of_a_trajectorys_steps_does_not_count_twice():
    system = sj.structural_system(np.array([[2.0, -1], [-1, 1.5]]))
    run = sj.simulate(system, np.eye(4)[0], dt=0.06, t_end=216.0, save_every=6)
    assert sj.compare(run, sj.learn(run, dim=4)).error < 1e-3


@pytest.mark.slow
def test_a_load_far_beyond_the_data_is_marked_in_a_response_and_at_rest():
    ts = np.linspace(0, 40, 801)
    q = (np.cos(ts / 2) - np.cos(ts)) / 750
    rom = sj.learn(sj.Recording(ts, q[:, None], inputs=np.cos(ts / 2) / 1000))
    assert not sj.frequency_response(rom, [0.05], u=1e-3).outside.any()
    with pytest.warns(sj.SymjaxWarning, match="goes beyond"):
        assert sj.frequency_response(rom, [0.05], u=1).outside.all()
    with pytest.warns(sj.SymjaxWarning, match="lies outside"):
        sj.equilibrium(rom, 1)
