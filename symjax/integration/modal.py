"""Steps of an undamped mechanical reduced model, in the coordinates of its vibration modes.

There the mass is the identity and the stiffness at the start is diagonal, so a step needs only the
two small products around the nonlinear term.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.dynamics import Dynamics, Nonlinearity, ReducedDynamics
from symjax.integration.newton import SmallImplicit, Strategy, relative, solve
from symjax.integration.stepper import Collocation, History, Stepper, mix


class Oscillators(Dynamics):
    """`ȧ = b`, `ḃ = -squares * a + push(a, t)`, where `q = modes @ a`.

    `squares` and the rotation in `modes` are held fixed under differentiation. The push carries
    what is left of the stiffness, and so its derivative.
    """

    original: ReducedDynamics
    modes: Float[Array, "k k"]
    duals: Float[Array, "k k"]
    squares: Float[Array, " k"]
    nonlinearity: Nonlinearity
    gather: Float[Array, "k values+k"]
    drift: Float[Array, " 2k"]
    loads: Float[Array, "k inputs"] | None

    @staticmethod
    def of(dynamics: ReducedDynamics, z: Array, diagonalise: bool) -> "Oscillators":
        k, extra = len(z) // 2, dynamics.nonlinearity
        assert extra is not None
        modes = jnp.linalg.cholesky(dynamics.matrix[:k, k:])
        duals = jax.scipy.linalg.solve_triangular(modes, jnp.eye(k), lower=True).T
        spring, squares = dynamics.matrix[k:, :k], jnp.zeros(k)
        if diagonalise:
            stiffness = -modes.T @ (spring + extra.slope(z[:k])) @ modes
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
            None
            if dynamics.forcing is None or dynamics.loads is None
            else modes.T @ dynamics.loads[k:],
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

    def push(self, a: Array, t: Array) -> Array:
        push = self.gather @ self.sources(a) + self.drift[len(a) :]
        return push if self.loads is None else push + self.loads @ self.original.inputs(t)

    def velocity(self, p: Array) -> Array:
        return p

    def force(self, q: Array, t: Array) -> Array:
        return self.push(q, t) - self.squares * q


class ModalStep(SmallImplicit, Stepper):
    """Solves for the push at the stages, with the springs treated implicitly mode by mode.

    Attributes:
        softening: `(I + dt² squares A²)⁻¹` for each mode, with the method's matrix `A`.
        floor: The size of the terms that cancel in the push.
    """

    dynamics: Oscillators
    dt: Array
    method: Collocation = eqx.field(static=True)
    softening: Float[Array, "stages stages k"]
    floor: Array

    def motion(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the positions and the accelerations at the stages, for the push `y`."""
        a, b = jnp.split(x, 2)
        coasting = jnp.stack([a + c * self.dt * b for c in self.method.nodes.tolist()])
        pull = y - self.dynamics.squares[None] * coasting
        forces = sum((self.softening[:, j] * pull[j][None] for j in range(len(y))), 0 * pull)
        twice = self.method.matrix @ self.method.matrix
        return coasting + self.dt**2 * mix(twice, forces), forces

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(self.motion(y, x)[0], self.method.nodes.tolist(), strict=True)
        return jnp.stack([self.dynamics.push(a, t + c * self.dt) for a, c in stages]) - y

    def size(self, change: Array, y: Array, known: Any) -> Array:
        scale = jnp.abs(y) + jnp.abs(known[0][None, y.shape[1] :]) / self.dt
        return relative(jnp.max(jnp.abs(change)), jnp.max(scale) + self.floor)

    def start(self, x: Array, t: Array) -> History:
        return History.of(jnp.zeros_like(x, shape=(self.method.stages, len(x) // 2)), 5)

    def step(self, x: Array, memory: History, t: Array) -> tuple[Array, History, Array]:
        y, outcome, rate = solve(self, (x, t), memory.guess(), memory.rate)
        (a, b), forces = jnp.split(x, 2), self.motion(y, x)[1]
        weights = self.method.weights
        a += self.dt * (b + self.dt * mix(weights @ self.method.matrix, forces))
        b += self.dt * mix(weights, forces)
        return jnp.concatenate([a, b]), memory.after(y, rate), outcome


def modal_step(
    dynamics: Oscillators, method: Collocation, dt: Array, x: Array, careful: bool
) -> ModalStep:
    twice = (method.matrix @ method.matrix)[:, :, None]
    matrix = jnp.eye(method.stages)[:, :, None] + dt**2 * twice * dynamics.squares[None, None]
    if method.stages == 1:
        softening = 1 / matrix
    else:
        (a, b), (c, d) = matrix
        softening = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)[None, None]
    extra, positions = dynamics.nonlinearity, x[: len(x) // 2]
    sizes = jnp.concatenate([extra.rounding(positions), jnp.abs(positions)])
    floor = jax.lax.stop_gradient(jnp.max(jnp.abs(dynamics.gather) @ sizes))
    strategy = Strategy.BOTH if careful else Strategy.CHORD
    return ModalStep(strategy, dynamics, dt, method, softening, floor)
