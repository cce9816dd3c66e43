"""The implicit Runge-Kutta step of a mechanical system, in its velocities alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.newton import relative
from symjax.integration.runge_kutta import (
    DecoupledStep,
    Product,
    complexified,
    krylov_tolerance,
    scaled_gmres,
)
from symjax.integration.tableau import mix
from symjax.linalg.krylov import conjugate_gradients
from symjax.systems.mass import Mass


class MechanicalStep(DecoupledStep):
    """Solves for the stage velocities `v = M⁻¹p + drift`, with `S = M + σ D + σ² ∇²V`."""

    mass: Mass
    drift: Array | float

    def unknowns(self, x: Array) -> Array:
        return jnp.zeros_like(x, shape=(self.tableau.stages, len(x) // 2))

    def momenta(self, y: Array) -> Array:
        return jnp.stack([self.mass(velocity - self.drift) for velocity in y])

    def positions(self, y: Array, x: Array) -> Array:
        return x[None, : y.shape[1]] + self.dt * mix(self.tableau.matrix, y)

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(self.positions(y, x), self.tableau.nodes, y, strict=True)
        forces = jnp.stack([self.dynamics.force(q, t + c * self.dt, v) for q, c, v in stages])
        return x[None, y.shape[1] :] + self.dt * mix(self.tableau.matrix, forces) - self.momenta(y)

    def advance(self, x: Array, y: Array) -> Array:
        q, p = jnp.split(x, 2)
        kick = mix(self.tableau.update, self.momenta(y) - p[None])
        return jnp.concatenate([q + self.dt * mix(self.tableau.weights, y), p + kick])

    def size(self, change: Array, y: Array, known: Any) -> Array:
        scale = jnp.abs(y) + jnp.abs(known[0][None, : y.shape[1]]) / self.dt
        return relative(jnp.max(jnp.abs(change)), jnp.max(scale))

    def product(self, y: Array, known: Any, shift: Array) -> Product:
        equations, (x, t) = self.dynamics.equations, known
        _, pull = jax.linearize(
            lambda q: equations.energy.force(q, t + self.dt / 2, self.dynamics.args),
            self.positions(y, x).mean(axis=0),
        )
        return complexified(
            lambda v: self.mass(v) - shift * equations.external_force(v, None) - shift**2 * pull(v)
        )

    def solve_unshifted(self, rhs: Array) -> Array:
        return complexified(self.mass.solve)(rhs)

    def iterate(self, y: Array, known: Any, shift: Array, transpose: bool, rhs: Array) -> Array:
        equations, product = self.dynamics.equations, self.product(y, known, shift)
        stiffness = jnp.abs(shift**2 * equations.energy.potential.stiffness_diagonal)
        diagonal = self.mass.diagonal + stiffness
        if equations.damping is not None:
            diagonal += jnp.abs(shift) * equations.damping.diagonal
        if equations.gyroscopic:
            return scaled_gmres(product, rhs, diagonal**-0.5, diagonal**-0.5, transpose)
        return conjugate_gradients(product, rhs, diagonal, krylov_tolerance(rhs))

    def respond(self, change: Array, x: Array, t: Array, transpose: bool = False) -> Array:
        (q, p), (shift,) = jnp.split(change, 2), self.shifts
        _, pull = jax.linearize(lambda q: self.dynamics.force(q, t), x[: len(q)])
        if transpose:
            solution = super().respond(shift * q + self.mass(p), x, t, True)
            return jnp.concatenate([q + shift * pull(solution), solution])
        velocity = super().respond(p + shift * pull(q), x, t)
        return jnp.concatenate([q + shift * velocity, self.mass(velocity)])
