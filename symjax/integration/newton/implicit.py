"""Solving the equations of one implicit step, and differentiating the solution.

A step first iterates with the Jacobian of the initial state, which is factorised once for the whole
run. Once that is too slow, the run goes over to modified Newton, which keeps a Jacobian from step
to step for as long as it converges fast. Derivatives follow from the implicit function theorem, so
they do not depend on how the solution was found.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import without_gradient
from symjax.integration.newton.iterations import Iteration, Newton, NonlinearEquation, Progress

# A rate of convergence that was measured in an earlier step grows by this in each later one.
AGEING = 1.05
# The tolerance for derivatives is this many times that for states.
TANGENT_SLACK = 16

SOLVED, SOLVED_SLOWLY, UNSOLVED = 0, 1, 2


class Strategy(enum.Enum):
    """Which iterations are compiled into a step."""

    DIRECT = "one solve with the exact Jacobian of a linear system"
    CHORD = "the frozen Jacobian only"
    NEWTON = "Newton's method only"
    BOTH = "the frozen Jacobian, then Newton's method"

    @staticmethod
    def of(newton_fallback: bool) -> "Strategy":
        return Strategy.BOTH if newton_fallback else Strategy.CHORD


class ReusedJacobian(NamedTuple):
    """The factorised Jacobian of modified Newton's method, reused across time steps.

    It is refactorised once a step takes more iterations than the mean since the last factorisation,
    counting the cost of that. This minimises the mean, if steps take steadily more iterations.

    Attributes:
        steps, iterations: Those since the last factorisation. With no steps, there is none yet.
    """

    factors: Any
    steps: Array
    iterations: Array
    due: Array

    @staticmethod
    def blank(factors: Any) -> "ReusedJacobian":
        return ReusedJacobian(factors, jnp.zeros((), int), jnp.zeros((), int), jnp.asarray(True))

    def after(self, newton: Newton) -> "ReusedJacobian":
        last, old = newton.progress.iterations, newton.jacobians == 0
        steps = old * self.steps + (last > 0)
        iterations = jnp.where(old, self.iterations, Iteration.jacobian_cost) + last
        # Factors that did not last through one further step will not next time.
        failed = ~old & ~self.due & (self.steps == 1)
        return ReusedJacobian(
            newton.factors, steps, iterations, failed | (last * steps >= iterations)
        )


class Implicit(eqx.Module):
    """An equation `residual(y, known) = 0`, where `known` is what one step starts from."""

    strategy: Strategy = eqx.field(static=True)

    def residual(self, y: Array, known: Any) -> Array:
        raise NotImplementedError

    def factorise(self, y: Array, known: Any, replaced: Any) -> Any:
        """Return the factors of `-∂residual/∂y`, for use in place of any `replaced` ones."""
        raise NotImplementedError

    def correct(self, r: Array, factors: Any, transpose: bool) -> Array:
        """Solve with `factors`, or with the frozen ones for `None`."""
        raise NotImplementedError

    def size(self, change: Array, y: Array, known: Any) -> Array:
        """Measure a change of `y`, in units in which rounding errors are about `eps`."""
        raise NotImplementedError

    @property
    def unrolled(self) -> int:
        """How many iterations to write out ahead of the loop, which pays for small systems."""
        return 0

    @property
    def reuses_factors(self) -> bool:
        """Whether solving with old factors is cheaper than with new ones."""
        return True

    def blank_factors(self, y: Array, known: Any) -> Any:
        """Return zeros in the shape of the factors."""
        shapes = jax.eval_shape(lambda: self.factorise(y, known, None))
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def no_factors(self, y: Array, known: Any) -> ReusedJacobian | None:
        """Return an empty `ReusedJacobian`; `None` if the strategy has no Newton iteration."""
        if self.strategy in (Strategy.DIRECT, Strategy.CHORD):
            return None
        return ReusedJacobian.blank(self.blank_factors(y, known))


class SmallImplicit(Implicit):
    """A small equation `f(y) - y = 0` whose frozen Jacobian is already inside `f`."""

    @property
    def unrolled(self) -> int:
        return 1

    def factorise(self, y: Array, known: Any, replaced: Any) -> Array:
        return jnp.linalg.inv(-jax.jacfwd(self.residual)(y, known).reshape(y.size, y.size))

    def blank_factors(self, y: Array, known: Any) -> Array:
        return jnp.zeros((y.size, y.size), y.dtype)

    def correct(self, r: Array, factors: Any, transpose: bool) -> Array:
        if factors is None:
            return r
        return ((factors.T if transpose else factors) @ r.ravel()).reshape(r.shape)


def relative(change: Array, scale: Array) -> Array:
    """Return the largest `|change| / scale`, with `0 / 0 = 0`."""
    return jnp.max(jnp.abs(change) / (scale + jnp.finfo(scale.dtype).tiny))


def by_part(x: Array, parts: int) -> Array:
    """View `(..., size)` as `(stages, parts, size / parts)`."""
    return x.reshape(-1, parts, x.shape[-1] // parts)


def peaks(x: Array, parts: int) -> Array:
    """Return the largest magnitude in each part, shaped to broadcast against `by_part`."""
    return jnp.max(jnp.abs(by_part(x, parts)), axis=(0, 2), keepdims=True)


class Solution(NamedTuple):
    """`y`, which is NaN if the `outcome` is `UNSOLVED`, and what helps the next step."""

    y: Array
    outcome: Array
    rate: Array
    kept: ReusedJacobian | None


def solve(
    problem: Implicit,
    known: Any,
    guess: Array,
    rate: Array | None = None,
    kept: ReusedJacobian | None = None,
) -> Solution:
    """Solve from a `guess`. Given the `rate` of the last step, one iteration may suffice."""
    rate = jnp.ones((), guess.dtype) if rate is None else rate
    if problem.strategy is Strategy.DIRECT:
        y = problem.correct(problem.residual(jnp.zeros_like(guess), known), None, False)
        return Solution(y, jnp.asarray(SOLVED), rate, None)
    kept = problem.no_factors(guess, known) if kept is None else kept
    solution = _solve((problem, known), *jax.lax.stop_gradient((guess, rate, kept)))
    return solution._replace(outcome=jax.lax.stop_gradient(solution.outcome).astype(int))


def _converge(
    problem: Implicit,
    equation: NonlinearEquation,
    guess: Array,
    rate: Array | float,
    kept: ReusedJacobian | None,
) -> Solution:
    """Run the problem's strategy."""
    y, solved, start = guess, jnp.asarray(False), Progress.at(guess, rate)
    if problem.strategy is not Strategy.NEWTON:
        slowest, needed = (
            (Iteration.stall, True) if kept is None else (Iteration.slow, kept.steps == 0)
        )
        start, solved = Iteration().chord(equation, start, slowest, needed, problem.unrolled)
        y = jnp.where(solved, start.y, guess) if kept is not None else start.y
    outcome = jnp.where(solved, SOLVED, UNSOLVED)
    if kept is not None:
        reuse = problem.reuses_factors
        # After a failed step the state is NaN, which no Jacobian mends.
        needed = ~solved & jnp.isfinite(guess).all()
        end = Iteration().modified_newton(
            equation, y, kept.factors, kept.due | (not reuse), reuse, needed
        )
        slowly = jnp.where(end.jacobians > Iteration.undamped_jacobians, SOLVED_SLOWLY, SOLVED)
        y, outcome = end.progress.y, jnp.where(end.solved, slowly, outcome)
        kept = kept.after(end) if reuse else kept
    y = jnp.where(outcome == UNSOLVED, jnp.nan, y)
    return Solution(y, outcome.astype(y.dtype), jnp.minimum(AGEING * start.rate, 1), kept)


