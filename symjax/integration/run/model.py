"""What a run needs of a model, full or reduced, and what a model needs of a run."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.integration.forcing import Forcing
from symjax.integration.grid import TimeGrid
from symjax.integration.steps.driven import DrivenFullDynamics, DrivingForcing
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.full import FullDynamics, plan_for
from symjax.integration.steps.stepper import Plan
from symjax.systems.drive import Drive
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout
from symjax.systems.system import System


class PreparedRun(NamedTuple):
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

    @property
    def drive(self) -> Drive | None:
        """The unknowns that the inputs dictate. `bind` then gets a `DrivingForcing`."""
        return None


class RunMonitor(eqx.Module):
    """The part of a model that checks the saved states of a run. This one finds no fault."""

    def departure(self, run: PreparedRun, ts: Array, states: Array) -> tuple[Array, Array]:
        """Return when a run began to extrapolate, or infinity, and a number for the reason."""
        return jnp.asarray(jnp.inf, ts.dtype), jnp.asarray(0)


class Runner:
    """A model as the code around a compiled run sees it.

    Attributes:
        runnable: What the compiled run reads.
        watch: What checks its states.
        args: The default parameters.
        layout: That of a full state.
        loads: A column for each input.
        size: The length of the states that it steps.
        step_size: Roughly how many numbers a step updates, to tell a long run from a short one.
        bounded: Whether the energy is known to be bounded below, so that only steps can fail.
    """

    runnable: Runnable
    watch: RunMonitor = RunMonitor()
    args: Any
    layout: Layout
    loads: Array | None
    size: int
    step_size: int = 1
    bounded: bool = False

    def as_start(self, x0: Any) -> Array:
        """Check a full initial state."""
        raise NotImplementedError

    def plan(self, run: PreparedRun) -> Plan:
        """Return the plan for a first attempt. A second has the fall-back."""
        return Plan(newton_fallback=False)

    def readout(self, run: PreparedRun, energies: Array) -> tuple[Any, Any]:
        """Return the basis, if any, and the energies that the trajectory of a run holds."""
        return None, energies

    def warnings(self, time: float | None, reason: int) -> list[str]:
        """Return what to tell the user of a run with this `departure`."""
        return []

    def caveats(self, states: Array, args: Leaves) -> list[str]:
        """Return what to tell the user of a run with these states."""
        return []

    def violation(self, index: int) -> str:
        """Say what it means that a run has left its domain by this margin."""
        raise NotImplementedError


class Model(eqx.Module):
    """Anything but a full system that `simulate` can run."""

    def runner(self) -> Runner:
        raise NotImplementedError


class _RunnableEquations(Runnable):
    equations: Equations

    def bind(self, run: PreparedRun) -> tuple[Dynamics, Array]:
        if isinstance(run.forcing, DrivingForcing):
            dynamics = DrivenFullDynamics.of(self.equations, run.args, run.forcing)
            return dynamics, dynamics.start(run.x0)
        return FullDynamics(self.equations, run.args, run.forcing), run.x0

    @property
    def drive(self) -> Drive | None:
        return self.equations.drive


class _FullRunner(Runner):
    def __init__(self, system: System) -> None:
        self.system, self.args, self.layout = system, system.args, system.layout
        self.loads = system.equations.loads
        self.size = self.step_size = self.layout.size

    @functools.cached_property
    def runnable(self) -> _RunnableEquations:  # type: ignore[override]
        return _RunnableEquations(self.system.for_steps())

    def as_start(self, x0: Any) -> Array:
        return self.system.as_start(x0)

    def caveats(self, states: Array, args: Leaves) -> list[str]:
        return self.system.caveats(states, args)

    def violation(self, index: int) -> str:
        assert self.system.equations.domain is not None
        return self.system.equations.domain.describe(index)

    def plan(self, run: PreparedRun) -> Plan:
        equations = self.runnable.equations
        plan = plan_for(equations, float(run.grid.dt), run.grid.steps, run.x0)
        # There an attempt in vain costs far more than compiling the fall-back.
        return plan._replace(
            newton_fallback=plan.solver == "host" and not equations.constant_jacobian
        )


def runner_of(model: System | Model) -> Runner:
    if isinstance(model, System):
        return _FullRunner(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"simulate needs a system or a reduced model, not {type(model).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    return model.runner()
