"""The basis that minimises the projection error (Peng and Mohseni, 2016, Algorithm 3)."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from symjax.bases.basis import Basis, as_basis, check_dim
from symjax.bases.closed_form import check_span, real_form, repeat_on_diagonal
from symjax.bases.data import (
    Reference,
    Source,
    View,
    compress,
    frobenius_norm,
    make_view,
    open_snapshots,
    snapshot_count,
    state_size,
)
from symjax.bases.descent import Descent, Iterate, ProjectionProblem, descend, waypoints
from symjax.bases.svd import decompose, generic_table
from symjax.bases.svd_like import complex_modes, fit_pairs, warn_if_rank_deficient
from symjax.geometry.symplectic import (
    apply_symplectic_inverse,
    join_pairs,
    symplectic_gram_schmidt,
    symplectic_inverse,
)

# Over the whole manifold, the snapshots are represented by this many principal components.
MOST_COMPONENTS = 512


class OptimizedBasis(Basis):
    """A `Basis` with the record of the optimisation that found it.

    Attributes:
        history: The relative projection error of `[q; γp]` at the start and after each step;
            from `tune`, the error of the runs.
        converged: Whether the error had stopped falling, at a point where the gradient is small.
    """

    history: Float[Array, " steps"] = eqx.field(kw_only=True)
    converged: Bool[Array, ""] = eqx.field(kw_only=True)


def fit_nlp(
    snapshots: Any,
    dim: int,
    *,
    gamma: ArrayLike = 1.0,
    reference: Reference = None,
    search_dim: int | Literal["auto"] | None = "auto",
    method: str = "riemannian",
    optimizer: Any = None,
    steps: int = 1000,
    start: Basis | ArrayLike | None = None,
    progress: bool | None,
    evaluate: Callable[[Basis], float] | None,
) -> OptimizedBasis:
    """Do the work of `nlp_psd`. `evaluate` gives an error by which to choose the start and end."""
    source = open_snapshots(snapshots)
    size = state_size(source)
    dim = check_dim(dim, size)
    search_dim = _check_search_dim(search_dim, dim, size)
    _check_options(method, optimizer, steps)
    if start is not None:
        start = _check_start(start, dim, size)
        reference = start.reference if reference is None else reference
    else:
        check_span(source, dim, 4)
    view = make_view(source, gamma, reference, "states")

    def error_of(matrix: Array) -> Any:
        if evaluate is None:
            return _projection_error(source, view, matrix)
        return evaluate(Basis(view.to_user(matrix), view.reference))

    total = jnp.maximum(frobenius_norm(source, view), jnp.finfo(source.dtype).tiny)
    descent = Descent.of(optimizer, method)

    def iterates(initial: Array) -> Iterator[tuple[Iterate, Array]]:
        """Yield the iterates from one start that are worth evaluating, each with its matrix."""
        missed = _projection_error(source, view, initial)
        space, problem, point = _pose(source, view, initial, search_dim, total, missed / total)
        posed = problem, point, descent, steps, progress
        for iterate in [descend(*posed)] if evaluate is None else waypoints(*posed):
            matrix = symplectic_gram_schmidt(
                iterate.best if space is None else space @ iterate.best
            )
            errors = [missed, _projection_error(source, view, matrix)]
            yield iterate, _least([initial, matrix], errors)

    if start is not None:
        starts = [symplectic_gram_schmidt(view.from_user(start.matrix.astype(source.dtype)))]
    else:
        candidates = _closed_forms(source, view, dim)
        starts = [_least(candidates, list(map(error_of, candidates)))]
        # The way down from the cotangent lift often passes better models than any other does.
        if evaluate is not None and not np.array_equal(starts[0], candidates[0]):
            starts.append(candidates[0])
    found = itertools.chain.from_iterable(map(iterates, starts))
    chosen, matrix = next(found) if evaluate is None else min(found, key=lambda x: error_of(x[1]))
    return OptimizedBasis(
        view.to_user(matrix),
        view.reference,
        method="nlp_psd",
        history=_beside(chosen.history, total),
        converged=chosen.converged,
    )


@jax.jit
def _beside(values: ArrayLike, neighbour: Array) -> Array:
    """Return `values` on the devices of `neighbour`."""
    return 0 * neighbour + values


def _check_search_dim(search_dim: Any, dim: int, size: int) -> int:
    if search_dim is None:
        return size
    if isinstance(search_dim, str) and search_dim == "auto":
        return min(dim + max(dim, 60), size)
    search_dim = check_dim(search_dim, size, "search_dim")
    if search_dim < dim:
        raise ValueError(
            f"search_dim={search_dim} is less than dim={dim}, but the basis is sought inside a "
            "space of search_dim columns. Raise it, or pass None for the whole manifold."
        )
    return search_dim


def _check_options(method: str, optimizer: Any, steps: int) -> None:
    if method not in ("riemannian", "penalty"):
        raise ValueError(f'method must be "riemannian" or "penalty", not {method!r}.')
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number, zero or more, not {steps!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(1e-2), not {optimizer!r}."
        )


def _check_start(start: Basis | ArrayLike, dim: int, size: int) -> Basis:
    start = as_basis(start, size)
    if not start.symplectic or start.dual is not None:
        raise ValueError(
            f"start ({start.method}) is not a canonical symplectic basis. "
            "Start from cotangent_lift, complex_svd or svd_like."
        )
    if start.dim != dim:
        raise ValueError(f"start has {start.dim} columns, but dim={dim}. Make them equal.")
    return start


def _projection_error(source: Source, view: View, matrix: Array) -> Float[Array, ""]:
    return frobenius_norm(source, dataclasses.replace(view, removed=matrix))


def _closed_forms(source: Source, view: View, dim: int) -> list[Float[Array, "2n dim"]]:
    modes = complex_modes(source, view, dim)
    paired, _, factor = fit_pairs(source, view, modes, dim)
    check_span(source, dim, 4)
    warn_if_rank_deficient(factor, dim)
    real, _ = decompose(source, dataclasses.replace(view, layout="halves"), dim // 2)
    return [repeat_on_diagonal(real), real_form(modes[:, : dim // 2]), paired]


@jax.jit
def _least(candidates: list[Array], errors: list[Array]) -> Array:
    """Return the first candidate with the least error."""
    return jnp.stack(candidates)[jnp.nanargmin(jnp.stack(errors))]


def _pose(
    source: Source, view: View, initial: Array, search_dim: int, total: Array, error: Array
) -> tuple[Array | None, ProjectionProblem, Array]:
    """Return the search space `A₁`, the problem in it, and the `C` that gives `initial`."""
    size, dim = initial.shape
    if search_dim == size:
        count = min(size, snapshot_count(source) or size, max(MOST_COMPONENTS, 4 * dim))
        vectors, values = decompose(source, view, count)
        return None, _problem(None, values[:, None] * vectors.T, initial, total, error), initial
    space = initial
    if search_dim > dim:
        missed = dataclasses.replace(view, removed=initial, layout="complex")
        space = _widen(initial, decompose(source, missed, (search_dim - dim) // 2)[0])
    triangle, columns = _coordinates(space)
    point = repeat_on_diagonal(np.eye(search_dim // 2, dim // 2, dtype=initial.dtype))
    return space, _problem(triangle, compress(source, view, columns), point, total, error), point


@jax.jit
def _widen(basis: Array, modes: Array) -> Array:
    """Return the pairs of `basis`, then one pair for each complex mode."""
    # With data of low rank a mode can lie in the span so far. Nudged, it adds some other direction.
    n, count = modes.shape
    nudge = jnp.finfo(basis.dtype).eps ** 0.4 / n**0.5 * generic_table(2 * n, count, basis.dtype)
    extra = real_form(modes + jax.lax.complex(nudge[:n], nudge[n:]))
    extra -= basis @ apply_symplectic_inverse(basis, extra)
    pair_by_pair = np.arange(2 * count).reshape(2, count).T.ravel()
    extra = jnp.linalg.qr(extra[:, pair_by_pair])[0][:, np.argsort(pair_by_pair)]
    return symplectic_gram_schmidt(join_pairs(basis, extra))


@jax.jit
def _coordinates(space: Array) -> tuple[Array, Array]:
    orthonormal, triangle = jnp.linalg.qr(space)
    return triangle, jnp.hstack([symplectic_inverse(space).T, orthonormal])


@jax.jit
def _problem(
    triangle: Array | None, rows: Array, point: Array, total: Array, error: Array
) -> ProjectionProblem:
    """Return the problem for rows `[A₁⁺x, Qᵀx]`, or `x`, whose value at `point` is `error²`."""
    data = rows.T / total
    problem = ProjectionProblem(
        triangle, data[: len(point)], data[-len(point) :], jnp.zeros_like(error)
    )
    return problem._replace(constant=jnp.maximum(error**2 - problem.error(point), 0))
