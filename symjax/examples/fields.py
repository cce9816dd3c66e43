"""Nonlinear fields on periodic grids."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.examples.example import Example, state
from symjax.systems.hamiltonian import HamiltonianSystem, PoissonSystem


def nonlinear_schrodinger(n: int = 512, *, length: float = 40.0, speed: float = 1.0) -> Example:
    """Return `i ψ_t = -ψ_xx / 2 - |ψ|² ψ`, `ψ = q + ip`, with a soliton. It is not separable."""
    dx = length / n
    x = dx * np.arange(n) - length / 2

    def hamiltonian(q: Array, p: Array) -> Array:
        psi = q + 1j * p
        slope = (jnp.roll(psi, -1) - psi) / dx
        return jnp.sum(jnp.abs(slope) ** 2 - jnp.abs(psi) ** 4) / 4

    soliton = np.exp(1j * speed * x) / np.cosh(x + length / 8)
    return Example(
        HamiltonianSystem(hamiltonian, n), state(soliton.real, soliton.imag), 0.01, 10.0, 5, x
    )


def nonlinear_wave_2d(side: int = 64, *, length: float = 20.0) -> Example:
    """Return `u_tt = Δu - u - u³` on a `side × side` grid, released from an oval bump."""
    dx = length / side
    x, y = np.meshgrid(*[dx * np.arange(side) - length / 2] * 2, indexing="ij")

    def hamiltonian(q: Array, p: Array) -> Array:
        u = q.reshape(side, side)
        slopes = (jnp.roll(u, 1, 0) - u) ** 2 + (jnp.roll(u, 1, 1) - u) ** 2
        return jnp.sum(p**2) / 2 + jnp.sum(slopes / (2 * dx**2) + u**2 / 2 + u**4 / 4)

    bump = np.exp(-(x**2) / 8 - y**2 / 4)
    system = HamiltonianSystem(hamiltonian, side**2)
    return Example(system, state(bump, 0 * x), 0.02, 20.0, 10, np.stack([x, y], -1).reshape(-1, 2))


def kdv(n: int = 512, *, length: float = 40.0, speed: float = 1.0) -> Example:
    """Return `u_t + 6 u u_x + u_xxx = 0`, a Poisson system with `J = ∂ₓ`, with a soliton.

    `J` is singular, and the mass `Σ u` is a Casimir. The typical run goes once round the domain.
    """
    dx = length / n
    x = dx * np.arange(n) - length / 2

    def hamiltonian(u: Array) -> Array:
        slope = (jnp.roll(u, -1) - u) / dx
        return jnp.sum(slope**2 / 2 - u**3)

    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    soliton = speed / 2 / np.cosh(np.sqrt(speed) / 2 * x) ** 2
    system = PoissonSystem(hamiltonian, (shift - shift.T) / (2 * dx))
    return Example(system, state(soliton), 0.01, 40.0, 10, x)
