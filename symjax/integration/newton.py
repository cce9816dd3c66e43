"""Solving the equations of one implicit step, and differentiating the solution.

A step first iterates with the Jacobian of the initial state, which is factorised once for the whole
run. Where that stalls it falls back on Newton's method with a line search. Derivatives follow from
the implicit function theorem, so they do not depend on how the solution was found.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

# A chord iteration that halves its error gains twelve digits in this many trips.
CHORD_LIMIT = 40
# From far away, Newton's method on a cubic force closes in by only a third a trip.
NEWTON_LIMIT = 60
# A line search gives up at a millionth of the step. It asks for this share of the predicted gain.
HALVINGS, ARMIJO = 20, 0.1
# An iteration that shrinks its correction by less than this has stalled.
STALL = 0.7
# A rate of convergence that was measured in an earlier step grows by this in each later one.
AGEING = 1.05
# Derivatives are solved for this many times less closely than states.
TANGENT_SLACK = 16

SOLVED, SOLVED_SLOWLY, UNSOLVED = 0, 1, 2


class Strategy(enum.Enum):
    """Which iterations are compiled into a step."""

    DIRECT = "one solve with the exact Jacobian of a linear system"
    CHORD = "the frozen Jacobian only"
    NEWTON = "a fresh Jacobian at every iteration"
    DAMPED_NEWTON = "the same with a line search, which costs a further residual"
    BOTH = "the frozen Jacobian, then damped Newton"

    @property
    def always_fresh(self) -> bool:
        return self in (Strategy.NEWTON, Strategy.DAMPED_NEWTON)

    @staticmethod
    def of(newton_fallback: bool) -> "Strategy":
        return Strategy.BOTH if newton_fallback else Strategy.CHORD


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

    @property
    def unrolled(self) -> int:
        """How many iterations to write out ahead of the loop, which pays for small systems."""
        return 0


class SmallImplicit(Implicit):
    """A small equation `f(y) - y = 0` whose frozen Jacobian is already inside `f`."""

    @property
    def unrolled(self) -> int:
        return 1

    def correct(self, r: Array, y: Array, known: Any, fresh: bool, transpose: bool) -> Array:
        if not fresh:
            return r
        jacobian = -jax.jacfwd(self.residual)(y, known).reshape(y.size, y.size)
        return jnp.linalg.solve(jacobian.T if transpose else jacobian, r.ravel()).reshape(r.shape)


def relative(change: Array, scale: Array) -> Array:
    """Return the largest `|change| / scale`, with `0 / 0 = 0`."""
    return jnp.max(jnp.abs(change) / (scale + jnp.finfo(scale.dtype).tiny))


def by_part(x: Array, parts: int) -> Array:
    """View `(..., size)` as `(stages, parts, size / parts)`."""
    return x.reshape(-1, parts, x.shape[-1] // parts)


def peaks(x: Array, parts: int) -> Array:
    """Return the largest magnitude in each part, shaped to broadcast against `by_part`."""
    return jnp.max(jnp.abs(by_part(x, parts)), axis=(0, 2), keepdims=True)


class _Progress(NamedTuple):
    """An iterate, the size of the change that led to it, and its ratio to the change before."""

    y: Array
    size: Array
    rate: Array
    trips: Array | int


def _iterate(
    improve: Callable[[Array], tuple[Array, Array]],
    y: Array,
    newton: bool,
    rate: Array | float = 1.0,
    needed: Array | bool = True,
    unrolled: int = 0,
) -> tuple[_Progress, Array]:
    """Repeat `y, size of the change = improve(y)`; return the end and whether it converged.

    With `newton` it goes on through a stall. `rate` stands in for the rate of convergence
    until two iterations have measured it.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    tolerance = min(64 * eps, 2.5e-7)
    noise = eps ** (1 / 2 if newton else 2 / 3)

    def stalled(state: _Progress) -> Array:
        return (state.trips > 1) & ~(state.rate <= STALL)

    def converged(state: _Progress) -> Array:
        # What remains after a change is about its size times the rate.
        size = state.size
        foreseen = (size * state.rate <= tolerance) & (size <= 30 * eps ** (2 / 3))
        return (size <= tolerance) | foreseen | (stalled(state) & (size <= noise))

    def unfinished(state: _Progress) -> Array:
        hopeful = state.trips < (NEWTON_LIMIT if newton else CHORD_LIMIT)
        hopeful &= ~jnp.isnan(state.size) & (newton | ~stalled(state))
        return needed & hopeful & ~converged(state)

    def once(state: _Progress) -> _Progress:
        y, size = improve(state.y)
        rate = jnp.where(state.trips > 0, jnp.maximum(size, eps) / state.size, state.rate)
        return _Progress(y, size, rate, state.trips + 1)

    state = _Progress(y, jnp.asarray(jnp.inf, y.dtype), jnp.asarray(rate, y.dtype), 0)
    for _ in range(unrolled):
        state = once(state)
    state = jax.lax.while_loop(unfinished, once, state)
    return state, converged(state)


