"""Solving the equations of one implicit step, and differentiating the solution.

A step first iterates with the Jacobian of the initial state, which is factorised once for the whole
run. Where that stalls it falls back on Newton's method. Derivatives follow from the implicit
function theorem, so they do not depend on how the solution was found.
"""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

CHORD_LIMIT = 40
NEWTON_LIMIT = 60
# An iteration that shrinks its correction by less than this has stalled.
STALL = 0.7

SOLVED, SOLVED_SLOWLY, UNSOLVED = 0, 1, 2


class Strategy(enum.Enum):
    """Which iterations are compiled into a step."""

    DIRECT = "one solve with the exact Jacobian of a linear system"
    CHORD = "the frozen Jacobian only"
    NEWTON = "a fresh Jacobian at every iteration"
    BOTH = "the frozen Jacobian, then fresh ones"


class Implicit(eqx.Module):
    """An equation `residual(y, known) = 0`, where `known` is what one step starts from."""

    strategy: Strategy = eqx.field(static=True)

    def residual(self, y: Array, known: Any) -> Array:
        raise NotImplementedError

    def correct(self, r: Array, y: Array, known: Any, fresh: bool, transpose: bool) -> Array:
        """Apply the inverse of `-∂residual/∂y`: at `y` if `fresh`, else the frozen one."""
        raise NotImplementedError

    def size(self, change: Array, y: Array, known: Any) -> Array:
        """Measure a change of `y`, in units in which rounding errors are about `eps`."""
        raise NotImplementedError

    def restart(self, guess: Array, known: Any) -> Array:
        """Return the guess for Newton's method, once extrapolation has proved unreliable."""
        return jnp.zeros_like(guess)

    @property
    def unrolled(self) -> int:
        """How many iterations to write out ahead of the loop, which pays for small systems."""
        return 0


def relative(change: Array, scale: Array) -> Array:
    """Return the largest `|change| / scale`, with `0 / 0 = 0`."""
    return jnp.max(jnp.abs(change) / (scale + jnp.finfo(scale.dtype).tiny))


def by_half(x: Array, halves: int) -> Array:
    """View `(..., size)` as `(stages, halves, size / halves)`."""
    return x.reshape(-1, halves, x.shape[-1] // halves)


def peaks(x: Array, halves: int) -> Array:
    """Return the largest magnitude in each half, shaped to broadcast against `by_half`."""
    return jnp.max(jnp.abs(by_half(x, halves)), axis=(0, 2), keepdims=True)


def _iterate(
    improve: Callable[[Array], tuple[Array, Array]],
    y: Array,
    patient: bool,
    needed: Array | bool = True,
    unrolled: int = 0,
) -> tuple[Array, Array]:
    """Repeat `y, size of the change = improve(y)`; return `y` and whether it converged."""
    eps = float(jnp.finfo(y.dtype).eps)
    tolerance = min(64 * eps, 2.5e-7)
    noise = eps ** (1 / 2 if patient else 2 / 3)

    def converged(size: Array, before: Array) -> Array:
        # After a change of `size`, at the rate `size / before`, about their product remains.
        foreseen = (size * size <= tolerance * before) & (size <= 30 * eps ** (2 / 3))
        at_noise = (size > STALL * before) & (size <= noise)
        return (size <= tolerance) | (jnp.isfinite(before) & (foreseen | at_noise))

    def unfinished(state: tuple) -> Array:
        _, size, before, count = state
        hopeful = (
            count < NEWTON_LIMIT if patient else (count < CHORD_LIMIT) & (size <= STALL * before)
        )
        return needed & hopeful & ~jnp.isnan(size) & ~converged(size, before)

    def once(state: tuple) -> tuple:
        return *improve(state[0]), state[1], state[3] + 1

    infinite = jnp.asarray(jnp.inf, y.dtype)
    state: tuple = (y, infinite, infinite, 0)
    for _ in range(unrolled):
        state = once(state)
    y, size, before, _ = jax.lax.while_loop(unfinished, once, state)
    return y, converged(size, before)


def _converge(
    problem: Implicit,
    improve: Callable[[Array, bool], tuple[Array, Array]],
    guess: Array,
    restart: Array,
    unrolled: int = 0,
) -> tuple[Array, Array]:
    """Run the problem's strategy. The result is NaN where it fails."""
    newton = problem.strategy is Strategy.NEWTON
    y, solved = _iterate(lambda y: improve(y, newton), guess, newton, unrolled=unrolled)
    outcome = jnp.where(solved, SOLVED, UNSOLVED)
    if problem.strategy is Strategy.BOTH:
        # A loop that makes no trip costs nothing under `vmap`, where `cond` runs both branches.
        y, rescued = _iterate(
            lambda y: improve(y, True), jnp.where(solved, y, restart), True, ~solved
        )
        outcome = jnp.where(rescued, SOLVED_SLOWLY, outcome)
    return jnp.where(outcome == UNSOLVED, jnp.nan, y), outcome


def solve(problem: Implicit, known: Any, guess: Array) -> tuple[Array, Array]:
    """Return the solution, and one of `SOLVED`, `SOLVED_SLOWLY` and `UNSOLVED`."""
    if problem.strategy is Strategy.DIRECT:
        zero = jnp.zeros_like(guess)
        y = problem.correct(problem.residual(zero, known), zero, known, False, False)
        return y, jnp.asarray(SOLVED)
    y, outcome = _solve((problem, known), jax.lax.stop_gradient(guess))
    return y, jax.lax.stop_gradient(outcome).astype(int)


@eqx.filter_custom_jvp
def _solve(given: tuple[Implicit, Any], guess: Array) -> tuple[Array, Array]:
    problem, known = given

    def improve(y: Array, fresh: bool) -> tuple[Array, Array]:
        change = problem.correct(problem.residual(y, known), y, known, fresh, False)
        return y + change, problem.size(change, y + change, known)

    y, outcome = _converge(problem, improve, guess, problem.restart(guess, known), problem.unrolled)
    return y, outcome.astype(y.dtype)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem, known), guess = primals
    y, outcome = _solve((problem, known), guess)
    _, push = eqx.filter_jvp(lambda x: x[0].residual(y, x[1]), (primals[0],), (tangents[0],))
    if push is None:
        return (y, outcome), (jnp.zeros_like(y), jnp.zeros_like(outcome))
    _, slope = jax.linearize(lambda y: -problem.residual(y, known), y)

    def solver(transpose: bool) -> Callable[[Callable[[Array], Array], Array], Array]:
        def refine(product: Callable[[Array], Array], rhs: Array) -> Array:
            def improve(x: Array, fresh: bool) -> tuple[Array, Array]:
                change = problem.correct(rhs - product(x), y, known, fresh, transpose)
                return x + change, relative(change, jnp.max(jnp.abs(x + change)))

            zero = jnp.zeros_like(rhs)
            newton = problem.strategy is Strategy.NEWTON
            first = zero if newton else problem.correct(rhs, y, known, False, transpose)
            return _converge(problem, improve, first, zero, problem.unrolled)[0]

        return refine

    change = jax.lax.custom_linear_solve(slope, push, solver(False), solver(True))
    return (y, outcome), (change, jnp.zeros_like(outcome))
