"""Telling a blow-up from true growth, by the power balance.

The energy changes by `dH/dt = ∂H/∂t + q̇ᵀ B u - q̇ᵀ D q̇`. A run has blown up when it holds far
more than its start, the first term and the most that the second can supply account for.

An implicit Runge-Kutta method on finite elements goes unstable slowly, and fails long after its
result is wrong. There the work of the loads is metered, and the balance must hold far more closely.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from symjax.geometry.symplectic import apply_poisson
from symjax.integration.forcing import Forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.integrators import ImplicitRungeKutta
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.stepper import WrappingStep
from symjax.integration.tableau import Tableau, mix

# The forcing is sampled at this many times at once.
BATCH = 256


class Work(NamedTuple):
    """The integrals of `∂H/∂t`, of `|∂H/∂t|` and of any metered loads' power since the start."""

    net: Any = 0.0
    gross: Any = 0.0
    loads: Any = 0.0


class MeteredStep(WrappingStep):
    """Another stepper, whose states come with the `Work` so far.

    The work is what the energy changes by at a fixed state, so a jump of `H` in time counts too.

    Attributes:
        forcing: The loads to meter, at the stages of the `tableau`.
    """

    dynamics: Dynamics
    dt: Array
    forcing: Forcing | None
    tableau: Tableau | None = eqx.field(static=True)

    def start(self, x: Array, t: Array) -> Any:
        return self.inner.start(x, t), Work(*[jnp.zeros_like(self.dt)] * 3)

    def state(self, carried: Any, memory: Any) -> tuple[Array, Work]:
        return self.inner.state(carried, memory[0]), memory[1]

    def step(self, x: Any, memory: Any, t: Array) -> tuple[Any, Any, Array | int]:
        before, work = self.state(x, memory)
        x, inner, outcome = self.inner.step(x, memory[0], t)
        ends = jax.lax.stop_gradient((before, self.inner.state(x, inner)))
        if self.dynamics.time_dependent:
            change = sum(
                self.dynamics.energy(state, t + (half + 0.5) * self.dt)
                - self.dynamics.energy(state, t + half * self.dt)
                for state, half in zip(ends, (0.0, 0.5), strict=True)
            )
            work = work._replace(net=work.net + change, gross=work.gross + jnp.abs(change))
        if self.forcing is not None and self.tableau is not None:
            inputs = jnp.stack([self.forcing(t + c * self.dt) for c in self.tableau.nodes])
            kick = self.dynamics.impulse(mix(self.tableau.weights, inputs))
            work = work._replace(loads=work.loads + (ends[1] - ends[0]) @ apply_poisson(kick))
        return x, (inner, jax.lax.stop_gradient(work)), outcome


def closely_metered(dynamics: Dynamics, integrator: Any) -> bool:
    return (
        dynamics.geometrically_nonlinear
        and dynamics.hamiltonian
        and isinstance(integrator, ImplicitRungeKutta)
    )


def total_impulse(forcing: Forcing, grid: TimeGrid) -> tuple[Float[Array, " inputs"], Array]:
    """Return `2 ∫ |u| dt`, from every half step, and the first time at which `u` is not finite."""
    count = 2 * grid.steps + 1

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        halves = index * BATCH + jnp.arange(BATCH)
        ts = grid.time(jnp.minimum(halves, count - 1) / 2)
        u = forcing.sample(ts)
        finite = jnp.isfinite(u).all(axis=1)
        sizes = jnp.where((finite & (halves < count))[:, None], jnp.abs(u), 0).sum(axis=0)
        undefined = jnp.min(jnp.where(finite, jnp.inf, ts))
        return totals[0] + grid.dt * sizes, jnp.minimum(totals[1], undefined)

    start = jnp.zeros(forcing.size), jnp.full((), jnp.inf, grid.dt.dtype)
    return jax.lax.fori_loop(0, -(-count // BATCH), add, start)


def most_load_work(dynamics: Dynamics, x0: Array, t0: Array, impulses: Array) -> Array:
    """Return the energy that the loads would give if each gave its whole impulse at once.

    For a quadratic energy `√H` grows no faster than that: `d√H/dt ≤ Σⱼ |uⱼ| √H(bⱼ)`.
    """

    def root(index: Array) -> Array:
        kick = dynamics.impulse(impulses * (jnp.arange(len(impulses)) == index))
        energies = jax.vmap(dynamics.energy, (0, None))(jnp.stack([x0 - kick, x0, x0 + kick]), t0)
        return jnp.sqrt(jnp.abs(energies - energies[1]).max())

    return jnp.nan_to_num(jax.lax.map(root, jnp.arange(len(impulses))).sum() ** 2, nan=jnp.inf)


@dataclasses.dataclass(frozen=True)
class PowerBalance:
    """The test for a blow-up.

    Attributes:
        initial, loads, drive: How many times its sources the energy may be off by: its initial
            size; the bound on the work of the loads, from twice their impulse; and the work through
            `∂H/∂t`. A stable explicit step is off by `1 / (1 - (ω dt / 2)²)`.
        closely: The share of its sources that a closely metered energy may gain. Stable runs gain
            about 1%.
        cancellation: A true instability grows by any factor too, but the terms of its energy cancel
            to this share.
    """

    initial: float = 1e6
    loads: float = 25.0
    drive: float = 4.0
    closely: float = 0.25
    cancellation: float = 0.05

    def unbalanced(
        self,
        dynamics: Dynamics,
        ts: Array,
        states: Array,
        energies: Array,
        work: Work,
        load_work: Any,
        closely: bool,
    ) -> tuple[Bool[Array, " times"], Bool[Array, ""]]:
        """Return the saved states that have blown up, and whether the force is finite at the first.

        A state that is not finite must have an energy that is not.
        """
        finite = jnp.isfinite(energies)
        excess = energies - energies[0] - work.net
        excess = jnp.where(finite, excess if dynamics.damped else jnp.abs(excess), 0)
        rows = jnp.stack([0, jnp.argmax(excess)])
        gradients = jax.vmap(jax.grad(dynamics.energy))(states[rows], ts[rows])
        first, worst = jnp.abs(states[rows] * gradients).sum(axis=1)
        allowed = (
            self.initial * (first + jnp.abs(energies[0]))
            + self.loads * load_work
            + self.drive * work.gross
        )
        wild = (excess > allowed) & (allowed > 0) & ~(jnp.max(excess) < self.cancellation * worst)
        if closely:
            loads = jnp.nan_to_num(work.loads + jnp.zeros_like(energies))
            sources = first + jnp.abs(energies[0]) + jnp.abs(loads).max() + work.gross
            # A gain that the forces do not show is the rounding of an energy whose terms cancel.
            gain = jnp.minimum(energies - energies[0] - work.net - loads, worst)
            # A body that falls or buckles releases energy, and then its terms set the scale.
            wild |= gain > self.closely * jnp.maximum(sources, self.cancellation * worst)
        return wild | ~finite, jnp.isfinite(gradients[0]).all()
