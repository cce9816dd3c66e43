"""Quadratic functions of the reduced state."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Quadratic(eqx.Module):
    """Quadratic functions of the reduced state, one for each coefficient `θⱼ(args)`."""

    hessians: Float[Array, "pieces rows columns"]
    gradients: Float[Array, "pieces rows"]
    constants: Float[Array, " pieces"]

    @staticmethod
    def of(
        function: Callable[[Array], Array], origin: Array, left: Array, right: Array
    ) -> "Quadratic":
        """Project quadratic functions of `x`, with `leftᵀ` and `x = origin + right z`."""
        jacobian, curvature = jax.linearize(jax.jacrev(function), origin)
        columns = jax.lax.map(lambda column: curvature(column) @ left, right.T)
        return Quadratic(columns.transpose(1, 2, 0), jacobian @ left, function(origin))

    def symmetrised(self) -> "Quadratic":
        return dataclasses.replace(self, hessians=(self.hessians + self.hessians.mT) / 2)

    def restrict(self, matrix: Array, shift: Array) -> "Quadratic":
        """Substitute `matrix @ z + shift` for the state."""
        moved = self.hessians @ shift
        return Quadratic(
            matrix.T[None] @ self.hessians @ matrix[None],
            (self.gradients + moved) @ matrix,
            self.constants + (self.gradients + moved / 2) @ shift,
        )

    def combine(self, coefficients: Array) -> list[Array]:
        """Return the Hessian, the gradient and the constant of the weighted sum."""
        return [
            jnp.tensordot(coefficients, x, 1)
            for x in (self.hessians, self.gradients, self.constants)
        ]
