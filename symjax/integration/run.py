"""The compiled part of a simulation: setting it up, marching, and judging the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import Packed, over_rows
from symjax.integration.baselines import DiffraxStep
from symjax.integration.dynamics import Dynamics, Forcing, FullDynamics, ReducedDynamics
from symjax.integration.implicit import Plan
from symjax.integration.integrators import Integrator
from symjax.integration.loop import Carry, Schedule, march
from symjax.integration.modal import Oscillators
from symjax.integration.stepper import Stepper
from symjax.integration.trajectory import Status
from symjax.progress import advance_bar
from symjax.systems.equations import Equations, Leaves

# An unforced run has blown up when its energy is off by this many times its initial size.
BLOW_UP = 1e6


class ReducedModel(eqx.Module):
    """What `simulate` needs of a reduced model."""

    basis: eqx.AbstractVar[Any]
    args: eqx.AbstractVar[Any]
    loads: eqx.AbstractVar[Array | None]
    canonical: eqx.AbstractVar[bool]

    def as_start(self, x0: Any) -> Array:
        """Check a full initial state."""
        raise NotImplementedError

    def bare(self) -> "ReducedModel":
        """Return the model without what a run does not read."""
        raise NotImplementedError

    def launch(self, x0: Array, args: Leaves, forcing: Forcing | None) -> tuple[Dynamics, Array]:
        """Return the dynamics and the reduced initial state of a run."""
        raise NotImplementedError

    def record(self, x0: Array, args: Leaves, energies: Array) -> tuple[Any, Any]:
        """Return the basis and the energies that the trajectory of a run holds."""
        raise NotImplementedError


class Result(NamedTuple):
    ts: Array
    states: Array
    energies: Array
    status: Array
    failure_time: Array
    slow: Array


def run(
    packed: Packed,
    x0: Array,
    args: Leaves,
    forcing: Forcing | None,
    dt: Any,
    integrator: Any,
    schedule: Schedule,
    plan: Plan,
    mask: bool,
    bar: Array | None,
) -> Result:
    """Simulate. With `mask`, the states of a failed run are NaN from its failure on."""
    dynamics: Any
    subject: Equations | ReducedModel = packed.unpack()
    if isinstance(subject, Equations):
        dynamics, damped = FullDynamics(subject, args, forcing), subject.damping is not None
        size = len(x0)
    else:
        dynamics, x0 = subject.launch(x0, args, forcing)
        damped, extra = dynamics.damped, dynamics.nonlinearity
        size = len(x0) + (0 if extra is None else len(extra.offsets))
    tick = None if bar is None else lambda step: jax.debug.callback(advance_bar, bar, step)
    states, carry = evolve(dynamics, x0, dt, integrator, schedule, plan, tick)
    ts, energies = schedule.saved() * dt, over_rows(dynamics.energy, states, size)
    solved_until = jnp.where(carry.unsolved > 0, (schedule.steps - carry.unsolved) * dt, jnp.inf)
    status, time = jax.lax.stop_gradient(
        _diagnose(dynamics, ts, states, energies, solved_until, damped)
    )
    if mask:
        spoiled = jnp.where((status != Status.OK) & (ts >= time) & (ts > 0), jnp.nan, 1)
        states, energies = states * spoiled[:, None], energies * spoiled
    return Result(ts, states, energies, status, time, carry.slow)


def evolve(
    dynamics: Any,
    x0: Array,
    dt: Array,
    integrator: Any,
    schedule: Schedule,
    plan: Plan,
    tick: Callable[[Array], None] | None = None,
) -> tuple[Array, Carry]:
    """Return the saved states, from `x0` on, and the final carry."""
    own, reduced = isinstance(integrator, Integrator), isinstance(dynamics, ReducedDynamics)
    modal = None
    if own and reduced and dynamics.oscillating:
        modal = Oscillators.of(dynamics, x0, diagonalise=integrator.implicit)
    start = x0 if modal is None else modal.enter(x0)
    stepper: Stepper = DiffraxStep(integrator, dynamics, dt)
    trusted = True
    if own:
        stepper, trusted = integrator.prepare(modal or dynamics, dt, start, plan)
    propagate = own and reduced and dynamics.nonlinearity is None and dynamics.forcing is None
    states, carry = march(stepper, start, dt, schedule, propagate, tick)
    states = jnp.concatenate([x0[None], states if modal is None else modal.leave(states)])
    return states, carry._replace(unsolved=jnp.where(trusted, carry.unsolved, schedule.steps))


def _diagnose(
    dynamics: Any, ts: Array, states: Array, energies: Array, solved_until: Array, damped: bool
) -> tuple[Array, Array]:
    """Return the status of a run and the time of its failure."""
    states, energies = jax.lax.stop_gradient((states, energies))
    finite = jnp.isfinite(states).all(axis=1) & jnp.isfinite(energies)
    wild = jnp.zeros_like(finite)
    if dynamics.forcing is None:
        # A true instability also grows by any factor, but then the terms of its energy cancel.
        error = energies - energies[0]
        error = jnp.where(finite, error if damped else jnp.abs(error), 0)
        ends = states[jnp.stack([0, jnp.argmax(error)])]
        first, worst = jnp.abs(ends * jax.vmap(jax.grad(dynamics.energy))(ends)).sum(axis=1)
        scale = first + jnp.abs(energies[0])
        wild = (error > BLOW_UP * scale) & (scale > 0) & ~(jnp.max(error) < 0.05 * worst)
    blown = jnp.min(jnp.where(wild | ~finite, ts, jnp.inf))
    status = jnp.where(blown < jnp.inf, Status.BLEW_UP, Status.OK)
    status = jnp.where(solved_until < blown, Status.NOT_CONVERGED, status)
    return status, jnp.where(status == Status.OK, jnp.nan, jnp.minimum(solved_until, blown))
