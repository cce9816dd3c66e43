"""The coefficients of an implicit Runge-Kutta method."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype

# Decoupling the stages loses as many digits as the condition number of the eigenvectors has.
MAX_CONDITION = 1e5


@dataclasses.dataclass(frozen=True)
class Tableau:
    """A Butcher tableau: the stages are `Xᵢ = x + dt Σⱼ aᵢⱼ f(Xⱼ)`, and the step `dt Σᵢ bᵢ f(Xᵢ)`.

    Args:
        a: An invertible and diagonalisable matrix, as that of every Gauss or Radau IIA method is.
        b: The weights.
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        a, b = np.asarray(self.a, float), np.asarray(self.b, float)
        if b.ndim != 1 or a.shape != b.shape * 2 or not abs(b.sum() - 1) < 1e-12:
            raise ValueError(
                f"A tableau needs a square a, and as many weights b that sum to 1. These have the "
                f"shapes {a.shape} and {b.shape}, and the sum {b.sum():.15g}."
            )
        if not max(np.linalg.cond(a), np.linalg.cond(np.linalg.eig(a)[1])) < MAX_CONDITION:
            raise ValueError(
                "The matrix of this tableau is singular or has no basis of eigenvectors, so its "
                "stages cannot be decoupled. Subclass Integrator, with a Stepper of its own."
            )
        # Tuples, since a tableau is part of the key of a compiled program.
        object.__setattr__(self, "a", tuple(map(tuple, a.tolist())))
        object.__setattr__(self, "b", tuple(b.tolist()))

    @property
    def stages(self) -> int:
        return len(self.b)

    @property
    def matrix(self) -> np.ndarray:
        return np.array(self.a, float_dtype())

    @property
    def weights(self) -> np.ndarray:
        return np.array(self.b, float_dtype())

    @property
    def nodes(self) -> list[float]:
        return [sum(row) for row in self.a]

    @property
    def update(self) -> np.ndarray:
        """The weights `d` of `x_next = x + Σᵢ dᵢ (Xᵢ - x)`, which needs no further evaluation."""
        return np.linalg.solve(np.transpose(self.a), self.b).astype(float_dtype())

    @property
    def shifts(self) -> list[Any]:
        """The real eigenvalues of `a`, and one of each complex pair."""
        return [value for value, _, _ in self._eigensystem()]

    def decoupled(
        self, solvers: Sequence[Callable[[Array], Array]], r: Array, transpose: bool
    ) -> Array:
        """Apply `(I - a ⊗ L)⁻¹`, given `(I - λ L)⁻¹` for each of `shifts` (Butcher, 1976)."""
        total: Any = 0
        for solve, (value, *vectors) in zip(solvers, self._eigensystem(), strict=True):
            into, back = vectors[::-1] if transpose else vectors
            solution, copies = solve(mix(into, r)), 2 if isinstance(value, complex) else 1
            total += jnp.stack([(copies * weight.item() * solution).real for weight in back])
        return total

    def _eigensystem(self) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        values, vectors = np.linalg.eig(self.a)
        return [
            (value.item(), left, right)
            if value.imag
            else (value.real.item(), left.real, right.real)
            for value, left, right in zip(values, np.linalg.inv(vectors), vectors.T, strict=True)
            if value.imag >= 0
        ]


BACKWARD_EULER = Tableau([[1.0]], [1.0])


def mix(weights: np.ndarray, stages: Array) -> Array:
    """Return `weights @ stages`, written out so that it fuses with its neighbours."""
    if weights.ndim == 2:
        return jnp.stack([mix(row, stages) for row in weights])
    return sum(
        (w.item() * x for w, x in zip(weights[1:], stages[1:], strict=True)),
        weights[0].item() * stages[0],
    )
