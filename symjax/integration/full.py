"""The dynamics of a full model, and the choice of the linear solver for its steps."""

import contextlib
import math
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.dynamics import Dynamics
from symjax.integration.forcing import Forcing
from symjax.integration.mechanical import MechanicalStep
from symjax.integration.newton import Strategy
from symjax.integration.runge_kutta import DecoupledStep, FirstOrderStep, rounding_floor
from symjax.integration.stepper import Plan, Solver, Start
from symjax.integration.tableau import Tableau
from symjax.linalg.banded import ALWAYS_AFFORDABLE_WIDTH
from symjax.linalg.host import host_slot
from symjax.systems.energies import MechanicalEnergy
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves

# Below this half of frequency times step, substitution converges in a few iterations.
GENTLE = 0.25
# The host factorises up to this size times bandwidth. A call to it takes so many nanoseconds.
MAX_HOST_ENTRIES, CALLBACK = 3e8, 1.5e5


class FullDynamics(Dynamics):
    equations: Equations
    args: Leaves
    forcing: Forcing | None

    @property
    def parts(self) -> int:
        return len(self.equations.layout.names)

    @property
    def explicit(self) -> bool:
        return self.equations.separable and not self.damped

    @property
    def time_dependent(self) -> bool:
        return self.equations.time_dependent

    @property
    def damped(self) -> bool:
        return self.equations.damping is not None

    def inputs(self, t: Array) -> Array | None:
        return None if self.forcing is None else self.forcing(t)

    def field(self, x: Array, t: Array) -> Array:
        return self.equations.field(x, t, self.args, self.inputs(t))

    def energy(self, x: Array, t: Array) -> Array:
        return self.equations.value(x, t, self.args)

    def velocity(self, p: Array, t: Array) -> Array:
        return self.equations.energy.velocity(p, t, self.args)

    def force(self, q: Array, t: Array, velocity: Array | None = None) -> Array:
        velocity = jnp.zeros_like(q) if velocity is None else velocity
        external = self.equations.external_force(velocity, self.inputs(t))
        return self.equations.energy.force(q, t, self.args) + external

    def impulse(self, u: Array) -> Array:
        assert self.equations.loads is not None
        return self.equations.impulse(self.equations.loads @ u)

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> DecoupledStep:
        equations, energy = self.equations, self.equations.energy
        band = equations.band if plan.solver in ("direct", "host") else None
        if plan.solver == "krylov":
            strategy = Strategy.DAMPED_NEWTON if plan.newton_fallback else Strategy.NEWTON
        elif equations.constant_jacobian and band is not None:
            strategy = Strategy.CHORD if plan.newton_fallback else Strategy.DIRECT
        else:
            strategy = Strategy.of(plan.newton_fallback)
        common = strategy, self, start.dt, tableau, band, ()
        if isinstance(energy, MechanicalEnergy):
            mass, drift = energy.kinetic.mass(self.args), energy.kinetic.drift(self.args)
            return MechanicalStep(*common, mass, drift).factorised(start, plan)
        return FirstOrderStep(*common, rounding_floor(self, start)).factorised(start, plan)


def choose_solver(equations: Equations, dt: float, steps: int, host: bool) -> Solver:
    """Return the solver with the least cost, in rough nanoseconds for each unknown and step."""
    band, stiffness = equations.band, equations.frequency * dt / 2
    if stiffness <= (GENTLE if equations.mechanical else GENTLE**2):
        return "substitution"
    width, solves, steps = band.width, 1 if equations.constant_jacobian else 3, max(steps, 1)
    costs: dict[Solver, float] = {"krylov": 120 * math.hypot(1, min(stiffness, 1e6))}
    if band.affordable:
        costs["direct"] = solves * 0.3 * min(5 * width, band.size) + 0.3 * width**2 / steps
    if host and width > ALWAYS_AFFORDABLE_WIDTH and band.size * width <= MAX_HOST_ENTRIES:
        setup = 3 * width * (20 + CALLBACK / band.size) + 0.02 * width**2
        costs["host"] = solves * (100 + 0.15 * width + CALLBACK / band.size) + setup / steps
    return min(costs, key=costs.__getitem__)


@contextlib.contextmanager
def planned(
    equations: Equations, dt: float, steps: int, x: Array, newton_fallback: bool = False
) -> Iterator[Plan]:
    """Plan a run from `x`. Wait for its result inside the block, if the plan has a `slot`."""
    host = not newton_fallback and all(device.platform == "cpu" for device in x.devices())
    solver = choose_solver(equations, dt, steps, host)
    with host_slot() if solver == "host" else contextlib.nullcontext() as slot:
        yield Plan(solver, newton_fallback, slot)
