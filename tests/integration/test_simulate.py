import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import symjax as sj
from symjax.integration.steps.full import choose_solver
from tests.helpers import bump, cosine_basis, error, laplacian, midpoint, pendulums, rotors


def midpoint_residual(system, run):
    """Return how far the saved steps are from the midpoint equation, relative to their size."""
    xs = np.asarray(run.xs)
    fields = np.array([system.vector_field(x) for x in (xs[1:] + xs[:-1]) / 2])
    return error(np.diff(xs, axis=0), run.dt * fields)


def test_saved_times_hold_the_first_and_the_last_step():
    run = sj.simulate(pendulums(), bump(24), dt=0.01, t_end=0.07, save_every=3)
    every = sj.simulate(pendulums(), bump(24), dt=0.01, t_end=0.07)
    assert_allclose(run.ts, [0, 0.03, 0.06, 0.07])
    assert_allclose(run.xs, np.asarray(every.xs)[[0, 3, 6, 7]], atol=1e-14)
    assert_allclose(run.energy, [pendulums().energy(x) for x in run.xs])
    assert_allclose(np.hstack([run.q, run.p])[0], bump(24))
    assert (run.dt, run.args["spring"]) == (0.01, 2.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t_end": 0.075}, "not a whole number. Use t_end=0.07 or 0.08"),
        ({"dt": -0.01}, "positive"),
        ({"save_every": 0}, "save_every"),
        ({"x0": np.zeros(24)}, r"48 entries. A state is \[q; p\]"),
        ({"x0": np.full(48, np.nan)}, "NaN"),
        ({"forcing": jnp.sin}, "no loads"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(pendulums(), **{"x0": bump(24), "dt": 0.01, "t_end": 0.07} | change)


@pytest.mark.parametrize("make", [pendulums, rotors])
def test_stiff_nonlinear_steps_solve_the_midpoint_equation(make):
    system, args = make(), {"spring": 1e6}
    x0 = bump(24, 1e-3 if make is rotors else 1)
    xs = np.asarray(sj.simulate(system, x0, dt=1.0, t_end=7.0, args=args).xs)
    fields = [system.vector_field(x, args) for x in (xs[1:] + xs[:-1]) / 2]
    assert error(np.diff(xs, axis=0), np.array(fields)) < 1e-8


def test_a_stiffness_that_changes_falls_back_on_newton():
    system = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 / 2 + jnp.diff(q, prepend=0) ** 4), 8)
    run = sj.simulate(system, np.r_[np.zeros(8), 30 * np.cos(np.arange(8))], dt=0.5, t_end=10)
    assert midpoint_residual(system, run) < 1e-10


def test_results_do_not_depend_on_units():
    def run(length, momentum, time):
        def hamiltonian(q, p, units):
            q, p = q / units[0], p / units[1]
            energy = jnp.sum(p**2 * (1 + q**2) + q**2) / 2 + jnp.sum(jnp.diff(q) ** 4)
            return energy * units[0] * units[1] / units[2]

        system = sj.HamiltonianSystem(hamiltonian, 6, args=np.array([length, momentum, time]))
        units = np.repeat([length, momentum], 6)
        return (
            np.asarray(sj.simulate(system, bump(6) * units, dt=0.1 * time, t_end=5 * time).xs)
            / units
        )

    assert_allclose(run(1e-10, 1e-24, 1e-15), run(1.0, 1.0, 1.0), atol=1e-11)


@pytest.mark.slow
def test_a_hundred_thousand_stiff_unknowns():
    n = 100_000

    def hamiltonian(q, p):
        return jnp.sum(p**2) / 2 + 1e6 * jnp.sum(jnp.diff(q) ** 2) / 2 + jnp.sum(1 - jnp.cos(q))

    system = sj.HamiltonianSystem(hamiltonian, n)
    assert midpoint_residual(system, sj.simulate(system, bump(n), dt=0.5, t_end=1.5)) < 1e-7


