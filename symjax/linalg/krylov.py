"""Iterative solvers, for matrices too wide to factorise. Their tolerances are relative.

GMRES is JAX's. The conjugate gradients of JAX and lineax need a Hermitian positive definite matrix,
and the stages of a Gauss step give a complex symmetric one, so that method is written here.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

Product = Callable[[Array], Array]


def conjugate_gradients(product: Product, rhs: Array, diagonal: Array, rtol: float) -> Array:
    """Solve a real or complex symmetric system, preconditioned by `diagonal`.

    The result is NaN if the iteration does not converge.
    """

    def size(residual: Array) -> Array:
        return jnp.sum((residual * residual.conj()).real / jnp.abs(diagonal))

    goal, limit = rtol**2 * size(rhs), 1000 + 10 * len(rhs)

    def step(state: tuple) -> tuple:
        x, residual, direction, overlap, _, count = state
        image = product(direction)
        length = overlap / jnp.sum(direction * image)
        residual = residual - length * image
        new = jnp.sum(residual * residual / diagonal)
        turned = residual / diagonal + new / overlap * direction
        return x + length * direction, residual, turned, new, size(residual), count + 1

    start = (jnp.zeros_like(rhs), rhs, rhs / diagonal, jnp.sum(rhs * rhs / diagonal), size(rhs), 0)
    x, *_, left, _ = jax.lax.while_loop(lambda s: (s[4] > goal) & (s[5] < limit), step, start)
    return jnp.where(left <= goal, x, jnp.nan)


def gmres(product: Product, rhs: Array, rtol: float) -> Array:
    """Solve a general system. The result is NaN if the residual has not fallen a hundredfold."""
    from jax.scipy.sparse import linalg

    # JAX's breakdown thresholds are absolute, so it is given a right-hand side of unit size.
    size = jnp.linalg.norm(rhs)
    unit = rhs / jnp.where(size > 0, size, 1)
    x, _ = linalg.gmres(
        product, unit, tol=rtol, restart=40, maxiter=2000, solve_method="incremental"
    )
    return jnp.where(jnp.linalg.norm(product(x) - unit) <= 0.01, x * size, jnp.nan)
