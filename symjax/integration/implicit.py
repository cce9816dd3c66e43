"""Implicit Runge-Kutta steps of full models."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.integration.dynamics import Dynamics, FullDynamics, jacobian_product
from symjax.integration.newton import Implicit, Strategy, by_half, peaks, relative, solve
from symjax.integration.stepper import Collocation, History, Stepper, mix
from symjax.linalg.banded import ALWAYS_AFFORDABLE_WIDTH, Band, BandedFactors, factorise
from symjax.linalg.host import HostFactors, factorise_on_host, host_slot
from symjax.linalg.krylov import conjugate_gradients, gmres
from symjax.linalg.matrices import Matrix
from symjax.systems.equations import Equations

Product = Callable[[Array], Array]
Solver = Literal["direct", "host", "krylov", "substitution"]

PLAIN_DENSE_SIZE = 512
# Below this half of frequency times step, substitution converges in a few iterations.
GENTLE = 0.25
# The host factorises up to this size times bandwidth. A call to it takes so many nanoseconds.
MAX_HOST_ENTRIES, CALLBACK = 3e8, 1.5e5


class Plan(NamedTuple):
    """Choices about implicit solves that shape the compiled program.

    Attributes:
        solver: How the linear equations of a full model's step are solved.
        careful: Check every solve, and fall back on Newton's method where needed.
        slot: Where the host keeps its factors, if it is the solver.
    """

    solver: Solver = "direct"
    careful: bool = True
    slot: Any = None


class _Collocated(Implicit, Stepper):
    """A step whose Newton matrix `S` is factorised over `band`, or iterated on without one.

    `known` is the state and the time at the start of the step.
    """

    dynamics: Any
    dt: Array
    method: Collocation = eqx.field(static=True)
    band: Band | None
    frozen: BandedFactors | HostFactors | None

    def product(self, y: Array, known: Any) -> Product:
        """Return `v ↦ S v` for one decoupled stage."""
        raise NotImplementedError

    def iterate(self, product: Product, rhs: Array, known: Any, transpose: bool) -> Array:
        raise NotImplementedError

    def inertia(self, rhs: Array) -> Array:
        """Solve with `S` at a step of zero, which is enough where the step is not stiff."""
        return rhs

    def advance(self, x: Array, y: Array) -> Array:
        raise NotImplementedError

    def respond(self, change: Array, x: Array, t: Array) -> Array:
        """Return `(I - σ ∂field/∂x)⁻¹ change` for a method of one stage, frozen at `x`."""
        fresh = self.strategy is Strategy.NEWTON
        return self.correct(change[None], self.unknowns(x), (x, t), fresh, False)[0]

    def unknowns(self, x: Array) -> Array:
        """Return zero unknowns for a state."""
        raise NotImplementedError

    @property
    def shift(self) -> Array:
        return self.dt * self.method.shift

    def correct(self, r: Array, y: Array, known: Any, fresh: bool, transpose: bool) -> Array:
        def single(rhs: Array) -> Array:
            if not fresh:
                return (
                    self.inertia(rhs) if self.frozen is None else self.frozen.solve(rhs, transpose)
                )
            if self.band is not None:
                return factorise(self.product(y, known), self.band, y.dtype).solve(rhs, transpose)
            return self.iterate(self.product(y, known), rhs, known, transpose)

        return self.method.decoupled(single, r, transpose)

    def freeze(self, x: Array, t: Array, slot: Array | None) -> Any:
        """Return the stepper with the Jacobian at `x` factorised."""
        if self.band is None:
            return self
        arrays, rest = eqx.partition((self, x, t), eqx.is_array)
        fixed, x, t = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        product = fixed.product(self.unknowns(x), (x, t))
        factors: BandedFactors | HostFactors
        if slot is None:
            factors = factorise(product, self.band, x.dtype)
        else:
            factors = factorise_on_host(product, self.band, x.dtype, slot)
        return eqx.tree_at(lambda s: s.frozen, self, factors, is_leaf=lambda x: x is None)

    def error_of_factors(self, x: Array, t: Array) -> Array:
        """Return the relative error of one solve with the frozen factors."""
        assert self.frozen is not None
        y = self.unknowns(x)
        probe = _signs(y.shape[1])
        found = self.frozen.solve(self.product(y, (x, t))(probe))
        return jnp.max(jnp.abs(found - probe))

    def start(self, x: Array, t: Array) -> Any:
        return None if self.strategy is Strategy.DIRECT else History.of(self.unknowns(x), 3)

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array]:
        guess = self.unknowns(x) if memory is None else memory.guess()
        y, outcome, rate = solve(self, (x, t), guess)
        return self.advance(x, y), memory and memory.after(y, rate), outcome


class MechanicalStep(_Collocated):
    """Solves for the stage velocities alone, with `S = M + σ D + σ² ∇²V`."""

    mass: Matrix
    idle: Array | float

    def unknowns(self, x: Array) -> Array:
        return jnp.zeros_like(x, shape=(self.method.stages, len(x) // 2))

    def momenta(self, y: Array) -> Array:
        return jnp.stack([self.mass(velocity - self.idle) for velocity in y])

    def inertia(self, rhs: Array) -> Array:
        return _complexified(lambda p: self.dynamics.velocity(p) - self.idle)(rhs)

    def respond(self, change: Array, x: Array, t: Array) -> Array:
        q, p = jnp.split(change, 2)
        _, pull = jax.jvp(lambda q: self.dynamics.force(q, t), (x[: len(q)],), (q,))
        velocity = super().respond(p + self.shift * pull, x, t)
        return jnp.concatenate([q + self.shift * velocity, self.mass(velocity)])

    def positions(self, y: Array, x: Array) -> Array:
        return x[None, : y.shape[1]] + self.dt * mix(self.method.matrix, y)

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(self.positions(y, x), self.method.nodes.tolist(), y, strict=True)
        forces = jnp.stack([self.dynamics.force(q, t + c * self.dt, v) for q, c, v in stages])
        return x[None, y.shape[1] :] + self.dt * mix(self.method.matrix, forces) - self.momenta(y)

    def advance(self, x: Array, y: Array) -> Array:
        q, p = jnp.split(x, 2)
        kick = mix(self.method.update, self.momenta(y) - p[None])
        return jnp.concatenate([q + self.dt * y.mean(axis=0), p + kick])

    def size(self, change: Array, y: Array, known: Any) -> Array:
        scale = jnp.abs(y) + jnp.abs(known[0][None, : y.shape[1]]) / self.dt
        return relative(jnp.max(jnp.abs(change)), jnp.max(scale))

    def product(self, y: Array, known: Any) -> Product:
        equations, shift = self.dynamics.equations, self.shift
        _, pull = jax.linearize(
            lambda q: equations.energy.force(q, self.dynamics.args),
            self.positions(y, known[0]).mean(axis=0),
        )
        return _complexified(
            lambda v: self.mass(v) - shift * equations.external(v, None) - shift**2 * pull(v)
        )

    def iterate(self, product: Product, rhs: Array, known: Any, transpose: bool) -> Array:
        known_diagonals, shift = self.dynamics.equations.diagonals, jnp.abs(self.shift)
        diagonal = self.mass.values
        if known_diagonals is not None:
            diagonal = shift ** jnp.arange(3) @ jnp.abs(known_diagonals)
        return conjugate_gradients(product, rhs, diagonal, _krylov_tolerance(rhs))


class FirstOrderStep(_Collocated):
    """Solves for the stages' increments of the whole state, with `S = I - σ ∂field/∂x`.

    `floor` is how far rounding in one half of the state moves the other.
    """

    floor: Array

    def unknowns(self, x: Array) -> Array:
        return jnp.zeros_like(x, shape=(self.method.stages, len(x)))

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(y, self.method.nodes.tolist(), strict=True)
        fields = jnp.stack([self.dynamics.field(x + dx, t + c * self.dt) for dx, c in stages])
        return self.dt * mix(self.method.matrix, fields) - y

    def advance(self, x: Array, y: Array) -> Array:
        return x + mix(self.method.update, y)

    def scale(self, y: Array, x: Array) -> Array:
        return peaks(jnp.abs(y) + jnp.abs(x)[None], self.dynamics.halves) + self.floor

    def size(self, change: Array, y: Array, known: Any) -> Array:
        return relative(by_half(change, self.dynamics.halves), self.scale(y, known[0]))

    def product(self, y: Array, known: Any) -> Product:
        x, t = known
        slope = jacobian_product(self.dynamics, x + y.mean(axis=0), t + self.dt / 2)
        return _complexified(lambda v: v - self.shift * slope(v))

    def iterate(self, product: Product, rhs: Array, known: Any, transpose: bool) -> Array:
        # GMRES minimises a plain norm, so the halves are first brought to one size.
        size = self.scale(jnp.zeros((1, len(rhs))), known[0]).ravel()
        weights = jnp.repeat(jnp.where(jnp.all(size > 0), size, 1), len(rhs) // len(size))
        if transpose:
            backward, weights = jax.linear_transpose(product, rhs), 1 / weights
        apply = (lambda v: backward(v)[0]) if transpose else product
        tolerance = _krylov_tolerance(rhs)
        return weights * gmres(lambda v: apply(v * weights) / weights, rhs / weights, tolerance)


def _complexified(product: Product) -> Product:
    """Extend a map of real vectors to complex ones."""
    return lambda v: product(v.real) + 1j * product(v.imag) if jnp.iscomplexobj(v) else product(v)


def _krylov_tolerance(rhs: Array) -> float:
    return 10 * float(jnp.finfo(rhs.dtype).eps) ** 0.5


def _signs(size: int) -> Array:
    """Return ±1 in no regular pattern."""
    return jnp.where(jnp.arange(size) * (np.sqrt(5) - 1).item() / 2 % 1 < 0.5, 1.0, -1.0)


def _rounding_floor(dynamics: Dynamics, dt: Array, x: Array, t: Array) -> Array:
    """Return how far a relative change of each entry of `x` moves each half in one step."""
    slope, halves = jacobian_product(dynamics, x, t), dynamics.halves
    moved = dt * slope(x * _signs(len(x)))
    # A stiff field amplifies the change, but the implicit solve damps it again.
    size = peaks(x, halves)
    gain = jnp.min(jnp.where(size > 0, peaks(dt * slope(moved), halves) / size, jnp.inf))
    return jax.lax.stop_gradient(jnp.nan_to_num(peaks(moved, halves) / jnp.sqrt(1 + gain)))


def plain_step(
    dynamics: Dynamics, method: Collocation, dt: Array, size: int, careful: bool
) -> FirstOrderStep:
    """Prepare a step for a vector field of unknown structure: substitution, then Newton."""
    band = Band(size, size) if size <= PLAIN_DENSE_SIZE else None
    strategy = Strategy.BOTH if careful else Strategy.CHORD
    return FirstOrderStep(strategy, dynamics, dt, method, band, None, jnp.zeros(()))


def choose_solver(equations: Equations, dt: float, steps: int, host: bool) -> Solver:
    """Return the solver with the least cost, in rough nanoseconds for each unknown and step."""
    band, stiffness = equations.band, equations.frequency * dt / 2
    if stiffness <= (GENTLE if equations.mechanical else GENTLE**2):
        return "substitution"
    width, solves, steps = band.width, 1 if equations.linear else 3, max(steps, 1)
    costs: dict[Solver, float] = {"krylov": 120 * math.hypot(1, min(stiffness, 1e6))}
    if band.affordable:
        costs["direct"] = solves * 0.3 * min(5 * width, band.size) + 0.3 * width**2 / steps
    if host and width > ALWAYS_AFFORDABLE_WIDTH and band.size * width <= MAX_HOST_ENTRIES:
        setup = 3 * width * (20 + CALLBACK / band.size) + 0.02 * width**2
        costs["host"] = solves * (100 + 0.15 * width + CALLBACK / band.size) + setup / steps
    return min(costs, key=costs.__getitem__)


@contextlib.contextmanager
def planned(
    equations: Equations, dt: float, steps: int, x: Array, careful: bool = False
) -> Iterator[Plan]:
    """Plan a run from `x`. Wait for its result inside the block, if the plan has a `slot`."""
    host = not careful and all(device.platform == "cpu" for device in x.devices())
    solver = choose_solver(equations, dt, steps, host)
    with host_slot() if solver == "host" else contextlib.nullcontext() as slot:
        yield Plan(solver, careful, slot)


def full_step(
    dynamics: FullDynamics, method: Collocation, dt: Array, x: Array, plan: Plan
) -> tuple[_Collocated, Array | bool]:
    """Prepare the step of a full model. Also returns whether its unchecked solves are right."""
    equations, t = dynamics.equations, jnp.zeros_like(dt)
    band = equations.band if plan.solver in ("direct", "host") else None
    if plan.solver == "krylov":
        strategy = Strategy.NEWTON
    elif equations.linear and band is not None:
        strategy = Strategy.CHORD if plan.careful else Strategy.DIRECT
    else:
        strategy = Strategy.BOTH if plan.careful else Strategy.CHORD
    common = strategy, dynamics, dt, method, band, None
    stepper: _Collocated
    if equations.mechanical:
        mass = equations.energy.mass(equations.n, dynamics.args)
        idle = 0.0 if equations.diagonals is not None else dynamics.velocity(jnp.zeros(equations.n))
        stepper = MechanicalStep(*common, mass, idle)
    else:
        stepper = FirstOrderStep(*common, _rounding_floor(dynamics, dt, x, t))
    stepper = stepper.freeze(x, t, plan.slot)
    if strategy is not Strategy.DIRECT:
        return stepper, True
    return stepper, stepper.error_of_factors(x, t) <= jnp.finfo(x.dtype).eps ** (2 / 3)
