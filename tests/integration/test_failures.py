"""A run fails exactly when it is wrong, and says why."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import symjax as sj
from tests.helpers import laplacian

VERLET = sj.StormerVerlet()


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("damping", [None, 0.01])
def test_a_forced_run_blows_up_above_the_stable_step_alone(damping, reduced):
    model = sj.structural_system(laplacian(8), damping=damping, loads=np.eye(8)[0])
    if reduced:
        model = sj.reduce(model, None, basis=np.eye(16))

    def run(dt):
        settings = {"forcing": lambda t: jnp.sin(0.1 * t), "integrator": VERLET, "throw": False}
        return sj.simulate(model, np.zeros(16), dt=dt, t_end=200 * dt, **settings)

    # The highest frequency is 2 sin(4π / 9), so the limit is 1.015.
    assert run(1.0).ok
    unstable = run(1.05)
    assert unstable.status == sj.Status.BLEW_UP and np.isfinite(unstable.xs).all()


@pytest.mark.parametrize(
    "forcing",
    [jnp.sin, lambda t: jnp.exp(t / 10), lambda t: jnp.where(abs(t - 50.3) < 0.2, 1e9, 0)],
    ids=["resonance", "growing", "a pulse between two saved times"],
)
def test_energy_that_the_load_supplies_is_no_blow_up(forcing):
    system = sj.structural_system(np.eye(1), loads=np.ones(1))
    run = sj.simulate(system, [1e-9, 0], dt=0.1, t_end=300.0, save_every=1000, forcing=forcing)
    assert run.ok and run.energy[-1] > 1e12 * run.energy[0]


def test_parametric_resonance_is_no_blow_up_but_too_long_a_step_is():
    def mathieu(q, p, t, depth):
        return jnp.sum(p**2 + (1 + depth * jnp.cos(2 * t)) * q**2) / 2

    system = sj.HamiltonianSystem(mathieu, 1, args=0.5)
    settings = {"integrator": VERLET, "throw": False}
    run = sj.simulate(system, [1, 0], dt=0.3, t_end=180.0, **settings)
    assert run.ok and run.energy[-1] > 1e12
    run = sj.simulate(system, [1, 0], dt=2.05, t_end=600 * 2.05, args=0.01, **settings)
    assert run.status == sj.Status.BLEW_UP and run.failure_time < 100


def saturating(q, p):
    return jnp.sum(p**2 / 2 + jnp.logaddexp(q, -q))


@pytest.mark.filterwarnings("ignore:.*with a line search")
@pytest.mark.parametrize("reduced", [False, True])
def test_the_line_search_finds_the_one_solution_of_a_saturating_force(reduced):
    model = sj.HamiltonianSystem(saturating, 1)
    if reduced:
        model = sj.reduce(model, None, basis=np.eye(2), hyper=None)
    for start, dt in ((3.0, 5.0), (20.0, 40.0)):
        middle = brentq(lambda m, q, h: m + h**2 / 4 * np.tanh(m) - q, -99, 99, (start, dt), 1e-15)
        run = sj.simulate(model, [start, 0], dt=dt, t_end=dt)
        assert run.q[-1, 0] == pytest.approx(2 * middle - start, abs=1e-9)


def test_a_run_that_lives_on_the_line_search_says_so():
    with pytest.warns(sj.SymjaxWarning, match="needed Newton's method with a line search"):
        sj.simulate(sj.HamiltonianSystem(saturating, 1), [20.0, 0], dt=40.0, t_end=40.0)


def springs_between_all_pairs(q, p):
    apart = jnp.linalg.norm(q.reshape(2, 1, 2) - q.reshape(1, 2, 2), axis=-1)
    return p @ p / 2 + jnp.sum(jnp.triu((apart - 1) ** 2, 1)) / 2


@pytest.mark.parametrize("integrator", [VERLET, sj.ImplicitMidpoint()], ids=["verlet", "midpoint"])
@pytest.mark.parametrize(
    ("hamiltonian", "forcing", "message"),
    [
        (springs_between_all_pairs, None, "force is NaN or infinite at x0, though H is finite"),
        (lambda q, p: p @ p + jnp.sum(jnp.sqrt(q - 1)), None, "H is NaN or infinite at x0"),
        (lambda q, p: p @ p + q @ q, lambda t: jnp.sqrt(0.5 - t), "forcing is NaN .* t = 0.5"),
    ],
)
def test_what_is_not_finite_is_named(hamiltonian, forcing, message, integrator):
    system = sj.HamiltonianSystem(hamiltonian, 4, loads=np.ones(4))
    x0 = [0, 0, 1.2, 0, 0, 0, 0, 0]
    with pytest.raises(sj.SimulationError, match=message) as caught:
        sj.simulate(system, x0, dt=0.01, t_end=1.0, forcing=forcing, integrator=integrator)
    assert "smaller dt" not in str(caught.value)
