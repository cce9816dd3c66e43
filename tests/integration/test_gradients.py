import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import symjax as sj
from tests.helpers import (
    INTEGRATORS,
    assert_lowers_for_cuda,
    bump,
    cosine_basis,
    name,
    pendulums,
    rotors,
)

N = 24


@functools.cache
def sampled(make):
    snapshots = np.array([bump(N, height) for height in np.linspace(-1, 1, 9)])
    return sj.reduce(make(), snapshots, basis=cosine_basis(N, 8), hyper=sj.Quadrature(points=10))


def check_gradient(loss, point):
    """Compare the slope in a random direction with a central difference."""
    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(loss))
    direction = jax.tree.map(lambda x: rng.standard_normal(np.shape(x)), point)

    def moved(step):
        return jax.tree.map(lambda x, d: np.asarray(x + step * d), point, direction)

    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, both(moved(0))[1], direction)))
    ahead, behind = (float(both(moved(step))[0]) for step in (1e-6, -1e-6))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


def loss_of(model, x0, args, integrator):
    run = sj.simulate(model, x0, dt=0.1, t_end=1.2, save_every=4, integrator=integrator, args=args)
    return jnp.sum(jnp.sin(run.xs))


@pytest.mark.parametrize("integrator", INTEGRATORS, ids=name)
def test_gradient_of_a_full_run(integrator):
    system = pendulums() if name(integrator) == "ImplicitMidpoint" else rotors()
    check_gradient(lambda x: loss_of(system, *x, integrator), (bump(N), system.args))


@pytest.mark.parametrize(
    ("make", "integrator"),
    [*((pendulums, each) for each in INTEGRATORS), (rotors, sj.ImplicitMidpoint())],
    ids=lambda x: getattr(x, "__name__", name(x)),
)
def test_gradient_of_a_reduced_run_in_start_parameters_and_basis(make, integrator):
    rom = sampled(make)

    def loss(point):
        x0, args, step = point
        basis = sj.stiefel.retract(rom.basis.matrix, step * np.kron(np.eye(2), np.ones((N, 4))))
        return loss_of(rom.with_basis(sj.Basis(basis, block_diagonal=True)), x0, args, integrator)

    check_gradient(loss, (bump(N), rom.args, np.zeros((2 * N, 8))))


def test_a_long_gradient_needs_memory_near_the_root_of_its_steps():
    steps = 100_000

    def loss(x0):
        return sj.simulate(sampled(pendulums), x0, dt=0.01, t_end=1000.0, save_every=steps).zs.sum()

    memory = jax.jit(jax.grad(loss)).lower(bump(N)).compile().memory_analysis()
    state_bytes = 8 * sampled(pendulums).dim
    assert memory.temp_size_in_bytes < 30 * state_bytes * steps**0.5


@pytest.mark.parametrize("kind", ["full", "reduced", "wide"])
def test_runs_lower_for_cuda_without_host_callbacks(kind):
    model, x0 = sampled(pendulums) if kind == "reduced" else pendulums(), bump(N)
    if kind == "wide":
        model, x0 = sj.examples.nonlinear_wave_2d(40)

    def loss(model, x0):
        return sj.simulate(model, x0, dt=8.0, t_end=32.0).states.sum()

    assert_lowers_for_cuda(jax.grad(functools.partial(loss, model)), x0)
