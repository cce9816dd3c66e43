"""All of `symjax.examples` and two loaded structures, which shaped the signals but no limit."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import symjax as sj
from benchmarks.departures.cases import (
    Case,
    at_rest,
    bump,
    loaded,
    longer,
    scaled,
    second_difference,
    sines,
    started,
    varied,
)


def typical_run(example, **changes):
    return {"x0": np.asarray(example.x0)} | example.settings | changes


def linear_wave():
    example = sj.examples.linear_wave(200)
    run, x = typical_run(example, t_end=10.0, save_every=5), example.grid
    starts = {f"moved {k}": at_rest(np.roll(run["x0"][:200], k)) for k in (2, 30)}
    starts |= {f"width {w}": at_rest(bump(x, 0.5, w)) for w in (0.02, 0.06, 0.12)}
    tests = {"training": run} | varied(run, "c", 0.05, 0.12, 0.3) | scaled(run, 5)
    tests |= started(run, starts) | longer(run, 2, 10)
    return Case("linear_wave", example.system, [run], (8, 20, 40), tests)


def sine_gordon():
    example = sj.examples.sine_gordon(300)
    run, x = typical_run(example, dt=0.05, t_end=40.0, save_every=4), example.grid
    starts = {f"speed {v}": sj.examples.kink(x, speed=v) for v in (-0.2, 0.1, 0.18, 0.22, 0.5)}
    starts |= {f"start {s}": sj.examples.kink(x, start=s) for s in (7.0, 10.5, 30.0)}
    tests = {"training": run} | started(run, starts) | longer(run, 1.2, 3)
    return Case("sine_gordon", example.system, [run], (8, 30), tests)


def fput_chain():
    example = sj.examples.fput_chain(128)
    run, x = typical_run(example, dt=0.25, save_every=4), example.grid
    starts = {f"mode {k}": at_rest(6.45 / k * np.sin(k * np.pi * x)) for k in (1, 3)}
    starts["bump"] = at_rest(2 * bump(x, 0.5, 0.05))
    tests = {"training": run} | scaled(run, 0.5, 1.2, 3) | started(run, starts)
    tests |= varied(run, "beta", 0.0, 2.0, 10.0) | varied(run, "alpha", 0.25, 1.0)
    return Case("fput_chain", example.system, [run], (6, 30), tests | longer(run, 2, 10))


def nonlinear_schrodinger():
    example = sj.examples.nonlinear_schrodinger(200)
    run, x = typical_run(example, dt=0.02, t_end=8.0, save_every=2), example.grid

    def soliton(speed=1.0, start=-5.0, phase=0.0):
        psi = np.exp(1j * (speed * x + phase)) / np.cosh(x - start)
        return np.concatenate([psi.real, psi.imag])

    starts = {f"speed {v}": soliton(speed=v) for v in (-1.0, 0.8, 0.97, 1.3)}
    starts |= {f"start {s}": soliton(start=s) for s in (-8.0, -4.8)}
    starts["phase"] = soliton(phase=1.0)
    tests = {"training": run} | scaled(run, 0.7, 0.98, 1.1, 1.5) | started(run, starts)
    tests |= longer(run, 1.2, 3)
    return Case("nonlinear_schrodinger", example.system, [run], (12, 36), tests)


def nonlinear_wave_2d():
    example = sj.examples.nonlinear_wave_2d(20)
    run, (x, y) = typical_run(example, dt=0.05, save_every=2), example.grid.T

    def oval(centre=0.0, a=8.0, b=4.0):
        return at_rest(np.exp(-((x - centre) ** 2) / a - y**2 / b))

    starts = {"moved": oval(centre=1.0), "turned": oval(a=4.0, b=8.0), "wider": oval(a=10, b=5)}
    tests = {"training": run} | scaled(run, 0.3, 0.9, 1.2, 2, 4) | started(run, starts)
    tests |= longer(run, 1.5, 5)
    return Case("nonlinear_wave_2d", example.system, [run], (16, 50), tests)


def elastic_network():
    rng = np.random.default_rng(0)
    turn = np.radians(100) * np.arange(40)
    helix = np.column_stack([2.3 * np.cos(turn), 2.3 * np.sin(turn), 1.5 * np.arange(40)])
    points = helix + 0.3 * rng.standard_normal(helix.shape)
    example = sj.examples.elastic_network(points, cutoff=9.0)
    run = typical_run(example, dt=0.2, t_end=200.0, save_every=5)
    noise = at_rest(rng.standard_normal(points.size))
    starts = {f"noise {k}": run["x0"] + k * noise for k in (0.001, 0.1)}
    starts["stretched"] = at_rest(((points - points.mean(axis=0)) * [0, 0, 0.02]).ravel())
    tests = {"training": run} | scaled(run, -1, 0.3, 0.8, 1.5, 4) | started(run, starts)
    return Case("elastic_network", example.system, [run], (6, 30), tests | longer(run, 2, 8))


def kdv():
    example = sj.examples.kdv(200)
    run, x = typical_run(example, dt=0.02, t_end=16.0, save_every=4), example.grid

    def soliton(speed=1.0, start=0.0):
        return speed / 2 / np.cosh(np.sqrt(speed) / 2 * (x - start)) ** 2

    starts = {f"speed {v}": soliton(speed=v) for v in (0.6, 0.95, 1.05, 1.6)}
    starts |= {f"start {s}": soliton(start=s) for s in (-5.0, 0.4)}
    tests = {"training": run} | scaled(run, 0.98, 1.3) | started(run, starts)
    return Case("kdv", example.system, [run], (10, 32), tests | longer(run, 1.2, 3))


def membrane():
    """A drum skin in SI units with a heavy patch and one dashpot, pressed and poked from rest.

    Its lowest frequency is near 400 rad/s.
    """
    rows, columns, h, tension = 14, 18, 0.03, 500.0
    x, y = (each.ravel() * h for each in np.mgrid[1 : rows + 1, 1 : columns + 1])
    stiffness = tension * sp.kronsum(second_difference(columns), second_difference(rows))
    mass = 0.2 * h**2 * (1 + 3 * bump(x, 0.15, 0.06) * bump(y, 0.4, 0.06))
    damping = sp.diags_array(20 * mass + 0.2 * (np.arange(len(x)) == 60)) + 1e-5 * stiffness
    loads = np.column_stack([np.full(len(x), h**2), bump(x, 0.3, 0.04) * bump(y, 0.15, 0.04)])
    system = sj.structural_system(stiffness, mass, damping=damping, loads=loads)

    run = {"x0": np.zeros(2 * len(x)), "dt": 1e-4, "t_end": 0.08, "save_every": 4}
    training = [run | {"forcing": sines([50, 0], w)} for w in (250, 600)]
    others = {f"{w} rad/s": ([50, 0], w) for w in (100, 400, 750, 1200, 2000, 3500)}
    others |= {"load x20": ([1000, 0], 250), "both": ([50, 0.02], [250, 500])}
    others |= {f"poked, {w} rad/s": ([0, 1], w) for w in (250, 1200)}
    tests = {"training": training[0]} | loaded(run, others) | longer(training[0], 6)
    tests |= started(training[0], {"dented": at_rest(2e-3 * bump(x, 0.2, 0.1) * bump(y, 0.3, 0.1))})
    return Case("membrane", system, training, (4, 16, 40), tests)


def shear_tower():
    """A tower in SI units whose storeys soften, on shaking ground. Its lowest mode has 1 rad/s."""
    n = 100
    mass, stiffness = np.linspace(3e5, 2e5, n), np.linspace(1.2e9, 5e8, n)

    def hamiltonian(q, p):
        drift = jnp.diff(q, prepend=0.0) / 0.01
        storeys = 0.3 * drift**2 / 2 + 0.7 * (jnp.sqrt(1 + drift**2) - 1)
        return jnp.sum(p**2 / mass) / 2 + 1e-4 * jnp.sum(stiffness * storeys)

    damping = sp.diags_array(0.05 * mass) + 4e6 * second_difference(n)
    system = sj.HamiltonianSystem(hamiltonian, n, damping=damping, loads=-mass)
    run = {"x0": np.zeros(2 * n), "dt": 0.025, "t_end": 20.0, "save_every": 4}
    run["forcing"] = sines(0.2, 1.5)
    others = {f"load x{k}": (0.2 * k, 1.5) for k in (0.2, 1.5, 4, 12)}
    others |= {f"{w} rad/s": (0.2, w) for w in (0.5, 1, 2.8, 6, 12, 25)}
    leaning = {"leaning": at_rest(0.3 * np.arange(1, n + 1) / n)}
    tests = {"training": run} | loaded(run, others) | started(run, leaning) | longer(run, 5)
    return Case("shear tower", system, [run], (4, 16), tests)


CASES = [
    linear_wave,
    sine_gordon,
    fput_chain,
    nonlinear_schrodinger,
    nonlinear_wave_2d,
    elastic_network,
    kdv,
    membrane,
    shear_tower,
]
