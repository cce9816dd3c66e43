import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import bump, cosine_basis, error, may_leave


@pytest.fixture(scope="module")
def waves():
    """A wave, a function that runs a model of it at any speed, and a model for three speeds."""
    example = sj.examples.linear_wave(200)

    def run(model, c):
        return sj.simulate(model, example.x0, dt=0.01, t_end=10.0, save_every=20, args={"c": c})

    runs = [run(example.system, c) for c in (0.08, 0.1, 0.12)]
    return example, run, runs, sj.reduce(example.system, runs, dim=30)


def test_a_wave_holds_between_its_training_speeds(waves):
    example, run, runs, rom = waves
    worst = max(error(run(rom, full.args["c"]), full) for full in runs)
    between = jax.jit(jax.vmap(lambda c: run(rom, c)))(jnp.array([0.09, 0.113]))
    for xs, c in zip(between.xs, (0.09, 0.113), strict=True):
        assert error(xs, run(example.system, c)) < 3 * worst < 0.03


def test_gradient_descent_recovers_the_wave_speed_from_three_sensors(waves):
    example, run, _, rom = waves
    sensors = [20, 65, 130]
    measured = run(example.system, 0.107).observe(sensors)
    slope = jax.jit(jax.grad(lambda c: jnp.mean((run(rom, c).observe(sensors) - measured) ** 2)))
    c = np.float64(0.095)
    for _ in range(100):
        c -= 2e-3 * np.float64(slope(c))
    assert c == pytest.approx(0.107, rel=0.01)


@may_leave
@pytest.mark.slow
def test_a_tolerance_is_met_at_nearly_the_least_dimension(waves):
    example, run, runs, _ = waves
    rom = sj.reduce(example.system, runs[1], tol=1e-2)
    assert error(run(rom, 0.1), runs[1]) <= 1e-2
    smaller = sj.reduce(example.system, runs[1], dim=2 * int(rom.dim / 1.25 / 2))
    assert error(run(smaller, 0.1), runs[1]) > 1e-2


@may_leave
def test_a_tolerance_out_of_reach_gives_the_best_model():
    example = sj.examples.linear_wave(40)
    full = sj.simulate(*example, dt=0.01, t_end=2.0, save_every=200)
    with pytest.raises(sj.ToleranceError, match="best reached") as caught:
        sj.reduce(example.system, full, tol=1e-8)
    best = sj.simulate(caught.value.best, example.x0, dt=0.01, t_end=2.0, save_every=200)
    assert error(best, full) == pytest.approx(caught.value.error)


@pytest.mark.slow
def test_a_kink_holds_between_its_training_speeds():
    example = sj.examples.sine_gordon(400, length=30.0)

    def run(model, speed):
        x0 = sj.examples.kink(example.grid, speed=speed)
        return sj.simulate(model, x0, dt=0.05, t_end=50.0, save_every=5)

    runs = {speed: run(example.system, speed) for speed in (0.1, 0.15, 0.2)}
    rom = sj.reduce(example.system, list(runs.values()), dim=50)
    worst = max(error(run(rom, speed), full) for speed, full in runs.items())
    assert rom.num_points < 200
    for speed in (0.125, 0.18):
        assert error(run(rom, speed), run(example.system, speed)) < 3 * worst < 3e-3


def test_parameter_fields_are_not_frozen_at_their_training_values():
    n, rng = 60, np.random.default_rng(0)

    def hamiltonian(q, p, args):
        springs = jnp.sum(args["springs"] * jnp.diff(q) ** 2)
        return jnp.sum(p**2 / args["mass"]) / 2 + springs + jnp.sum(args["wells"] * q**4)

    defaults = {"springs": np.ones(n - 1), "wells": np.ones(n), "mass": 1.0}
    system, basis = sj.HamiltonianSystem(hamiltonian, n, args=defaults), cosine_basis(n, 6)
    snapshots = rng.standard_normal((60, 6)) @ basis.T
    rom = sj.reduce(system, snapshots, basis=basis, hyper=sj.Quadrature(points=29))
    args = {"springs": rng.uniform(1, 3, n - 1), "wells": np.full(n, 2.0), "mass": 0.4}
    z = basis.T @ bump(n)
    assert rom.energy(z, args) == pytest.approx(float(system.energy(basis @ z, args)), rel=1e-3)
    assert_allclose(
        rom.vector_field(z, args), basis.T @ system.vector_field(basis @ z, args), atol=1e-2
    )


@pytest.mark.slow
def test_greedy_training_runs_the_full_model_at_few_parameters():
    example = sj.examples.linear_wave(100)
    settings = {"dt": 0.02, "t_end": 10.0, "save_every": 10}
    places = np.linspace(0.3, 0.7, 9)

    def start(place):
        return np.r_[np.exp(-100 * (example.grid - place) ** 2), np.zeros(100)]

    system = sj.HamiltonianSystem(
        lambda q, p: jnp.sum(p**2 + 100 * jnp.diff(q, append=q[:1]) ** 2) / 2, 100
    )
    result = sj.reduce_greedy(system, start, places, dim=42, **settings)
    assert len(result.chosen) <= 4
    for place in places:
        assert (
            error(*(sj.simulate(x, start(place), **settings) for x in (result.rom, system))) < 1e-2
        )
