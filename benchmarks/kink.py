"""The paper's sine-Gordon kink: 2,000 points and 12,000 steps."""

import functools
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import numpy as np

import symjax as sj
from benchmarks import by_hand, peers
from benchmarks.timing import Row, Timing, checking, duration, error, faster, once, slower, timed

MIDPOINT, VERLET = sj.ImplicitMidpoint(), sj.StormerVerlet()
DX, DT, T_END, EVERY, SAVES = 0.025, 0.0125, 150.0, 10, 1200
SETTINGS: dict[str, Any] = {"dt": DT, "t_end": T_END, "save_every": EVERY}
# The models are trained on the kink of speed 0.2.
UNTRAINED = 0.17

example = functools.cache(sj.examples.sine_gordon)


@functools.cache
def full(integrator: Any = MIDPOINT) -> Timing:
    return run(example().system, integrator)


@functools.cache
def model() -> Timing:
    return once(lambda: sj.reduce(example().system, full().result, dim=80))


@functools.cache
def reduced(integrator: Any = MIDPOINT) -> Timing:
    return run(model().result, integrator)


def run(subject: Any, integrator: Any = MIDPOINT) -> Timing:
    return timed(lambda: sj.simulate(subject, example().x0, integrator=integrator, **SETTINGS))


def accuracy(timing: Timing) -> str:
    return f"error {error(timing.result, full().result):.1e}"


def untrained(rom: Any) -> str:
    x0 = sj.examples.kink(example().grid, speed=UNTRAINED)
    found, expected = (sj.simulate(x, x0, **SETTINGS) for x in (rom, example().system))
    return f"error {error(found, expected):.1e} at the untrained speed {UNTRAINED}"


def speedups() -> Iterator[Row]:
    system, x0 = example()
    loop = timed(lambda: peers.scipy_kink(np.asarray(x0), DX, **SETTINGS))
    gap = f"differ by {error(loop.result, full().result):.0e}"
    yield faster("Full, against a SciPy loop with one factorisation", full(), loop, gap, None)

    name, text = f"Reduced, dim 80, {model().result.num_points} points", untrained(model().result)
    yield faster(f"{name}, against that", reduced(), loop, text, 15)
    yield faster(f"{name}, against our full model", reduced(), full(), text, 15)
    rom = sj.reduce(system, full().result, dim=140, hyper=sj.SDEIM())
    yield faster("SDEIM, dim 140, against our full model", run(rom), full(), untrained(rom), 12)

    # diffrax's implicit solvers form a dense Jacobian, so its symplectic explicit one is the peer.
    terms = (
        diffrax.ODETerm(lambda t, p, _: p),
        diffrax.ODETerm(lambda t, q, _: system.equations.energy.force(q, t, ())),
    )
    options = {"saveat": diffrax.SaveAt(ts=np.asarray(full().result.ts)), "max_steps": 12_100}
    start, solver = (x0[:2000], x0[2000:]), diffrax.SemiImplicitEuler()
    theirs = timed(lambda: diffrax.diffeqsolve(terms, solver, 0, T_END, DT, start, **options).ys)
    errors = (
        f"{accuracy(full(VERLET))}; diffrax {error(np.hstack(theirs.result), full().result):.1e}"
    )
    yield faster(
        "Full Störmer-Verlet, against diffrax's symplectic Euler",
        full(VERLET),
        theirs,
        errors,
        None,
    )


def best_steps() -> Iterator[Row]:
    """Give each side the integrator and step that reach an error of 1e-3 soonest."""
    expected = np.asarray(full().result.xs)[::24]

    def fastest(subject: Any, stable: float) -> tuple[Timing, str]:
        ladder = [3, 4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 124, 240]
        found = []
        for integrator in (VERLET, MIDPOINT, sj.GaussLegendre4()):
            for every in ladder[4 * (integrator == MIDPOINT) :]:
                if integrator == VERLET and 3 / every >= stable:
                    continue
                settings = {"dt": 3 / every, "save_every": every, "integrator": integrator}
                work = functools.partial(
                    sj.simulate, subject, example().x0, t_end=T_END, throw=False, **settings
                )
                if (reached := error(work(), expected)) <= 1e-3:
                    text = f"`{type(integrator).__name__}`, dt {3 / every:.3g}, {reached:.1e}"
                    found.append((timed(work), text))
                    break
        return min(found, key=lambda pair: pair[0].seconds)

    rom = model().result
    ours, how = fastest(rom, rom.max_stable_step(full().result))
    theirs, their_way = fastest(example().system, DX)
    work = "Reduced against full, best integrator and step for error 1e-3"
    yield faster(work, ours, theirs, f"{how} in training; full {their_way}", 25)


def fits() -> Iterator[Row]:
    xs = full().result.xs
    states = peers.pymor_states(np.asarray(xs))
    for method in ("cotangent_lift", "complex_svd"):
        ours = timed(functools.partial(getattr(sj, method), xs, 80))
        theirs = timed(functools.partial(peers.pymor_fit, method, states, 80))
        bases = ours.result, sj.Basis(theirs.result.to_array().to_numpy())
        errors = [error(basis.lift(basis.project(xs)), xs) for basis in bases]
        text = "projection {:.3e}; pyMOR {:.3e}".format(*errors)
        yield faster(f"`{method}`, dim 80, against pyMOR", ours, theirs, text, 5)


