"""The systems on which the limits of the signals were chosen."""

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


def quartic_chain():
    """A pulse that splits in two and runs into parts of the chain that the training never saw."""

    def hamiltonian(q, p):
        return p @ p / 2 + jnp.sum(jnp.diff(q) ** 2 / 2 + jnp.diff(q) ** 4 / 4)

    x = np.arange(400.0)

    def pulse(centre=200, width=10):
        return at_rest(2.5 * bump(x, centre, width))

    run = {"x0": pulse(), "dt": 0.1, "t_end": 40.0, "save_every": 2}
    starts = {"moved 1": pulse(201), "moved 60": pulse(260)}
    starts |= {"wider": pulse(width=13), "narrower": pulse(width=6)}
    tests = {"training": run} | scaled(run, 0.5, 0.8, 1.5, 3) | started(run, starts)
    system = sj.HamiltonianSystem(hamiltonian, len(x))
    return Case("quartic chain", system, [run], (8, 16, 30), tests | longer(run, 1.2, 3))


def toda_ring():
    """A long wave that steepens on a ring, which also drifts as a rigid body."""

    def hamiltonian(q, p):
        stretch = jnp.roll(q, -1) - q
        return p @ p / 2 + jnp.sum(jnp.exp(-stretch) + stretch - 1)

    x = 2 * np.pi * np.arange(128) / 128

    def wave(q, drift=0.005):
        return np.concatenate([q, np.full_like(q, drift)])

    run = {"x0": wave(np.sin(x)), "dt": 0.25, "t_end": 150.0, "save_every": 4}
    starts = {"faster drift": wave(np.sin(x), 0.05), "moved": wave(np.sin(x + 0.4))}
    starts |= {"overtone": wave(np.sin(x) + 0.2 * np.sin(2 * x)), "mode 3": wave(np.sin(3 * x))}
    tests = {"training": run} | scaled(run, 0.3, 1.3, 2, 5) | started(run, starts)
    system = sj.HamiltonianSystem(hamiltonian, len(x))
    return Case("Toda ring", system, [run], (8, 24), tests | longer(run, 2, 10))


def pendulum_chain():
    def hamiltonian(q, p, args):
        return p @ p / 2 + jnp.sum(args["k"] * jnp.diff(q) ** 2 / 2) + jnp.sum(1 - jnp.cos(q))

    x = np.arange(150.0)
    run = {"x0": at_rest(bump(x, 75, 12)), "dt": 0.1, "t_end": 40.0, "save_every": 2}
    training = list(varied(run, "k", 3.0, 5.0).values())
    starts = {"moved 3": at_rest(bump(x, 78, 12)), "narrower": at_rest(bump(x, 75, 8))}
    starts["kicked"] = np.concatenate([0 * x, bump(x, 75, 12)])
    tests = {"training": training[0]} | varied(run, "k", 0.5, 4.0, 6.0, 15.0, 40.0)
    tests |= scaled(run, 0.3, 1.3, 2.5) | started(run, starts) | longer(run, 1.5, 5)
    system = sj.HamiltonianSystem(hamiltonian, len(x), args={"k": 4.0})
    return Case("pendulum chain", system, training, (6, 14, 28), tests)


