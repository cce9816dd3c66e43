"""Users' dense and sparse matrices: their checks on the host and their products on the device."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, on_device, run_once
from symjax.linalg.banded import Band, BandedFactors, factorise, find_band
from symjax.linalg.direct import cholesky
from symjax.linalg.host import HostFactors, is_near
from symjax.linalg.krylov import conjugate_gradients

# Exported matrices often have only six or seven digits.
PRINTED_PRECISION = 1e-6
# A wide factorisation of a mass on the device beats a call to the host up to the first size, and
# iterating up to the second.
HOST_SIZE, ITERATED_SIZE = 700, 3000
# Up to this size, a product with the dense inverse is quicker than a call to the host.
DENSE_INVERSE = 500
# The host factorises a stencil up to this size times bandwidth. Iterating on a matrix with more
# entries in a row costs more in proportion, so there it goes further.
MAX_HOST_BAND = 3e8


class Matrix(eqx.Module):
    """A square matrix, in the layout that multiplies fastest.

    With no indices, `values` is the diagonal or the dense matrix. With `columns` alone each row is
    padded to one length. With `rows` too, the three arrays list the entries.
    """

    values: Array
    columns: Array | None = None
    rows: Array | None = None
    size: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(matrix: sp.csr_array) -> "Matrix":
        size, counts = matrix.shape[0], np.diff(matrix.indptr)
        matrix = matrix.astype(float_dtype())
        rows = np.repeat(np.arange(size, dtype=np.int32), counts)
        if (rows == matrix.indices).all():
            arrays: tuple = (matrix.diagonal(),)
        elif 6 * matrix.nnz >= size**2:
            arrays = (matrix.toarray(),)
        elif size * counts.max() <= 3 * matrix.nnz:
            place = rows, np.arange(matrix.nnz) - matrix.indptr[rows]
            arrays = tuple(np.zeros((size, counts.max()), t) for t in (matrix.dtype, np.int32))
            arrays[0][place], arrays[1][place] = matrix.data, matrix.indices
        else:
            arrays = matrix.data, matrix.indices.astype(np.int32), rows
        return Matrix(*jax.device_put(arrays), size=size)  # type: ignore[misc]

    @property
    def is_diagonal(self) -> bool:
        return self.columns is None and self.values.ndim == 1

    @property
    def diagonal(self) -> Array:
        if self.columns is None:
            return self.values if self.is_diagonal else jnp.diagonal(self.values)
        if self.rows is None:
            return jnp.sum(self.values * (self.columns == jnp.arange(self.size)[:, None]), axis=1)
        return jax.ops.segment_sum(self.values * (self.rows == self.columns), self.rows, self.size)

    def sparse(self) -> sp.csr_array:
        values, shape = np.asarray(self.values, float), (self.size, self.size)
        if self.columns is None:
            return sp.csr_array(sp.diags_array(values) if self.is_diagonal else values)
        rows = np.indices(values.shape)[0] if self.rows is None else np.asarray(self.rows)
        matrix = sp.csr_array((values.ravel(), (rows.ravel(), np.ravel(self.columns))), shape)
        matrix.eliminate_zeros()
        return matrix

    def __call__(self, x: Array) -> Array:
        if self.columns is None:
            return self.values * x if self.is_diagonal else self.values @ x
        entries = x.at[self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if self.rows is None:
            return jnp.sum(self.values * entries, axis=1)
        return jax.ops.segment_sum(self.values * entries, self.rows, self.size, True)


class Inverse(eqx.Module):
    """The inverse of a positive definite matrix, which is never formed unless it is small."""

    matrix: Matrix
    diagonal: Array
    factors: BandedFactors | HostFactors | None

    @staticmethod
    def of(matrix: sp.csr_array, may_call_host: bool = False) -> "Inverse":
        product, size = Matrix.of(matrix), matrix.shape[0]
        factors: BandedFactors | HostFactors | None = None
        if not product.is_diagonal:
            band = find_band(matrix, size)
            host = may_call_host and is_near() and fits_on_host(band, matrix.nnz)
            small = size <= (HOST_SIZE if host else ITERATED_SIZE)
            if band.affordable and (band.width <= 64 or small):
                factors = run_once(_factorise, product, band)
            elif host:
                factors = HostFactors.of_symmetric(matrix.astype(float_dtype()))
        return Inverse(product, on_device(matrix.diagonal()), factors)

    @staticmethod
    def deferred(matrix: sp.csr_array) -> "Inverse":
        """Do the same for a program that may call the host, which factorises at the first solve."""
        product, size = Matrix.of(matrix), matrix.shape[0]
        if product.is_diagonal or not is_near():
            return Inverse.of(matrix)
        factors: BandedFactors | HostFactors
        if size <= DENSE_INVERSE:
            root = scipy.linalg.cho_factor(matrix.toarray())
            inverse = scipy.linalg.cho_solve(root, np.eye(size))
            factors = BandedFactors(Band(size, size), (), on_device(inverse))
        else:
            factors = HostFactors.of_symmetric(matrix.astype(float_dtype(), copy=False))
        return Inverse(product, on_device(matrix.diagonal()), factors)

    def sparse(self) -> sp.csr_array:
        """Return the matrix itself."""
        if not isinstance(factors := self.factors, HostFactors):
            return self.matrix.sparse()
        arrays = (
            np.array(factors.values, float),
            np.array(factors.indices),
            np.array(factors.indptr),
        )
        return sp.csr_array(arrays, (self.matrix.size,) * 2)

    def __call__(self, x: Array) -> Array:
        if self.matrix.is_diagonal:
            return x / self.diagonal
        if isinstance(self.factors, BandedFactors):
            return self.factors.solve(x)

        def solve(product: Any, rhs: Array) -> Array:
            if self.factors is not None:
                return self.factors.solve(rhs)
            rtol = 10 * float(jnp.finfo(x.dtype).eps)
            return conjugate_gradients(product, rhs, self.diagonal, rtol)

        return jax.lax.custom_linear_solve(self.matrix, x, solve, symmetric=True)


def fits_on_host(band: Band, entries: int) -> bool:
    """Return whether a matrix with this band and so many entries is worth factorising there."""
    return band.size * band.width <= MAX_HOST_BAND * max(1, entries / band.size / 10)


def _factorise(matrix: Matrix, band: Band) -> BandedFactors:
    return factorise(matrix, band, matrix.values.dtype)


def as_sparse(value: Any, name: str, size: int | None = None) -> sp.csr_array:
    """Check a square matrix. A vector stands for a diagonal, and a number for a multiple of `I`."""
    if is_traced(value):
        raise TypeError(
            f"{name} is being traced by JAX, but symjax must inspect it. Build the system outside "
            "jit, grad and vmap, and write what varies as `args` of a HamiltonianSystem."
        )
    if hasattr(value, "n_batch") and hasattr(value, "indices"):
        entries = (value.to_bcoo() if hasattr(value, "to_bcoo") else value).sum_duplicates()
        value = sp.coo_array(
            (np.asarray(entries.data), np.asarray(entries.indices).T), entries.shape
        )
    if not sp.issparse(value):
        value = np.asarray(value)
    if value.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a real array or SciPy sparse matrix, not {value.dtype}.")
    if value.ndim < 2 and size is not None:
        value = sp.diags_array(
            np.full(size, value, float) if value.ndim == 0 else value.astype(float)
        )
    if value.ndim != 2 or value.shape != (size or value.shape[0],) * 2 or not value.shape[0]:
        wanted = "square" if size is None else f"{size} × {size}, like the system"
        raise ValueError(f"{name} has shape {value.shape}, but it must be {wanted}.")
    matrix = sp.csr_array(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinite entries. Check how it was made or read.")
    return matrix


def asymmetry(matrix: sp.csr_array, sign: int = 1) -> tuple[int, int] | None:
    """Return the entry that is furthest from `A = sign Aᵀ`, unless rounding explains it."""
    gap = sp.coo_array(abs(matrix - sign * matrix.T))
    if not gap.nnz:
        return None
    largest = np.sqrt(np.maximum(*(abs(matrix).max(axis=a).toarray().ravel() for a in (0, 1))))
    relative = gap.data / (largest[gap.row] * largest[gap.col])
    worst = relative.argmax()
    return (gap.row[worst], gap.col[worst]) if relative[worst] > PRINTED_PRECISION else None


def is_triangular(matrix: sp.csr_array) -> bool:
    """Return whether there are entries on one side of the diagonal only."""
    return bool(sp.triu(matrix, 1).count_nonzero()) != bool(sp.tril(matrix, -1).count_nonzero())


def symmetric_part(matrix: sp.csr_array, name: str, sign: int = 1) -> sp.csr_array:
    """Remove rounding errors from a symmetric matrix, or a skew one with `sign=-1`."""
    if (entry := asymmetry(matrix, sign)) is not None:
        i, j = entry
        kind, operator = ("symmetric", "+") if sign == 1 else ("skew-symmetric", "-")
        raise ValueError(
            f"{name} is not {kind}: entry ({i}, {j}) is {matrix[i, j]:.6g} and entry "
            f"({j}, {i}) is {matrix[j, i]:.6g}. If only one triangle is stored, mirror it; if "
            f"the difference is rounding, pass (A {operator} A.T) / 2."
        )
    return sp.csr_array((matrix + sign * matrix.T) / 2)


def definiteness(matrix: sp.csr_array) -> str:
    """Classify a symmetric matrix as "definite", "singular" (semidefinite) or "indefinite"."""
    diagonal = matrix.diagonal()
    kept = np.diff(matrix.indptr) > 0
    if (diagonal[kept] <= 0).any():
        return "indefinite"
    if not kept.any():
        return "singular"
    scale = sp.diags_array(diagonal[kept] ** -0.5)
    scaled = scale @ matrix[kept][:, kept] @ scale

    def positive(shift: float) -> bool:
        return cholesky(scaled + shift * sp.eye_array(scaled.shape[0])) is not None

    if positive(-1e-12):
        return "definite" if kept.all() else "singular"
    return "singular" if positive(1e-7) else "indefinite"
