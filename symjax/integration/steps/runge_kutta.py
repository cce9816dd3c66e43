"""Implicit Runge-Kutta steps whose stages are decoupled into solves of one stage's size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import without_gradient
from symjax.integration.newton.implicit import Implicit, Strategy, by_part, peaks, relative, solve
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.stepper import History, Start, Stepper
from symjax.integration.tableau import Tableau, mix
from symjax.linalg.banded import Band, factorise
from symjax.linalg.host import HostFactors
from symjax.linalg.krylov import Product, gmres
from symjax.linalg.pattern import Pattern

# A field of unknown structure has its Jacobian formed up to this size, and is iterated on above.
DENSE_JACOBIAN_SIZE = 512
# Models of finite elements are solved to 1e-12, not 1e-14, which saves a quarter of their
# iterations.
ELEMENT_SLACK = 100.0

# From an energy, a point and a change to what stands for the gradient halfway.
MeanGradient = Callable[[Callable[[Array], Array], Array, Array], Array]


class _JacobianPoint(NamedTuple):
    """Where the Jacobian is taken, which stands for its factors if it is iterated on."""

    y: Array
    known: Any


class DecoupledStep(Implicit, Stepper):
    """A step with one Newton matrix `S(σ)` for each `σ = dt λ`, `λ` in `tableau.shifts`.

    In the methods, `known` is the state and the time at the start of the step.

    Attributes:
        shape: That over which each `S` is factorised: a band on the device, or a pattern on the
            host. `None` if it is iterated on.
        frozen: The factors at the start of the run, if there are any.
        slack: How many times the rounding error a solution may be off by.
    """

    dynamics: Any
    dt: Array
    tableau: Tableau = eqx.field(static=True)
    shape: Band | Pattern | None
    frozen: tuple
    slack: float = eqx.field(static=True, default=1.0, kw_only=True)

    def unknowns(self, x: Array) -> Array:
        """Return zero unknowns for a state, one row a stage."""
        raise NotImplementedError

    def product(self, y: Array, known: Any, shift: Array) -> Product:
        """Return `v ↦ S(shift) v`."""
        raise NotImplementedError

    def iterate(self, y: Array, known: Any, shift: Array, transpose: bool, rhs: Array) -> Array:
        """Solve with `S(shift)` by a Krylov method."""
        raise NotImplementedError

    def residual_by(self, gradient: MeanGradient, y: Array, known: Any) -> Array:
        """Return the residual of the midpoint rule, with another `gradient`."""
        raise NotImplementedError

    def solve_unshifted(self, rhs: Array) -> Array:
        """Solve with `S(0)`, which is enough where the step is not stiff."""
        return rhs

    def advance(self, x: Array, y: Array) -> Array:
        """Return the next state, given the solution `y`."""
        raise NotImplementedError

    def respond(self, change: Array, x: Array, t: Array, transpose: bool = False) -> Array:
        """Return `(I - σ ∂field/∂x)⁻¹ change` for a method of one stage, frozen at `x`."""
        factors = None
        if self.strategy is Strategy.NEWTON:
            factors = _JacobianPoint(self.unknowns(x), (x, t))
        return self.correct(change[None], factors, transpose)[0]

    @property
    def shifts(self) -> list[Array]:
        return [self.dt * value for value in self.tableau.shifts]

    @property
    def symmetric(self) -> bool:
        """Whether `S` is."""
        return False

    @property
    def reuses_factors(self) -> bool:
        return self.shape is not None

    def entries(self, y: Array, known: Any, pattern: Pattern) -> list[Array]:
        """Return those of each `S`."""
        return [pattern.read(self.product(y, known, shift), y.dtype) for shift in self.shifts]

    def factorise(self, y: Array, known: Any, replaced: Any) -> Any:
        if (shape := self.shape) is None:
            return _JacobianPoint(y, known)
        if isinstance(shape, Band):
            return tuple(factorise(self.product(y, known, x), shape, y.dtype) for x in self.shifts)
        matrices = self.entries(y, known, shape)
        return tuple(
            HostFactors.of(values, shape.indices, shape.indptr, self.symmetric, old)
            for values, old in zip(matrices, replaced or [None] * len(matrices), strict=True)
        )

    def correct(self, r: Array, factors: Any, transpose: bool) -> Array:
        solvers: list[Product] = [self.solve_unshifted] * len(self.shifts)
        if isinstance(factors, _JacobianPoint):
            solvers = [functools.partial(self.iterate, *factors, x, transpose) for x in self.shifts]
        elif factors := factors or self.frozen:
            solvers = [functools.partial(each.solve, transpose=transpose) for each in factors]
        return self.tableau.decoupled(solvers, r, transpose)

    def factorised(self, start: Start) -> Self:
        """Return the stepper with its Jacobians frozen at the start."""
        if self.shape is None or self.strategy is Strategy.NEWTON:
            return self
        fixed, (x, t, _) = without_gradient((self, start))
        factors = fixed.factorise(self.unknowns(x), (x, t), None)
        return dataclasses.replace(self, frozen=factors)

    def is_reliable(self, start: Start) -> Array | bool:
        if self.strategy is not Strategy.DIRECT:
            return True
        y = self.unknowns(start.x)
        probe = _signs(y.shape[1])
        errors = [
            factors.solve(self.product(y, start[:2], shift)(probe)) - probe
            for factors, shift in zip(self.frozen, self.shifts, strict=True)
        ]
        return jnp.max(jnp.abs(jnp.stack(errors))) <= jnp.finfo(y.dtype).eps ** (2 / 3)

    def start(self, x: Array, t: Array) -> Any:
        if self.strategy is Strategy.DIRECT:
            return None
        return History.of(self.unknowns(x), 3, self.no_factors(self.unknowns(x), (x, t)))

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array]:
        if memory is None:
            solution = solve(self, (x, t), self.unknowns(x))
        else:
            solution = solve(self, (x, t), memory.guess(), kept=memory.kept)
            memory = memory.after(solution)
        return self.advance(x, solution.y), memory, solution.outcome


class FirstOrderStep(DecoupledStep):
    """Solves for the stages' increments of the whole state, with `S = I - σ ∂field/∂x`.

    Attributes:
        floor: How far rounding in one part of the state moves the other.
        tolerance: That of its Krylov solves, where a rough one will do.
    """

    floor: Array
    tolerance: float = eqx.field(static=True, default=0.0, kw_only=True)

    def unknowns(self, x: Array) -> Array:
        return jnp.zeros_like(x, shape=(self.tableau.stages, len(x)))

    def residual(self, y: Array, known: Any) -> Array:
        x, t = known
        stages = zip(y, self.tableau.nodes, strict=True)
        fields = jnp.stack([self.dynamics.field(x + dx, t + c * self.dt) for dx, c in stages])
        return self.dt * mix(self.tableau.matrix, fields) - y

    def residual_by(self, gradient: MeanGradient, y: Array, known: Any) -> Array:
        x, t = known[0], known[1] + self.dt / 2
        mean = gradient(lambda x: self.dynamics.energy(x, t), x, 2 * y[0])
        return self.dt / 2 * self.dynamics.motion(mean, t)[None] - y

    def advance(self, x: Array, y: Array) -> Array:
        return x + mix(self.tableau.update, y)

    def scale(self, y: Array, x: Array) -> Array:
        return peaks(jnp.abs(y) + jnp.abs(x)[None], self.dynamics.parts) + self.floor

    def size(self, change: Array, y: Array, known: Any) -> Array:
        scale, parts = self.scale(y, known[0]), self.dynamics.parts
        # At rest under a load the momenta vanish, but the rounding of the balanced forces does not.
        if (source := self.dynamics.source(known[1])) is not None:
            scale += peaks(self.dt * source, parts)
        return relative(by_part(change, parts), self.slack * scale)

    def product(self, y: Array, known: Any, shift: Array) -> Product:
        x, t = known
        jacobian = self.dynamics.jacobian(x + y.mean(axis=0), t + self.dt / 2)
        return complexified(lambda v: v - shift * jacobian(v))

    def iterate(self, y: Array, known: Any, shift: Array, transpose: bool, rhs: Array) -> Array:
        # GMRES minimises a plain norm, so the parts are first brought to one size.
        size = self.scale(jnp.zeros((1, len(rhs))), known[0]).ravel()
        weights = jnp.repeat(jnp.where(jnp.all(size > 0), size, 1), len(rhs) // len(size))
        weights = 1 / weights if transpose else weights
        product = self.product(y, known, shift)
        return scaled_gmres(product, rhs, 1 / weights, weights, transpose, self.tolerance)


def general_step(
    dynamics: Dynamics, tableau: Tableau, dt: Array, size: int, newton_fallback: bool
) -> FirstOrderStep:
    """Prepare a step for a vector field of unknown structure: substitution, then Newton."""
    band = Band(size, size) if size <= DENSE_JACOBIAN_SIZE else None
    strategy = Strategy.of(newton_fallback)
    return FirstOrderStep(strategy, dynamics, dt, tableau, band, (), jnp.zeros(()))


def dense_step(
    dynamics: Dynamics, tableau: Tableau, start: Start, strategy: Strategy, slack: float = 1.0
) -> FirstOrderStep:
    """Prepare a step of a small model, which forms and inverts its Jacobian."""
    dense, floor = Band(len(start.x), len(start.x)), rounding_floor(dynamics, start)
    step = FirstOrderStep(strategy, dynamics, start.dt, tableau, dense, (), floor, slack=slack)
    return step.factorised(start)


def complexified(product: Product) -> Product:
    """Extend a map of real vectors to complex ones."""
    return lambda v: product(v.real) + 1j * product(v.imag) if jnp.iscomplexobj(v) else product(v)


def krylov_tolerance(rhs: Array) -> float:
    return 10 * float(jnp.finfo(rhs.dtype).eps) ** 0.5


def scaled_gmres(
    product: Product, rhs: Array, left: Array, right: Array, transpose: bool, tolerance: float = 0.0
) -> Array:
    """Solve with `S` or `Sᵀ`, scaled by the diagonal matrices `left` and `right`."""
    backward = jax.linear_transpose(product, rhs) if transpose else None

    def scaled(v: Array) -> Array:
        return left * (product(right * v) if backward is None else backward(right * v)[0])

    return right * gmres(scaled, left * rhs, max(tolerance, krylov_tolerance(rhs)))


def rounding_floor(dynamics: Dynamics, start: Start) -> Array:
    """Return how far a relative change of each entry of `x` moves each part in one step."""
    (x, t, dt), parts = start, dynamics.parts
    jacobian = dynamics.jacobian(x, t)
    moved = dt * jacobian(x * _signs(len(x)))
    # A stiff field amplifies the change, but the implicit solve damps it again.
    size = peaks(x, parts)
    gain = jnp.min(jnp.where(size > 0, peaks(dt * jacobian(moved), parts) / size, jnp.inf))
    floor = jnp.nan_to_num(peaks(moved, parts) / jnp.sqrt(1 + gain))
    if (rounding := dynamics.force_rounding(x)) is not None:
        kick = dt * rounding * _signs(len(x))
        floor += jnp.nan_to_num(peaks(jnp.abs(kick) + jnp.abs(dt * jacobian(kick)), parts))
    return jax.lax.stop_gradient(floor)


def _signs(size: int) -> Array:
    """Return ±1 in no regular pattern."""
    return jnp.where(jnp.arange(size) * (np.sqrt(5) - 1).item() / 2 % 1 < 0.5, 1.0, -1.0)
