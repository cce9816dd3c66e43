"""A model bound to its parameters and forcing: all that an integrator may ask of it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from symjax.integration.steps.stepper import Plan, Start, Stepper
from symjax.integration.tableau import Tableau
from symjax.systems.equations import Domain


class Dynamics(eqx.Module):
    """The equation `ẋ = field(x, t)`. The properties say what more is known of it."""

    def field(self, x: Array, t: Array) -> Array:
        raise NotImplementedError

    def energy(self, x: Array, t: Array) -> Array:
        raise NotImplementedError

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        """Return the step of an implicit method, solved in the way that suits these equations."""
        raise NotImplementedError

    def decoupled(self, tableau: Tableau, start: Start, plan: Plan) -> Any:
        """Return such a step as a `DecoupledStep`, whose equations are those of `field` itself."""
        return self.runge_kutta(tableau, start, plan)

    @property
    def hamiltonian(self) -> bool:
        """Whether `field(x, t) = motion(∇energy(x, t), t)`."""
        return False

    def motion(self, gradient: Array, t: Array) -> Array:
        raise NotImplementedError

    @property
    def quadratic(self) -> bool:
        """Whether the energy is known to be of degree 2 in `x`."""
        return False

    @property
    def quartic(self) -> bool:
        """Whether it is known to be of degree at most 4."""
        return self.quadratic

    @property
    def geometrically_nonlinear(self) -> bool:
        """Whether its stiffness changes so much that steps need new Jacobians."""
        return False

    @property
    def parts(self) -> int:
        """The number of parts of the state that have units of their own: 2 for `[q; p]`."""
        return 2

    @property
    def explicit(self) -> bool:
        """Whether `q̇ = velocity(p, t)` and `ṗ = force(q, t)`."""
        return False

    def velocity(self, p: Array, t: Array) -> Array:
        raise NotImplementedError

    def force(self, q: Array, t: Array) -> Array:
        raise NotImplementedError

    @property
    def affine(self) -> bool:
        """Whether the field is affine in `x`, free of `t` and small enough to form as a matrix."""
        return False

    @property
    def time_dependent(self) -> bool:
        """Whether the energy depends on `t`."""
        return False

    @property
    def damped(self) -> bool:
        """Whether the energy may fall."""
        return False

    def source(self, t: Array) -> Array | None:
        """Return the part of the field that does not depend on the state, if that is at hand."""
        return None

    def impulse(self, u: Float[Array, " inputs"]) -> Array:
        """Return the part of the field that is due to the inputs `u`."""
        raise NotImplementedError

    @property
    def workspace(self) -> int:
        """How many numbers beside the state one evaluation of the energy needs."""
        return 0

    def in_stepping_coordinates(self, start: Start, implicit: bool) -> "Dynamics":
        """Return the same motion in the canonical coordinates in which it is cheapest to step."""
        return self

    def state(self, x: Array, t: Array) -> Array:
        """Return the model's state that `x` stands for, which differs if unknowns are driven."""
        return x

    @property
    def domain(self) -> Domain | None:
        """What the positions of that state must lie in, if it can be checked at each step."""
        return None

    def force_rounding(self, x: Array) -> Array | None:
        """Return the sizes to which rounding errors of the field are relative, if known."""
        return None

    def enter(self, x: Array) -> Array:
        """Turn a state of the model into one of these coordinates."""
        return x

    def leave(self, states: Float[Array, "times size"]) -> Float[Array, "times size"]:
        """Undo `enter`, for each row."""
        return states

    def jacobian(self, x: Array, t: Array) -> Callable[[Array], Array]:
        """Return `v ↦ (∂field/∂x) v`."""
        return jax.linearize(lambda x: self.field(x, t), x)[1]
