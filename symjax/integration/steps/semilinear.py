"""Small models that are linear but for a few nonlinear values, as reduced models are."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.forcing import Forcing
from symjax.integration.newton.implicit import (
    SOLVED,
    SmallImplicit,
    Strategy,
    peaks,
    relative,
    solve,
)
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.nonlinearity import Nonlinearity
from symjax.integration.steps.runge_kutta import ELEMENT_SLACK, DecoupledStep, dense_step
from symjax.integration.steps.stepper import History, Plan, Start, Stepper
from symjax.integration.tableau import Tableau


class SemilinearDynamics(Dynamics):
    """`ż = matrix @ z + drift + loads @ u(t) + nonlinearity(z)`.

    The energy is `½ zᵀ hessian z + gradient · z + constant`, plus that of the nonlinearity.

    Attributes:
        structure: `J - R`, which turns the gradient of that into the motion; `None` if none does.
    """

    hessian: Float[Array, "dim dim"]
    gradient: Float[Array, " dim"]
    constant: Float[Array, ""]
    matrix: Float[Array, "dim dim"]
    drift: Float[Array, " dim"]
    loads: Float[Array, "dim inputs"] | None
    nonlinearity: Nonlinearity | None
    forcing: Forcing | None
    structure: Float[Array, "dim dim"] | None
    separable: bool = eqx.field(static=True)
    dissipative: bool = eqx.field(static=True)

    @property
    def explicit(self) -> bool:
        return self.separable and not self.damped

    @property
    def affine(self) -> bool:
        return self.nonlinearity is None and self.forcing is None

    @property
    def damped(self) -> bool:
        return self.dissipative

    @property
    def workspace(self) -> int:
        return 0 if self.nonlinearity is None else len(self.nonlinearity.offsets)

    @property
    def hamiltonian(self) -> bool:
        return self.structure is not None

    @property
    def quadratic(self) -> bool:
        return self.nonlinearity is None

    @property
    def quartic(self) -> bool:
        return self.nonlinearity is None or all(x.quartic for x in self.nonlinearity.energies)

    def motion(self, gradient: Array, t: Array) -> Array:
        assert self.structure is not None
        motion = self.structure @ gradient
        return motion if self.forcing is None else motion + self.impulse(self.forcing(t))

    def jacobian(self, x: Array, t: Array) -> Callable[[Array], Array]:
        matrix, extra = self.matrix, self.nonlinearity
        if extra is not None:
            reads, writes = slice(*extra.reads), slice(*extra.writes)
            matrix = matrix.at[writes, reads].add(extra.jacobian(x[reads]))
        return lambda v: matrix @ v

    def force_rounding(self, x: Array) -> Array | None:
        if (extra := self.nonlinearity) is None:
            return None
        sizes = jnp.abs(extra.outputs) @ extra.rounding(x[slice(*extra.reads)])
        return jnp.pad(sizes, (extra.writes[0], len(x) - extra.writes[1]))

    def impulse(self, u: Array) -> Array:
        assert self.loads is not None
        return self.loads @ u

    def source(self, t: Array) -> Array:
        return self.drift if self.forcing is None else self.drift + self.impulse(self.forcing(t))

    def field(self, x: Array, t: Array) -> Array:
        motion, extra = self.matrix @ x + self.source(t), self.nonlinearity
        if extra is None:
            return motion
        nonlinear = extra(x[slice(*extra.reads)])
        return motion + jnp.pad(nonlinear, (extra.writes[0], len(x) - extra.writes[1]))

    def energy(self, x: Array, t: Array) -> Array:
        total, extra = x @ (self.hessian @ x / 2 + self.gradient) + self.constant, self.nonlinearity
        return total if extra is None else total + extra.energy(x[slice(*extra.reads)])

    def velocity(self, p: Array, t: Array) -> Array:
        k = len(p)
        return self._half(p, slice(k), slice(k, 2 * k), self.drift)

    def force(self, q: Array, t: Array) -> Array:
        k = len(q)
        return self._half(q, slice(k, 2 * k), slice(k), self.source(t))

    def _half(self, x: Array, rows: slice, columns: slice, source: Array) -> Array:
        """Return half of a separable field, from the other half of the state."""
        motion, extra = self.matrix[rows, columns] @ x + source[rows], self.nonlinearity
        if extra is None:
            return motion
        if extra.reads == (0, len(x)):
            return motion + extra(x) if rows.start else motion
        return motion + extra(jnp.zeros(2 * len(x)).at[columns].set(x))[rows]

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        return _prepare(self, tableau, start, plan)

    def decoupled(self, tableau: Tableau, start: Start, plan: Plan) -> DecoupledStep:
        return dense_step(self, tableau, start, Strategy.of(plan.newton_fallback))


class NewtonDynamics(SemilinearDynamics):
    """A model whose stiffness changes too much for that of the start to be of use."""

    @property
    def geometrically_nonlinear(self) -> bool:
        return True

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        return self.decoupled(tableau, start, plan)

    def decoupled(self, tableau: Tableau, start: Start, plan: Plan) -> DecoupledStep:
        return dense_step(self, tableau, start, Strategy.NEWTON, ELEMENT_SLACK)


class _NonlinearForce(SmallImplicit):
    """`y = N(Z) - N' Z` at the stages `Z`, which are affine in `y`, of shape `(stages, written)`.

    `N` is the nonlinearity, and `N'` its Jacobian at the start. That is solved with the linear
    part, so that substitution converges as a chord iteration would. `known` holds, for `y = 0`,
    the values that `N` reads followed by `N' Z`; and the size of rounding errors.

    Attributes:
        response: How those change with `y`.
    """

    nonlinearity: Nonlinearity
    response: Float[Array, "stages*(values+written) stages*written"]
    parts: int = eqx.field(static=True)

    def residual(self, y: Array, known: Any) -> Array:
        extra, count = self.nonlinearity, len(self.nonlinearity.offsets)
        values = (known[0] + self.response @ y.ravel()).reshape(len(y), -1)
        return (
            jnp.stack([extra.outputs @ extra.gradient(v[:count]) - v[count:] for v in values]) - y
        )

    def size(self, change: Array, y: Array, known: Any) -> Array:
        return relative(peaks(change, self.parts), peaks(y, self.parts) + known[1])


class SemilinearStep(Stepper):
    """`z ↦ z + propagator @ z + constant + loading @ u + transfer @ y`, with `u` at the stages.

    The linear part is solved once, for all steps. Rows of the first three past `dim` give what the
    equation for `y` knows.

    Attributes:
        floor, gain: The rounding error of `y` is relative to `floor + max(gain * |z|)`.
    """

    dynamics: SemilinearDynamics
    dt: Array
    tableau: Tableau = eqx.field(static=True)
    propagator: Array
    constant: Array
    loading: Array | None
    transfer: Array | None = None
    nonlinear: _NonlinearForce | None = None
    floor: Array | None = None
    gain: Array | None = None

    def start(self, x: Array, t: Array) -> Any:
        if self.nonlinear is None:
            return None
        zero = jnp.zeros_like(
            x, shape=(self.tableau.stages, len(self.nonlinear.nonlinearity.outputs))
        )
        return History.of(zero, 5, self.nonlinear.no_factors(zero, None))

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array | int]:
        free = self.propagator @ x + self.constant
        if self.loading is not None and (forcing := self.dynamics.forcing) is not None:
            times = [t + c * self.dt for c in self.tableau.nodes]
            free += self.loading @ jnp.concatenate([forcing(time) for time in times])
        if self.nonlinear is None:
            return x + free, None, SOLVED
        assert self.transfer is not None and self.gain is not None and self.floor is not None
        rounding = self.floor + jnp.max(self.gain * jnp.abs(x)[None, None], axis=2, keepdims=True)
        known = free[len(x) :], jax.lax.stop_gradient(rounding)
        solution = solve(self.nonlinear, known, memory.guess(), memory.rate, memory.kept)
        x += free[: len(x)] + self.transfer @ solution.y.ravel()
        return x, memory.after(solution), solution.outcome


def _prepare(dynamics: SemilinearDynamics, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
    (z, _, dt), stages, extra = start, tableau.stages, dynamics.nonlinearity
    dim = len(z)
    matrix = dynamics.matrix
    if extra is not None:
        reads, writes = slice(*extra.reads), slice(*extra.writes)
        frozen = extra.frozen(z[reads])
        matrix = matrix.at[writes, reads].add(frozen)

    # Increments of the stages, `(stages, dim)`, for sources `(stages, dim)` added to the field.
    scaled = dt * jnp.asarray(tableau.matrix)
    system = jnp.eye(stages * dim) - jnp.kron(scaled, matrix)
    response = _solve_balanced(system, jnp.kron(scaled, jnp.eye(dim))).reshape(
        stages, dim, stages, dim
    )
    transfer = jnp.tensordot(tableau.update, response, 1)
    rows = transfer
    if extra is not None:
        watch = jnp.concatenate([extra.inputs, frozen])
        seen = jnp.einsum("vr,srtd->svtd", watch, response[:, reads]).reshape(-1, stages, dim)
        rows = jnp.concatenate([transfer, seen])
    propagator, constant = rows.sum(axis=1) @ matrix, rows.sum(axis=1) @ dynamics.drift
    loading = None
    if dynamics.forcing is not None and dynamics.loads is not None:
        loading = (rows @ dynamics.loads).reshape(len(rows), -1)
    if extra is None:
        return SemilinearStep(dynamics, dt, tableau, propagator, constant, loading)

    written = len(frozen)
    parts = 2 if written == dim else 1
    propagator = propagator.at[dim:, reads].add(jnp.tile(watch, (stages, 1)))
    constant = constant.at[dim:].add(jnp.tile(jnp.pad(extra.offsets, (0, written)), stages))
    strategy = Strategy.of(plan.newton_fallback)
    nonlinear = _NonlinearForce(strategy, extra, seen[..., writes].reshape(len(seen), -1), parts)
    floor = peaks(jnp.abs(extra.outputs) @ extra.rounding(z[reads]), parts)
    gain = jnp.abs(frozen).reshape(1, parts, -1, frozen.shape[1]).max(axis=2)
    gain = jnp.pad(gain, ((0, 0), (0, 0), (reads.start, dim - reads.stop)))
    # An error in the nonlinear force matters only through the state that it moves in one step.
    gain += jnp.repeat(jnp.eye(2), dim // 2, axis=1)[None, -parts:] / dt
    transfer = transfer[..., writes].reshape(dim, -1)
    return SemilinearStep(
        dynamics, dt, tableau, propagator, constant, loading, transfer, nonlinear, floor, gain
    )


def _solve_balanced(system: Array, rhs: Array) -> Array:
    """Solve after a diagonal similarity that evens out rows and columns, whatever the units."""
    sizes = jnp.abs(jax.lax.stop_gradient(system)) * (1 - jnp.eye(len(system)))
    rows, columns = sizes.sum(axis=1), sizes.sum(axis=0)
    scale = jnp.where((rows > 0) & (columns > 0), rows / columns, 1)[:, None] ** 0.25
    return scale * jnp.linalg.solve(system * scale.T / scale, rhs / scale)
