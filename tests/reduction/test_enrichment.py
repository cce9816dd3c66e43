"""Models that are made with no full run, against the full run."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import symjax as sj
from symjax.integration.run import model
from symjax.progress import SearchLog
from symjax.reduction import sources
from symjax.reduction.enrichment.rounds import Enrichment
from tests.helpers import bump, error, laplacian


@pytest.fixture
def no_full_run(monkeypatch):
    def forbidden(*_):
        raise AssertionError("the full model was run")

    monkeypatch.setattr(model._FullRunner, "plan", forbidden)
    return monkeypatch.undo


@functools.cache
def frame(n=120):
    """A damped chain with two loads, in which every third unknown has no mass."""
    mass = np.where(np.arange(n) % 3 == 1, 0, np.linspace(1, 2, n))
    loads = np.column_stack([mass, np.eye(n)[n // 4]])
    return sj.structural_system(
        1e4 * laplacian(n), mass, damping=sp.diags_array(mass / 9), loads=loads
    )


def assert_honest(rom, scenarios, system, tol):
    true = max(sj.compare(system, rom, each.run(system)).error for each in scenarios)
    assert true <= tol and rom.estimated_error <= tol and rom.estimated_error <= 3 * true


@pytest.mark.parametrize(("norm", "tol"), [("q", 1e-4), ("state", 1e-2)])
def test_a_linear_structure_is_reduced_from_its_loads(no_full_run, norm, tol):
    rest = sj.Scenario(np.zeros(240), dt=0.02, t_end=6.0, save_every=100)
    scenarios = [
        dataclasses.replace(rest, forcing=lambda t, u=u: jnp.array(u) * jnp.sin(4 * t) ** 2)
        for u in ([1.0, 0], [0, 1e-4])
    ]
    rom = sj.reduce(frame(), scenarios, tol=tol, norm=norm)
    no_full_run()
    assert "no full run" in rom.describe() and rom.dim < 60
    assert_honest(rom, scenarios, frame(), tol)


@pytest.mark.slow
def test_a_faint_tone_that_drives_a_high_mode_is_not_overlooked(no_full_run):
    system, dt = sj.structural_system(1e4 * laplacian(600), loads=np.eye(600)[200]), 5e-3
    resonant = 2 / dt * np.arctan(dt * 100 * np.sin(200 * np.pi / 1202))

    def forcing(t):
        return jnp.sin(0.3 * t) + 0.2 * jnp.sin(resonant * t)

    scenario = sj.Scenario(np.zeros(1200), dt=dt, t_end=60.0, save_every=7, forcing=forcing)
    rom = sj.reduce(system, scenario, tol=2e-3, norm="q")
    no_full_run()
    assert_honest(rom, [scenario], system, 2e-3)


@pytest.mark.slow
def test_a_free_structure_is_reduced_from_its_start(no_full_run):
    system = sj.structural_system(1e3 * sp.csr_array(np.diff(np.eye(90)) @ np.diff(np.eye(90)).T))
    scenario = sj.Scenario(bump(90), dt=0.05, t_end=10.0)
    rom = sj.reduce(system, scenario, dim=24, norm="q")
    no_full_run()
    assert rom.dim == 24
    assert_honest(rom, [scenario], system, 1e-2)


@pytest.mark.parametrize("n", [pytest.param(12, marks=pytest.mark.slow), 30])
@pytest.mark.slow
def test_a_basis_may_have_to_fill_a_small_system(n):
    system = sj.mechanical_system(
        lambda q: jnp.sum(jnp.diff(q, prepend=0.0) ** 2 + q**4), np.ones(n), loads=np.eye(n)[0]
    )
    scenario = sj.Scenario(np.zeros(2 * n), dt=0.2, t_end=20.0, forcing=lambda t: jnp.sin(t) / 9)
    rom = sj.reduce(system, scenario, tol=1e-4, norm="q")
    assert sj.compare(system, rom, scenario).error <= 1e-4


def string(q, tension):
    slope = 40 * jnp.diff(q, prepend=0.0, append=0.0)
    return jnp.sum(tension * slope**2 / 2 + jnp.cosh(slope) - slope**2 / 2)


@pytest.mark.slow
def test_a_nonlinear_system_is_reduced_over_its_parameters(no_full_run):
    system = sj.mechanical_system(string, np.ones(60), args=1.0, loads=np.linspace(0, 1, 60))
    shaken = sj.Scenario(np.zeros(120), dt=0.05, t_end=5.0, forcing=lambda t: 2 * jnp.sin(t))
    scenarios = [dataclasses.replace(shaken, args=tension) for tension in (0.7, 1.5)]
    rom = sj.reduce(system, scenarios, tol=1e-3, norm="q")
    no_full_run()
    assert_honest(rom, scenarios, system, 1e-3)


def test_a_full_run_is_made_and_named_where_it_is_cheaper_or_the_enrichment_stalls(monkeypatch):
    small = sj.structural_system(laplacian(8))
    rom = sj.reduce(small, sj.Scenario(bump(8), dt=0.1, t_end=9.0), tol=1e-2)
    assert "ran the full model, since that takes less time" in rom.describe()
    monkeypatch.setattr(sources, "Enrichment", lambda: Enrichment(max_linear_modes=6))
    wide, scenario = sj.structural_system(laplacian(40)), sj.Scenario(bump(40), dt=0.5, t_end=90.0)
    with pytest.warns(sj.SymjaxWarning, match="The full model has to be run, since the enriched"):
        rom = sj.reduce(wide, scenario, tol=1e-3)
    assert error(scenario.run(rom), scenario.run(wide)) <= 1e-3


def test_a_search_reports_to_a_file_and_offers_its_best_when_interrupted(monkeypatch, capsys):
    tried = SearchLog.tried

    def interrupting(log, *trial):
        tried(log, *trial)
        if log.error < 0.1:
            raise KeyboardInterrupt

    monkeypatch.setattr(SearchLog, "tried", interrupting)
    system, scenario = (
        sj.structural_system(laplacian(40)),
        sj.Scenario(bump(40), dt=0.5, t_end=90.0),
    )
    full = scenario.run(system)
    for given in (scenario, full):
        with pytest.raises(KeyboardInterrupt) as caught:
            sj.reduce(system, given, tol=1e-2, progress=True)
        assert error(scenario.run(caught.value.best), full) <= 1.001 * caught.value.error
        assert " basis, dim " in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("material", [sj.StVenantKirchhoff, sj.NeoHookean])
def test_a_plate_of_many_elements_is_reduced_with_no_full_run(no_full_run, material):
    mesh = sj.examples.box_mesh((1, 0.1), (150, 4), "quad9")
    body = sj.solid(
        mesh, material(1e6, 0.3, 1), fixed=lambda x: x[:, 0] == 0, loads=sj.BodyAcceleration((0, 1))
    )
    scenario = sj.Scenario(
        np.zeros(body.state_size), dt=1e-3, t_end=0.12, forcing=lambda t: 600 * jnp.sin(60 * t)
    )
    rom = sj.reduce(body, scenario, tol=1e-2, norm="q")
    no_full_run()
    assert rom.dim <= 20
    assert_honest(rom, [scenario], body, 1e-2)


@pytest.mark.filterwarnings("ignore:The full model has to be run")
@pytest.mark.parametrize("young", [1e8, pytest.param(1e6, marks=pytest.mark.slow)])
def test_a_free_body_that_tumbles_meets_its_tolerance(young):
    mesh = sj.examples.box_mesh((0.3, 0.04, 0.04), (10, 2, 2), "tetra")
    kick = sj.Traction(lambda x: x[:, 0] > 0.299, (0, 8e3, 2.4e3))
    body = sj.solid(mesh, sj.StVenantKirchhoff(young, 0.3, 1000), loads=kick)
    scenario = sj.Scenario(
        np.zeros(body.state_size),
        dt=1.5e-3,
        t_end=0.18,
        integrator=sj.EnergyConserving(),
        forcing=lambda t: jnp.sin(20 * jnp.pi * t) * (t < 0.05),
    )
    rom = sj.reduce(body, scenario, tol=1e-2, norm="q")
    assert young == 1e6 or not rom.provenance.ran_full_model
    assert sj.compare(body, rom, scenario).error <= min(1e-2, 1.1 * rom.estimated_error)
