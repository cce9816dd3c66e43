"""Small systems and independent references that several test files share."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import symjax as sj

# For tests that run a poor model, or a good one outside its training, on purpose.
may_leave = pytest.mark.filterwarnings("ignore:At t = .* goes beyond its training data")

INTEGRATORS = [sj.SymplecticEuler(), sj.StormerVerlet(), sj.ImplicitMidpoint(), sj.GaussLegendre4()]


def name(value):
    return type(value).__name__


def error(found, expected):
    found, expected = (np.asarray(getattr(x, "xs", x)) for x in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = re.findall(r"custom_call @(\w+)", text)
    assert "stablehlo.while" in text
    assert not [call for call in calls if "callback" in call or "lapack" in call]


def poisson_matrix(size):
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(size // 2))


def laplacian(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def bump(n, height=1.0):
    x = np.linspace(0, 1, n)
    return height * np.concatenate([np.exp(-30 * (x - 0.4) ** 2), np.sin(np.pi * x) / 3])


@functools.cache
def pendulums(n=24):
    """A separable chain, with a parameter on its quadratic part and one inside its local term."""

    def hamiltonian(q, p, args):
        springs = args["spring"] * jnp.sum(jnp.diff(q) ** 2) / 2
        return jnp.sum(p**2) / 2 + springs + jnp.sum(1 - jnp.cos(args["twist"] * q))

    return sj.HamiltonianSystem(hamiltonian, n, args={"spring": 2.0, "twist": 1.0})


@functools.cache
def rotors(n=24):
    """A chain whose masses depend on the positions, so that it is not separable."""

    def hamiltonian(q, p, args):
        kinetic = jnp.sum(p**2 * (1 + args["twist"] * q**2)) / 2
        return kinetic + args["spring"] * jnp.sum(jnp.diff(q) ** 2) / 2 + jnp.sum(q**2) / 2

    return sj.HamiltonianSystem(hamiltonian, n, args={"spring": 2.0, "twist": 0.5})


def cosine_basis(n, dim):
    modes = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(dim // 2)) / n)
    return np.kron(np.eye(2), modes / np.linalg.norm(modes, axis=0))


def midpoint(stiffness, mass, x0, dt, steps):
    """Return every state of the midpoint rule for `M q̈ + K q = 0`, with SciPy alone."""
    solve = splu(sp.csc_array(mass + dt**2 / 4 * stiffness)).solve
    q, p = np.split(np.asarray(x0), 2)
    states = [np.r_[q, p]]
    for _ in range(steps):
        velocity = solve(p - dt / 2 * (stiffness @ q))
        q, p = q + dt * velocity, 2 * (mass @ velocity) - p
        states.append(np.r_[q, p])
    return np.array(states)


def commands_under(title, page="docs/command-line.md"):
    """Return the arguments of each `symjax` command in the first shell block below a heading."""
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    block = text.split(f"# {title}\n")[1].split("```sh\n")[1].split("```")[0]
    return re.findall(r"^symjax ([^#\n]*)", block, re.M)
