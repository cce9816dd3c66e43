"""A captured function is the function as it is now, and its program holds none of its numbers."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from symjax.terms.tracing.capture import capture

TIME = jax.ShapeDtypeStruct((), float)
KNOTS = np.linspace(0, 2, 9)

LOADS = {
    "sine": lambda a, b: lambda t: a * jnp.sin(b * t),
    "where": lambda a, b: lambda t: jnp.where(t < a, b, t),
    "interp": lambda a, b: lambda t: jnp.interp(t, KNOTS, a * KNOTS**2, right=b),
    "cond": lambda a, b: lambda t: lax.cond(t < 1, lambda: a * t, lambda: b + t),
    "piecewise": lambda a, b: lambda t: jnp.piecewise(t, [t < 1], [lambda t: a * t, b]),
    "rule": lambda a, b: lambda t: jax.nn.relu(a * t - b),
    "loop": lambda a, b: lambda t: lax.fori_loop(0, 3, lambda _, x: a * x + b, t),
}


@pytest.mark.parametrize("load", LOADS.values(), ids=LOADS)
def test_program_is_the_same_for_all_numbers(load):
    functions = [load(a, b) for a, b in [(0, 1), (1, 1), (2.5, 2.5), (3, np.float64(0))]]
    graphs = [capture(function, TIME) for function in functions]
    assert len({graph.program for graph in graphs}) == 1
    assert not graphs[0].program.foreign_names()
    run = jax.jit(lambda graph, t: graph(t)[0])
    for t in (0.6, 2.5):
        assert_allclose(run(graphs[2], t), functions[2](jnp.asarray(t)), rtol=1e-14)


def test_exponent_is_an_array_and_derivatives_stay_finite():
    one, cube = (capture(lambda t, k=k: t**k, TIME) for k in (0, 3))
    assert one.program == cube.program
    assert_allclose(cube(-2.0)[0], -8)
    assert jax.grad(lambda t: one(t)[0])(0.0) == 0


def test_one_array_used_twice_is_like_two():
    a, b = jnp.ones(2), jnp.zeros(2)
    assert capture(lambda t: a * t + a, TIME).program == capture(lambda t: a * t + b, TIME).program


def test_each_capture_sees_and_keeps_the_present_values():
    table, gain = np.array([1.0, 2.0]), 1.0

    def load(t):
        return gain * t * table

    before = capture(load, TIME)
    table[:], gain = 5, 2.0
    assert_allclose(capture(load, TIME)(1.0)[0], [10, 10])
    assert_allclose(before(1.0)[0], [1, 2])


def test_gradients_reach_closed_over_tracers():
    def value(w):
        return capture(lambda t: lax.cond(t > 0, lambda: jnp.sin(w * t), lambda: w), TIME)(2.0)[0]

    w = np.array([0.0, 1.0, 2.5])
    assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(w), 2 * np.cos(2 * w), rtol=1e-14)


def test_custom_derivatives_are_kept():
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvp(lambda x, dx: (rounded(*x), 3 * dx[0]))
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -1, 1),))

    def value(w):
        return capture(lambda t: rounded(w * t) + 5 * clipped(w), TIME)(2.0)[0]

    assert jax.jit(jax.grad(value))(0.3) == 3 * 2 + 1


def test_dead_code_is_dropped_and_unnamed_operations_run():
    x = np.array([3.0, 1.0, 2.0])
    graph = capture(lambda x, y, z: (jnp.cumprod(y), {"a": jnp.sort(x), "b": 0 * z})[1], x, x, x)
    assert graph.program.foreign_names() == {"sort"}
    assert [graph.reads(i) for i in range(3)] == [True, False, True]
    assert_allclose(graph(x, x, x), [[1, 2, 3], [0, 0, 0]])


def test_velocity_reads_the_mass_but_not_the_time():
    def energy(q, p, mass, t):
        return p @ p / mass + jnp.cos(t) * jnp.sum(jax.nn.softplus(q))

    velocity = capture(jax.grad(energy, 1), np.zeros(3), np.zeros(3), TIME, TIME)
    assert [velocity.reads(i) for i in range(4)] == [False, True, True, False]


def test_nothing_is_compiled_or_kept(caplog):
    table = jnp.arange(9.0)
    alive = weakref.ref(table)
    with jax.log_compiles():
        capture(lambda t, table=table: jnp.interp(jnp.tanh(t), KNOTS, table), TIME)
    assert "Compiling" not in caplog.text
    del table
    gc.collect()
    assert alive() is None


def test_gradient_reaches_a_tracer_inside_a_custom_rule():
    def value(w):
        wave = jax.custom_jvp(lambda t: w * jnp.sin(t))
        wave.defjvp(lambda t, dt: (wave(*t), w * jnp.cos(*t) * dt[0]))
        return capture(wave, TIME)(1.0)[0]

    assert_allclose(jax.grad(value)(2.0), np.sin(1))
