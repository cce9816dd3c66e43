"""The iterations that solve one nonlinear equation to rounding error: chord and modified Newton."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# An iteration that shrinks its correction by less than this has stalled.
STALL = 0.7
# A new Jacobian costs about as much as this many trips, for full and for reduced solids.
JACOBIAN_COST = 12
# At a slower rate than this, the rest of one solve costs more than a new Jacobian.
SLOW = 0.3
# A chord iteration that halves its error gains twelve digits in this many trips.
CHORD_LIMIT = 40
# From far away, Newton's method on a cubic force closes in by only a third a trip.
NEWTON_LIMIT = 100
# Whole Newton steps do best on a slender part, where they converge within this many Jacobians.
UNDAMPED_JACOBIANS = 8
# A line search gives up at a millionth of the step. It asks for this share of the predicted gain.
HALVINGS, ARMIJO = 20, 0.1


class NonlinearEquation(NamedTuple):
    """`residual(y) = 0`.

    Attributes:
        factorise: `(y, old factors) ↦` the factors of `-∂residual/∂y`.
        correct: `(r, factors) ↦` the solution with them; for `None`, with the frozen ones.
        size: `(change, y) ↦` its size, in units in which rounding errors are about `eps`.
    """

    residual: Callable[[Array], Array]
    factorise: Callable[[Array, Any], Any]
    correct: Callable[[Array, Any], Array]
    size: Callable[[Array, Array], Array]


class Progress(NamedTuple):
    """An iterate, the size of the change that led to it, and its ratio to the change before."""

    y: Array
    size: Array
    rate: Array
    trips: Array | int

    @staticmethod
    def at(y: Array, rate: Array | float = 1.0) -> "Progress":
        return Progress(y, jnp.asarray(jnp.inf, y.dtype), jnp.asarray(rate, y.dtype), 0)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.y.dtype).eps)

    @property
    def noise(self) -> float:
        """The size below which rounding may be all that keeps an iteration from converging."""
        return self.eps ** (2 / 3)

    def after(self, y: Array, size: Array) -> "Progress":
        rate = jnp.where(self.trips > 0, jnp.maximum(size, self.eps) / self.size, self.rate)
        return Progress(y, size, rate, self.trips + 1)

    def slower_than(self, rate: float) -> Array:
        return (self.trips > 1) & ~(self.rate <= rate)

    def converged(self, noise: Array | float) -> Array:
        size, tolerance = self.size, min(64 * self.eps, 2.5e-7)
        # What remains after a change is about its size times the rate.
        foreseen = (size * self.rate <= tolerance) & (size <= 30 * self.noise)
        return (size <= tolerance) | foreseen | (self.slower_than(STALL) & (size <= noise))


def chord(
    equation: NonlinearEquation,
    start: Progress,
    slowest: float,
    needed: Array | bool,
    unrolled: int,
) -> tuple[Progress, Array]:
    """Iterate with the frozen Jacobian while the rate is at most `slowest`, if it is `needed`.

    Returns the end, and whether it converged. The first `unrolled` trips are written out.
    """

    def unfinished(state: Progress) -> Array:
        slow = state.slower_than(slowest) & (state.size > state.noise)
        hopeful = (state.trips < CHORD_LIMIT) & ~jnp.isnan(state.size) & ~slow
        return needed & hopeful & ~state.converged(state.noise)

    once = functools.partial(_trip, equation, None)
    for _ in range(unrolled):
        start = once(start)
    end = jax.lax.while_loop(unfinished, once, start)
    return end, end.converged(end.noise)


class Newton(NamedTuple):
    """The state of modified Newton's method.

    Attributes:
        due: Whether the next trip starts with new `factors`.
        jacobians: How many have been factorised for this equation.
    """

    progress: Progress
    factors: Any
    due: Array
    jacobians: Array
    solved: Array


def modified_newton(
    equation: NonlinearEquation,
    guess: Array,
    factors: Any,
    due: Array,
    reuse: bool,
    needed: Array | bool,
) -> Newton:
    """Iterate with `factors`, and renew them when they are `due`, or converge slowly.

    If that leads nowhere, it starts again from zero, with a new Jacobian and a line search in each
    trip. Without `reuse`, every trip has a new Jacobian.
    """

    def with_one_jacobian(state: Newton) -> Newton:
        start, fresh = state.progress, state.due
        factors = _when(fresh, lambda old, y: equation.factorise(y, old), state.factors, start.y)
        jacobians = state.jacobians + fresh
        damped = jacobians > UNDAMPED_JACOBIANS
        before, now = _trips(equation, factors, start, single=damped | (not reuse))
        # Only a Newton step shows that a stall above the usual noise is due to rounding.
        newton = fresh & (now.trips == start.trips + 1)
        solved = now.converged(jnp.where(newton, now.eps**0.5, now.noise))
        change = now.y - start.y
        length = _line_search(equation, factors, start.y, change, now.size, damped & ~solved)
        now = now._replace(y=jnp.where(length < 1, start.y + length * change, now.y))
        diverged = ~newton & ~solved & ~(now.size <= before.size)
        now = _choose(diverged, before._replace(trips=now.trips), now)
        lost = ~solved & ~damped & (jnp.isnan(now.size) | (jacobians == UNDAMPED_JACOBIANS))
        now = _choose(lost, Progress.at(jnp.zeros_like(guess)), now)
        jacobians = jnp.where(lost, UNDAMPED_JACOBIANS, jacobians)
        return Newton(now, factors, jnp.asarray(True), jacobians, solved)

    def unfinished(state: Newton) -> Array:
        hopeful = (state.progress.trips < NEWTON_LIMIT) & ~jnp.isnan(state.progress.size)
        return needed & hopeful & ~state.solved

    start = Newton(Progress.at(guess), factors, due, jnp.zeros((), int), jnp.asarray(False))
    return jax.lax.while_loop(unfinished, with_one_jacobian, start)


def _trips(
    equation: NonlinearEquation, factors: Any, start: Progress, single: Array
) -> tuple[Progress, Progress]:
    """Iterate with one Jacobian for as long as that pays, and return the last two iterates."""

    def unfinished(state: tuple[Progress, Progress]) -> Array:
        before, now = state
        count = now.trips - start.trips
        # With an old Jacobian, fast and slow trips take turns, so they are judged in pairs.
        fast = jnp.where(count > 2, now.rate * before.rate <= SLOW**2, now.rate <= 1)
        hopeful = ((count == 1) | fast | (now.size <= now.noise)) & ~jnp.isnan(now.size)
        return (count == 0) | (hopeful & ~single & ~now.converged(now.noise))

    def once(state: tuple[Progress, Progress]) -> tuple[Progress, Progress]:
        return state[1], _trip(equation, factors, state[1])

    return jax.lax.while_loop(unfinished, once, (start, start))


def _trip(equation: NonlinearEquation, factors: Any, state: Progress) -> Progress:
    change = equation.correct(equation.residual(state.y), factors)
    return state.after(state.y + change, equation.size(change, state.y + change))


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _when(condition: Array, function: Callable[[Any, Array], Any], value: Any, y: Array) -> Any:
    """Return `function(value, y)` if `condition` holds, and else `value`.

    A loop that makes no trip costs nothing under `vmap`, where `cond` runs both branches.
    """

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # Untied to the state of the loop, XLA would lift the work out of it.
        condition, tied = jax.lax.optimization_barrier((state[0], y))
        return ~condition, function(state[1], tied)

    return jax.lax.while_loop(lambda state: state[0], once, (condition, value))[1]


def _line_search(
    equation: NonlinearEquation, factors: Any, y: Array, change: Array, size: Array, needed: Array
) -> Array:
    """Return the first of 1, ½, ¼, … times Newton's `change` that lowers the residual enough.

    The residual is measured through the Jacobian, so that units do not matter (Deuflhard, 2004).
    Where no length does, because of rounding or a local minimum, the step stays whole.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2
        rest = equation.correct(equation.residual(y + length * change), factors)
        return length, equation.size(rest, y + change) <= (1 - ARMIJO * length) * size

    needed &= size > jnp.finfo(y.dtype).eps ** 0.5
    length, found = jax.lax.while_loop(
        lambda state: needed & ~state[1] & (state[0] > 2.0**-HALVINGS),
        attempt,
        (jnp.asarray(2, y.dtype), jnp.asarray(False)),
    )
    return jnp.where(found, length, 1)
