"""What a run needs of a model, full or reduced, and what a model needs of a run."""

import contextlib
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.dynamics import Dynamics
from symjax.integration.forcing import Forcing
from symjax.integration.full import FullDynamics, planned
from symjax.integration.grid import TimeGrid
from symjax.integration.stepper import Plan
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout
from symjax.systems.system import System


class PreparedRun(eqx.Module):
    """A `Scenario` that was checked against a model, in the arrays that compiled code takes."""

    x0: Float[Array, " size"]
    args: Leaves
    forcing: Forcing | None
    integrator: Any
    grid: TimeGrid


class Runnable(eqx.Module):
    """The part of a model that compiled code reads. Models that share it share their programs."""

    def bind(self, run: PreparedRun) -> tuple[Dynamics, Array]:
        """Return the dynamics of a run, and its initial state in their coordinates."""
        raise NotImplementedError

    def planned(self, run: PreparedRun, newton_fallback: bool) -> Any:
        """Return a context that gives the `Plan`, and holds what the plan needs on the host."""
        return contextlib.nullcontext(Plan(newton_fallback=newton_fallback))

    def departure(self, run: PreparedRun, ts: Array, states: Array) -> tuple[Array, Array]:
        """Return when a run left what the model holds, or infinity, and a number for the reason."""
        return jnp.asarray(jnp.inf, ts.dtype), jnp.asarray(0)

    @property
    def step_size(self) -> int:
        """Roughly how many numbers a step updates, to tell a long run from a short one."""
        return 1


class Model(eqx.Module):
    """What `simulate` runs.

    Attributes:
        args: The default parameters.
    """

    args: Any

    @property
    def layout(self) -> Layout:
        """That of a full state."""
        raise NotImplementedError

    @property
    def loads(self) -> Array | None:
        """A column for each input."""
        raise NotImplementedError

    def as_start(self, x0: Any) -> Array:
        """Check a full initial state."""
        raise NotImplementedError

    def runnable(self) -> Runnable:
        raise NotImplementedError

    def readout(self, run: PreparedRun, energies: Array) -> tuple[Any, Any]:
        """Return the basis, if any, and the energies that the trajectory of a run holds."""
        return None, energies

    def warnings(self, time: float | None, reason: int) -> list[str]:
        """Return what to tell the user of a run with this `departure`."""
        return []


class _RunnableEquations(Runnable):
    equations: Equations

    def bind(self, run: PreparedRun) -> tuple[Dynamics, Array]:
        return FullDynamics(self.equations, run.args, run.forcing), run.x0

    def planned(self, run: PreparedRun, newton_fallback: bool) -> Any:
        return planned(self.equations, float(run.grid.dt), run.grid.steps, run.x0, newton_fallback)

    @property
    def step_size(self) -> int:
        return self.equations.layout.size


class _FullModel(Model):
    system: System

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def loads(self) -> Array | None:
        return self.system.equations.loads

    def as_start(self, x0: Any) -> Array:
        return self.system.as_start(x0)

    def runnable(self) -> Runnable:
        return _RunnableEquations(self.system.equations)


def as_model(model: System | Model) -> Model:
    if isinstance(model, System):
        return _FullModel(model.args, model)
    if not isinstance(model, Model):
        raise TypeError(
            f"simulate needs a system or a reduced model, not {type(model).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    return model
