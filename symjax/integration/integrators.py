"""The symplectic integrators. Each is also a fixed-step solver for `diffrax.diffeqsolve`."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from symjax.integration.dynamics import Dynamics, FullDynamics, ReducedDynamics
from symjax.integration.implicit import Plan, full_step, plain_step
from symjax.integration.modal import Oscillators, modal_step
from symjax.integration.newton import UNSOLVED
from symjax.integration.partitioned import ExplicitStep, PartitionedStep
from symjax.integration.semilinear import reduced_step
from symjax.integration.stepper import Collocation, Stepper


class _TermDynamics(Dynamics):
    """A diffrax term over one step, in a time that runs from 0 to 1."""

    terms: Any
    args: Any
    like: Any
    t0: Array
    t1: Array

    @property
    def halves(self) -> int:
        return 1 if ravel_pytree(self.like)[0].size % 2 else 2

    def field(self, x: Array, t: Array) -> Array:
        y, time = ravel_pytree(self.like)[1](x), self.t0 + t * (self.t1 - self.t0)
        control = self.terms.contr(self.t0, self.t1)
        return ravel_pytree(self.terms.vf_prod(time, y, self.args, control))[0]


class Integrator(diffrax.AbstractSolver):
    """A symplectic one-step method.

    In `diffrax.diffeqsolve` it takes one `ODETerm`, and a state `[q; p]` or `(q, p)`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    accuracy: ClassVar[int]
    implicit: ClassVar[bool] = False

    def prepare(
        self, dynamics: Dynamics, dt: Array, x: Array, plan: Plan
    ) -> tuple[Stepper, Array | bool]:
        """Return the stepper for a run from `x`, and whether its unchecked solves are right."""
        raise NotImplementedError

    def order(self, terms: Any) -> int:
        return self.accuracy

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        x, unravel = ravel_pytree(y0)
        zero = jnp.zeros((), x.dtype)
        dynamics = _TermDynamics(terms, args, y0, jnp.asarray(t0), jnp.asarray(t1))
        stepper, _ = self.prepare(dynamics, zero + 1, x, Plan())
        x, outcome = stepper.once(x, zero)
        results = diffrax.RESULTS
        result = results.where(
            outcome == UNSOLVED, results.nonlinear_divergence, results.successful
        )
        return unravel(x), None, {"y0": y0, "y1": unravel(x)}, None, result


class _Gauss(Integrator):
    method: ClassVar[Collocation]
    implicit: ClassVar[bool] = True

    def prepare(
        self, dynamics: Dynamics, dt: Array, x: Array, plan: Plan
    ) -> tuple[Stepper, Array | bool]:
        if isinstance(dynamics, FullDynamics):
            return full_step(dynamics, self.method, dt, x, plan)
        if isinstance(dynamics, Oscillators):
            return modal_step(dynamics, self.method, dt, x, plan.careful), True
        if isinstance(dynamics, ReducedDynamics):
            return reduced_step(dynamics, self.method, dt, x, plan.careful), True
        return plain_step(dynamics, self.method, dt, len(x), plan.careful), True


class ImplicitMidpoint(_Gauss):
    """Second order and stable at any step. It conserves a quadratic energy exactly."""

    accuracy: ClassVar[int] = 2
    method: ClassVar[Collocation] = Collocation(((0.5,),))


class GaussLegendre4(_Gauss):
    """Fourth order and stable at any step. It conserves a quadratic energy exactly."""

    accuracy: ClassVar[int] = 4
    method: ClassVar[Collocation] = Collocation(
        ((0.25, 0.25 - 3**0.5 / 6), (0.25 + 3**0.5 / 6, 0.25))
    )


class _Partitioned(Integrator):
    def prepare(
        self, dynamics: Dynamics, dt: Array, x: Array, plan: Plan
    ) -> tuple[Stepper, Array | bool]:
        if dynamics.halves != 2:
            raise ValueError(
                f"{type(self).__name__} needs a state [q; p], which this system does not have. "
                "Use ImplicitMidpoint or GaussLegendre4."
            )
        if dynamics.explicit:
            return ExplicitStep(dynamics, dt, self.accuracy == 2), True
        return PartitionedStep(dynamics, dt, self.accuracy == 2, plan.careful), True


class SymplecticEuler(_Partitioned):
    """First order, `p` before `q`. Explicit for a separable, undamped system.

    Stable while the highest frequency times the step is below 2.
    """

    accuracy: ClassVar[int] = 1


class StormerVerlet(_Partitioned):
    """Second order, kick-drift-kick. Explicit for a separable, undamped system.

    Stable while the highest frequency times the step is below 2.
    """

    accuracy: ClassVar[int] = 2
