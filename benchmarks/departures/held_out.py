"""Systems that had no part in choosing the signals or their limits."""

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


def morse_chain():
    x = np.arange(1, 121) / 121
    mass = np.where(np.arange(120) % 2, 1.0, 3.0)

    def hamiltonian(q, p, args):
        bonds = (1 - jnp.exp(-args["a"] * jnp.diff(jnp.pad(q, 1)))) / args["a"]
        return jnp.sum(p**2 / mass) / 2 + jnp.sum(bonds**2) / 2

    run = {"x0": at_rest(0.3 * bump(x, 0.4, 0.12)), "dt": 0.5, "t_end": 300.0, "save_every": 3}
    starts = {"moved": at_rest(0.3 * bump(x, 0.6, 0.12)), "thin": at_rest(0.3 * bump(x, 0.4, 0.03))}
    tests = {"training": run} | scaled(run, 0.5, 1.3, 3, 8) | varied(run, "a", 0.3, 1.5, 5.0)
    system = sj.HamiltonianSystem(hamiltonian, len(x), args={"a": 1.0})
    tests |= started(run, starts) | longer(run, 2, 8)
    return Case("Morse chain", system, [run], (12, 24, 44), tests)


def double_well():
    x = np.linspace(-20, 20, 200)

    def hamiltonian(q, p):
        return p @ p / 2 + jnp.sum(jnp.diff(q) ** 2) / 0.08 + jnp.sum((q**2 - 1) ** 2) / 4

    def dent(depth=0.4, centre=0.0, width=3.0):
        return at_rest(1 - depth * bump(x, centre, width))

    run = {"x0": dent(), "dt": 0.05, "t_end": 25.0, "save_every": 2}
    starts = {f"depth {d}": dent(d) for d in (0.1, 0.3, 0.5, 0.8, 1.3)}
    starts |= {"moved": dent(centre=6), "wider": dent(width=4), "narrower": dent(width=1)}
    tests = {"training": run} | started(run, starts) | longer(run, 1.4, 6)
    return Case("double well", sj.HamiltonianSystem(hamiltonian, len(x)), [run], (10, 28), tests)


def trapped_condensate():
    x = np.linspace(-8, 8, 128)

    def hamiltonian(q, p, args):
        slopes, density = jnp.diff(q) ** 2 + jnp.diff(p) ** 2, q**2 + p**2
        local = x**2 * density + args["g"] * density**2
        return jnp.sum(slopes) / (4 * (x[1] - x[0]) ** 2) + jnp.sum(local) / 4

    run = {"x0": at_rest(bump(x, 1, 1.5)), "dt": 0.02, "t_end": 8.0, "save_every": 2}
    starts = {f"centre {c}": at_rest(bump(x, c, 1.5)) for c in (-1, 0.5, 1.3, 3)}
    starts["narrower"] = at_rest(bump(x, 1, 0.6))
    tests = {"training": run} | varied(run, "g", 0.0, 1.5, 4.0, 15.0) | scaled(run, 0.7, 2)
    system = sj.HamiltonianSystem(hamiltonian, len(x), args={"g": 1.0})
    return Case(
        "condensate", system, [run], (10, 24), tests | started(run, starts) | longer(run, 8)
    )


def modified_kdv():
    n, dx = 160, 0.25
    x = dx * np.arange(n) - 20
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)

    def hamiltonian(u):
        return jnp.sum(((jnp.roll(u, -1) - u) / dx) ** 2 - u**4) / 2

    def soliton(k=0.7, start=-5.0):
        return k / np.cosh(k * (x - start))

    run = {"x0": soliton(), "dt": 0.04, "t_end": 24.0, "save_every": 3}
    starts = {f"height {k}": soliton(k) for k in (0.5, 0.65, 0.72, 1.0)}
    starts |= {"ahead": soliton(start=-4.5), "behind": soliton(start=-10)}
    tests = {"training": run} | started(run, starts) | scaled(run, -1, 0.97, 1.3)
    system = sj.PoissonSystem(hamiltonian, (shift - shift.T) / (2 * dx))
    return Case("modified KdV", system, [run], (12, 30), tests | longer(run, 1.25, 3))


def free_shaft():
    n = 120
    inertia = np.full(n, 2e-3) + 0.1 * np.isin(np.arange(n), [0, 70, n - 1])
    stiffness = 2e6 * (second_difference(n) - sp.diags_array(np.isin(range(n), [0, n - 1]) * 1.0))
    damping = 2e-5 * stiffness + sp.diags_array(5 * inertia)
    system = sj.structural_system(stiffness, inertia, damping=damping, loads=np.eye(n)[:, [0, 35]])
    run = {"x0": np.zeros(2 * n), "dt": 5e-5, "t_end": 0.05, "save_every": 5}
    run["forcing"] = sines([100, 0], 300)
    others = {f"{w} rad/s": ([100, 0], w) for w in (60, 450, 800, 1500, 3000, 6000)}
    others |= {f"midway, {w} rad/s": ([0, 100], w) for w in (300, 1500, 3000, 8000)}
    tests = {"training": run} | loaded(run, others) | longer(run, 8)
    return Case("free shaft", system, [run], (4, 8, 16), tests)


def rail_on_ballast():
    n = 100
    x = np.arange(1, n + 1) / (n + 1)

    def hamiltonian(q, p):
        bending = jnp.diff(jnp.pad(q, 1), 2)
        return p @ p / 30 + jnp.sum(4e8 * bending**2 / 2 + 2e6 * q**2 / 2 + 1e12 * q**4 / 4)

    loads = np.column_stack([bump(x, 0.5, 0.03), bump(x, 0.2, 0.03)])
    system = sj.HamiltonianSystem(hamiltonian, n, damping=600.0, loads=loads)
    run = {"x0": np.zeros(2 * n), "dt": 2e-4, "t_end": 0.12, "save_every": 3}
    run["forcing"] = sines([3e3, 0], 200)
    others = {f"load x{k}": ([3e3 * k, 0], 200) for k in (0.2, 2, 6, 30)}
    others |= {f"{w} rad/s": ([3e3, 0], w) for w in (50, 350, 600, 1500)}
    others |= {"elsewhere": ([0, 3e3], 200), "both": ([3e3, 1e3], 200)}
    tests = {"training": run} | loaded(run, others) | longer(run, 5)
    return Case("rail on ballast", system, [run], (6, 12, 24), tests)


def layered_ground():
    x = np.arange(1, 201) / 200

    def hamiltonian(q, p, args):
        strain = 200 * jnp.diff(q, prepend=0.0)
        return p @ p / 2 + jnp.sum((1 + args["contrast"] * (x > 0.6)) * strain**2) / 2

    run = {"x0": at_rest(bump(x, 0.3, 0.1)), "dt": 0.004, "t_end": 3.0, "save_every": 3}
    training = list(varied(run, "contrast", 0.5, 1.5).values())
    starts = {"moved": at_rest(bump(x, 0.7, 0.1)), "thin": at_rest(bump(x, 0.3, 0.025))}
    tests = varied(run, "contrast", -0.8, -0.4, 0.0, 0.5, 1.0, 2.0, 8.0) | scaled(run, 4)
    system = sj.HamiltonianSystem(hamiltonian, len(x), args={"contrast": 1.0})
    tests |= started(run, starts) | longer(run, 2, 10)
    return Case("layered ground", system, training, (20, 36, 60), tests)


CASES = [
    morse_chain,
    double_well,
    trapped_condensate,
    modified_kdv,
    free_shaft,
    rail_on_ballast,
    layered_ground,
]
