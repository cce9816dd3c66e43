"""Loads and contacts that are brief or late, against the full run."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import symjax as sj
from symjax.integration.forcing import Table
from tests.helpers import error, laplacian

N, STEPS, DT = 60, 2000, 1e-3


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@functools.cache
def beam(damping=0.0):
    """A pinned beam of unit mass in each point, with three point loads."""
    bending = sp.csr_array(laplacian(N))
    loads = np.eye(N)[:, [7, 29, 45]]
    return sj.structural_system(
        1e6 * bending @ bending, damping=damping * sp.eye_array(N), loads=loads
    )


def pulse(start, length):
    """A half sine over so many steps."""
    phase = (np.arange(STEPS + 1) - start) / length
    return np.sin(np.pi * phase) * (phase > 0) * (phase < 1)


def loaded(*inputs, size=2 * N, save_every=1):
    columns = np.column_stack(np.broadcast_arrays(*inputs))
    table = Table(DT * jnp.arange(STEPS + 1), jnp.asarray(columns))
    return sj.Scenario(
        np.zeros(size), dt=DT, t_end=STEPS * DT, save_every=save_every, forcing=table
    )


def assert_meets(system, scenarios, tol):
    rom = sj.reduce(system, scenarios, tol=tol)
    true = max(error(x.run(rom), x.run(system)) for x in scenarios)
    assert "no full run" in rom.describe()
    assert true <= tol and true <= 2 * rom.estimated_error


@pytest.mark.filterwarnings("ignore:At t = ")
@pytest.mark.parametrize("seed", [0, 1, 2, *map(slow, range(3, 16))])
def test_tol_holds_for_brief_late_and_several_loads(seed):
    rng = np.random.default_rng(seed)

    def history():
        length = rng.choice([4, 12, 40])
        start = STEPS - length - rng.integers(rng.choice([20, 20, 1500]))
        return 10 ** rng.uniform(-2, 2) * pulse(start, length)

    every = int(rng.choice([1, 250, STEPS]))
    inputs = [rng.permutation([history(), history(), 0 * history()]) for _ in range(1 + seed % 2)]
    scenarios = [loaded(*x, save_every=every) for x in inputs]
    assert_meets(beam(rng.choice([0.0, 5.0])), scenarios, 1e-2)


def test_a_late_load_is_seen_beside_a_motion_that_the_first_basis_holds_exactly():
    mode = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    scenario = loaded(0, 500 * pulse(STEPS - 12, 4), 0, save_every=500)
    assert_meets(beam(), [dataclasses.replace(scenario, x0=np.r_[mode / 100, 0 * mode])], 1e-3)


def test_a_model_that_is_exact_is_still_called_so():
    system = sj.structural_system(sp.diags_array(np.arange(1.0, N + 1)), loads=np.eye(N)[3])
    scenario = loaded(pulse(STEPS - 12, 4))
    rom = sj.reduce(system, scenario, tol=1e-6)
    assert rom.dim == 2 and "no full run" in rom.describe() and rom.estimated_error < 1e-8
    assert error(scenario.run(rom), scenario.run(system)) < 1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At t = ")
@pytest.mark.parametrize("save_every", [1, 1000])
def test_a_brief_contact_is_seen_in_a_motion_that_is_otherwise_one_mode(save_every):
    def potential(q):
        bends = jnp.diff(q, 2, prepend=0.0, append=0.0)
        return 1e6 * bends @ bends / 2 + 1e9 * jnp.maximum(-q[20] - 0.8826, 0) ** 3

    system = sj.mechanical_system(potential, np.ones(N), loads=np.eye(N)[0])
    mode = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    scenario = loaded(0 * pulse(0, 1), save_every=save_every)
    assert_meets(system, [dataclasses.replace(scenario, x0=np.r_[mode, 0 * mode])], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At t = ")
@pytest.mark.parametrize("material", [sj.StVenantKirchhoff, sj.NeoHookean])
def test_tol_holds_for_a_solid_under_a_late_blow(material):
    mesh = sj.examples.box_mesh((1, 0.1), (16, 2), "quad9")
    body = sj.solid(
        mesh, material(1e3, 0.3, 1), fixed=lambda x: x[:, 0] == 0, loads=sj.BodyAcceleration((0, 1))
    )
    assert_meets(body, [loaded(50 * pulse(STEPS - 40, 10), size=body.state_size)], 1e-2)


@functools.cache
def chain():
    def potential(q, stiffness):
        strains = jnp.diff(q, prepend=0.0)
        return 1e6 * jnp.sum(stiffness * strains**2 / 2 + jnp.cosh(strains) - strains**2 / 2)

    return sj.mechanical_system(potential, np.ones(N), args=1.0, loads=np.linspace(0, 1, N))


@pytest.mark.slow
def test_a_term_that_only_the_last_steps_excite_is_sampled():
    scenario = loaded(1e6 * pulse(STEPS - 3, 3))
    full = scenario.run(chain())
    rom = sj.reduce(chain(), full, dim=6, hyper=sj.Quadrature(20))
    assert rom.num_points <= 20 and error(scenario.run(rom), full) < 1e-2


@pytest.fixture(scope="module")
def swaying():
    """A model that knows the first load alone."""
    sway = np.sin(3 * DT * np.arange(STEPS + 1))
    return sway, sj.reduce(beam(), loaded(sway, 0, 0).run(beam()), dim=8)


def test_a_run_is_flagged_for_a_blow_between_two_saved_times(swaying):
    sway, rom = swaying
    scenario = loaded(sway, 0, 1e3 * pulse(1503, 2), save_every=1000)
    with pytest.warns(sj.SymjaxWarning, match="the load would move the system"):
        run = scenario.run(rom)
    assert run.left_at == 2.0 and error(run, scenario.run(beam())) > 0.1


@pytest.mark.filterwarnings("ignore:At t = ")
def test_the_indicator_dates_a_blow_of_two_steps(swaying):
    sway, rom = swaying
    estimate = sj.estimate_error(rom, loaded(sway, 0, 1e3 * pulse(1503, 2)))
    assert estimate.left_at == pytest.approx(1504 * DT)


@pytest.mark.slow
def test_tune_sees_a_motion_in_the_last_steps():
    scenario = loaded(pulse(STEPS - 4, 4), 0, 0)
    full = scenario.run(beam())
    rom = sj.reduce(beam(), None, basis=sj.cotangent_lift(full, 2))
    tuned = sj.tune(rom, full, steps=20, search_dim=6)
    assert tuned.basis.history[0] == pytest.approx(error(scenario.run(rom), full), rel=1e-2)
