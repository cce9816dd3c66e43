"""Optimisation on the symplectic Stiefel manifold, the matrices with `Aᵀ J A = J`.

The metric is the Euclidean one (Gao, Son, Absil and Stykel, 2021), and the retraction is the
Cayley transform in the low-rank form of Bendokat and Zimmermann (2021). Each costs `O(nk²)`.

Example:
    >>> A = np.eye(6)[:, [0, 3]]
    >>> descent = -sj.stiefel.riemannian_gradient(A, np.ones((6, 2)))
    >>> print(sj.symplectic_defect(sj.stiefel.retract(A, 0.1 * descent)) < 1e-12)
    True
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from symjax.compiling import is_traced
from symjax.geometry.arrays import as_real
from symjax.geometry.symplectic import (
    apply_poisson,
    apply_symplectic_inverse,
    as_paired_columns,
    defect_tolerance,
    symplectic_defect,
    symplectic_inverse,
)

if TYPE_CHECKING:
    import optax


def _point_and_vector(basis: ArrayLike, vector: ArrayLike, name: str) -> tuple[Array, Array]:
    basis, vector = as_paired_columns(basis), as_real(vector, name)
    if vector.shape != basis.shape:
        raise ValueError(
            f"{name} has shape {vector.shape}, but must have that of the basis, {basis.shape}."
        )
    return basis, vector


def riemannian_gradient(basis: ArrayLike, gradient: ArrayLike) -> Float[Array, "2n 2k"]:
    """Return the orthogonal projection of a Euclidean `gradient` on the tangent space at `basis`.

    That is `G - J A Ω`, with the skew `Ω` that makes `Aᵀ J` times the result symmetric.
    """
    basis, gradient = _point_and_vector(basis, gradient, "gradient")
    gram = basis.T @ basis
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    values = jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1])

    def solve(_: Any, right: Array) -> Array:
        return (
            vectors @ (vectors.T @ right @ vectors / (values[None] + values[:, None])) @ vectors.T
        )

    # Differentiating the equation, not the eigenvectors, is safe at repeated eigenvalues.
    product = basis.T @ apply_poisson(gradient)
    skew = jax.lax.custom_linear_solve(
        lambda x: gram @ x + x @ gram, product.T - product, solve, symmetric=True
    )
    return gradient - apply_poisson(basis @ skew)


def retract(basis: ArrayLike, step: ArrayLike) -> Float[Array, "2n 2k"]:
    """Return a symplectic matrix that is `basis + step` to first order, for a tangent `step`.

    The part of `step` that is not tangent is dropped, so any step gives a symplectic result, and
    `retract(A, ·)` turns a loss on the manifold into one without constraints. It is smooth in
    both arguments, except for steps so long that the Cayley transform is singular.
    """
    basis, step = _point_and_vector(basis, step, "step")
    along = apply_symplectic_inverse(basis, step)
    across = step - basis @ along
    hamiltonian = (along - symplectic_inverse(along)) / 2
    identity = jnp.eye(basis.shape[1], dtype=along.dtype)
    factor = identity - hamiltonian / 2 + apply_symplectic_inverse(across, across) / 4
    return (across + 2 * basis) @ jnp.linalg.inv(factor) - basis


def restore_symplectic(matrix: ArrayLike) -> Float[Array, "2n 2k"]:
    """Return `A (A⁺A)^(-1/2)`, the symplectic matrix from which `A` has drifted.

    The span is kept and, unlike in `symplectic_gram_schmidt`, no column comes first.

    Raises:
        ValueError: If `A` is too far from symplectic, with a defect near 1 or above.
    """
    result = _restore(as_paired_columns(matrix))
    if not is_traced(result) and not symplectic_defect(result) <= defect_tolerance(result.dtype):
        raise ValueError(
            f"The matrix is too far from symplectic to restore: its defect is "
            f"{float(symplectic_defect(matrix)):.2g}. Use symplectic_gram_schmidt."
        )
    return result


def _newton_step(matrix: Array) -> Array:
    """Square the defect: one Newton-Schulz step for the inverse square root."""
    error = apply_symplectic_inverse(matrix, matrix) - jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    return matrix - matrix @ error / 2


@jax.jit
def _restore(matrix: Array) -> Array:
    return jax.lax.fori_loop(0, 8, lambda _, m: _newton_step(m), matrix)


def symplectic_optimizer(
    optimizer: "optax.GradientTransformation",
) -> "optax.GradientTransformationExtraArgs":
    """Wrap an optax optimiser so that every parameter stays a symplectic matrix.

    Use it as you would `optimizer`, with Euclidean gradients, and pass the parameters to
    `update`. Each step is projected on the tangent space, retracted, and cleared of drift.
    A line search sees the loss along that curve.
    """
    import optax

    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> Any:
        for matrix in jax.tree.leaves(params):
            defect = symplectic_defect(matrix)
            if not is_traced(defect) and not np.asarray(defect) <= defect_tolerance(defect.dtype):
                raise ValueError(
                    f"The starting point is not symplectic: its defect is {float(defect):.2g}. "
                    "Start from symplectic_gram_schmidt(A)."
                )
        return inner.init(params)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "This optimiser needs the current point: call update(gradient, state, params)."
            )

        def project(vectors: Any) -> Any:
            return jax.tree.map(riemannian_gradient, params, vectors)

        def move(steps: Any) -> Any:
            return jax.tree.map(lambda a, z: _newton_step(retract(a, z)), params, project(steps))

        if "grad" in extra:
            extra["grad"] = project(extra["grad"])
        if "value_fn" in extra:
            loss = extra["value_fn"]

            def loss_on_manifold(point: Any, **options: Any) -> Array:
                return loss(move(jax.tree.map(jnp.subtract, point, params)), **options)

            # optax reads the signature to decide which extra arguments the loss takes.
            extra["value_fn"] = functools.wraps(loss)(loss_on_manifold)
        steps, state = inner.update(project(updates), state, params, **extra)
        return jax.tree.map(jnp.subtract, move(steps), params), state

    return optax.GradientTransformationExtraArgs(init, update)
