"""Watching each step of a run for a state that the model does not admit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.stepper import WrappingStep


class Violation(NamedTuple):
    """The first time at which a margin was not positive, or infinity; and which margin."""

    time: Array
    margin: Array

    @staticmethod
    def none() -> "Violation":
        return Violation(jnp.full((), jnp.inf), jnp.zeros((), int))

    def after(self, margins: Array, t: Array) -> "Violation":
        first = jnp.isinf(self.time) & (margins.min() <= 0)
        return Violation(
            jnp.where(first, t, self.time), jnp.where(first, margins.argmin(), self.margin)
        )


class GuardedStep(WrappingStep):
    """Another stepper, whose memory ends with the first `Violation`."""

    dynamics: Dynamics
    dt: Array

    def start(self, x: Array, t: Array) -> Any:
        return self.inner.start(x, t), self._checked(Violation.none(), x, t)

    def step(self, x: Any, memory: Any, t: Array) -> tuple[Any, Any, Array | int]:
        x, inner, outcome = self.inner.step(x, memory[0], t)
        # A metered state comes first among its work.
        state = jax.tree.leaves(self.inner.state(x, inner))[0]
        return x, (inner, self._checked(memory[1], state, t + self.dt)), outcome

    def _checked(self, violation: Violation, x: Array, t: Array) -> Violation:
        domain, state = self.dynamics.domain, self.dynamics.state(x, t)
        assert domain is not None
        return violation.after(jax.lax.stop_gradient(domain.margins(state[: len(x) // 2])), t)
