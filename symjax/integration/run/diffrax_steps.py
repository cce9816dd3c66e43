"""diffrax's own solvers, at a fixed step, inside the time loop of `simulate`."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.newton.implicit import SOLVED, UNSOLVED
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.stepper import Stepper


class DiffraxStep(Stepper):
    solver: diffrax.AbstractSolver
    dynamics: Dynamics
    dt: Array

    @property
    def paired(self) -> bool:
        """Whether the solver wants a term for `q` and one for `p`."""
        return isinstance(self.solver.term_structure, tuple)

    def problem(self, x: Array, t: Array) -> tuple:
        if not self.paired:
            term = diffrax.ODETerm(lambda t, x, dynamics: dynamics.field(x, t))
            return term, t, t + self.dt, x, self.dynamics
        if not self.dynamics.explicit:
            raise ValueError(
                f"{type(self.solver).__name__} needs a separable, undamped system. "
                "Use SymplecticEuler, which has an implicit form."
            )
        terms = (
            diffrax.ODETerm(lambda t, p, dynamics: dynamics.velocity(p, t)),
            diffrax.ODETerm(lambda t, q, dynamics: dynamics.force(q, t)),
        )
        return terms, t, t + self.dt, tuple(jnp.split(x, 2)), self.dynamics

    def start(self, x: Array, t: Array) -> Any:
        return self.solver.init(*self.problem(x, t))

    def step(self, x: Array, memory: Any, t: Array) -> tuple[Array, Any, Array]:
        y, _, _, memory, result = self.solver.step(*self.problem(x, t), memory, False)  # type: ignore[call-arg]
        solved = result == diffrax.RESULTS.successful
        x = jnp.concatenate(y) if self.paired else y
        return jnp.where(solved, x, jnp.nan), memory, jnp.where(solved, SOLVED, UNSOLVED)


def check_integrator(solver: Any) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        hint = " Add the parentheses." if isinstance(solver, type) else ""
        raise TypeError(
            "integrator must be an integrator such as symjax.StormerVerlet(), or a diffrax solver "
            f"such as diffrax.Tsit5(), not {solver!r}.{hint}"
        )
    finder = getattr(solver, "root_finder", None)
    if finder is not None and not all(
        hasattr(getattr(finder, x), "real") for x in ("rtol", "atol")
    ):
        raise ValueError(
            f"{type(solver).__name__} takes its tolerances from a step-size controller, and "
            "simulate has none. Give it root_finder=diffrax.VeryChord(rtol=..., atol=...)."
        )