@pytest.mark.parametrize(
    ("dt", "traced"), [(0.05, False), (0.5, False), (700.0, False), (700.0, True)]
)
def test_each_solver_of_a_wide_band_matches_scipy(dt, traced):
    stiffness = sp.csr_array(sp.kronsum(laplacian(90), laplacian(90)))
    n = stiffness.shape[0]
    system, x0 = sj.structural_system(stiffness), np.random.default_rng(0).standard_normal(2 * n)

    def run(x):
        return sj.simulate(system, x, dt=dt, t_end=20 * dt).xs

    found = jax.jit(run)(x0) if traced else run(x0)
    assert error(found, midpoint(stiffness, sp.eye_array(n), x0, dt, 20)) < 1e-10


def test_a_grid_is_factorised_only_where_its_step_is_very_stiff():
    equations = sj.examples.nonlinear_wave_2d(100).system.equations
    found = [choose_solver(equations, x / equations.frequency, 1000, True) for x in (1, 1000)]
    assert found == ["krylov", "host"]


def test_memory_follows_the_saved_steps():
    def temporary_bytes(steps):
        def run(x):
            return sj.simulate(pendulums(), x, dt=0.5, t_end=steps / 2, save_every=steps).xs

        return jax.jit(run).lower(bump(24)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**8) < 10**6


def test_a_blow_up_raises_or_is_returned():
    settings = {"dt": 2.0, "t_end": 100.0, "integrator": sj.StormerVerlet()}
    with pytest.raises(sj.SimulationError, match="blew up by t = .* smaller dt"):
        sj.simulate(pendulums(), bump(24), **settings)
    run = sj.simulate(pendulums(), bump(24), throw=False, **settings)
    assert run.status == sj.Status.BLEW_UP
    assert 0 < run.failure_time < 100


def test_a_step_without_a_solution_raises_with_its_time():
    # q = 1 / (1 - t) solves q̈ = 2 q³, and leaves every bound at t = 1.
    system = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 - q**4) / 2, 1)
    with pytest.raises(sj.SimulationError, match=r"t = (0\.9|1)"):
        sj.simulate(system, np.ones(2), dt=0.01, t_end=2.0)


def test_a_failed_member_of_a_batch_is_named():
    def run(spring):
        settings = {"dt": 0.1, "t_end": 20.0, "integrator": sj.StormerVerlet()}
        return sj.simulate(pendulums(), bump(24), args={"spring": spring}, **settings)

    runs = jax.jit(jax.vmap(run))(jnp.array([1.0, 1e4, 2.0]))
    assert runs.ok.tolist() == [True, False, True]
    assert np.isnan(runs.xs[1, -1]).all() and np.isfinite(runs.xs[::2]).all()
    with pytest.raises(sj.SimulationError, match="1 of 3 runs failed: 1"):
        runs.raise_if_failed()


def test_new_values_compile_nothing(caplog):
    sj.simulate(pendulums(), bump(24), dt=0.01, t_end=0.07)
    with jax.log_compiles():
        sj.simulate(pendulums(), bump(24, 2), dt=0.02, t_end=0.14, args={"spring": 3})
    assert "Compiling" not in caplog.text


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    sj.simulate(pendulums(), bump(24), dt=0.01, t_end=0.07)
    assert capsys.readouterr() == ("", "")
    sj.simulate(pendulums(), bump(24), dt=0.01, t_end=0.07, progress=True)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["full", "reduced", "linear"])
def test_other_times_give_the_same_states_without_compiling_the_steps(kind):
    model, basis, compiled = pendulums(), cosine_basis(24, 6), []
    if kind != "full":
        system = model if kind == "reduced" else sj.structural_system(np.diag(np.arange(1.0, 25)))
        model = sj.reduce(system, None, basis=basis, hyper=None)
    x0 = basis @ np.arange(6.0)
    every = sj.simulate(model, x0, dt=0.1, t_end=30.0)

    def listen(event, duration_secs, fun_name="", **_):
        compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    some = sj.simulate(model, x0, dt=0.1, t_end=10.0, save_every=7)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled and not [name for name in compiled if "step" in name]
    rows = [*range(0, 100, 7), 100]
    assert_allclose(some.xs, np.asarray(every.xs)[rows], atol=1e-10)
    assert_allclose(some.energy, np.asarray(every.energy)[rows], rtol=1e-10)
