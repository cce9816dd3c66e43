"""One time step, prepared for a model and a step size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype


class Stepper(eqx.Module):
    """Advances a state, with a `memory` that saves work in the next step."""

    def carried(self, x: Array, memory: Any) -> Any:
        """Return a state in the form that `step` takes and gives."""
        return x

    def state(self, carried: Any, memory: Any) -> Array:
        """Undo `carried`."""
        return carried

    def once(self, x: Array, t: Array) -> tuple[Array, Array | int]:
        """Return the state after a single step, and the outcome."""
        memory = self.start(x, t)
        carried, memory, outcome = self.step(self.carried(x, memory), memory, t)
        return self.state(carried, memory), outcome

    def start(self, x: Array, t: Array) -> Any:
        """Return the memory for the first step."""
        return None

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array | int]:
        """Return the next state, the next memory and the outcome of the implicit solve."""
        raise NotImplementedError


class Collocation(NamedTuple):
    """A Gauss-Legendre Runge-Kutta method with one or two stages."""

    coefficients: tuple[tuple[float, ...], ...]

    @property
    def stages(self) -> int:
        return len(self.coefficients)

    @property
    def matrix(self) -> np.ndarray:
        return np.array(self.coefficients, float_dtype())

    @property
    def nodes(self) -> np.ndarray:
        return self.matrix.sum(axis=1)

    @property
    def weights(self) -> np.ndarray:
        return np.full(self.stages, 1 / self.stages)

    @property
    def update(self) -> np.ndarray:
        """The weights `d` of `x_next = x + Σᵢ dᵢ (Xᵢ - x)`, which needs no further evaluation."""
        return np.linalg.solve(np.transpose(self.coefficients), self.weights).astype(float_dtype())

    @property
    def shift(self) -> Any:
        """The eigenvalue of the matrix that `decoupled` leaves to the solver."""
        value = np.linalg.eig(self.coefficients)[0][0].item()
        return value if self.stages > 1 else value.real

    def decoupled(self, solve: Callable[[Array], Array], r: Array, transpose: bool) -> Array:
        """Solve for all stages with one solve of a single stage's size, a complex one for two."""
        if self.stages == 1:
            return solve(r[0])[None]
        vectors = np.linalg.eig(self.coefficients)[1]
        into, back = (np.linalg.inv(vectors)[0], vectors[:, 0])[:: -1 if transpose else 1]
        solution = solve(into[0].item() * r[0] + into[1].item() * r[1])
        return jnp.stack([2 * (weight.item() * solution).real for weight in back])


BACKWARD_EULER = Collocation(((1.0,),))


def mix(weights: np.ndarray, stages: Array) -> Array:
    """Return `weights @ stages`, written out so that it fuses with its neighbours."""
    if weights.ndim == 2:
        return jnp.stack([mix(row, stages) for row in weights])
    return sum(
        (w.item() * x for w, x in zip(weights[1:], stages[1:], strict=True)),
        weights[0].item() * stages[0],
    )


class History(NamedTuple):
    """The last few solutions of an implicit step, the newest first, and the rate of convergence."""

    solutions: Array
    rate: Array

    @staticmethod
    def of(zero: Array, length: int) -> "History":
        return History(jnp.stack([zero] * length), jnp.ones((), zero.dtype))

    def guess(self) -> Array:
        """Continue the polynomial through the solutions."""
        length = len(self.solutions)
        weights = [(-1.0) ** i * math.comb(length, i + 1) for i in range(length)]
        return mix(np.array(weights), self.solutions)

    def after(self, solution: Array, rate: Array) -> "History":
        solutions = jnp.concatenate([solution[None], self.solutions[:-1]])
        return jax.lax.stop_gradient(History(solutions, rate))
