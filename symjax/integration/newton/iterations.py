"""The iterations that solve one nonlinear equation to rounding error: chord and modified Newton."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
    iterations: Array | int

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
        rate = jnp.where(self.iterations > 0, jnp.maximum(size, self.eps) / self.size, self.rate)
        return Progress(y, size, rate, self.iterations + 1)

    def slower_than(self, rate: float) -> Array:
        return (self.iterations > 1) & ~(self.rate <= rate)

    def converged(self, noise: Array | float) -> Array:
        size, tolerance = self.size, min(64 * self.eps, 2.5e-7)
        # What remains after a change is about its size times the rate.
        foreseen = (size * self.rate <= tolerance) & (size <= 30 * self.noise)
        return (
            (size <= tolerance) | foreseen | (self.slower_than(Iteration.stall) & (size <= noise))
        )


class Newton(NamedTuple):
    """The state of modified Newton's method.

    Attributes:
        due: Whether the next iteration starts with new `factors`.
        jacobians: How many have been factorised for this equation.
    """

    progress: Progress
    factors: Any
    due: Array
    jacobians: Array
    solved: Array


@dataclasses.dataclass(frozen=True)
class Iteration:
    """The chord method and modified Newton's method, each to rounding error.

    optimistix's `Chord` and `Newton` factorise anew in every solve. These hand their factors and
    their rate of convergence from one time step to the next, and stop at rounding error.

    Attributes:
        stall: An iteration has stalled if its correction exceeds this multiple of the last.
        jacobian_cost: A new Jacobian costs about as much as so many iterations, for full and for
            reduced solids.
        slow: At a slower rate than this, the rest of one solve costs more than a new Jacobian.
        chord_limit: A chord iteration that halves its error gains twelve digits in so many.
        newton_limit: A cap. Far from the root of a cubic force, a Newton iteration cuts the error
            by only a third.
        undamped_jacobians: After so many, Newton's method restarts with a line search. On slender
            structures, undamped steps do best and converge within that.
        halvings, armijo: A line search gives up at a millionth of the step, and asks for this share
            of the predicted gain.
    """

    stall: float = 0.7
    jacobian_cost: int = 12
    slow: float = 0.3
    chord_limit: int = 40
    newton_limit: int = 100
    undamped_jacobians: int = 8
    halvings: int = 20
    armijo: float = 0.1

    def chord(
        self,
        equation: NonlinearEquation,
        start: Progress,
        slowest: float,
        needed: Array | bool,
        unrolled: int,
    ) -> tuple[Progress, Array]:
        """Iterate with the frozen Jacobian while the rate is at most `slowest`, if it is `needed`.

        Returns the end, and whether it converged. The first `unrolled` iterations are written out.
        """

        def unfinished(state: Progress) -> Array:
            slow = state.slower_than(slowest) & (state.size > state.noise)
            hopeful = (state.iterations < self.chord_limit) & ~jnp.isnan(state.size) & ~slow
            return needed & hopeful & ~state.converged(state.noise)

        once = functools.partial(_iteration, equation, None)
        for _ in range(unrolled):
            start = once(start)
        end = jax.lax.while_loop(unfinished, once, start)
        return end, end.converged(end.noise)

    def modified_newton(
        self,
        equation: NonlinearEquation,
        guess: Array,
        factors: Any,
        due: Array,
        reuse: bool,
        needed: Array | bool,
    ) -> Newton:
        """Iterate with `factors`, and renew them when they are `due`, or converge slowly.

        If that leads nowhere, it starts again from zero, with a new Jacobian and a line search in
        each iteration. Without `reuse`, every iteration has a new Jacobian.
        """

        def renewed(state: Newton) -> Newton:
            start, fresh = state.progress, state.due
            factors = _when(
                fresh, lambda old, y: equation.factorise(y, old), state.factors, start.y
            )
            jacobians = state.jacobians + fresh
            damped = jacobians > self.undamped_jacobians
            before, now = self._with_one_jacobian(
                equation, factors, start, single=damped | (not reuse)
            )
            # Only a Newton step shows that a stall above the usual noise is due to rounding.
            newton = fresh & (now.iterations == start.iterations + 1)
            solved = now.converged(jnp.where(newton, now.eps**0.5, now.noise))
            change = now.y - start.y
            length = self._line_search(
                equation, factors, start.y, change, now.size, damped & ~solved
            )
            now = now._replace(y=jnp.where(length < 1, start.y + length * change, now.y))
            diverged = ~newton & ~solved & ~(now.size <= before.size)
            now = _choose(diverged, before._replace(iterations=now.iterations), now)
            lost = (
                ~solved & ~damped & (jnp.isnan(now.size) | (jacobians == self.undamped_jacobians))
            )
            now = _choose(lost, Progress.at(jnp.zeros_like(guess)), now)
            jacobians = jnp.where(lost, self.undamped_jacobians, jacobians)
            return Newton(now, factors, jnp.asarray(True), jacobians, solved)

        def unfinished(state: Newton) -> Array:
            now = state.progress
            hopeful = (now.iterations < self.newton_limit) & ~jnp.isnan(now.size)
            return needed & hopeful & ~state.solved

        start = Newton(Progress.at(guess), factors, due, jnp.zeros((), int), jnp.asarray(False))
        return jax.lax.while_loop(unfinished, renewed, start)

    def _with_one_jacobian(
        self, equation: NonlinearEquation, factors: Any, start: Progress, single: Array
    ) -> tuple[Progress, Progress]:
        """Iterate with one Jacobian for as long as that pays, and return the last two iterates."""

        def unfinished(state: tuple[Progress, Progress]) -> Array:
            before, now = state
            count = now.iterations - start.iterations
            # With an old Jacobian, fast and slow iterations take turns, so they are taken in pairs.
            fast = jnp.where(count > 2, now.rate * before.rate <= self.slow**2, now.rate <= 1)
            hopeful = ((count == 1) | fast | (now.size <= now.noise)) & ~jnp.isnan(now.size)
            return (count == 0) | (hopeful & ~single & ~now.converged(now.noise))

        def once(state: tuple[Progress, Progress]) -> tuple[Progress, Progress]:
            return state[1], _iteration(equation, factors, state[1])

        return jax.lax.while_loop(unfinished, once, (start, start))

    def _line_search(
        self,
        equation: NonlinearEquation,
        factors: Any,
        y: Array,
        change: Array,
        size: Array,
        needed: Array,
    ) -> Array:
        """Return the first of 1, ½, ¼, … times Newton's `change` that lowers the residual enough.

        The residual is measured through the Jacobian, so that units do not matter (Deuflhard,
        2004). Where no length does, because of rounding or a local minimum, the step stays whole.
        """

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            length = state[0] / 2
            rest = equation.correct(equation.residual(y + length * change), factors)
            return length, equation.size(rest, y + change) <= (1 - self.armijo * length) * size

        needed &= size > jnp.finfo(y.dtype).eps ** 0.5
        length, found = jax.lax.while_loop(
            lambda state: needed & ~state[1] & (state[0] > 2.0**-self.halvings),
            attempt,
            (jnp.asarray(2, y.dtype), jnp.asarray(False)),
        )
        return jnp.where(found, length, 1)


def _iteration(equation: NonlinearEquation, factors: Any, state: Progress) -> Progress:
    change = equation.correct(equation.residual(state.y), factors)
    return state.after(state.y + change, equation.size(change, state.y + change))


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _when(condition: Array, function: Callable[[Any, Array], Any], value: Any, y: Array) -> Any:
    """Return `function(value, y)` if `condition` holds, and else `value`.

    A loop that never runs costs nothing under `vmap`, where `cond` runs both branches.
    """

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # XLA would hoist this work out of the loop, unless it depends on the loop's state.
        condition, tied = jax.lax.optimization_barrier((state[0], y))
        return ~condition, function(state[1], tied)

    return jax.lax.while_loop(lambda state: state[0], once, (condition, value))[1]