def _converge(
    problem: Implicit,
    improve: Callable[[Array, bool], tuple[Array, Array]],
    guess: Array,
    restart: Array,
    rate: Array | float,
) -> tuple[Array, Array, Array]:
    """Run the problem's strategy. The result is NaN where it fails."""
    newton = problem.strategy.always_fresh
    end, solved = _iterate(
        lambda y: improve(y, newton), guess, newton, rate, unrolled=problem.unrolled
    )
    y, outcome = end.y, jnp.where(solved, SOLVED, UNSOLVED)
    if problem.strategy is Strategy.BOTH:
        # A loop that makes no trip costs nothing under `vmap`, where `cond` runs both branches.
        start = jnp.where(solved, y, restart)
        second, rescued = _iterate(lambda y: improve(y, True), start, True, needed=~solved)
        y, outcome = second.y, jnp.where(rescued, SOLVED_SLOWLY, outcome)
    return jnp.where(outcome == UNSOLVED, jnp.nan, y), outcome, jnp.minimum(AGEING * end.rate, 1)


def _correct(
    problem: Implicit, r: Array, y: Array, known: Any, fresh: bool, transpose: bool
) -> Array:
    if fresh and problem.strategy is Strategy.BOTH:
        # Untied to the iterate, XLA lifts the factorisation out of a loop that makes no trip.
        arrays, rest = eqx.partition((problem, r, y, known), eqx.is_array)
        problem, r, y, known = eqx.combine(jax.lax.optimization_barrier(arrays), rest)
    return problem.correct(r, y, known, fresh, transpose)


def _line_search(problem: Implicit, known: Any, y: Array, r: Array, change: Array) -> Array:
    """Return the first of 1, ½, ¼, … times Newton's `change` that lowers the residual `r` enough.

    The residual is measured through the frozen Jacobian, so that units do not matter. Where no
    length does, because rounding rules or the residual has a local minimum, the step stays whole.
    """

    def merit(r: Array) -> Array:
        return problem.size(problem.correct(r, y, known, False, False), y + change, known)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2
        after = merit(problem.residual(y + length * change, known))
        return length, after <= (1 - ARMIJO * length) * before

    before = merit(r)
    close = problem.size(change, y + change, known) <= jnp.finfo(y.dtype).eps ** 0.5
    length, found = jax.lax.while_loop(
        lambda state: ~close & ~state[1] & (state[0] > 2.0**-HALVINGS),
        attempt,
        (jnp.asarray(2, y.dtype), jnp.asarray(False)),
    )
    return jnp.where(found, length, 1) * change


def solve(
    problem: Implicit, known: Any, guess: Array, rate: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the solution; one of `SOLVED`, `SOLVED_SLOWLY` and `UNSOLVED`; and the next `rate`.

    Given the `rate` of the step before, one iteration can be known to be enough.
    """
    rate = jnp.ones((), guess.dtype) if rate is None else rate
    if problem.strategy is Strategy.DIRECT:
        zero = jnp.zeros_like(guess)
        y = problem.correct(problem.residual(zero, known), zero, known, False, False)
        return y, jnp.asarray(SOLVED), rate
    y, outcome, rate = _solve((problem, known), *jax.lax.stop_gradient((guess, rate)))
    return y, jax.lax.stop_gradient(outcome).astype(int), rate


@eqx.filter_custom_jvp
def _solve(given: tuple[Implicit, Any], guess: Array, rate: Array) -> tuple[Array, Array, Array]:
    problem, known = given

    def improve(y: Array, fresh: bool) -> tuple[Array, Array]:
        r = problem.residual(y, known)
        change = _correct(problem, r, y, known, fresh, False)
        damped = fresh and problem.strategy is not Strategy.NEWTON
        taken = _line_search(problem, known, y, r, change) if damped else change
        return y + taken, problem.size(change, y + change, known)

    y, outcome, rate = _converge(problem, improve, guess, jnp.zeros_like(guess), rate)
    return y, outcome.astype(y.dtype), rate


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, known = primals[0]
    results = y, *_ = _solve(*primals)
    zeros = tuple(map(jnp.zeros_like, results))
    _, push = eqx.filter_jvp(lambda x: x[0].residual(y, x[1]), (primals[0],), (tangents[0],))
    if push is None:
        return results, zeros
    _, slope = jax.linearize(lambda y: -problem.residual(y, known), y)

    def solver(transpose: bool) -> Callable[[Callable[[Array], Array], Array], Array]:
        def refine(product: Callable[[Array], Array], rhs: Array) -> Array:
            def improve(x: Array, fresh: bool) -> tuple[Array, Array]:
                change = _correct(problem, rhs - product(x), y, known, fresh, transpose)
                scale = TANGENT_SLACK * jnp.max(jnp.abs(x + change))
                return x + change, relative(jnp.max(jnp.abs(change)), scale)

            zero = jnp.zeros_like(rhs)
            newton = problem.strategy.always_fresh
            first = zero if newton else problem.correct(rhs, y, known, False, transpose)
            return _converge(problem, improve, first, zero, 1.0)[0]

        return refine

    change = jax.lax.custom_linear_solve(slope, push, solver(False), solver(True))
    return results, (change, *zeros[1:])
