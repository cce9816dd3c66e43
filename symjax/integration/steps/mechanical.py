"""The implicit Runge-Kutta step of a mechanical system, in its velocities alone."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import without_gradient
from symjax.integration.newton.implicit import relative
from symjax.integration.steps.runge_kutta import (
    DecoupledStep,
    MeanGradient,
    complexified,
    krylov_tolerance,
    scaled_gmres,
)
from symjax.integration.steps.stepper import Start
from symjax.integration.tableau import mix
from symjax.linalg.krylov import Product, conjugate_gradients
from symjax.linalg.pattern import Pattern
from symjax.systems.assembly import Assembly
from symjax.systems.mass import Mass


class MechanicalStep(DecoupledStep):
    """Solves for the stage velocities `v = M⁻¹p + drift`, with `S = M + σ D + σ² ∇²V`.

    Attributes:
        assembly: Gives the local terms' part of `S` on a pattern, if that is quicker than products.
        constant: The entries of the other part of each `S`, if they are the same all along.
    """

    mass: Mass
    drift: Array | float
    assembly: Assembly | None
    constant: tuple[Array, ...] = ()

    @property
    def symmetric(self) -> bool:
        return not self.dynamics.equations.gyroscopic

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

    def residual_by(self, gradient: MeanGradient, y: Array, known: Any) -> Array:
        (q, p), t, dynamics = jnp.split(known[0], 2), known[1] + self.dt / 2, self.dynamics
        equations, (velocity,) = dynamics.equations, y
        mean = gradient(
            lambda q: equations.energy.potential.value(q, t, dynamics.args), q, self.dt * velocity
        )
        force = equations.external_force(velocity, dynamics.inputs(t)) - mean
        return (p + self.dt / 2 * force)[None] - self.momenta(y)

    def advance(self, x: Array, y: Array) -> Array:
        q, p = jnp.split(x, 2)
        kick = mix(self.tableau.update, self.momenta(y) - p[None])
        return jnp.concatenate([q + self.dt * mix(self.tableau.weights, y), p + kick])

    def size(self, change: Array, y: Array, known: Any) -> Array:
        length = 0 if (given := self.dynamics.equations.length) is None else given
        scale = jnp.abs(y) + (jnp.abs(known[0][None, : y.shape[1]]) + length) / self.dt
        return relative(jnp.max(jnp.abs(change)), self.slack * self.amplification * jnp.max(scale))

    @property
    def amplification(self) -> Array | float:
        """How far the rounding of a linear stiffness's forces moves a body that is free."""
        if self.shape is None or not self.dynamics.quadratic:
            return 1.0
        stiffness, mass = self.dynamics.equations.energy.potential.stiffness_diagonal, self.mass
        return 1 + self.dt**2 * jnp.mean(jnp.abs(stiffness)) / jnp.mean(mass.diagonal)

    def product(self, y: Array, known: Any, shift: Array) -> Product:
        energy, args = self.dynamics.equations.energy, self.dynamics.args
        return self._product(lambda q, t: energy.force(q, t, args), y, known, shift)

    def _product(self, force: Callable, y: Array, known: Any, shift: Array) -> Product:
        equations, (q, t) = self.dynamics.equations, self._middle(y, known)
        _, force_change = jax.linearize(lambda q: force(q, t), q)
        return complexified(
            lambda v: (
                self.mass(v)
                - shift * equations.external_force(v, None)
                - shift**2 * force_change(v)
            )
        )

    def _middle(self, y: Array, known: Any) -> tuple[Array, Array]:
        return self.positions(y, known[0]).mean(axis=0), known[1] + self.dt / 2

    def entries(self, y: Array, known: Any, pattern: Pattern) -> list[Array]:
        if self.assembly is None:
            return super().entries(y, known, pattern)
        q, t = self._middle(y, known)
        stiffness = self.assembly.entries(q, [*self.dynamics.args, t], len(pattern.indices))
        others = self.constant or self._unassembled(y, known)
        return [x + shift**2 * stiffness for x, shift in zip(others, self.shifts, strict=True)]

    def _unassembled(self, y: Array, known: Any) -> tuple[Array, ...]:
        assembly, pattern = self.assembly, self.shape
        assert assembly is not None and isinstance(pattern, Pattern)

        def force(q: Array, t: Array) -> Array:
            return assembly.rest_force(q, [*self.dynamics.args, t])

        return tuple(pattern.read(self._product(force, y, known, x), y.dtype) for x in self.shifts)

    def factorised(self, start: Start) -> Self:
        varies = self.dynamics.equations.time_dependent
        if self.assembly is None or self.assembly.rest.terms or varies:
            return super().factorised(start)
        fixed, (x, t, _) = without_gradient((self, start))
        constant = fixed._unassembled(self.unknowns(x), (x, t))
        return DecoupledStep.factorised(dataclasses.replace(self, constant=constant), start)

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
        _, force_change = jax.linearize(lambda q: self.dynamics.force(q, t), x[: len(q)])
        if transpose:
            solution = super().respond(shift * q + self.mass(p), x, t, True)
            return jnp.concatenate([q + shift * force_change(solution), solution])
        velocity = super().respond(p + shift * force_change(q), x, t)
        return jnp.concatenate([q + shift * velocity, self.mass(velocity)])
