"""Runs of models with driven unknowns, as runs of time-dependent models that have none.

The steps are taken with `x̃`, in which the driven unknowns rest at zero. The true state is `x̃`
plus the `lifts` of their position and velocity. Those carry no momentum into the other unknowns, so
a support may start with a jump of velocity, and its acceleration is never needed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from symjax.geometry.symplectic import apply_poisson
from symjax.integration.forcing import Forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.newton.implicit import Strategy
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.full import FullDynamics
from symjax.integration.steps.runge_kutta import ELEMENT_SLACK, dense_step
from symjax.integration.steps.stepper import Plan, Start, Stepper
from symjax.integration.tableau import Tableau
from symjax.linalg.matrices import Matrix
from symjax.systems.assembly import Assembly
from symjax.systems.drive import Constraint, Drive
from symjax.systems.energies import ConstantKinetic, MechanicalEnergy, Potential
from symjax.systems.equations import Equations
from symjax.systems.mass import Mass
from symjax.systems.parameters import Leaves


class DrivingForcing(Forcing):
    """`[u; ṡ]`: the inputs, and the velocities of the unknowns that they drive.

    A velocity is the mean over one step, so that it stays finite where an input jumps.
    """

    forcing: Forcing | None
    gains: Float[Array, "d inputs"]
    first: Array
    last: Array
    dt: Array

    @staticmethod
    def of(forcing: Forcing | None, drive: Drive, grid: TimeGrid) -> "DrivingForcing":
        times = grid.t0, grid.time(jnp.maximum(grid.steps, 1)), grid.dt
        return DrivingForcing(forcing, drive.gains, *map(jnp.asarray, times))

    @property
    def size(self) -> int:
        return sum(self.gains.shape)

    def at(self, t: Any) -> Array:
        return jnp.concatenate([self.inputs(t), self.velocities(t)])

    def inputs(self, t: Any) -> Array:
        return 0 * self.gains[0] if self.forcing is None else self.forcing(t)

    def positions(self, t: Any) -> Array:
        return self.gains @ self.inputs(t)

    def velocities(self, t: Any) -> Array:
        middle = jnp.clip(t, self.first + self.dt / 2, self.last - self.dt / 2)
        before, after = (self.positions(middle + x * self.dt) for x in (-0.5, 0.5))
        return (after - before) / self.dt

    def targets(self, t: Any) -> Array:
        return jnp.concatenate([self.positions(t), self.velocities(t)])


class DrivenDynamics(Dynamics):
    """Those of a small model, projected on the constraint."""

    free: Dynamics
    constraint: Constraint
    forcing: DrivingForcing

    def state(self, x: Array, t: Array) -> Array:
        return self.constraint.placed(x, self.forcing.targets(t))

    def field(self, x: Array, t: Array) -> Array:
        return self.constraint.tangent(self.free.field(self.state(x, t), t))

    def energy(self, x: Array, t: Array) -> Array:
        return self.free.energy(self.state(x, t), t)

    def jacobian(self, x: Array, t: Array) -> Callable[[Array], Array]:
        product, tangent = self.free.jacobian(self.state(x, t), t), self.constraint.tangent
        return lambda v: tangent(product(tangent(v)))

    def motion(self, gradient: Array, t: Array) -> Array:
        dragged = self._dragged(self.forcing.velocities(t))
        return self.constraint.tangent(self.free.motion(gradient, t)) + dragged

    def impulse(self, u: Array) -> Array:
        inputs, velocities = jnp.split(u, [self.forcing.gains.shape[1]])
        return self.constraint.tangent(self.free.impulse(inputs)) + self._dragged(velocities)

    def _dragged(self, velocities: Array) -> Array:
        """Return the motion that the driven unknowns cause through the damping."""
        # Along a lift of the momenta, the gradient of the kinetic energy is the lift of the
        # positions, in the place of the momenta.
        gradient = -apply_poisson(self.constraint.lifts[:, : len(velocities)] @ velocities)
        motions = (self.free.motion(x * gradient, jnp.zeros(())) for x in (1, 0))
        return self.constraint.tangent(jnp.subtract(*motions))

    @property
    def hamiltonian(self) -> bool:
        return self.free.hamiltonian

    @property
    def quadratic(self) -> bool:
        return self.free.quadratic

    @property
    def quartic(self) -> bool:
        return self.free.quartic

    @property
    def geometrically_nonlinear(self) -> bool:
        return self.free.geometrically_nonlinear

    @property
    def time_dependent(self) -> bool:
        return True

    @property
    def damped(self) -> bool:
        return self.free.damped

    @property
    def workspace(self) -> int:
        return self.free.workspace

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        strategy = (
            Strategy.NEWTON if self.geometrically_nonlinear else Strategy.of(plan.newton_fallback)
        )
        return dense_step(self, tableau, start, strategy, ELEMENT_SLACK)


class DrivenFullDynamics(FullDynamics):
    """Those of a full model, whose `equations` hold the driven unknowns and keep their sparsity."""

    constraint: Constraint
    moving: Bool[Array, " n"]

    @staticmethod
    def of(equations: Equations, args: Leaves, forcing: DrivingForcing) -> "DrivenFullDynamics":
        drive, energy, mass = equations.drive, equations.energy, equations.mass(args)
        assert drive is not None and isinstance(energy, MechanicalEnergy)
        assert mass is not None and equations.loads is not None
        constraint, n, count = drive.constraint(), equations.layout.n, len(drive.unknowns)
        shift = _Shift(~drive.mask, constraint.lifts[:n, :count], forcing)
        inertia = constraint.lifts[n + drive.unknowns, count:]
        damping, assembly = equations.damping, equations.assembly
        drag = 0 * shift.shapes
        if damping is not None:
            drag = jnp.column_stack([damping(x) for x in shift.shapes.T])
            damping = _HeldMatrix(**vars(damping), moving=shift.moving)
        held = dataclasses.replace(
            equations,
            energy=MechanicalEnergy(
                ConstantKinetic(_HeldMass(mass, shift.moving, shift.shapes, drive.unknowns)),
                _ShiftedPotential(energy.potential, shift, inertia),
            ),
            damping=damping,
            loads=shift.moving[:, None] * jnp.hstack([equations.loads, -drag]),
            assembly=assembly and _ShiftedAssembly(**vars(assembly), shift=shift),
            drive=None,
        )
        return DrivenFullDynamics(held, args, forcing, constraint, shift.moving)

    @property
    def time_dependent(self) -> bool:
        return True

    def start(self, x: Array) -> Array:
        """Return the `x̃` of a true state."""
        return self.constraint.placed(x, 0.0) * jnp.tile(self.moving, 2)

    def state(self, x: Array, t: Array) -> Array:
        assert isinstance(self.forcing, DrivingForcing)
        return self.constraint.placed(x, self.forcing.targets(t))


class _Shift(eqx.Module):
    moving: Bool[Array, " n"]
    shapes: Float[Array, "n d"]
    forcing: DrivingForcing

    def __call__(self, q: Array, t: Array) -> Array:
        """Return the true positions."""
        return q * self.moving + self.shapes @ self.forcing.positions(t)


class _ShiftedPotential(Potential):
    """Includes the kinetic energy of the driven motion, which is a function of time alone."""

    potential: Potential
    shift: _Shift
    inertia: Float[Array, "d d"]

    def value(self, q: Array, t: Array, args: Leaves) -> Array:
        velocities = self.shift.forcing.velocities(t)
        kinetic = velocities @ self.inertia @ velocities / 2
        return self.potential.value(self.shift(q, t), t, args) + kinetic

    def force(self, q: Array, t: Array, args: Leaves) -> Array:
        return self.shift.moving * self.potential.force(self.shift(q, t), t, args)

    @property
    def stiffness_diagonal(self) -> Array:
        return self.shift.moving * self.potential.stiffness_diagonal


class _ShiftedAssembly(Assembly):
    shift: _Shift

    def entries(self, q: Array, operands: Leaves, count: int) -> Array:
        return super().entries(self.shift(q, operands[-1]), operands, count)

    def rest_force(self, q: Array, operands: Leaves) -> Array:
        return self.shift.moving * super().rest_force(self.shift(q, operands[-1]), operands)


class _HeldMatrix(Matrix):
    moving: Any = None

    def __call__(self, x: Array) -> Array:
        return self.moving * super().__call__(self.moving * x)


class _HeldMass(Mass):
    """A mass in which the driven unknowns are cut loose from the others."""

    mass: Mass
    moving: Bool[Array, " n"]
    shapes: Float[Array, "n d"]
    unknowns: Array

    @property
    def diagonal(self) -> Array:
        return self.mass.diagonal

    def __call__(self, velocity: Array) -> Array:
        return jnp.where(self.moving, self.mass(self.moving * velocity), self.diagonal * velocity)

    def solve(self, p: Array) -> Array:
        velocity = self.mass.solve(self.moving * p)
        return jnp.where(
            self.moving, velocity - self.shapes @ velocity[self.unknowns], p / self.diagonal
        )
