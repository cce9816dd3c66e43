"""The SVD-like decomposition (Buchfink, Bhatt and Haasdonk, 2019): a non-orthonormal basis.

With the snapshots as columns of `X`, each pair of eigenvalues `±iλ` of `Xᵀ J X` gives a symplectic
pair of directions, and the pairs that span the most data are kept. A direction with no conjugate
in the data, such as a constant mean of `q`, has `λ = 0` and would be lost. Here the data is
joined by a faint copy of every direction of a larger complex SVD, so that each has a partner.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from symjax.bases.basis import Basis, check_dim
from symjax.bases.closed_form import check_span, numerical_rank, real_form, warn_if_completed
from symjax.bases.data import (
    Reference,
    Source,
    View,
    compress,
    make_view,
    open_snapshots,
    state_size,
)
from symjax.bases.svd import decompose, fix_phases, noise_level
from symjax.compiling import is_traced, setup_jit
from symjax.geometry.arrays import safe_norm
from symjax.geometry.symplectic import symplectic_gram, symplectic_gram_schmidt

# The weight of the faint copy, as a fraction of the first singular value that POD would discard.
COPY_WEIGHT = 1e-3


def svd_like(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return the leading symplectic pairs of an SVD-like decomposition of `[q; γp]`.

    The method is that of Buchfink, Bhatt and Haasdonk (2019). Since its columns need not be
    orthonormal, it can have a smaller projection error than `complex_svd`.

    Args:
        snapshots, dim, gamma, reference: As for `cotangent_lift`.

    Returns:
        A symplectic basis. Its `k` singular values are the weighted symplectic ones: each is the
        norm of its pair's share of the snapshots.

    Example:
        It spans any symplectic plane.

        >>> rng = np.random.default_rng(0)
        >>> snapshots = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20))
        >>> basis = sj.svd_like(snapshots, dim=2)
        >>> np.allclose(basis.lift(basis.project(snapshots)), snapshots)
        True
    """
    source = open_snapshots(snapshots)
    dim = check_dim(dim, state_size(source))
    check_span(source, dim, 2)
    view = make_view(source, gamma, reference, "states")
    matrix, weights, factor = fit_pairs(source, view, complex_modes(source, view, dim), dim)
    check_span(source, dim, 2)
    warn_if_rank_deficient(factor, dim)
    return Basis(view.to_user(matrix), view.reference, singular_values=weights, method="svd_like")


def complex_modes(source: Source, view: View, dim: int) -> Complex[Array, "n modes"]:
    """Return enough of the complex SVD to hold the `dim` heaviest directions."""
    # Complex modes hold at least as much of the data as that many real ones.
    modes = min(dim + 16, state_size(source) // 2)
    vectors, values = decompose(source, dataclasses.replace(view, layout="complex"), modes)
    if not is_traced(values):
        numerical_rank(values)
    return vectors


def fit_pairs(source: Source, view: View, modes: Array, dim: int) -> tuple[Array, Array, Array]:
    """Return the basis inside `modes`, its pairs' weights, and the data in few coordinates."""
    space = real_form(modes)
    factor = compress(source, view, space)
    matrix, weights = _heaviest_pairs(space, factor, dim)
    return matrix, weights, factor


def warn_if_rank_deficient(factor: Float[Array, "size size"], dim: int) -> None:
    """Warn if a symplectic space of fewer than `dim` dimensions holds all of the data."""
    if is_traced(factor):
        return
    _, values, directions = np.linalg.svd(np.asarray(factor))
    rank = numerical_rank(values)
    q, p = np.split(directions[:rank], 2, axis=1)
    areas = np.linalg.svd(q @ p.T - p @ q.T, compute_uv=False)
    conjugate_pairs = int(np.sum(areas > np.finfo(factor.dtype).eps ** 0.4)) // 2
    warn_if_completed(rank, 2 * (rank - conjugate_pairs), dim)


@setup_jit
def _heaviest_pairs(
    space: Float[Array, "2n size"], factor: Float[Array, "size size"], dim: int
) -> tuple[Float[Array, "2n dim"], Float[Array, " k"]]:
    size, fixed = len(factor), jax.lax.stop_gradient(factor)
    left, values, right = jnp.linalg.svd(fixed)
    scale, noise = jnp.where(values[0] > 0, values[0], 1), noise_level(values.dtype)
    values = jnp.where(values > noise * scale, values / scale, 0)
    # Any factor L of the covariance L Lᵀ will do. Columns in falling order let the eigensolver
    # resolve the small pairs. `change` is zero, and carries the covariance's derivative.
    change = (factor - fixed).T @ left / scale
    last = min(dim, size - 1)
    faint = jnp.maximum(COPY_WEIGHT * (values[last] + right[last] @ change[:, last]), noise)
    faint = jnp.where(values[0] > 0, faint, 1)
    lengths = jnp.hypot(values, faint)
    columns = right.T * lengths[None] + change * (values / lengths)[None]

    mixing = _upper_eigenvectors(symplectic_gram(columns))
    parts = jnp.stack([mixing.real, mixing.imag])
    data = right.T * values[None] + change
    weights = 2**0.5 * safe_norm(data[None] @ parts, axis=(0, 1))
    order = jnp.argsort(-weights)[: dim // 2]
    real, imaginary = space[None] @ (columns[None] @ parts[:, :, order])
    pairs = fix_phases(jax.lax.complex(real, imaginary))
    e = pairs.real / jnp.linalg.norm(pairs.real, axis=0, keepdims=True)
    f = pairs.imag - e * jnp.sum(e * pairs.imag, axis=0, keepdims=True)
    f /= jnp.linalg.norm(f, axis=0, keepdims=True)
    return symplectic_gram_schmidt(jnp.hstack([e, f])), weights[order] * scale


def _eigenpairs(skew: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(-1j * skew)
    return values[::-1], vectors[:, ::-1]


@jax.custom_jvp
def _upper_eigenvectors(skew: Float[Array, "2m 2m"]) -> Complex[Array, "2m m"]:
    """Return the eigenvectors for `iλ` with `λ > 0`, the largest first."""
    return _eigenpairs(skew)[1][:, : len(skew) // 2]


@_upper_eigenvectors.defjvp
def _upper_eigenvectors_jvp(primal: tuple, tangent: tuple) -> tuple[Array, Array]:
    """Leave out the rotations among equal eigenvalues, which have no derivative."""
    values, vectors = _eigenpairs(*primal)
    half = len(values) // 2
    gap = values[None, :half] - values[:, None]
    eps = jnp.finfo(values.dtype).eps
    distinct = jnp.abs(gap) > eps**0.5 * jnp.abs(values[None, :half]) + eps**2
    coupling = vectors.conj().T @ (-1j * tangent[0]) @ vectors[:, :half]
    inverse = jnp.where(distinct, 1 / jnp.where(distinct, gap, 1), 0)
    return vectors[:, :half], vectors @ (coupling * inverse)
