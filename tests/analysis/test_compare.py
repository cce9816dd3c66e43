import dataclasses
import json
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import symjax as sj
from symjax.analysis.timing import STEPPED, timed
from tests.helpers import bump, cosine_basis, error


def test_the_report_on_the_cotangent_lift_of_the_wave(wave_run):
    example, full = wave_run
    rom = sj.reduce(example.system, None, basis=sj.cotangent_lift(full, 20))
    report = sj.compare(example.system, rom, example.x0, **example.settings)
    assert report.error == pytest.approx(1.042e-1, rel=1e-3)
    assert report.projection_error == pytest.approx(7.545e-3, rel=1e-3)
    reduced = sj.simulate(rom, example.x0, **example.settings)
    assert report.q_error == pytest.approx(error(reduced.q, full.q))

    def norm(xs):
        q, p = np.split(np.asarray(xs), 2, axis=1)
        return np.sqrt(np.sum(p**2 + (50 * (np.roll(q, 1, axis=1) - q)) ** 2))

    assert report.energy_norm_error == pytest.approx(norm(reduced.xs - full.xs) / norm(full.xs))
    assert report.energy_drift < 1e-10 and report.symplectic_defect < 1e-12
    assert report.speedup == report.full_time / report.reduced_time
    assert report.poor and "POOR" in str(report) and "<table>" in report._repr_html_()
    assert json.loads(json.dumps(report.as_dict()))["dim"] == 20


def test_a_long_run_is_made_once_though_its_check_compiles_after_it(monkeypatch):
    clock = []

    def run():
        for event, seconds in (("/compile", 3), (STEPPED, 60), ("/compile", 1)):
            clock.append(seconds)
            jax.monitoring.record_event_duration_secs(event, seconds)

    time = types.SimpleNamespace(perf_counter=lambda: sum(clock))
    monkeypatch.setattr(sys.modules[timed.__module__], "time", time)
    assert timed(run)[1:] == (60, 4) and len(clock) == 3


def test_a_model_of_another_system_is_refused(wave_run):
    example, full = wave_run
    rom = sj.reduce(example.system, None, basis=sj.cotangent_lift(full, 20))
    with pytest.raises(ValueError, match="the system that the model was made from"):
        sj.compare(sj.structural_system(np.eye(2)), rom, np.zeros(4), dt=1, t_end=1)


@pytest.mark.parametrize("loaded", [False, True])
def test_only_the_models_own_system_is_accepted(loaded, tmp_path):
    def chain(spring=2.0, power=4, **options):
        def hamiltonian(q, p, k):
            return jnp.sum(p**2 + q**power) + k * jnp.sum(jnp.diff(q) ** 2)

        return sj.HamiltonianSystem(hamiltonian, 4, args=spring, **options)

    rom = sj.reduce(chain(), None, basis=cosine_basis(4, 8), hyper=None)
    if loaded:
        sj.save(tmp_path / "chain.symjax", rom)
        rom = sj.load(tmp_path / "chain.symjax")
    scenario = sj.Scenario(bump(4), dt=0.01, t_end=0.1)
    for other in (chain(spring=2.001), chain(power=6), chain(damping=1e-6)):
        with pytest.raises(ValueError, match="not one of this system.*made from"):
            sj.compare(other, rom, scenario)
    assert sj.compare(chain(), rom, scenario).error < 1e-12
    assert sj.compare(chain(spring=5.0), rom, dataclasses.replace(scenario, args=3.0)).error < 1e-12


def test_recorded_velocities_start_a_model_whose_reference_has_momentum():
    system = sj.structural_system(np.array([[2.0, -1], [-1, 1.5]]))
    run = sj.simulate(system, np.array([1, 0, 0.5, 1]), dt=0.05, t_end=10.0)
    rom = sj.reduce(system, run, basis=sj.cotangent_lift(run, 4), reference="initial")
    assert sj.compare(sj.Recording(run.ts, run.q, v=run.p), rom).error < 1e-10