def steel_beam():
    """A cantilever of 2 m in SI units, with a consistent mass, loaded at its tip and its middle.

    Its lowest frequencies are 26, 164, 460 and 900 rad/s.
    """
    elements, h = 50, 0.04
    rigidity, line_density = 210e9 * 0.05 * 0.02**3 / 12, 7850 * 0.05 * 0.02
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness, mass = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        stiffness[i : i + 4, i : i + 4] += rigidity / h**3 * bending * lengths
        mass[i : i + 4, i : i + 4] += line_density * h / 420 * inertia * lengths
    stiffness, mass = sp.csr_array(stiffness[2:, 2:]), sp.csr_array(mass[2:, 2:])
    loads = np.eye(2 * elements)[:, [-2, elements - 2]]
    system = sj.structural_system(stiffness, mass, damping=mass + 2e-5 * stiffness, loads=loads)

    run = {"x0": np.zeros(4 * elements), "dt": 5e-4, "t_end": 0.5, "save_every": 4}
    run["forcing"] = sines([100, 0], 40)
    others = {f"load x{k}": ([100 * k, 0], 40) for k in (0.1, 10)}
    others |= {f"{w} rad/s": ([100, 0], w) for w in (10, 26, 60, 160, 450, 900, 1500)}
    others |= {f"middle, {w} rad/s": ([0, 100], w) for w in (40, 300, 900)}
    points = h * np.arange(1, elements + 1)
    bent = 1e-3 * np.column_stack([points**2 * (6 - points), 3 * points * (4 - points)]).ravel()
    tests = {"training": run} | loaded(run, others) | longer(run, 5)
    tests["released"] = run | {"x0": at_rest(bent), "forcing": sines([0, 0], 40)}
    return Case("steel beam", system, [run], (2, 6, 12), tests)


def driven_string():
    """A damped string that stiffens as it stretches, shaken from rest near one end."""
    n = 120
    x = np.arange(1, n + 1) / (n + 1)

    def hamiltonian(q, p):
        slope = jnp.diff(jnp.pad(q, 1)) * (n + 1)
        return p @ p / 2 + jnp.sum(slope**2 / 2 + slope**4 / 4)

    damping = 0.2 * sp.eye_array(n) + 2e-3 * (n + 1) ** 2 * second_difference(n)
    system = sj.HamiltonianSystem(hamiltonian, n, damping=damping, loads=bump(x, 0.25, 0.08))
    run = {"x0": np.zeros(2 * n), "dt": 0.01, "t_end": 8.0, "save_every": 4}
    run["forcing"] = sines(1, 2.5)
    others = {f"load x{k}": (k, 2.5) for k in (0.2, 1.5, 4, 15)}
    others |= {f"{w} rad/s": (1, w) for w in (1, 3.2, 6.3, 12, 25, 40)}
    starts = {"plucked": at_rest(0.1 * np.minimum(x / 0.7, (1 - x) / 0.3))}
    starts["dented"] = at_rest(0.05 * bump(x, 0.7, 0.06))
    tests = {"training": run} | loaded(run, others) | started(run, starts) | longer(run, 4)
    return Case("driven string", system, [run], (6, 16), tests)


def graded_rod():
    """A linear rod whose stiffness grows as `exp(g x)`, so that `g` changes the mode shapes."""
    n = 150
    x = np.arange(1, n + 1) / n

    def hamiltonian(q, p, args):
        strain = jnp.diff(q, prepend=0.0) * n
        return p @ p / 2 + jnp.sum(jnp.exp(args["g"] * (x - 0.5)) * strain**2) / 2

    shape = np.sin(np.pi * x / 2) + 0.3 * np.sin(3 * np.pi * x / 2)
    run = {"x0": at_rest(shape), "dt": 0.01, "t_end": 8.0, "save_every": 4}
    training = list(varied(run, "g", 0.0, 1.0).values())
    starts = {"mode 1": at_rest(np.sin(np.pi * x / 2)), "stretched": at_rest(x)}
    starts["bump"] = at_rest(bump(x, 0.5, 0.1))
    tests = {"training": training[0]} | varied(run, "g", -3.0, -1.0, 0.5, 1.3, 2.0, 4.0, 6.0)
    tests |= scaled(run, 10) | started(run, starts) | longer(run, 2, 10)
    system = sj.HamiltonianSystem(hamiltonian, n, args={"g": 0.5})
    return Case("graded rod", system, training, (4, 10, 24), tests)


