"""The compiled loop of `nlp_psd`: preconditioned descent on the projection error.

It drives any optax optimiser, and runs inside `jit` and on any device, which `linalg.lbfgs` cannot.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from symjax.bases.svd import noise_level
from symjax.compiling import is_traced
from symjax.errors import warn
from symjax.geometry.stiefel import retract
from symjax.geometry.symplectic import (
    apply_poisson,
    apply_symplectic_inverse,
    symplectic_gram_schmidt,
)
from symjax.progress import progress_bar

# The steps taken in one chart, between two updates of the preconditioner.
ROUND = 50
# A round that lowers the squared error by less than this fraction, where the gradient is small, is
# the last.
STALL = 1e-4
# The weight of the mean square of `C⁺C - I`, against a loss that is 1 at the centre of a chart.
PENALTY = 1e-3


class ProjectionProblem(NamedTuple):
    """`‖X - A A⁺ X‖²` for `A = A₁ C` with `A₁ = Q T`, as `constant + ‖target - T C C⁺ source‖²`.

    Attributes:
        triangle: `T`; `None` stands for the identity.
        source: `A₁⁺ X`, with its columns compressed.
        target: `Qᵀ X`, compressed in the same way.
        constant: The squared error outside the span of `A₁`.
    """

    triangle: Float[Array, "2r 2r"] | None
    source: Float[Array, "2r columns"]
    target: Float[Array, "2r columns"]
    constant: Float[Array, ""]

    def orthonormal(self, c: Array) -> Array:
        """Return `T c`, the coordinates in which lengths are those of the full space."""
        return c if self.triangle is None else self.triangle @ c

    def solve(self, y: Array, trans: int = 0) -> Array:
        """Return `T⁻¹ y`, or `T⁻ᵀ y` with `trans=1`."""
        if self.triangle is None:
            return y
        return jax.scipy.linalg.solve_triangular(self.triangle, y, trans=trans)

    def error(self, c: Array, z: Array | None = None) -> Float[Array, ""]:
        """Return the squared error for reduced coordinates `z`, by default `C⁺ source`."""
        z = apply_symplectic_inverse(c, self.source) if z is None else z
        return self.constant + jnp.sum((self.target - self.orthonormal(c) @ z) ** 2)


class Chart(NamedTuple):
    """Coordinates about `centre` in which the error's Hessian is near the identity."""

    centre: Float[Array, "2r 2k"]
    normal: Float[Array, "2r 2k"]
    scaling: Float[Array, "2k 2k"]
    error: Float[Array, ""]


def _chart(problem: ProjectionProblem, c: Array) -> Chart:
    # Moving C by H, which is J-orthogonal to it, changes the residual r by -H z - C H⁺ r. The
    # first term spans as many orders of magnitude as the singular values; the second bounds it.
    z = apply_symplectic_inverse(c, problem.source)
    rest = problem.solve(apply_poisson(problem.source - c @ z), trans=1)
    turned = apply_poisson(problem.orthonormal(c).T)
    spread = jnp.sqrt(jnp.linalg.norm(rest.T @ rest))
    left, values, _ = jnp.linalg.svd(jnp.hstack([z, spread * turned]), full_matrices=False)
    error = problem.error(c)
    scaling = left * (jnp.sqrt(error / 2) / values)[None] @ left.T
    normal = jnp.linalg.qr(problem.solve(apply_poisson(c), trans=1))[0]
    return Chart(c, normal, scaling, error)