@eqx.filter_custom_jvp
def _solve(
    given: tuple[Implicit, Any], guess: Array, rate: Array, kept: ReusedJacobian | None
) -> Solution:
    problem, known = given
    equation = NonlinearEquation(
        residual=lambda y: problem.residual(y, known),
        factorise=lambda y, replaced: problem.factorise(y, known, replaced),
        correct=lambda r, factors: problem.correct(r, factors, False),
        size=lambda change, y: problem.size(change, y, known),
    )
    return _converge(problem, equation, guess, rate, kept)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (problem, known), guess, rate, _ = primals
    # Reverse mode would store the factors of every step, so each starts and ends without any.
    nothing = problem.no_factors(guess, known)
    solution = _solve(primals[0], guess, rate, nothing)._replace(kept=nothing)
    y, zeros = solution.y, jax.tree.map(_zero_tangent, solution)
    _, perturbation = eqx.filter_jvp(
        lambda x: x[0].residual(y, x[1]), (primals[0],), (tangents[0],)
    )
    if perturbation is None:
        return solution, zeros
    _, jacobian = jax.linearize(lambda y: -problem.residual(y, known), y)
    fixed, *point = without_gradient((problem, y, known))

    def factorise(x: Array, replaced: Any) -> Any:
        # XLA hoists work that ignores the iterate out of the loop, even if that never runs. A
        # barrier is no help, since outputs that nothing reads are dropped.
        return fixed.factorise(jnp.where(jnp.isnan(x), x, point[0]), point[1], replaced)

    def size(change: Array, x: Array) -> Array:
        return relative(jnp.max(jnp.abs(change)), TANGENT_SLACK * jnp.max(jnp.abs(x)))

    def solver(transpose: bool) -> Callable[[Callable[[Array], Array], Array], Array]:
        def correct(r: Array, factors: Any) -> Array:
            return fixed.correct(r, factors, transpose)

        def refine(product: Callable[[Array], Array], rhs: Array) -> Array:
            equation = NonlinearEquation(lambda x: rhs - product(x), factorise, correct, size)
            first = 0 * rhs if problem.strategy is Strategy.NEWTON else correct(rhs, None)
            return _converge(fixed, equation, first, 1.0, fixed.no_factors(*point)).y

        return refine

    change = jax.lax.custom_linear_solve(jacobian, perturbation, solver(False), solver(True))
    return solution, zeros._replace(y=change)


def _zero_tangent(x: Array) -> Any:
    return jnp.zeros_like(x) if eqx.is_inexact_array(x) else None
