"""A composite energy reduces with no hints, and its sampled rows follow the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import symjax as sj

N = 60
ANGLES = 2 * np.pi * np.arange(N) / N
START = np.r_[0.5 * np.sin(ANGLES) + 0.2 * np.cos(2 * ANGLES), np.zeros(N)]
RUN = {"dt": 0.02, "t_end": 2.0, "save_every": 2}


def hamiltonian(q, p, args):
    bonds = lax.fori_loop(0, N, lambda i, e: e + 20 * (q[i] - q[i - 1]) ** 2, 0.0)
    return p @ p / 2 + bonds + args["wall"] * jnp.sum(jax.nn.softplus(q) ** 2)


def test_sampled_model_is_as_good_as_the_projection_allows():
    system = sj.HamiltonianSystem(hamiltonian, N, args={"wall": 0})
    trained, unseen = (sj.simulate(system, START, args={"wall": k}, **RUN) for k in (1.0, 0.8))
    basis = sj.cotangent_lift(trained, 8)
    rom = sj.reduce(system, trained, basis=basis, hyper=sj.Quadrature(points=15))
    states, matrix = np.asarray(unseen.xs), np.asarray(basis.matrix)
    error = np.asarray(sj.simulate(rom, START, args={"wall": 0.8}, **RUN).xs) - states
    assert rom.num_points <= 15
    assert np.linalg.norm(error) < 5 * np.linalg.norm(states @ matrix @ matrix.T - states)
