"""What the files in this folder were saved from.

The files stand for those that users hold, so they are never written again. Running this script
adds those that are missing. Each model is exact on its basis, so its motion has a closed form.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

import symjax as sj
from symjax.bases.nlp import OptimizedBasis
from symjax.io.saved.files import write_file
from symjax.io.saved.runs import Run, Table
from symjax.reduction.galerkin import sample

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


def assorted_energy(q, p, args):
    """An energy of many operations, with a parameter field and an opaque term."""
    diagonal = np.arange(20).repeat(2).reshape(20, 2)
    matrix = sparse.BCOO((jnp.arange(1.0, 21), jnp.asarray(diagonal)), shape=(20, 20))
    parts = [
        jnp.sum(args * q**2),
        jnp.sum(jnp.abs(jnp.fft.rfft(q)) ** 4),
        jnp.sum(jnp.tanh(jnp.convolve(q, jnp.array([1.0, -2.0]), "valid"))),
        jnp.sum(jnp.exp(q[np.array([3, 0, 0])])),
        jnp.sum(jnp.zeros(2).at[np.arange(20) % 2].add(q) ** 3),
        jnp.sum(jnp.sin(jnp.pad(jnp.cumsum(q[::-1]), 1, constant_values=0.5))),
        jnp.sum(jnp.where(q > 0, jax.nn.softplus(q), jnp.maximum(q, -jnp.inf))),
        sj.local_sum(lambda row: jnp.linalg.norm(row + 2), q.reshape(2, 10).T),
        jnp.log1p(q @ (matrix @ q)),
    ]
    return jnp.sum(p**2) / 2 + sum(parts)


def on_one_row(system):
    rom = sj.reduce(system, None, basis=UNIFORM, hyper=None)
    return sample(rom, {0: (np.array([2]), np.array([float(N)]))})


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


def reduced_trajectory():
    return sj.simulate(sampled(), np.repeat([1.0, 0.0], N), dt=1e-3, t_end=2.0, save_every=500)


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


def assorted():
    system = sj.HamiltonianSystem(assorted_energy, 20, args=np.linspace(1, 2, 20))
    return sj.reduce(system, None, basis=np.kron(np.eye(2), np.eye(20, 4)), hyper=None)


def needy():
    return on_one_row(spectral())


def single():
    with jax.enable_x64(False):
        system = sj.HamiltonianSystem(pendulum_energy, N, args={"g": 2, "spring": Spring(3, [])})
        return on_one_row(system)


if __name__ == "__main__":
    models = [linear, sampled, interpolated, poisson, assorted, needy, single]
    step = Run(np.zeros(8), 1e-3, 2.0, 500, "gauss4", Table(jnp.zeros(1), jnp.ones((1, 1))))
    for make in [basis, trajectory, reduced_trajectory, *models]:
        path = Path(__file__).with_name(f"{make.__name__}.symjax")
        if not path.exists():
            with jax.enable_x64(make is not single):
                write_file(path, make(), False, step if make is linear else None)
