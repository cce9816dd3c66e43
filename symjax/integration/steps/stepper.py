"""One time step, prepared for a model and a step size."""

import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.integration.newton.implicit import ReusedJacobian, Solution
from symjax.integration.tableau import mix

Solver = Literal["direct", "host", "krylov", "substitution"]


class Plan(NamedTuple):
    """Choices about implicit solves that shape the compiled program.

    Attributes:
        solver: How the linear equations of a full model's step are solved.
        newton_fallback: Check every solve, and fall back on Newton's method where needed.
    """

    solver: Solver = "direct"
    newton_fallback: bool = True


class Start(NamedTuple):
    """The first state and time of a run, at which a stepper may linearise, and the step."""

    x: Array
    t: Array
    dt: Array


class Stepper(eqx.Module):
    """Advances a state, with a `memory` that saves work in the next step. Only `step` is needed."""

    def step(self, x: Any, memory: Any, t: Array) -> tuple[Any, Any, Array | int]:
        """Return the state one step after `t`, the next memory and the outcome of any solve.

        The outcome is `SOLVED`, `SOLVED_SLOWLY` or `UNSOLVED`, and the last comes with a NaN state.
        """
        raise NotImplementedError

    def start(self, x: Array, t: Array) -> Any:
        """Return the memory for the first step."""
        return None

    def carried(self, x: Array, memory: Any) -> Any:
        """Return a state in the form that `step` takes and gives."""
        return x

    def state(self, carried: Any, memory: Any) -> Any:
        """Undo `carried`."""
        return carried

    def is_reliable(self, start: Start) -> Array | bool:
        """Return whether the solves that `step` does not check are right."""
        return True

    def once(self, x: Array, t: Array) -> tuple[Array, Array | int]:
        """Return the state after a single step, and the outcome."""
        memory = self.start(x, t)
        carried, memory, outcome = self.step(self.carried(x, memory), memory, t)
        return self.state(carried, memory), outcome


class WrappingStep(Stepper):
    """A stepper around an `inner` one, whose memory comes first in its own."""

    inner: Stepper

    def carried(self, x: Array, memory: Any) -> Any:
        return self.inner.carried(x, memory[0])

    def state(self, carried: Any, memory: Any) -> Any:
        return self.inner.state(carried, memory[0])

    def is_reliable(self, start: Start) -> Array | bool:
        return self.inner.is_reliable(start)


class History(NamedTuple):
    """The last few solutions of an implicit step, the newest first, and what helped to get them."""

    solutions: Array
    rate: Array
    kept: ReusedJacobian | None

    @staticmethod
    def of(zero: Array, length: int, kept: ReusedJacobian | None) -> "History":
        return History(jnp.stack([zero] * length), jnp.ones((), zero.dtype), kept)

    def guess(self) -> Array:
        """Continue the polynomial through the solutions."""
        length = len(self.solutions)
        weights = [(-1.0) ** i * math.comb(length, i + 1) for i in range(length)]
        return mix(np.array(weights), self.solutions)

    def after(self, solution: Solution) -> "History":
        solutions = jnp.concatenate([solution.y[None], self.solutions[:-1]])
        return jax.lax.stop_gradient(History(solutions, solution.rate, solution.kept))
