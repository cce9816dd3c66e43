"""Symplectic algebra on arrays. The Poisson matrix `J = [0, I; -I, 0]` is never formed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from symjax.compiling import is_traced, setup_jit
from symjax.geometry.arrays import as_real, safe_norm


def apply_poisson(x: ArrayLike) -> Float[Array, "2n ..."]:
    """Return `J x = [p; -q]`, along the first axis of `x = [q; p]`."""
    x = jnp.asarray(x)
    if x.ndim == 0 or x.shape[0] % 2:
        raise ValueError(
            f"J acts on [q; p] along the first axis, whose length must be even; got shape "
            f"{x.shape}."
        )
    n = x.shape[0] // 2
    return jnp.concatenate([x[n:], -x[:n]])


def poisson_matrix(dim: int) -> np.ndarray:
    """Return `J = [0, I; -I, 0]`, on the host."""
    return np.eye(dim, k=dim // 2) - np.eye(dim, k=-dim // 2)


def as_paired_columns(matrix: ArrayLike) -> Float[Array, "2n 2k"]:
    """Return `matrix` as a real array, if it has the shape of a symplectic matrix."""
    matrix = as_real(matrix, "the matrix")
    if matrix.ndim != 2 or matrix.shape[0] % 2 or matrix.shape[1] % 2 or matrix.size == 0:
        raise ValueError(
            f"A symplectic matrix has shape (2n, 2k), both even, but this one has shape "
            f"{matrix.shape}. Its columns come in pairs: [e₁, …, eₖ, f₁, …, fₖ]."
        )
    if matrix.shape[1] > matrix.shape[0]:
        raise ValueError(
            f"The matrix has shape {matrix.shape}, with more columns than rows. "
            "symjax takes one basis vector a column: pass its transpose."
        )
    return matrix


def symplectic_inverse(basis: ArrayLike) -> Float[Array, "2k 2n"]:
    """Return `A⁺ = Jᵀ Aᵀ J`, a left inverse of any symplectic `A` of shape `(2n, 2k)`.

    Args:
        basis: The matrix `A`.

    Returns:
        The matrix `(2k, 2n)` of the symplectic projection (Peng and Mohseni, 2016).

    Example:
        >>> A = np.array([[2.0, 0], [1, 0], [0, 0.5], [0, 0]])
        >>> np.allclose(sj.symplectic_inverse(A) @ A, np.eye(2))
        True
    """
    return apply_poisson(apply_poisson(as_paired_columns(basis)).T)


def host_symplectic_inverse(basis: np.ndarray) -> np.ndarray:
    """Return the same in NumPy, where a search over many shapes compiles nothing."""
    (a, b), (c, d) = (np.split(half, 2, axis=1) for half in np.split(basis, 2))
    return np.block([[d.T, -b.T], [-c.T, a.T]])


def apply_symplectic_inverse(
    basis: Float[Array, "2n 2k"], x: Float[Array, "2n ..."]
) -> Float[Array, "2k ..."]:
    """Return `A⁺ x`, without a copy of `A`."""
    return -apply_poisson(jnp.tensordot(basis, apply_poisson(x), axes=(0, 0)))


def symplectic_gram(basis: Float[Array, "2n 2k"]) -> Float[Array, "2k 2k"]:
    """Return `Aᵀ J A`, exactly skew."""
    q, p = jnp.split(basis, 2)
    product = q.T @ p
    return product - product.T


def symplectic_defect(basis: ArrayLike) -> Float[Array, ""]:
    """Return the Frobenius norm of `Aᵀ J A - J`, which is zero for a symplectic `A`.

    The diagonal blocks of that difference carry the units `p/q` and `q/p`. They are measured
    in the units that balance the off-diagonal blocks of `A`, so the result does not depend on
    the user's. A block-triangular `A` has no such units; there a block is measured against
    its own size, or against 1 if that is larger.

    Args:
        basis: The matrix `A`, of shape `(2n, 2k)`.

    Returns:
        A scalar.

    Example:
        >>> print(f"{sj.symplectic_defect(2 * np.eye(2)):.4f}")  # ‖4J - J‖ = 3√2
        4.2426
    """
    return _defect(as_paired_columns(basis))


@setup_jit
def _defect(basis: Float[Array, "2n 2k"]) -> Float[Array, ""]:
    n, k = basis.shape[0] // 2, basis.shape[1] // 2
    error = symplectic_gram(basis) - apply_poisson(jnp.eye(2 * k, dtype=basis.dtype))
    blocks = safe_norm(basis.reshape(2, n, 2, k), axis=(1, 3))
    sizes = blocks[0] * blocks[1] / k
    coupled = sizes[0] * sizes[1] > jnp.finfo(basis.dtype).eps ** 0.5
    balanced = jnp.where(coupled, sizes, 1)
    units = jnp.where(coupled, jnp.sqrt(balanced / balanced[::-1]), jnp.maximum(sizes, 1))
    mixed = error[:k, k:]
    return safe_norm(jnp.stack([error[:k, :k] / units[0], error[k:, k:] / units[1], mixed, mixed]))


def defect_tolerance(dtype: np.dtype) -> float:
    """Return the largest defect that counts as rounding error in this precision."""
    return 10 * float(jnp.finfo(dtype).eps) ** 0.5


def symplectic_gram_schmidt(matrix: ArrayLike) -> Float[Array, "2n 2k"]:
    """Return a symplectic matrix with the span of `matrix = [e₁, …, eₖ, f₁, …, fₖ]`.

    Each pair `(eⱼ, fⱼ)` is made `J`-orthogonal to the earlier ones and scaled to `eⱼᵀ J fⱼ = 1`,
    so the first `j` pairs keep their span and a symplectic matrix is left as it is.

    Args:
        matrix: Of shape `(2n, 2k)`.

    Returns:
        A symplectic matrix of the same shape.

    Raises:
        ValueError: If a pair has no symplectic area left. Under `jit` the result is NaN.

    Example:
        >>> A = sj.symplectic_gram_schmidt(np.random.default_rng(0).normal(size=(8, 4)))
        >>> np.allclose(sj.symplectic_inverse(A) @ A, np.eye(4))
        True
    """
    result, paired = _gram_schmidt(as_paired_columns(matrix))
    if not is_traced(result) and not np.all(np.asarray(paired)):
        pair = int(np.argmin(np.asarray(paired)))
        raise ValueError(
            f"Columns {pair} and {pair + result.shape[1] // 2} are not finite, or eᵀJf = 0 for "
            "them once the earlier pairs are removed, so they cannot be a symplectic pair. "
            "Reorder the columns, or replace the second by Jᵀ times the first."
        )
    return result


@setup_jit
def _gram_schmidt(matrix: Float[Array, "2n 2k"]) -> tuple[Float[Array, "2n 2k"], Bool[Array, " k"]]:
    k = matrix.shape[1] // 2
    index = jnp.arange(2 * k)
    eps = jnp.finfo(matrix.dtype).eps

    def sweep(columns: Array, _: None) -> tuple[Array, Array]:
        # Eliminating on the small Gram matrix leaves two large products as the only O(n) work.
        gram = symplectic_gram(columns)
        q, p = jnp.split(jnp.abs(jax.lax.stop_gradient(columns)), 2)
        rounding = 8 * eps * (q.T @ p + p.T @ q)

        def eliminate(change: Array, j: Array) -> tuple[Array, Array]:
            e, f = change[:, j], change[:, j + k]
            with_e, with_f = e @ gram @ change, f @ gram @ change
            area = with_e[j + k]
            paired = jnp.abs(area) > jnp.abs(e) @ rounding @ jnp.abs(f)
            area = jnp.where(paired, area, jnp.nan)
            later = index % k > j
            change += jnp.outer(e, jnp.where(later, with_f, 0) / area)
            change -= jnp.outer(f, jnp.where(later, with_e, 0) / area)
            scale = jnp.abs(area) ** -0.5
            return change.at[:, j].set(e * scale).at[:, j + k].set(f / (area * scale)), paired

        change, paired = jax.lax.scan(eliminate, jnp.eye(2 * k, dtype=gram.dtype), jnp.arange(k))
        return columns @ change, paired

    # The second sweep removes the rounding error of the first.
    result, paired = jax.lax.scan(sweep, matrix, length=2)
    return result, jnp.where(paired[0].all(), paired[1], paired[0])


def join_pairs(first: Float[Array, "2n 2k"], second: Float[Array, "2n 2j"]) -> Array:
    """Return the pairs of `first` followed by those of `second`."""
    (e, f), (new_e, new_f) = jnp.split(first, 2, axis=1), jnp.split(second, 2, axis=1)
    return jnp.concatenate([e, new_e, f, new_f], axis=1)


def symplectic_extend(basis: ArrayLike, x: ArrayLike) -> Float[Array, "2n dim"]:
    """Return a symplectic matrix whose span holds that of the symplectic `basis`, and `x`.

    One pair is added, at the end of each half: the residual `r = x - A A⁺ x`, and the same
    projection of `Jᵀ r`. If the span already holds `x`, `basis` is returned; under `jit`,
    where shapes cannot depend on values, a pair is added even then.
    """
    basis, x = as_paired_columns(basis), as_real(x, "the state")
    if x.shape != basis.shape[:1]:
        raise ValueError(
            f"The state has shape {x.shape}, but the basis is for states of shape "
            f"{basis.shape[:1]}. Pass one state [q; p]."
        )
    if not is_traced(x) and not np.isfinite(np.asarray(x)).all():
        raise ValueError("The state holds NaN or infinity. Pass a finite state.")
    if basis.shape[0] == basis.shape[1]:
        return basis
    extended, contained = _extend(basis, x)
    return basis if not is_traced(contained) and contained else extended


@setup_jit
def _extend(basis: Float[Array, "2n 2k"], x: Float[Array, " 2n"]) -> tuple[Array, Array]:
    def outside(v: Array) -> Array:
        return v - basis @ apply_symplectic_inverse(basis, v)

    def half_norms(v: Array) -> Array:
        return safe_norm(v.reshape(2, -1), axis=1)

    # q and p are measured apart, since their units may differ by many orders of magnitude.
    residual = outside(outside(x))
    terms = jnp.abs(x) + jnp.abs(basis) @ jnp.abs(apply_symplectic_inverse(basis, x))
    missing = half_norms(residual) > jnp.finfo(basis.dtype).eps ** 0.75 * half_norms(terms)
    residual = jnp.where(jnp.repeat(missing, x.size // 2), residual, 0)
    arbitrary = jnp.cos(jnp.arange(x.size, dtype=residual.dtype) ** 1.5)
    e = outside(outside(jnp.where(missing.any(), residual, arbitrary)))
    e /= safe_norm(e)
    f = outside(outside(-apply_poisson(e)))
    f /= e @ apply_poisson(f)
    # A pure momentum goes in the second half, which keeps a block-diagonal basis so.
    pair = jnp.where(missing[0], jnp.stack([e, f], axis=1), jnp.stack([-f, e], axis=1))
    return join_pairs(basis, pair), ~missing.any()
