"""What `reduce` does in NumPy, against the compiled code that it stands for."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.progress import SearchLog
from symjax.reduction.enrichment.forecast import Forecast
from symjax.reduction.enrichment.rounds import Enrichment
from symjax.reduction.hyper.cubature import SampleCalibration
from symjax.reduction.model.terms import SampledTerm
from symjax.reduction.request import checked_request
from symjax.reduction.training.data import Training
from symjax.reduction.training.nonlinear_trials import NonlinearRun
from symjax.systems.assembly import Assembly
from tests.helpers import error, may_leave, name


def strip(material, cells=(14, 2), **options):
    mesh = sj.examples.box_mesh((1, 0.1), cells, "quad")
    loads = options.pop("loads", sj.BodyAcceleration((0, 1)))
    return sj.solid(
        mesh, material(1e6, 0.3, 1), fixed=lambda x: x[:, 0] == 0, loads=loads, **options
    )


def shaken(body, size=600.0):
    rest = np.zeros(body.state_size)
    return sj.Scenario(rest, dt=1e-3, t_end=0.08, forcing=lambda t: size * jnp.sin(60 * t) ** 3)


@functools.cache
def reduced(kind):
    if kind == "moving support":
        body = strip(sj.StVenantKirchhoff, loads=sj.Prescribed(lambda x: x[:, 0] == 1, (0, 1e-4)))
    else:
        material = sj.StVenantKirchhoff if kind == "polynomial" else sj.NeoHookean
        body = strip(material, damping=sj.Rayleigh(3.0, 1e-5))
    hyper = sj.Quadrature(50) if kind == "sampled" else "auto"
    return sj.reduce(body, shaken(body), dim=10, norm="q", hyper=hyper)


@may_leave
@pytest.mark.parametrize("integrator", [sj.ImplicitMidpoint(), sj.EnergyConserving()], ids=name)
@pytest.mark.parametrize(
    "kind",
    [
        "polynomial",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("sampled", "moving support")),
    ],
)
def test_a_trial_on_the_host_is_the_compiled_run(kind, integrator):
    rom = reduced(kind)
    scenario = dataclasses.replace(shaken(rom, 500.0), integrator=integrator, save_every=3)
    assert error(NonlinearRun.of(rom, scenario).states(), scenario.run(rom).zs) < 1e-6


def test_a_solid_is_reduced_and_saved_without_preparing_or_compiling_a_run(monkeypatch, tmp_path):
    def forbidden(*_):
        raise AssertionError("the sparsity of a full run was sought")

    def note(event, duration, fun_name="", **_):
        compiled.append(fun_name)

    compiled = []
    monkeypatch.setattr(Assembly, "of", forbidden)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        body = strip(sj.StVenantKirchhoff, (23, 2))
        sj.save(tmp_path / "strip.symjax", sj.reduce(body, shaken(body), tol=1e-2, norm="q"))
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert compiled and "jit(step)" not in compiled


@may_leave
def test_the_residual_indicator_of_a_solid_is_that_of_the_same_plain_system():
    rom = reduced("polynomial")
    body, start = rom.system, np.zeros(rom.state_size)
    start[: body.n] = 1e-4 * body.points[:, [0, 0]].ravel() ** 2
    scenario = dataclasses.replace(shaken(rom), x0=start)
    stepping = dataclasses.replace(rom, system=jax.tree.map(lambda x: x, body))
    object.__setattr__(stepping.system, "equations", body.for_steps())
    found, expected = (sj.estimate_error(x, scenario).indicators for x in (rom, stepping))
    assert_allclose(found, expected, rtol=1e-6)


def test_a_calibrated_sample_gives_the_forces_of_all_points():
    body, random = strip(sj.NeoHookean, (100, 4)), np.random.default_rng(0)
    x, y = body.points.T[:2]
    shapes = [np.column_stack([-k * x ** (k - 1) * y, x**k]).ravel() for k in (2, 3, 4)]
    states = np.pad(0.03 * random.standard_normal((61, 3)) @ shapes, ((0, 0), (0, body.n)))
    exact = sj.reduce(body, None, basis=sj.cotangent_lift(states, dim=6), hyper=None)
    ((rows, weights),) = SampleCalibration().samples(exact, Training.of(body, states[1:])).values()
    assert len(rows) == 6 * SampleCalibration.points_per_dim and weights.min() >= 0
    sampled, unseen = (
        exact.replacing([exact.sampled(0, rows, weights)]),
        exact.basis.project(states[0]),
    )
    assert error(sampled.vector_field(unseen), exact.vector_field(unseen)) < 1e-3


@functools.cache
def sampled_proxy():
    body = strip(sj.NeoHookean, (130, 6))
    request = checked_request(body, None, 1e-2, None, "q", "auto", "auto", False, False)
    with SearchLog("reducing", False) as log:
        return body, Enrichment().training(request, [shaken(body)], log).proxy


@pytest.mark.parametrize("count", [4, 6])
def test_a_forecast_by_linearisation_is_the_error_of_a_real_trial(count):
    _, proxy = sampled_proxy()
    columns = proxy.coordinates.pod(0, count)
    real = proxy.simulation_errors(columns).overall
    assert 1e-5 < real < 0.1
    assert Forecast.of(proxy).errors(columns).overall == pytest.approx(real, rel=0.2)


@pytest.mark.slow
def test_a_model_takes_its_points_among_those_of_its_proxy_and_meets_its_tolerance():
    body, proxy = sampled_proxy()
    rom = sj.reduce(body, shaken(body), tol=1e-2, norm="q")
    (chosen,), (offered,) = (x.hamiltonian.of_kind(SampledTerm) for x in (rom, proxy.rom))
    assert set(chosen.rows.tolist()) < set(offered.rows.tolist())
    assert sj.compare(body, rom, shaken(body)).error <= 1e-2


@pytest.mark.slow
def test_forecasts_that_are_too_high_do_not_enlarge_the_model(monkeypatch):
    body, right = strip(sj.NeoHookean), Forecast.errors
    with monkeypatch.context() as patch:
        patch.setattr(Forecast, "of", lambda proxy: None)
        expected = sj.reduce(body, shaken(body), tol=1e-2, norm="q").dim

    def too_high(self, columns):
        errors = right(self, columns)
        return errors._replace(overall=30 * errors.overall)

    monkeypatch.setattr(Forecast, "errors", too_high)
    assert sj.reduce(body, shaken(body), tol=1e-2, norm="q").dim == expected
