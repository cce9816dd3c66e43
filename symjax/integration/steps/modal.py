"""Steps of an undamped mechanical reduced model, in the coordinates of its vibration modes.

There the mass is the identity and the stiffness at the start is diagonal, so a step needs only the
two small products around the nonlinear term.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.newton.implicit import SmallImplicit, Strategy, relative, solve
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.nonlinearity import Nonlinearity
from symjax.integration.steps.semilinear import SemilinearDynamics
from symjax.integration.steps.stepper import History, Plan, Start, Stepper
from symjax.integration.tableau import Tableau, mix


class OscillatingDynamics(SemilinearDynamics):
    """An undamped model with a positive definite mass, whose nonlinearity reads `q` alone."""

    def in_stepping_coordinates(self, start: Start, implicit: bool) -> Dynamics:
        return Oscillators.of(self, start.x, diagonalise=implicit)


class Oscillators(Dynamics):
    """`ȧ = b`, `ḃ = -squares * a + residual_force(a, t)`, where `q = modes @ a`.

    `squares` and the rotation in `modes` are held fixed under differentiation. That force carries
    what is left of the stiffness, and so its derivative.
    """

    original: SemilinearDynamics
    modes: Float[Array, "k k"]
    duals: Float[Array, "k k"]
    squares: Float[Array, " k"]
    nonlinearity: Nonlinearity
    gather: Float[Array, "k values+k"]
    drift: Float[Array, " 2k"]
    loads: Float[Array, "k inputs"] | None

    @staticmethod
    def of(dynamics: SemilinearDynamics, z: Array, diagonalise: bool) -> "Oscillators":
        k, extra = len(z) // 2, dynamics.nonlinearity
        assert extra is not None
        modes = jnp.linalg.cholesky(dynamics.matrix[:k, k:])
        duals = jax.scipy.linalg.solve_triangular(modes, jnp.eye(k), lower=True).T
        spring, squares = dynamics.matrix[k:, :k], jnp.zeros(k)
        if diagonalise:
            stiffness = -modes.T @ (spring + extra.frozen(z[:k])) @ modes
            squares, rotation = jnp.linalg.eigh(jax.lax.stop_gradient(stiffness))
            modes, duals = modes @ rotation, duals @ rotation
        rest = modes.T @ spring @ modes + jnp.diag(squares)
        return Oscillators(
            dynamics,
            modes,
            duals,
            squares,
            eqx.tree_at(lambda x: x.inputs, extra, extra.inputs @ modes),
            jnp.hstack([modes.T @ extra.outputs, rest]),
            jnp.concatenate([dynamics.drift[:k] @ duals, dynamics.drift[k:] @ modes]),
            None if dynamics.loads is None else modes.T @ dynamics.loads[k:],
        )

    @property
    def explicit(self) -> bool:
        return True

    def enter(self, z: Array) -> Array:
        q, p = jnp.split(z, 2)
        return jnp.concatenate([q @ self.duals, p @ self.modes + self.drift[: len(q)]])

    def leave(self, states: Array) -> Array:
        a, b = jnp.split(states, 2, axis=1)
        return jnp.hstack([a @ self.modes.T, (b - self.drift[None, : a.shape[1]]) @ self.duals.T])

    def sources(self, a: Array) -> Array:
        return jnp.concatenate([self.nonlinearity.gradient(self.nonlinearity.values(a)), a])

    def residual_force(self, a: Array, t: Array) -> Array:
        residual_force = self.gather @ self.sources(a) + self.drift[len(a) :]
        if self.original.forcing is None or self.loads is None:
            return residual_force
        return residual_force + self.loads @ self.original.forcing(t)

    def velocity(self, p: Array, t: Array) -> Array:
        return p

    def force(self, q: Array, t: Array) -> Array:
        return self.residual_force(q, t) - self.squares * q

    def field(self, x: Array, t: Array) -> Array:
        a, b = jnp.split(x, 2)
        return jnp.concatenate([b, self.force(a, t)])

    def energy(self, x: Array, t: Array) -> Array:
        return self.original.energy(self.leave(x[None])[0], t)

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        twice = (tableau.matrix @ tableau.matrix)[None]
        matrices = jnp.eye(tableau.stages)[None] + start.dt**2 * twice * self.squares[:, None, None]
        softening = 1 / matrices if tableau.stages == 1 else jnp.linalg.inv(matrices)
        positions = start.x[: len(self.squares)]
        sizes = jnp.concatenate([self.nonlinearity.rounding(positions), jnp.abs(positions)])
        floor = jax.lax.stop_gradient(jnp.max(jnp.abs(self.gather) @ sizes))
        strategy = Strategy.of(plan.newton_fallback)
        return ModalStep(strategy, self, start.dt, tableau, jnp.moveaxis(softening, 0, -1), floor)


class ModalStep(SmallImplicit, Stepper):
    """Solves for the residual force at the stages, with each mode's spring treated implicitly.

    Attributes:
        softening: `(I + dt² squares A²)⁻¹` for each mode, with the tableau's matrix `A`.
        floor: The size of the terms that cancel in the residual force.
    """

    dynamics: Oscillators
    dt: Array
    tableau: Tableau = eqx.field(static=True)
    softening: Float[Array, "stages stages k"]
    floor: Array

    def motion(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the positions and the accelerations at the stages, for the residual force `y`."""
        a, b = jnp.split(x, 2)
        coasting = jnp.stack([a + c * self.dt * b for c in self.tableau.nodes])
        net = y - self.dynamics.squares[None] * coasting
        forces = sum((self.softening[:, j] * net[j][None] for j in range(len(y))), 0 * net)
        twice = self.tableau.matrix @ self.tableau.matrix
        return coasting + self.dt**2 * mix(twice, forces), forces

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(self.motion(y, x)[0], self.tableau.nodes, strict=True)
        return jnp.stack([self.dynamics.residual_force(a, t + c * self.dt) for a, c in stages]) - y

    def size(self, change: Array, y: Array, known: Any) -> Array:
        scale = jnp.abs(y) + jnp.abs(known[0][None, y.shape[1] :]) / self.dt
        return relative(jnp.max(jnp.abs(change)), jnp.max(scale) + self.floor)

    def start(self, x: Array, t: Array) -> History:
        zero = jnp.zeros_like(x, shape=(self.tableau.stages, len(x) // 2))
        return History.of(zero, 5, self.no_factors(zero, None))

    def step(self, x: Array, memory: History, t: Array) -> tuple[Array, History, Array]:
        solution = solve(self, (x, t), memory.guess(), memory.rate, memory.kept)
        (a, b), forces = jnp.split(x, 2), self.motion(solution.y, x)[1]
        weights = self.tableau.weights
        a += self.dt * (b + self.dt * mix(weights @ self.tableau.matrix, forces))
        b += self.dt * mix(weights, forces)
        return jnp.concatenate([a, b]), memory.after(solution), solution.outcome