def rod_on_a_spring():
    """A linear rod whose wave speed leaves its modes alone, and whose one support does not."""
    n = 150
    x = np.arange(1, n + 1) / (n + 1)

    def hamiltonian(q, p, args):
        strain = jnp.diff(jnp.pad(q, 1)) * (n + 1)
        support = args["k"] * jnp.sum(bump(x, 0.3, 0.03) * q**2)
        return p @ p / 2 + args["c"] ** 2 * (jnp.sum(strain**2) + support) / 2

    run = {"x0": at_rest(bump(x, 0.5, 0.15)), "dt": 0.01, "t_end": 6.0, "save_every": 3}
    tests = {"training": run} | varied(run, "c", 0.3, 1.2, 3.0)
    tests |= varied(run, "k", 0.0, 22.0, 40.0, 200.0, 2000.0) | scaled(run, 0.01)
    tests |= started(run, {"moved": at_rest(bump(x, 0.55, 0.15))}) | longer(run, 10)
    system = sj.HamiltonianSystem(hamiltonian, n, args={"c": 1.0, "k": 20.0})
    return Case("rod on a spring", system, [run], (8, 16, 30), tests)


def varying_inertia():
    """A chain whose masses grow with the displacement, so that its energy is not separable."""

    def hamiltonian(q, p):
        return jnp.sum(p**2 / (1 + q**2) + q**2) / 2 + 10 * jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 2)

    x = np.arange(100.0)

    def start(centre=50, width=12):
        return at_rest(0.6 * bump(x, centre, width))

    run = {"x0": start(), "dt": 0.05, "t_end": 25.0, "save_every": 4}
    starts = {"moved 2": start(52), "moved 15": start(65)}
    starts |= {"wider": start(width=16), "narrower": start(width=5)}
    tests = {"training": run} | scaled(run, 0.3, 0.8, 1.3, 2, 4) | started(run, starts)
    system = sj.HamiltonianSystem(hamiltonian, len(x))
    return Case("varying inertia", system, [run], (10, 24), tests | longer(run, 1.6, 8))


def volterra_lattice():
    """Predators and prey on a ring, in the logarithms of their numbers: a Poisson system."""
    n = 121
    x = np.arange(n)
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    system = sj.PoissonSystem(lambda u: jnp.sum(jnp.exp(u) - u), shift - shift.T)

    def start(centre=80, width=8):
        return 0.15 * bump(x, centre, width)

    run = {"x0": start(), "dt": 0.05, "t_end": 20.0, "save_every": 2}
    starts = {"moved ahead": start(74), "moved behind": start(90), "raised": start() + 0.05}
    starts |= {"wider": start(width=9), "narrower": start(width=4)}
    tests = {"training": run} | scaled(run, 0.5, 0.9, 1.2, 3) | started(run, starts)
    return Case("Volterra lattice", system, [run], (8, 20), tests | longer(run, 1.2, 4))


def hanging_chain():
    """Stiffening springs and uneven masses that vibrate about a sag far larger than the motion."""
    n = 100
    x = np.arange(1, n + 1) / n
    mass = 1 + 4 * x
    tension = np.cumsum(mass[::-1])[::-1] / mass.sum()

    def hamiltonian(q, p):
        stretch = jnp.diff(q, prepend=0.0)
        return jnp.sum(p**2 / mass / 2 + stretch**2 / 2 + stretch**4 / 4 - mass * q / mass.sum())

    root = np.sqrt(tension**2 / 4 + 1 / 27)
    sag = np.cumsum(np.cbrt(tension / 2 + root) + np.cbrt(tension / 2 - root))
    shape = np.sin(np.pi * x / 2) ** 2
    run = {"x0": at_rest(sag + shape), "dt": 1.0, "t_end": 800.0, "save_every": 4}
    starts = {f"amplitude x{k}": at_rest(sag + k * shape) for k in (0, 0.3, 2, 10)}
    starts |= {"bump": at_rest(sag + bump(x, 0.5, 0.1)), "unstretched": np.zeros(2 * n)}
    tests = {"training": run} | started(run, starts) | longer(run, 5)
    system = sj.HamiltonianSystem(hamiltonian, n)
    return Case("hanging chain", system, [run], (6, 16), tests)


