"""Small objects of every kind that a file can hold. Each model is exact on its basis.

The files of a format version stand for those that users hold, so they are never written again.
Running this module adds those that the present version's folder lacks.
"""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import symjax as sj
from symjax.bases.nlp import OptimizedBasis
from symjax.io.saved.files import VERSION, write_file

N = 4
# All four unknowns move as one: q = z₀ / 2 and p = z₁ / 2.
UNIFORM = np.kron(np.eye(2), np.full((N, 1), 0.5))
SWINGS = np.array([[0.3, 1.0], [2.0, -0.5], [-3.0, 0.2], [1.0, 0.1]]) @ UNIFORM.T


class Spring(NamedTuple):
    stiffness: float
    offsets: list


def pendulum_energy(q, p, args):
    coupling = args["spring"].stiffness * jnp.sum(jnp.diff(q) ** 2) / 2
    return jnp.sum(p**2) / 2 + coupling + args["g"] * jnp.sum(1 - jnp.cos(q))


@functools.cache
def pendulums():
    args = {"g": 2.0, "spring": Spring(3.0, [1.0, (2.0, None)]), "label": "steel"}
    return sj.HamiltonianSystem(pendulum_energy, N, args=args)


@functools.cache
def oscillators():
    """`2 q̈ + 0.4 q̇ + 8 q = u`, four times."""
    return sj.structural_system(8 * np.eye(N), 2.0, damping=0.4, loads=np.ones(N))


def spectral_energy(q, p, scale=1.0):
    def fourth_power(x):
        return jnp.linalg.eigvalsh(x.reshape(1, 1)) ** 4

    return jnp.sum(p**2) / 2 + scale * sj.local_sum(fourth_power, q) / 4


@functools.cache
def spectral():
    return sj.HamiltonianSystem(spectral_energy, N)


def on_one_row(system):
    rom = sj.reduce(system, None, basis=UNIFORM, hyper=None)
    return rom.replacing([rom.sampled(0, [2], [N])])


def basis():
    return OptimizedBasis(
        jnp.asarray(UNIFORM),
        reference=jnp.arange(8.0),
        dual=jnp.asarray(UNIFORM),
        singular_values=jnp.array([3.0, 0.25]),
        method="uniform",
        block_diagonal=True,
        history=jnp.array([0.5, 0.125]),
        converged=jnp.array(True),
    )


def trajectory():
    return sj.simulate(sj.structural_system([[9.0]]), [1.0, 0.0], dt=0.1, t_end=1.0, save_every=2)


def linear():
    return sj.reduce(oscillators(), None, basis=UNIFORM)


@functools.cache
def sampled():
    return on_one_row(pendulums())


def interpolated():
    pod = sj.Basis(jnp.asarray(UNIFORM), symplectic=False)
    return sj.reduce(pendulums(), SWINGS, basis=pod, hyper=sj.DEIM(points=1))


def poisson():
    """`H = (x₀² + x₁²) / 2 + x₂ x₀⁴ / 4`, where x₂ is a Casimir."""
    system = sj.PoissonSystem(
        lambda x: (x[0] ** 2 + x[1] ** 2) / 2 + x[2] * x[0] ** 4 / 4,
        np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]]),
    )
    states = np.array([[1.0, 0, 2], [0, 1, 2], [-1, 0.5, 2]])
    plane = sj.Basis(jnp.eye(3, 2), dual=jnp.eye(3, 2))
    return sj.reduce(system, states, basis=plane, hyper=None)


def needy():
    return on_one_row(spectral())


def pumped_energy(q, p, t, args):
    return jnp.sum(p**2 + (1 + args * jnp.cos(2 * t)) * q**2) / 2 + jnp.sin(t) * jnp.sum(q**4)


@functools.cache
def pumped():
    system = sj.HamiltonianSystem(pumped_energy, N, args=0.5)
    return sj.reduce(system, None, basis=UNIFORM, hyper=None)


def forced_trajectory():
    return sj.simulate(
        oscillators(), np.zeros(2 * N), dt=0.1, t0=1.0, t_end=2.0, forcing=lambda t: 3 * t**2
    )


def trained():
    """A model of `linear`'s motion, which knows its training."""
    scenario = sj.Scenario(np.repeat([1.0, 0.0], N), dt=0.1, t_end=5.0)
    return sj.reduce(oscillators(), scenario, basis=UNIFORM)


def watched():
    """Four masses of 2 on quartic springs, for two sensors, with the steps of finite elements."""
    system = sj.mechanical_system(lambda q: jnp.sum(q**4), np.full(N, 2.0))
    rom = sj.reduce(system, None, basis=UNIFORM, hyper=None, norm=np.eye(2, N))
    return dataclasses.replace(
        rom, hamiltonian=dataclasses.replace(rom.hamiltonian, geometrically_nonlinear=True)
    )


if __name__ == "__main__":
    late = sj.Scenario(np.zeros(2 * N), dt=1e-3, t0=1.0, t_end=3.0, save_every=500, forcing=jnp.cos)
    for make in (pumped, forced_trajectory, trained, watched):
        path = Path(__file__).parent / f"format_{VERSION}" / f"{make.__name__}.symjax"
        if not path.exists():
            write_file(path, make(), False, late if make is trained else None)


def rotors_in_a_mean_field():
    def hamiltonian(q, p, args):
        return p @ p / 2 + args * jnp.sum(q**4) - jnp.cos(q).sum() ** 2 / 100

    return sj.HamiltonianSystem(hamiltonian, 100, args=2.0)
