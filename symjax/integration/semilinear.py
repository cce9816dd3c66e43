"""Implicit Runge-Kutta steps of reduced models, with the linear part solved once for all steps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.dynamics import Nonlinearity, ReducedDynamics
from symjax.integration.newton import SOLVED, SmallImplicit, Strategy, peaks, relative, solve
from symjax.integration.stepper import Collocation, History, Stepper


class _Push(SmallImplicit):
    """The equation for the nonlinear part of the field at the stages, `(stages, written)`.

    Its linearisation at the start, `frozen`, is moved to the linear part, so that plain
    substitution converges as a chord iteration would. `known` holds the values that the
    nonlinearity would read, and `frozen` would give, with no push; and the size of rounding.
    """

    nonlinearity: Nonlinearity
    response: Float[Array, "stages*(values+written) stages*written"]
    halves: int = eqx.field(static=True)

    def residual(self, y: Array, known: Any) -> Array:
        extra, count = self.nonlinearity, len(self.nonlinearity.offsets)
        values = (known[0] + self.response @ y.ravel()).reshape(len(y), -1)
        return (
            jnp.stack([extra.outputs @ extra.gradient(v[:count]) - v[count:] for v in values]) - y
        )

    def size(self, change: Array, y: Array, known: Any) -> Array:
        return relative(peaks(change, self.halves), peaks(y, self.halves) + known[1])


class SemilinearStep(Stepper):
    """`z ↦ propagator @ [z; sources] + landing @ push`.

    The propagator's first `dim` rows give the increment of the state, and the rest what the
    equation for the push knows.
    """

    dynamics: ReducedDynamics
    dt: Array
    method: Collocation = eqx.field(static=True)
    propagator: Array
    constant: Array
    loading: Array | None
    landing: Array | None = None
    push: _Push | None = None
    floor: Array | None = None
    gain: Array | None = None

    def start(self, x: Array, t: Array) -> Any:
        if self.push is None:
            return None
        shape = self.method.stages, len(self.push.nonlinearity.outputs)
        return History.of(jnp.zeros_like(x, shape=shape), 5)

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array | int]:
        free = self.propagator @ x + self.constant
        if self.loading is not None:
            times = [t + c * self.dt for c in self.method.nodes.tolist()]
            free += self.loading @ jnp.concatenate([self.dynamics.inputs(time) for time in times])
        if self.push is None:
            return x + free, None, SOLVED
        assert self.landing is not None and self.gain is not None and self.floor is not None
        rounding = self.floor + jnp.max(self.gain * jnp.abs(x)[None, None], axis=2, keepdims=True)
        known = free[len(x) :], jax.lax.stop_gradient(rounding)
        y, outcome, rate = solve(self.push, known, memory.guess(), memory.rate)
        return x + free[: len(x)] + self.landing @ y.ravel(), memory.after(y, rate), outcome


def reduced_step(
    dynamics: ReducedDynamics, method: Collocation, dt: Array, z: Array, careful: bool
) -> SemilinearStep:
    """Prepare the step of a reduced model, linearised at `z`."""
    dim, stages, extra = len(z), method.stages, dynamics.nonlinearity
    matrix = dynamics.matrix
    if extra is not None:
        reads, writes = slice(*extra.reads), slice(*extra.writes)
        frozen = extra.slope(z[reads])
        matrix = matrix.at[writes, reads].add(frozen)

    # Increments of the stages, `(stages, dim)`, for sources `(stages, dim)` added to the field.
    scaled = dt * jnp.asarray(method.matrix)
    system = jnp.eye(stages * dim) - jnp.kron(scaled, matrix)
    response = _solve_balanced(system, jnp.kron(scaled, jnp.eye(dim))).reshape(
        stages, dim, stages, dim
    )
    landing = jnp.tensordot(method.update, response, 1)
    rows = landing
    if extra is not None:
        watch = jnp.concatenate([extra.inputs, frozen])
        seen = jnp.einsum("vr,srtd->svtd", watch, response[:, reads]).reshape(-1, stages, dim)
        rows = jnp.concatenate([landing, seen])
    propagator, constant = rows.sum(axis=1) @ matrix, rows.sum(axis=1) @ dynamics.drift
    loading = None
    if dynamics.forcing is not None and dynamics.loads is not None:
        loading = (rows @ dynamics.loads).reshape(len(rows), -1)
    if extra is None:
        return SemilinearStep(dynamics, dt, method, propagator, constant, loading)

    written = len(frozen)
    halves = 2 if written == dim else 1
    propagator = propagator.at[dim:, reads].add(jnp.tile(watch, (stages, 1)))
    constant = constant.at[dim:].add(jnp.tile(jnp.pad(extra.offsets, (0, written)), stages))
    strategy = Strategy.BOTH if careful else Strategy.CHORD
    push = _Push(strategy, extra, seen[..., writes].reshape(len(seen), -1), halves)
    floor = peaks(jnp.abs(extra.outputs) @ extra.rounding(z[reads]), halves)
    gain = jnp.abs(frozen).reshape(1, halves, -1, frozen.shape[1]).max(axis=2)
    gain = jnp.pad(gain, ((0, 0), (0, 0), (reads.start, dim - reads.stop)))
    # An error in the push matters only through the state that it moves in one step.
    gain += jnp.repeat(jnp.eye(2), dim // 2, axis=1)[None, -halves:] / dt
    landing = landing[..., writes].reshape(dim, -1)
    return SemilinearStep(
        dynamics, dt, method, propagator, constant, loading, landing, push, floor, gain
    )


def _solve_balanced(system: Array, rhs: Array) -> Array:
    """Solve after a diagonal similarity that evens out rows and columns, whatever the units."""
    sizes = jnp.abs(jax.lax.stop_gradient(system)) * (1 - jnp.eye(len(system)))
    rows, columns = sizes.sum(axis=1), sizes.sum(axis=0)
    scale = jnp.where((rows > 0) & (columns > 0), rows / columns, 1)[:, None] ** 0.25
    return scale * jnp.linalg.solve(system * scale.T / scale, rhs / scale)