def _objective(
    problem: ProjectionProblem, chart: Chart, method: str, shift: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Return the loss at `shift` in the chart, the matrix there, and its squared error."""
    along = chart.normal.T @ shift
    across = problem.solve((shift - chart.normal @ along) @ chart.scaling)
    if method == "riemannian":
        c = retract(chart.centre, across)
        error = problem.error(c)
        return error / chart.error, (c, error)
    # As a factor, `along` leaves the span alone, and so does not spoil the preconditioning.
    c = (chart.centre + across) @ (jnp.eye(len(along), dtype=along.dtype) + along)
    # With C⁺C divided out the error depends on the span alone, so violating the constraint gains
    # nothing and the penalty needs no growing weight.
    gram = apply_symplectic_inverse(c, c)
    error = problem.error(c, jnp.linalg.solve(gram, apply_symplectic_inverse(c, problem.source)))
    violation = jnp.mean((gram - jnp.eye(len(gram), dtype=gram.dtype)) ** 2)
    return error / chart.error + PENALTY * violation, (c, error)


class DescentState(NamedTuple):
    """The state of the descent.

    Attributes:
        point: The current `C`.
        best, best_error: The best `C` so far, and its squared error.
        params, memory: The optimiser's variables and state. They run on from chart to chart,
            so that schedules and momentum survive.
        gradient_square: The squared norm of the preconditioned gradient.
        converged: Whether there is nothing more to gain.
    """

    point: Float[Array, "2r 2k"]
    best: Float[Array, "2r 2k"]
    best_error: Float[Array, ""]
    params: Float[Array, "2r 2k"]
    memory: Any
    gradient_square: Float[Array, ""]
    converged: Bool[Array, ""]


def begin(problem: ProjectionProblem, c: Array, optimizer: Any) -> DescentState:
    """Return the state before the first step."""
    params = jnp.zeros_like(c)
    memory = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), optimizer.init(params))
    error = problem.error(c)
    # With as many columns as the space has, or no error left, there is nothing to choose.
    done = _is_exact(error) | (c.shape[0] == c.shape[1])
    return DescentState(c, c, error, params, memory, jnp.zeros_like(error), done)


def _is_exact(error: Array) -> Bool[Array, ""]:
    return error <= noise_level(error.dtype) ** 2


def advance(
    problem: ProjectionProblem, search: DescentState, steps: ArrayLike, optimizer: Any, method: str
) -> tuple[DescentState, Float[Array, " round"]]:
    """Take `steps` steps, `ROUND` at most, and return the error after each."""
    chart = _chart(problem, search.point)
    origin, before = search.params, search.best_error

    def objective(params: Array) -> tuple[Array, tuple[Array, Array]]:
        return _objective(problem, chart, method, params - origin)

    def step(index: Array, state: tuple) -> tuple:
        search, errors = state
        (value, (c, error)), gradient = jax.value_and_grad(objective, has_aux=True)(search.params)
        params, memory = jax.lax.cond(
            index < steps,
            lambda: update(search, value, gradient),
            lambda: (search.params, search.memory),
        )
        better = error < search.best_error
        best, best_error = jnp.where(better, c, search.best), jnp.fmin(error, search.best_error)
        search = DescentState(
            c, best, best_error, params, memory, jnp.sum(gradient**2), search.converged
        )
        return search, errors.at[index].set(error)

    def update(search: DescentState, value: Array, gradient: Array) -> tuple[Array, Any]:
        change, memory = optimizer.update(
            gradient,
            search.memory,
            search.params,
            value=value,
            grad=gradient,
            value_fn=lambda params: objective(params)[0],
        )
        return search.params + change.astype(origin.dtype), memory

    errors = jnp.full(ROUND + 1, jnp.nan, origin.dtype)
    search, errors = jax.lax.fori_loop(0, steps + 1, step, (search, errors))
    # The gradient is also small far out in the chart, where too long a step may have landed.
    stationary = (search.gradient_square < STALL) & (
        errors[steps] < (1 + STALL) * search.best_error
    )
    stalled = stationary & (search.best_error > (1 - STALL) * before)
    return search._replace(
        point=symplectic_gram_schmidt(search.point),
        converged=stalled | _is_exact(search.best_error),
    ), jnp.sqrt(errors[1:])


class Descent(NamedTuple):
    """`begin` and `advance`, compiled for one optimiser and method."""

    begin: Callable[..., DescentState]
    advance: Callable[..., tuple[DescentState, Array]]

    @staticmethod
    def of(optimizer: Any, method: str) -> "Descent":
        """A user's optimiser is compiled anew, since its schedule may read what has changed."""
        import optax

        if optimizer is None:
            return _by_lbfgs(method)
        optimizer = optax.with_extra_args_support(optimizer)
        return Descent(
            jax.jit(functools.partial(begin, optimizer=optimizer)),
            jax.jit(functools.partial(advance, optimizer=optimizer, method=method)),
        )


@functools.cache
def _by_lbfgs(method: str) -> Descent:
    import optax

    return Descent.of(optax.lbfgs(), method)


class Iterate(NamedTuple):
    """The best `C` so far, the error at the start and after each step, and whether it converged."""

    best: Float[Array, "2r 2k"]
    history: Any
    converged: Bool[Array, ""]


def descend(
    problem: ProjectionProblem, c: Array, descent: Descent, steps: int, progress: bool | None
) -> Iterate:
    """Return the end of the descent."""
    ends = [*range(0, steps, ROUND), steps]
    if is_traced(problem, c):
        problem, c = _no_derivative((problem, c))
        return _descend_traced(problem, c, descent, np.diff(ends))
    return collections.deque(_rounds(problem, c, descent, ends, progress), maxlen=1)[0]


def waypoints(
    problem: ProjectionProblem, c: Array, descent: Descent, steps: int, progress: bool | None
) -> Iterator[Iterate]:
    """Yield the start, iterates after about 1, 2, 4, … steps, and the end."""
    early = [2**i for i in range(ROUND.bit_length()) if 2**i < min(steps, ROUND)]
    ends, due = sorted({*early, *range(0, steps, ROUND), steps}), 0.0
    for iterate in _rounds(problem, c, descent, ends, progress):
        if shown := len(iterate.history) - 1 >= due:
            due = 1.5 * (len(iterate.history) - 1)
            yield iterate
    if not shown:
        yield iterate


def _rounds(
    problem: ProjectionProblem, c: Array, descent: Descent, ends: list[int], progress: bool | None
) -> Iterator[Iterate]:
    """Yield the iterate after each number of steps in `ends`, of which the first is 0."""
    search = descent.begin(problem, c)
    history = np.sqrt(np.asarray(search.best_error))[None]
    yield Iterate(search.best, history, search.converged)
    with progress_bar("Optimising the basis", ends[-1], progress) as bar:
        for length in np.diff(ends):
            if search.converged:
                return
            search, errors = descent.advance(problem, search, np.asarray(length))
            recent = np.asarray(errors)[:length]
            history = np.concatenate([history, recent[np.isfinite(recent)]])
            yield Iterate(search.best, history, search.converged)
            if not np.isfinite(recent).all() and not search.converged:
                warn(
                    "The optimiser diverged, so nlp_psd returns the best basis before that. "
                    "Lower its learning rate, or leave optimizer unset."
                )
                return
            bar.set_postfix_str(f"error {recent[-1]:.3e}", refresh=False)
            bar.update(length)


def _descend_traced(
    problem: ProjectionProblem, c: Array, descent: Descent, lengths: np.ndarray
) -> Iterate:
    """Do the same in one program. The history keeps its full length, and ends flat."""

    def one_round(search: DescentState, length: ArrayLike) -> tuple[DescentState, Array]:
        return jax.lax.cond(
            search.converged,
            lambda: (search, jnp.full(ROUND, jnp.sqrt(search.best_error))),
            lambda: descent.advance(problem, search, length),
        )

    first = descent.begin(problem, c)
    last, errors = jax.lax.scan(one_round, first, lengths)
    history = jnp.append(jnp.sqrt(first.best_error), errors.ravel()[: lengths.sum()])
    return Iterate(last.best, history, last.converged)


@jax.custom_jvp
def _no_derivative(values: Any) -> Any:
    return values


@_no_derivative.defjvp
def _refuse_derivative(primal: tuple, tangent: tuple) -> tuple:
    raise TypeError(
        "nlp_psd has no derivative, since it is itself an optimisation. Pass its inputs through "
        "jax.lax.stop_gradient, or use svd_like, which has one."
    )