def footbridge():
    """A symmetric span, trained near resonance on an even load, and then loaded unevenly."""
    n, span = 100, 30.0
    h, x = span / (n + 1), np.arange(1, n + 1) / (n + 1)
    stiffness, mass = 2e9 / h**3 * (second_difference(n) @ second_difference(n)), 1000 * h
    damping = 0.4 * mass * sp.eye_array(n) + 2e-4 * stiffness
    loads = h * np.column_stack([np.ones(n), np.sign(x - 0.5), bump(x, 0.25, 0.03)])
    system = sj.structural_system(stiffness, mass, damping=damping, loads=loads)

    run = {"x0": np.zeros(2 * n), "dt": 0.004, "t_end": 4.0, "save_every": 4}
    run["forcing"] = sines([500, 0, 0], 14)
    others = {f"{w} rad/s": ([500, 0, 0], w) for w in (3, 16, 30, 70, 140)}
    others |= {f"twisted, {w} rad/s": ([0, 500, 0], w) for w in (14, 60)}
    others |= {f"even and {k} twisted": ([500, 500 * k, 0], [14, 50, 0]) for k in (0.02, 5)}
    others |= {f"quarter span, {w} rad/s": ([0, 0, 500], w) for w in (14, 40)}
    tests = {"training": run} | loaded(run, others) | longer(run, 10)
    return Case("footbridge", system, [run], (2, 4, 10), tests)


def gentle_lattice():
    """An on-site quartic lattice, trained on two modes at an amplitude where it is near linear."""
    n = 100
    x = np.arange(1, n + 1) / (n + 1)

    def hamiltonian(q, p, args):
        slope = jnp.diff(jnp.pad(q, 1)) * (n + 1)
        return p @ p / 2 + args["c"] ** 2 * jnp.sum(slope**2) / 2 + jnp.sum(q**4) / 4

    shape = 0.5 * np.sin(np.pi * x) + 0.2 * np.sin(2 * np.pi * x)
    run = {"x0": at_rest(shape), "dt": 0.02, "t_end": 10.0, "save_every": 2}
    tests = {"training": run} | scaled(run, 0.2, 2, 4, 10) | varied(run, "c", 0.2, 0.6, 2.0)
    tests |= started(run, {f"mode {k}": at_rest(0.5 * np.sin(k * np.pi * x)) for k in (2, 3)})
    system = sj.HamiltonianSystem(hamiltonian, n, args={"c": 1.0})
    return Case("gentle lattice", system, [run], (4, 8, 14), tests | longer(run, 10))


def cracked_chain():
    """A pulse that crosses one spring of another stiffness."""
    n = 100

    def hamiltonian(q, p, args):
        stiffness = 1 + (args["k"] - 1) * (np.arange(n + 1) == 55)
        return p @ p / 2 + jnp.sum(stiffness * jnp.diff(jnp.pad(q, 1)) ** 2) / 2

    run = {"x0": at_rest(bump(np.arange(n), 50, 5)), "dt": 0.1, "t_end": 15.0}
    tests = varied(run, "k", 0.01, 0.2, 0.5, 0.8, 0.95, 1.1, 2.0, 10.0)
    system = sj.HamiltonianSystem(hamiltonian, n, args={"k": 1.0})
    return Case("cracked chain", system, [run], (12, 20), tests)


def slowly_loaded_chain():
    """A chain that is shaken at one place, and then also pushed steadily at another."""
    system = sj.structural_system(second_difference(100), 1.0, loads=np.eye(100)[:, [20, 80]])

    def run(push):
        return {"x0": np.zeros(200), "dt": 0.1, "t_end": 20.0} | {
            "forcing": lambda t: [jnp.sin(0.3 * t), push]
        }

    tests = {f"push {push}": run(push) for push in (0.0, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0)}
    return Case("slowly loaded chain", system, [run(0.0)], (20,), tests)


CASES = [
    cracked_chain,
    slowly_loaded_chain,
    quartic_chain,
    toda_ring,
    pendulum_chain,
    steel_beam,
    driven_string,
    graded_rod,
    rod_on_a_spring,
    varying_inertia,
    volterra_lattice,
    hanging_chain,
    footbridge,
    gentle_lattice,
]
