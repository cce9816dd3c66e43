"""The map between a full state and its reduced coordinates."""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from symjax.compiling import is_traced
from symjax.geometry.arrays import as_real
from symjax.geometry.symplectic import defect_tolerance, symplectic_defect, symplectic_extend
from symjax.spelling import argument
from symjax.systems.checks import as_vector


class Basis(eqx.Module):
    """The affine subspace `x ≈ reference + matrix @ z`.

    Attributes:
        matrix: The columns `A`, in the user's coordinates.
        reference: The state at `z = 0`; `None` stands for zero.
        dual: `Wᵀ` is the left inverse that `project` applies. `None` stands for the
            symplectic inverse `A⁺`.
        singular_values: Those of the data that the basis was fitted to, if there are any.
        method: The name of the method that made it.
        symplectic: Whether projecting with it gives a canonical Hamiltonian system.
        block_diagonal: Whether `A = diag(Φ, Ψ)`, which keeps a separable system separable.

    Example:
        >>> basis = sj.Basis(np.eye(4)[:, [0, 2]])  # q₁ and p₁ of two degrees of freedom
        >>> z = basis.project(np.array([1.0, 2, 3, 4]))
        >>> print(z, basis.lift(z))
        [1. 3.] [1. 0. 3. 0.]
    """

    matrix: Float[Array, "2n dim"]
    reference: Float[Array, " 2n"] | None = None
    dual: Float[Array, "2n dim"] | None = None
    singular_values: Float[Array, " values"] | None = None
    method: str = eqx.field(static=True, default="given")
    symplectic: bool = eqx.field(static=True, default=True)
    block_diagonal: bool = eqx.field(static=True, default=False)

    @property
    def dim(self) -> int:
        """The number of reduced coordinates, `2k`."""
        return self.matrix.shape[-1]

    def project(self, x: ArrayLike) -> Float[Array, "... dim"]:
        """Return `z = A⁺ (x - reference)` for one state, or for each row of `x`."""
        x = _as_rows(x, "x", self.matrix.shape[0], "a full state")
        return _project(self.matrix, self.dual, self.reference, x)

    def lift(self, z: ArrayLike) -> Float[Array, "... 2n"]:
        """Return `x = reference + A z` for one reduced state, or for each row of `z`."""
        return _lift(self.matrix, self.reference, _as_rows(z, "z", self.dim, "a reduced state"))

    def extend(self, x0: ArrayLike) -> "Basis":
        """Return a symplectic basis that spans `x0`, so that a run from there has its energy.

        It has one more pair of columns, or is this basis if that spans `x0` already.
        """
        if not self.symplectic or self.dual is not None:
            raise ValueError(
                f"Only a canonical symplectic basis can be extended, and this one ({self.method}) "
                "is not. Use with_reference(x0), which makes any basis contain x0."
            )
        x0 = as_vector(x0, self.matrix.shape[0], "x0", single=True)
        offset = x0 if self.reference is None else x0 - self.reference
        matrix = symplectic_extend(self.matrix, offset)
        if matrix.shape == self.matrix.shape:
            return self
        return Basis(
            matrix,
            self.reference,
            singular_values=self.singular_values,
            method=self.method,
            block_diagonal=not is_traced(matrix) and _is_block_diagonal(matrix),
        )

    def with_reference(self, x_ref: ArrayLike | None) -> "Basis":
        """Return the same columns about the state `x_ref`; `None` stands for zero."""
        if x_ref is not None:
            x_ref = as_vector(x_ref, self.matrix.shape[0], "reference", single=True)
        return dataclasses.replace(self, reference=x_ref)

    def complement(self, columns: Array) -> Array:
        """Return the part of each column that projecting with this basis leaves out."""
        linear = self.with_reference(None)
        # A second pass removes what rounding left in the first.
        for _ in range(2):
            columns -= linear.lift(linear.project(columns.T)).T
        return columns

    def plain(self) -> "Basis":
        """Return the map without the record of its fit, so that like bases share compiled code."""
        arrays = self.matrix, self.reference, self.dual
        return Basis(*arrays, symplectic=self.symplectic, block_diagonal=self.block_diagonal)


def projected_on_host(basis: Basis, x: Any) -> np.ndarray:
    """Return `basis.project(x)` in NumPy, where a new shape compiles nothing."""
    x = np.asarray(x, float) - (0 if basis.reference is None else np.asarray(basis.reference))
    if basis.dual is not None:
        return x @ np.asarray(basis.dual)
    (q, p), (top, bottom) = np.split(x, 2, axis=-1), np.split(np.asarray(basis.matrix), 2)
    with_e, with_f = np.split(p @ top - q @ bottom, 2, axis=-1)
    return np.concatenate([-with_f, with_e], axis=-1)


def _spread(state: Array, rows: Array) -> Array:
    return jnp.expand_dims(state, range(rows.ndim - 1))


@jax.jit
def _project(matrix: Array, dual: Array | None, reference: Array | None, x: Array) -> Array:
    if reference is not None:
        x = x - _spread(reference, x)
    if dual is not None:
        return x @ dual
    q, p = jnp.split(x, 2, axis=-1)
    with_e, with_f = jnp.split(jnp.concatenate([p, -q], axis=-1) @ matrix, 2, axis=-1)
    return jnp.concatenate([-with_f, with_e], axis=-1)


