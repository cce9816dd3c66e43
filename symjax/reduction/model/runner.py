"""What happens before and after the compiled run of a reduced model."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import run_compiled
from symjax.integration.run.model import PreparedRun, RunMonitor, Runner
from symjax.integration.steps.stepper import Plan
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.monitor import Monitor
from symjax.reduction.model.provenance import Provenance
from symjax.reduction.model.structure import Structure
from symjax.systems.checks import as_vector
from symjax.systems.parameters import Leaves
from symjax.systems.system import System


class ReducedRunner(Runner):
    runnable: ReducedEquations

    def __init__(
        self,
        basis: Basis,
        equations: ReducedEquations,
        provenance: Provenance,
        args: Any,
        system: System | None,
    ) -> None:
        self.basis, self.runnable, self.provenance = basis, equations, provenance
        self.args, self.system, self.size = args, system, basis.dim
        self.layout, self.loads = equations.structure.layout, equations.structure.loads
        self.bounded = provenance.learned is not None and provenance.learned.bounded
        if provenance.monitor is not None:
            self.watch = _Monitored(provenance.monitor, equations.structure, equations.basis)

    def as_start(self, x0: Any) -> Array:
        if self.system is not None:
            return self.system.as_start(x0)
        hint = " A reduced model starts from a full state too."
        return as_vector(x0, self.layout.size, "x0", hint)

    def plan(self, run: PreparedRun) -> Plan:
        return Plan(newton_fallback=self.runnable.hamiltonian.geometrically_nonlinear)

    def readout(self, run: PreparedRun, energies: Array) -> tuple[Basis, Any]:
        basis = self.runnable.structure.basis_for(self.basis, run.x0)
        if self.runnable.hamiltonian.conservative:
            return basis, energies
        return basis, LazyEnergy(self.runnable.for_energy(), run.x0, run.args)

    def warnings(self, time: float | None, reason: int) -> list[str]:
        monitor, incomplete = self.provenance.monitor, self.provenance.incomplete
        messages = [] if incomplete is None else incomplete.take()
        if time is not None and monitor is not None:
            messages.append(
                f"At t = {time:.6g} the reduced run goes beyond its training data, and may be "
                f"wrong from there on: {monitor.signals[reason].explanation}."
            )
        return messages


class _Monitored(RunMonitor):
    monitor: Monitor
    structure: Structure
    basis: Basis

    def departure(self, run: PreparedRun, ts: Array, states: Array) -> tuple[Array, Array]:
        casimirs = self.structure.casimir_values(self.basis, run.x0)
        if self.structure.drive is not None:
            # A support that starts with a jump moves the first state off x0, on any basis.
            states = states.at[0].set(self.basis.project(run.x0))
        return self.monitor.departure(run, casimirs, ts, states)


class LazyEnergy(eqx.Module):
    """The true energy along a run, which costs as the full model does, and so waits."""

    equations: ReducedEquations
    x0: Array
    args: Leaves

    def __call__(self, zs: Array, ts: Array) -> Array:
        return run_compiled(_energies, self, zs, ts)


def _energies(lazy: LazyEnergy, zs: Array, ts: Array) -> Array:
    if zs.ndim > 2:
        return jax.vmap(_energies)(lazy, zs, ts)
    dynamics = lazy.equations.with_casimirs_of(lazy.x0).dynamics(lazy.args)
    return jax.lax.map(lambda row: dynamics.energy(*row), (zs, ts), batch_size=16)
