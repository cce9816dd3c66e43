"""A reduced run says when it goes beyond what its model holds, as the full model confirms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import symjax as sj
from symjax.reduction.model.monitor import sketch
from tests.helpers import error, laplacian

N = 300


def pulse(centre=150, height=2.5):
    return np.r_[height * np.exp(-(((np.arange(N) - centre) / 10) ** 2)), np.zeros(N)]


@pytest.fixture(scope="module")
def chain():
    """A pulse that splits in two, with a model of its first 40 units of time."""

    def hamiltonian(q, p, c):
        return p @ p / 2 + jnp.sum(c**2 * jnp.diff(q) ** 2 / 2 + jnp.diff(q) ** 4 / 4)

    system = sj.HamiltonianSystem(hamiltonian, N, args=1.0)
    scenario = sj.Scenario(pulse(), dt=0.1, t_end=40.0, save_every=2)
    basis = sj.cotangent_lift(scenario.run(system), 24)
    return system, scenario, sj.reduce(system, scenario, basis=basis, hyper=sj.Quadrature(60))


@pytest.mark.parametrize("change", [{}, {"x0": pulse(height=2.0)}, {"args": 0.9}])
def test_an_accurate_run_is_not_flagged(chain, change):
    system, scenario, rom = chain
    scenario = dataclasses.replace(scenario, **change)
    run = scenario.run(rom)
    assert run.left_at is None and error(run, scenario.run(system)) < 0.01


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"x0": pulse(centre=220)}, "misses part of x0"),
        ({"args": 2.5}, "(training hardly used|outside the trained range)"),
        ({"dt": 0.25, "t_end": 100.0}, "directions that the training hardly used"),
    ],
    ids=["start", "parameter", "time"],
)
def test_a_run_is_flagged_about_when_it_goes_wrong(chain, change, reason):
    system, scenario, rom = chain
    scenario = dataclasses.replace(scenario, **change)
    with pytest.warns(sj.SymjaxWarning, match=f"At t = .* goes beyond .*{reason}.*Reduce again"):
        report = sj.compare(system, rom, scenario)
    assert report.error > 0.1 and "extrapolates from" in str(report)
    assert report.errors[report.ts == report.left_at] < (0.3 if report.left_at else 2)
    assert (report.left_at > 0) == ("x0" not in change)


def test_a_loaded_model_tells_without_its_system_also_under_vmap(chain, tmp_path):
    sj.save(tmp_path / "chain.symjax", chain[2])
    rom, scenario = sj.load(tmp_path / "chain.symjax"), chain[1]
    with pytest.warns(sj.SymjaxWarning, match="goes beyond"):
        fast = dataclasses.replace(scenario, args=2.5).run(rom)
    batch = jax.vmap(lambda c: dataclasses.replace(scenario, args=c).run(rom))(jnp.array([1, 2.5]))
    np.testing.assert_array_equal(batch.left_at, [np.nan, fast.left_at])
    assert np.isnan(jax.tree.map(lambda x: x[0], batch).left_at)
    sj.save(tmp_path / "run.symjax", fast)
    assert sj.load(tmp_path / "run.symjax").left_at == fast.left_at


def modes(n, *numbers):
    shapes = np.sin(np.pi * np.outer(np.arange(1, n + 1), numbers) / (n + 1))
    return shapes / np.linalg.norm(shapes, axis=0)


def test_a_load_outside_the_basis_is_flagged_and_a_larger_one_inside_it_is_not():
    system = sj.structural_system(laplacian(20), loads=modes(20, 1, 2))

    def driven(first, second):
        loads = jnp.array([first, second])
        return sj.Scenario(
            np.zeros(40), dt=0.5, t_end=100.0, forcing=lambda t: loads * jnp.sin(t / 9)
        )

    rom = sj.reduce(system, driven(1, 0), basis=np.kron(np.eye(2), modes(20, 1)))
    assert driven(1e6, 0).run(rom).left_at is None
    with pytest.warns(sj.SymjaxWarning, match="the load would move the system"):
        assert driven(1, 3).run(rom).left_at < 10


@pytest.mark.slow
def test_a_small_load_that_lasts_is_flagged():
    system = sj.structural_system(laplacian(100), loads=np.eye(100)[:, [20, 80]])

    def pushed(force):
        return sj.Scenario(
            np.zeros(200), dt=0.1, t_end=20.0, forcing=lambda t: [jnp.sin(0.3 * t), force]
        )

    rom = sj.reduce(system, pushed(0.0), basis=sj.cotangent_lift(pushed(0.0).run(system), 24))
    assert pushed(1e-3).run(rom).left_at is None
    with pytest.warns(sj.SymjaxWarning, match="the load would move the system"):
        assert sj.compare(system, rom, pushed(0.1)).error > 0.1


@pytest.mark.slow
def test_one_weak_spring_is_flagged_and_a_change_of_all_is_not(tmp_path):
    system = sj.HamiltonianSystem(
        lambda q, p, k: p @ p / 2 + k @ jnp.diff(jnp.pad(q, 1)) ** 2 / 2, 30, args=np.ones(31)
    )
    shapes = modes(30, 1, 2)
    scenario = sj.Scenario(np.r_[shapes @ [1, 0.5], np.zeros(30)], dt=1.0, t_end=200.0)
    sj.save(tmp_path / "a.symjax", sj.reduce(system, scenario, basis=np.kron(np.eye(2), shapes)))
    rom = sj.load(tmp_path / "a.symjax")
    assert dataclasses.replace(scenario, args=np.full(31, 0.1)).run(rom).left_at is None
    cracked = dataclasses.replace(scenario, args=np.where(np.arange(31) == 8, 0.1, 1))
    with pytest.warns(sj.SymjaxWarning, match="outside the trained range"):
        assert sj.compare(system, rom, cracked).error > 0.1


def test_exact_modes_hold_at_any_mixture():
    system, shapes = sj.structural_system(laplacian(20)), modes(20, 1, 2, 3)

    def released(*amplitudes):
        return sj.Scenario(np.r_[0 * shapes[:, 0], shapes @ amplitudes], dt=0.5, t_end=100.0)

    rom = sj.reduce(system, released(1, 0.1, 1e-4), basis=np.kron(np.eye(2), shapes))
    assert released(0, 0, 1).run(rom).left_at is None


def test_a_drifting_phase_is_flagged_before_it_is_poor():
    system, shapes = sj.structural_system(laplacian(20)), modes(20, 1, 10)
    # The Rayleigh quotient of this shape is 0.2% off, so the phase drifts at a constant rate.
    shape = shapes @ [[1], [0.005]]
    scenario = sj.Scenario(np.r_[shapes[:, 0], np.zeros(20)], dt=0.5, t_end=100.0)
    rom = sj.reduce(system, scenario, basis=np.kron(np.eye(2), shape / np.linalg.norm(shape)))
    assert scenario.run(rom).left_at is None
    with pytest.warns(sj.SymjaxWarning, match="on its own training runs"):
        report = sj.compare(system, rom, dataclasses.replace(scenario, t_end=2000.0))
    assert report.poor and 0.01 < report.errors[report.ts <= report.left_at].max() < 0.1


@pytest.mark.parametrize("size", [100, 251 * 40, 10**5])
def test_the_sketch_keeps_lengths(size):
    x = np.linspace(0, 1, size)
    columns = np.column_stack([1 + 0 * x, np.sin(9 * x), x == 0, np.arange(size) % 2, x > 0.99])
    lengths = np.linalg.norm(sketch(jnp.asarray(columns)), axis=0)
    # The standard deviation is 1 / sqrt(2 * 251), or 4.5%.
    np.testing.assert_allclose(lengths, np.linalg.norm(columns, axis=0), rtol=0.15)