@jax.jit
def _lift(matrix: Array, reference: Array | None, z: Array) -> Array:
    x = jnp.tensordot(z, matrix, axes=(-1, 1))
    return x if reference is None else x + _spread(reference, x)


def _as_rows(values: ArrayLike, name: str, size: int, meaning: str) -> Array:
    rows = as_real(values, name)
    if rows.shape[-1:] != (size,):
        transposed = rows.ndim == 2 and rows.shape[0] == size
        raise ValueError(
            f"{name} has shape {rows.shape}, but {meaning} of this basis has {size} entries.\n"
            f"symjax takes one state a row{f': pass {name}.T' if transposed else ''}."
        )
    return rows


def _check_finite(values: Array, name: str) -> None:
    if not is_traced(values) and not np.isfinite(np.asarray(values)).all():
        raise ValueError(f"{name} holds NaN or infinity. Check the computation that made it.")


def _is_block_diagonal(matrix: Array) -> bool:
    values = np.asarray(matrix)
    n, k = values.shape[0] // 2, values.shape[1] // 2
    return not (values.shape[0] % 2 or values[:n, k:].any() or values[n:, :k].any())


def check_dim(dim: Any, state_size: int, name: str = "dim") -> int:
    """Return `dim` as an `int`, if it is a possible reduced dimension."""
    if is_traced(dim):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it a static argument.")
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but it is {dim!r}.")
    dim = int(dim)
    if dim < 2:
        raise ValueError(f"{argument(name, dim)}, but it must be positive and even: at least 2.")
    if dim > state_size:
        raise ValueError(
            f"{argument(name, dim)} is larger than the state, which has {state_size} entries. "
            f"Choose {name} of at most {state_size - state_size % 2}."
        )
    if dim % 2:
        raise ValueError(
            f"{argument(name, dim)} is odd, but it counts positions and momenta together, so it "
            f"must be even. Use {dim - 1} or {dim + 1}."
        )
    return dim


def as_basis(basis: Basis | ArrayLike, state_size: int) -> Basis:
    """Return a checked `Basis` for states of `state_size` entries.

    A bare matrix claims to be symplectic. A basis with `symplectic=False` and no `dual` is
    given the orthogonal projection. Of traced values only the shapes are checked, and a traced
    matrix is never taken to be block diagonal.
    """
    if not isinstance(basis, Basis):
        basis = Basis(as_real(basis, "basis"))
    matrix = as_real(basis.matrix, "basis")
    if matrix.ndim != 2 or matrix.shape[0] != state_size:
        transposed = matrix.ndim == 2 and matrix.shape[1] == state_size
        raise ValueError(
            f"basis has shape {matrix.shape}, but a state of this system has {state_size} "
            f"entries.\nsymjax takes one basis vector a column: pass "
            f"{'its transpose' if transposed else f'a matrix of shape ({state_size}, dim)'}."
        )
    check_dim(matrix.shape[1], state_size, "the basis's dim")
    _check_finite(matrix, "basis")
    reference, dual = basis.reference, basis.dual
    if reference is not None:
        reference = as_vector(reference, state_size, "reference", single=True)
    if dual is None and not basis.symplectic:
        dual = jnp.linalg.pinv(matrix).T
    if dual is not None:
        dual = as_real(dual, "dual")
        _check_dual(matrix, dual)
    else:
        _check_symplectic(matrix)
    # The flag may have outlived its matrix, and a derivative may point off the blocks.
    block_diagonal = not is_traced(matrix, dual) and all(
        _is_block_diagonal(m) for m in (matrix, dual) if m is not None
    )
    return dataclasses.replace(
        basis, matrix=matrix, reference=reference, dual=dual, block_diagonal=block_diagonal
    )


def _check_symplectic(matrix: Array) -> None:
    if matrix.shape[0] % 2:
        raise ValueError(
            f"basis has {matrix.shape[0]} rows, but a symplectic one has an even number. "
            "Give it a left inverse: Basis(matrix, dual=...)."
        )
    if is_traced(matrix):
        return
    with jax.ensure_compile_time_eval():
        defect = float(symplectic_defect(matrix))
    if not defect <= defect_tolerance(matrix.dtype):
        raise ValueError(
            f"basis is not symplectic: ‖AᵀJA - J‖ = {defect:.2g}, where rounding explains "
            f"{defect_tolerance(matrix.dtype):.1g}. Repair it with symplectic_gram_schmidt(A), or "
            "pass Basis(A, symplectic=False) for a Galerkin projection that is not Hamiltonian."
        )


def _check_dual(matrix: Array, dual: Array) -> None:
    if dual.shape != matrix.shape:
        raise ValueError(
            f"dual has shape {dual.shape}, but it must have that of the matrix, {matrix.shape}."
        )
    if is_traced(matrix, dual):
        return
    _check_finite(dual, "dual")
    columns, rows = np.asarray(matrix), np.asarray(dual).T
    error = np.abs(rows @ columns - np.eye(len(rows)))
    scale = np.maximum(np.abs(rows) @ np.abs(columns), 1)
    if not np.all(error <= defect_tolerance(matrix.dtype) * scale):
        raise ValueError(
            f"The basis has no left inverse in dual: dual.T @ matrix is {error.max():.2g} from "
            "the identity. Check that the columns are independent, and that dual belongs to them."
        )