def floors() -> Iterator[Row]:
    rom, x0 = model().result, example().x0
    modes, term = np.asarray(rom.basis.matrix)[:2000, :40], rom.hamiltonian.terms[-1]
    # The default basis is diag(Φ, Φ) here, since the masses are 1.
    rows = modes[np.asarray(term.rows)]
    stiffness = modes.T @ (peers.second_difference(2000, False) @ modes) / DX**2
    arrays = rom.basis.project(x0), stiffness, 2 * np.pi / DX**2 * modes[-1], rows
    arrays += (rows.T * np.asarray(term.weights),)
    on_device, on_host = jax.device_put(arrays), [np.array(x, order="C") for x in arrays]
    for integrator, name in ((MIDPOINT, "midpoint"), (VERLET, "Störmer-Verlet")):
        implicit = integrator == MIDPOINT
        loops = {"JAX": functools.partial(by_hand.full(implicit, DX, DT, SAVES, EVERY), x0)}
        yield from _against(f"Full {name}", full(integrator), loops)
        loops = {"JAX": functools.partial(by_hand.reduced(implicit, DT, SAVES, EVERY), *on_device)}
        if implicit:
            loops["Numba"] = functools.partial(by_hand.reduced_numba(DT, SAVES, EVERY), *on_host)
        yield from _against(f"Reduced {name}", reduced(integrator), loops)


def _against(work: str, ours: Timing, loops: dict[str, Any]) -> Iterator[Row]:
    for tool, loop in loops.items():
        theirs = timed(loop)
        gap = f"differ by {error(ours.result.states, theirs.result):.0e}"
        yield slower(f"{work}, against a {tool} loop for this problem", ours, theirs, gap, 1.2)


def gradient() -> Iterator[Row]:
    def loss(x0: jax.Array) -> jax.Array:
        return (sj.simulate(model().result, x0, **SETTINGS).zs ** 2).sum()

    backward = timed(functools.partial(jax.jit(jax.grad(loss)), example().x0))
    yield slower("Gradient in `x0` of a reduced run, against the run", backward, reduced(), "", 6)


def monitoring() -> Iterator[Row]:
    rom = model().result
    for integrator, name in ((MIDPOINT, "midpoint"), (VERLET, "Störmer-Verlet")):
        scenario = sj.Scenario(example().x0, integrator=integrator, **SETTINGS)
        yield checking(f"Reduced kink, {name}", rom, scenario)


def finer_grid() -> Iterator[Row]:
    fine = sj.examples.sine_gordon(20_000)
    training = sj.simulate(*fine, **SETTINGS)
    hyper = sj.Quadrature(points=model().result.num_points)
    # On this grid the ends radiate noise into p, so the basis is fitted to q alone.
    rom = sj.reduce(fine.system, training.xs, basis=sj.tangent_lift(training, 80), hyper=hyper)
    ours = timed(lambda: sj.simulate(rom, fine.x0, **SETTINGS))
    text = f"error {error(ours.result, training):.1e} in training"
    yield slower(
        "Reduced kink at `n` = 20,000, against `n` = 2,000", ours, run(model().result), text, 1.25
    )


def tuning() -> Iterator[Row]:
    system, training = example().system, full().result
    basis, hyper = sj.cotangent_lift(training, 40), sj.Quadrature(points=80)
    rom = sj.reduce(system, training.xs, basis=basis, hyper=hyper)
    tuned = once(lambda: sj.tune(rom, training))
    changes = []
    for speed in (0.2, UNTRAINED):
        x0 = sj.examples.kink(example().grid, speed=speed)
        expected, *found = (sj.simulate(x, x0, **SETTINGS) for x in (system, rom, tuned.result))
        changes.append("{:.1e} to {:.1e}".format(*(error(x, expected) for x in found)))
    text = "error {} at the trained speed 0.2; {} at the untrained 0.17".format(*changes)
    work = "`tune` of the cotangent lift at dim 40, with compilation, against a minute"
    yield slower(work, tuned, Timing(None, 60.0), text, 1)


COLD_START = """
import json, sys, time
import jax, symjax as sj
jax.config.update("jax_compilation_cache_dir", sys.argv[1] or None)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
system, x0 = sj.examples.sine_gordon()
full = sj.simulate(system, x0, dt=0.0125, t_end=150.0, save_every=10)
start = time.perf_counter()
rom = sj.reduce(system, full, dim=80)
reducing = time.perf_counter() - start
fast = sj.simulate(rom, x0, dt=0.0125, t_end=1500.0, save_every=10)
report = sj.compare(system, rom, x0, dt=0.0125, t_end=150.0, save_every=10)
print(json.dumps([reducing, report.error]))
"""


def cold_start() -> Iterator[Row]:

    def program(cache: str) -> Timing:
        start = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-Wignore", "-c", COLD_START, cache])
        return Timing(json.loads(output), time.perf_counter() - start)

    cold = program("")
    work = "Import, simulate, reduce to dim 80, run ten times as long and compare"
    text = f"error {cold.result[1]:.1e} in training"
    yield slower(f"{work}, in a new process, against one warm full run", cold, full(), text, 10)
    with tempfile.TemporaryDirectory() as cache:
        program(cache)
        yield slower("The same with a filled compilation cache", program(cache), full(), text, None)
    spent, saved = cold.result[0] + full().seconds, full().seconds - reduced().seconds
    work = "Runs that pay for the training run and a cold `reduce`, against the time one saves"
    yield Row(work, duration(spent), duration(saved), math.ceil(spent / saved))
