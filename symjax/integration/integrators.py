"""The symplectic integrators. Each is also a fixed-step solver for `diffrax.diffeqsolve`."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from symjax.integration.newton.implicit import UNSOLVED
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.partitioned import ExplicitStep, PartitionedStep
from symjax.integration.steps.runge_kutta import general_step
from symjax.integration.steps.stepper import Plan, Start, Stepper
from symjax.integration.tableau import Tableau


class _TermDynamics(Dynamics):
    """A diffrax term over one step, in a time that runs from 0 to 1."""

    terms: Any
    args: Any
    like: Any
    t0: Array
    t1: Array

    @property
    def parts(self) -> int:
        return 1 if ravel_pytree(self.like)[0].size % 2 else 2

    def field(self, x: Array, t: Array) -> Array:
        y, time = ravel_pytree(self.like)[1](x), self.t0 + t * (self.t1 - self.t0)
        control = self.terms.contr(self.t0, self.t1)
        return ravel_pytree(self.terms.vf_prod(time, y, self.args, control))[0]

    def runge_kutta(self, tableau: Tableau, start: Start, plan: Plan) -> Stepper:
        return general_step(self, tableau, start.dt, len(start.x), plan.newton_fallback)


class Integrator(diffrax.AbstractSolver):
    """A one-step method. A subclass sets `accuracy` and defines `stepper`.

    In `diffrax.diffeqsolve` it takes one `ODETerm`, and a state `[q; p]` or `(q, p)`.

    Attributes:
        accuracy: Its order.
        implicit: Whether it solves with the stiffness, which a model may then diagonalise.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    accuracy: ClassVar[int]
    implicit: ClassVar[bool] = False

    def stepper(self, dynamics: Dynamics, start: Start, plan: Plan) -> Stepper:
        """Return the step of this method for one run."""
        raise NotImplementedError

    def coordinates(self, dynamics: Dynamics, start: Start) -> Dynamics:
        """Return the dynamics that `stepper` gets."""
        return dynamics.in_stepping_coordinates(start, self.implicit)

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
        x, outcome = self.stepper(dynamics, Start(x, zero, zero + 1), Plan()).once(x, zero)
        results = diffrax.RESULTS
        result = results.where(
            outcome == UNSOLVED, results.nonlinear_divergence, results.successful
        )
        return unravel(x), None, {"y0": y0, "y1": unravel(x)}, None, result


class ImplicitRungeKutta(Integrator):
    """A method that its Butcher tableau describes. A subclass sets `accuracy` and `tableau`."""

    tableau: ClassVar[Tableau]
    implicit: ClassVar[bool] = True

    def stepper(self, dynamics: Dynamics, start: Start, plan: Plan) -> Stepper:
        return dynamics.runge_kutta(self.tableau, start, plan)


class ImplicitMidpoint(ImplicitRungeKutta):
    """The implicit midpoint rule, `x₁ = x₀ + dt J ∇H((x₀ + x₁) / 2)`: symplectic, of second order.

    It conserves a quadratic energy exactly, so linear oscillations are stable at any step. See
    Hairer, Lubich and Wanner (2006), chapter VI.

    Example:
        >>> spring = sj.structural_system(np.eye(1))
        >>> run = sj.simulate(spring, [1, 0], dt=2.0, t_end=2.0, integrator=sj.ImplicitMidpoint())
        >>> print(f"{run.p[-1, 0]:.3f}")  # a step turns the state by 2 arctan(dt / 2)
        -1.000
    """

    accuracy: ClassVar[int] = 2
    tableau: ClassVar[Tableau] = Tableau([[0.5]], [1.0])


class GaussLegendre4(ImplicitRungeKutta):
    """Collocation at the two Gauss points of a step: symplectic, of fourth order.

    It conserves a quadratic energy exactly, so linear oscillations are stable at any step. A step
    solves for twice as many unknowns as `ImplicitMidpoint`. See Hairer, Lubich and Wanner (2006),
    chapter II.

    Example:
        >>> spring = sj.structural_system(np.eye(1))
        >>> run = sj.simulate(spring, [1, 0], dt=0.1, t_end=1.0, integrator=sj.GaussLegendre4())
        >>> print(f"{run.q[-1, 0]:.6f}")  # cos 1
        0.540302
    """

    accuracy: ClassVar[int] = 4
    tableau: ClassVar[Tableau] = Tableau(
        [[0.25, 0.25 - 3**0.5 / 6], [0.25 + 3**0.5 / 6, 0.25]], [0.5, 0.5]
    )


class _Partitioned(Integrator):
    symmetric: ClassVar[bool]

    def stepper(self, dynamics: Dynamics, start: Start, plan: Plan) -> Stepper:
        if dynamics.parts != 2:
            raise ValueError(
                f"{type(self).__name__} needs a state [q; p], which this system does not have. "
                "Use ImplicitMidpoint or GaussLegendre4."
            )
        if dynamics.explicit:
            return ExplicitStep(dynamics, start.dt, self.symmetric)
        return PartitionedStep(dynamics, start.dt, self.symmetric, plan.newton_fallback)


class SymplecticEuler(_Partitioned):
    """The first-order method `p₁ = p₀ - dt ∂H/∂q`, `q₁ = q₀ + dt ∂H/∂p`, both taken at `(q₀, p₁)`.

    It is explicit for a separable, undamped system, and stable while `ω dt < 2` for the highest
    angular frequency `ω`. See Hairer, Lubich and Wanner (2006), chapter VI.

    Example:
        >>> spring = sj.structural_system(np.eye(1))
        >>> run = sj.simulate(spring, [1, 0], dt=0.5, t_end=0.5, integrator=sj.SymplecticEuler())
        >>> print(run.xs[-1])
        [ 0.75 -0.5 ]
    """

    accuracy: ClassVar[int] = 1
    symmetric: ClassVar[bool] = False


class StormerVerlet(_Partitioned):
    """The leapfrog method: half a step in `p`, a whole one in `q`, and another half in `p`.

    It is symplectic and of second order. It is explicit for a separable, undamped system, and
    stable while `ω dt < 2` for the highest angular frequency `ω`. See Hairer, Lubich and Wanner
    (2006), chapter I.

    Example:
        >>> spring = sj.structural_system(np.eye(1))
        >>> run = sj.simulate(spring, [1, 0], dt=0.5, t_end=0.5, integrator=sj.StormerVerlet())
        >>> print(run.xs[-1])
        [ 0.875   -0.46875]
    """

    accuracy: ClassVar[int] = 2
    symmetric: ClassVar[bool] = True
