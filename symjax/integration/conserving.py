"""A discrete-gradient integrator, which keeps the energy whatever the step."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import without_gradient
from symjax.integration.integrators import ImplicitMidpoint, Integrator
from symjax.integration.newton.implicit import Implicit, solve
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.runge_kutta import DecoupledStep
from symjax.integration.steps.stepper import History, Plan, Start, Stepper

# A defect of the energy below this many `eps` of its terms is rounding, and is not corrected.
ENERGY_ULPS = 64
# Simpson's rule errs far less than the gradient bends. A defect of this many times that is rounding
# too, from terms that cancel inside the energy, as those of `1 - cos q` do.
BENDING = 100
# Such terms are looked for with changes of these sizes, up to the first whose defect is this small.
PROBES, RESOLVED = 100.0 ** np.arange(-11, 3), 1e-4


class EnergyConserving(Integrator):
    """A discrete gradient method of second order, which conserves any energy to rounding error.

    This is the average vector field method (Quispel and McLaren, 2008),

        x₁ = x₀ + dt J ∫₀¹ ∇H((1 - s) x₀ + s x₁) ds,

    with the integral by Simpson's rule. Beyond a quartic `H`, a correction restores the energy. So
    a run stays bounded if the level sets of `H` are. A step takes about twice the force evaluations
    of `ImplicitMidpoint`. It is not symplectic, and keeps angular momentum only to its order. With
    loads or damping, the energy changes by exactly their work.

    Example:
        >>> pendulum = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 / 2 - jnp.cos(q)), 1)
        >>> method = sj.EnergyConserving()
        >>> run = sj.simulate(pendulum, [2, 0], dt=0.5, t_end=50.0, integrator=method)
        >>> print(np.ptp(run.energy) < 1e-10)
        True
    """

    accuracy: ClassVar[int] = 2
    implicit: ClassVar[bool] = True

    def coordinates(self, dynamics: Dynamics, start: Start) -> Dynamics:
        return dynamics

    def stepper(self, dynamics: Dynamics, start: Start, plan: Plan) -> Stepper:
        if dynamics.quadratic:
            return dynamics.runge_kutta(ImplicitMidpoint.tableau, start, plan)
        midpoint = dynamics.decoupled(ImplicitMidpoint.tableau, start, plan)
        corrected = dynamics.hamiltonian and not dynamics.quartic
        noise = _cancellation(*without_gradient((dynamics, start))) if corrected else None
        return ConservingStep(midpoint.strategy, midpoint, noise)


class ConservingStep(Implicit, Stepper):
    """A step of the `midpoint` rule, whose solvers it shares, with another residual.

    Attributes:
        noise: The rounding error of the energy that its value does not show; `None` if there is
            no energy, or if the mean of the field keeps it with no correction.
    """

    midpoint: DecoupledStep
    noise: Array | None

    def residual(self, y: Array, known: Any) -> Array:
        midpoint = self.midpoint
        if self.noise is not None:
            gradient = functools.partial(discrete_gradient, noise=self.noise)
            return midpoint.residual_by(gradient, y, known)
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


class _Segment(NamedTuple):
    """An energy along a straight change.

    Attributes:
        mean, swing: The mean gradient by Simpson's rule, and the change of the gradient.
        rise, defect: The change of the energy, and what `mean` misses of it.
        rounding, most: The rounding error of a defect, and the most that a true one can be.
    """

    mean: Array
    swing: Array
    rise: Array
    defect: Array
    rounding: Array
    most: Array

    @staticmethod
    def of(energy: Callable[[Array], Array], x: Array, change: Array) -> "_Segment":
        (before, first), (after, last) = map(jax.value_and_grad(energy), (x, x + change))
        middle = jax.grad(energy)(x + change / 2)
        mean, rise = _simpson(first, middle, last), after - before
        sizes = jnp.abs(before) + jnp.abs(after) + jnp.abs(mean) @ (jnp.abs(x) + jnp.abs(change))
        rounding = jax.lax.stop_gradient(ENERGY_ULPS * jnp.finfo(x.dtype).eps * sizes)
        most = BENDING * jnp.abs(first - 2 * middle + last) @ jnp.abs(change)
        return _Segment(mean, last - first, rise, rise - mean @ change, rounding, most)


def _cancellation(dynamics: Dynamics, start: Start) -> Array:
    """Return a bound on the defects that rounding gives, from ever larger changes of `q`."""
    x, half = start.x, (len(start.x) + 1) // 2
    direction = jnp.cos(jnp.arange(len(x)) ** 2.0) * (jnp.arange(len(x)) < half)

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, noise, _ = state
        change = jnp.asarray(PROBES, x.dtype)[count] * direction
        found = _Segment.of(lambda x: dynamics.energy(x, start.t), x, change)
        defect = jnp.abs(found.defect)
        noise = jnp.where(defect > found.most + found.rounding, jnp.maximum(noise, defect), noise)
        return count + 1, noise, ~(defect >= RESOLVED * jnp.abs(found.rise))

    first = jnp.zeros((), int), jnp.zeros((), x.dtype), jnp.asarray(False)
    _, noise, resolved = jax.lax.while_loop(lambda x: (x[0] < len(PROBES)) & ~x[2], probe, first)
    return jnp.where(resolved, ENERGY_ULPS * noise, 0)


def discrete_gradient(
    energy: Callable[[Array], Array], x: Array, change: Array, noise: Array | float = 0.0
) -> Array:
    """Return a mean gradient `g` with `g · change = energy(x + change) - energy(x)`.

    Simpson's rule gives the mean gradient exactly for an energy of degree up to 4. What it misses
    otherwise is added along the change of the gradient, in the manner of Gonzalez (1996). That is
    weighted by the work on each entry, so that units do not matter.
    """
    mean, swing, _, defect, rounding, most = _Segment.of(energy, x, change)
    noise += rounding
    defect = jnp.clip(defect - jnp.clip(defect, -noise, noise), -most, most)
    works = swing * change
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(works)))
    usable = largest > noise
    unit = jnp.where(usable, largest, 1)
    shares = works / unit
    factor = jnp.where(usable, defect / unit, 0) / jnp.where(usable, shares @ shares, 1)
    return mean + factor * shares * swing


def _simpson(first: Array, middle: Array, last: Array) -> Array:
    return (first + 4 * middle + last) / 6
