"""A discrete-gradient integrator, which keeps the energy whatever the step."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.dynamics import Dynamics
from symjax.integration.integrators import ImplicitMidpoint, Integrator
from symjax.integration.newton import Implicit, solve
from symjax.integration.runge_kutta import DecoupledStep
from symjax.integration.stepper import History, Plan, Start, Stepper

# A defect of the energy below this many `eps` of its terms is rounding, and is not corrected.
ROUNDING = 64
# Simpson's rule errs far less than the gradient bends. A defect of this many times that is rounding
# too, from terms that cancel inside the energy, as those of `1 - cos q` do.
BENDING = 100


class EnergyConserving(Integrator):
    """Second order. It keeps any energy to rounding error, and so is stable where `H` is bounded.

    This is the midpoint rule with the gradient averaged over the step (McLaren and Quispel, 2008),
    so a step takes about twice the forces. It is not symplectic, and keeps angular momentum only
    to its order. With loads or damping, the energy changes by exactly their work.
    """

    accuracy: ClassVar[int] = 2
    implicit: ClassVar[bool] = True

    def coordinates(self, dynamics: Dynamics, start: Start) -> Dynamics:
        return dynamics

    def stepper(self, dynamics: Dynamics, start: Start, plan: Plan) -> Stepper:
        if dynamics.quadratic:
            return dynamics.runge_kutta(ImplicitMidpoint.tableau, start, plan)
        midpoint = dynamics.decoupled(ImplicitMidpoint.tableau, start, plan)
        return ConservingStep(midpoint.strategy, midpoint)


class ConservingStep(Implicit, Stepper):
    """A step of the `midpoint` rule, whose solvers it shares, with another residual."""

    midpoint: DecoupledStep

    def residual(self, y: Array, known: Any) -> Array:
        midpoint = self.midpoint
        if midpoint.dynamics.hamiltonian:
            return midpoint.residual_by(discrete_gradient, y, known)
        # With no energy to keep, the field itself is averaged.
        return _simpson(*(midpoint.residual(factor * y, known) for factor in (0, 1, 2)))

    def factorise(self, y: Array, known: Any, replaced: Any) -> Any:
        # The end of the step moves its later part most, whose centroid is at two thirds.
        return self.midpoint.factorise(4 / 3 * y, known, replaced)

    def correct(self, r: Array, factors: Any, transpose: bool) -> Array:
        return self.midpoint.correct(r, factors, transpose)

    def size(self, change: Array, y: Array, known: Any) -> Array:
        # An error in the solution is one in the energy, so there is no slack.
        return self.midpoint.size(change, y, known) * self.midpoint.slack

    @property
    def reuses_factors(self) -> bool:
        return self.midpoint.reuses_factors

    def start(self, x: Array, t: Array) -> History:
        return self.midpoint.start(x, t)

    def step(self, x: Array, memory: History, t: Array) -> tuple[Array, History, Array]:
        solution = solve(self, (x, t), memory.guess(), kept=memory.kept)
        return self.midpoint.advance(x, solution.y), memory.after(solution), solution.outcome


def discrete_gradient(energy: Callable[[Array], Array], x: Array, change: Array) -> Array:
    """Return a mean gradient `g` with `g · change = energy(x + change) - energy(x)`.

    Simpson's rule gives the mean gradient exactly for an energy of degree up to 4. What it misses
    otherwise is added along the change of the gradient, in the manner of Gonzalez (1996). That is
    weighted by the work on each entry, so that units do not matter.
    """
    (before, first), (after, last) = map(jax.value_and_grad(energy), (x, x + change))
    middle = jax.grad(energy)(x + change / 2)
    mean = _simpson(first, middle, last)
    sizes = jnp.abs(before) + jnp.abs(after) + jnp.abs(mean) @ (jnp.abs(x) + jnp.abs(change))
    noise = jax.lax.stop_gradient(ROUNDING * jnp.finfo(x.dtype).eps * sizes)
    defect = after - before - mean @ change
    most = BENDING * jnp.abs(first - 2 * middle + last) @ jnp.abs(change)
    defect = jnp.clip(defect - jnp.clip(defect, -noise, noise), -most, most)
    works = (last - first) * change
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(works)))
    usable = largest > noise
    unit = jnp.where(usable, largest, 1)
    shares = works / unit
    factor = jnp.where(usable, defect / unit, 0) / jnp.where(usable, shares @ shares, 1)
    return mean + factor * shares * (last - first)


def _simpson(first: Array, middle: Array, last: Array) -> Array:
    return (first + 4 * middle + last) / 6
