"""The dynamics of a full model, and the choice of the linear solver for its steps."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import is_transforming
from symjax.integration.forcing import Forcing
from symjax.integration.newton.implicit import Strategy
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.mechanical import MechanicalStep
from symjax.integration.steps.runge_kutta import (
    ELEMENT_SLACK,
    DecoupledStep,
    FirstOrderStep,
    rounding_floor,
)
from symjax.integration.steps.stepper import Plan, Solver, Start
from symjax.integration.tableau import Tableau
from symjax.linalg.host import is_near
from symjax.systems.energies import MechanicalEnergy
from symjax.systems.equations import Domain, Equations
from symjax.systems.parameters import Leaves

# Below this half of frequency times step, substitution converges in a few iterations.
GENTLE = 0.25
# A call to the host takes so many nanoseconds.
CALLBACK = 5e5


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

    @property
    def hamiltonian(self) -> bool:
        return True

    @property
    def quadratic(self) -> bool:
        return self.equations.linear

    @property
    def geometrically_nonlinear(self) -> bool:
        return self.equations.geometrically_nonlinear

    @property
    def domain(self) -> Domain | None:
        return self.equations.domain

    def motion(self, gradient: Array, t: Array) -> Array:
        motion, u = self.equations.structure(gradient), self.inputs(t)
        return motion if u is None else motion + self.impulse(u)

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
        assert equations.band is not None
        shapes = {"direct": equations.band, "host": equations.pattern}
        shape = shapes.get(plan.solver)
        assembly = equations.assembly if plan.solver == "host" else None
        if plan.solver == "krylov" or (assembly is not None and plan.newton_fallback):
            strategy = Strategy.NEWTON
        elif equations.constant_jacobian and shape is not None:
            strategy = Strategy.CHORD if plan.newton_fallback else Strategy.DIRECT
        else:
            strategy = Strategy.of(plan.newton_fallback)
        common = strategy, self, start.dt, tableau, shape, ()
        if isinstance(energy, MechanicalEnergy):
            mass, drift = energy.kinetic.mass(self.args), energy.kinetic.drift(self.args)
            slack = 1.0 if assembly is None else ELEMENT_SLACK
            return MechanicalStep(*common, mass, drift, assembly, slack=slack).factorised(start)
        return FirstOrderStep(*common, rounding_floor(self, start)).factorised(start)


def choose_solver(equations: Equations, dt: float, steps: int, host: bool) -> Solver:
    """Return the solver with the least cost, in rough nanoseconds for each unknown and step."""
    band, pattern, stiffness = equations.band, equations.pattern, equations.frequency * dt / 2
    assert band is not None
    if stiffness <= (GENTLE if equations.mechanical else GENTLE**2):
        return "substitution"
    if host and equations.geometrically_nonlinear and equations.assembly is not None:
        return "host"
    width, solves, steps = band.width, 1 if equations.constant_jacobian else 3, max(steps, 1)
    costs: dict[Solver, float] = {"krylov": 120 * math.hypot(1, min(stiffness, 1e6))}
    if band.affordable:
        costs["direct"] = solves * 0.3 * min(5 * width, band.size) + 0.3 * width**2 / steps
    if host and pattern is not None:
        setup = 20 * pattern.count + 0.02 * width**2
        costs["host"] = solves * (100 + 0.15 * width + CALLBACK / band.size) + setup / steps
    cheapest = min(costs, key=costs.__getitem__)
    # A band is probed with products for each new Jacobian, which assembling spares.
    return "host" if cheapest == "direct" and host and equations.assembly is not None else cheapest


def plan_for(equations: Equations, dt: float, steps: int, x: Array) -> Plan:
    """Plan solves near `x`, without the fall-back."""
    host = is_near(x) and not (equations.exportable and is_transforming())
    return Plan(choose_solver(equations, dt, steps, host), newton_fallback=False)
