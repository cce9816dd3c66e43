"""Symplectic Euler and Störmer-Verlet steps, which update `q` and `p` in turn."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.newton.implicit import SOLVED, solve
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.runge_kutta import general_step
from symjax.integration.steps.stepper import Stepper
from symjax.integration.tableau import BACKWARD_EULER


class ExplicitStep(Stepper):
    """A step of a separable system.

    Störmer-Verlet remembers its force, and carries `p` half a step behind. Joining its two half
    kicks leaves each force one use, so XLA does not compute it twice.
    """

    dynamics: Dynamics
    dt: Array
    symmetric: bool = eqx.field(static=True)

    def start(self, x: Array, t: Array) -> Any:
        return self.dynamics.force(x[: len(x) // 2], t) if self.symmetric else None

    def carried(self, x: Array, memory: Any) -> tuple[Array, Array]:
        q, p = jnp.split(x, 2)
        return q, p - self.dt / 2 * memory if self.symmetric else p

    def state(self, carried: Any, memory: Any) -> Array:
        q, p = carried
        return jnp.concatenate([q, p + self.dt / 2 * memory if self.symmetric else p])

    def step(self, x: Any, memory: Any, t: Array) -> tuple[Any, Any, int]:
        q, p = x
        p += self.dt * (memory if self.symmetric else self.dynamics.force(q, t))
        q += self.dt * self.dynamics.velocity(p, t + self.dt / 2 if self.symmetric else t)
        return (q, p), self.dynamics.force(q, t + self.dt) if self.symmetric else None, SOLVED


class _Half(Dynamics):
    """The motion of one half of the state, with the other half and the time held."""

    dynamics: Dynamics
    constrained: Array
    time: Array
    index: int = eqx.field(static=True)

    @property
    def parts(self) -> int:
        return 1

    def both(self, half: Array) -> list[Array]:
        state = jnp.concatenate(
            [self.constrained, half] if self.index else [half, self.constrained]
        )
        return jnp.split(self.dynamics.field(state, self.time), 2)

    def field(self, x: Array, t: Array) -> Array:
        return self.both(x)[self.index]


class PartitionedStep(Stepper):
    """The implicit forms, for energies that are not separable and for damped systems."""

    dynamics: Dynamics
    dt: Array
    symmetric: bool = eqx.field(static=True)
    newton_fallback: bool = eqx.field(static=True)

    def euler(self, x: Array, t: Array, dt: Array, index: int) -> tuple[Array, Array]:
        """Step half `index` of the state implicitly, and the other half explicitly."""
        halves = jnp.split(x, 2)
        moving, constrained = halves[index], halves[1 - index]
        half = _Half(self.dynamics, constrained, t, index)
        problem = general_step(half, BACKWARD_EULER, dt, len(constrained), self.newton_fallback)
        change, outcome, *_ = solve(problem, (moving, t), jnp.zeros_like(moving)[None])
        halves[index] = moving + change[0]
        halves[1 - index] = constrained + dt * half.both(halves[index])[1 - index]
        return jnp.concatenate(halves), outcome

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array]:
        if not self.symmetric:
            x, outcome = self.euler(x, t, self.dt, 1)
            return x, None, outcome
        x, first = self.euler(x, t, self.dt / 2, 1)
        x, second = self.euler(x, t + self.dt, self.dt / 2, 0)
        return x, None, jax.lax.max(first, second)
