"""Runs of linear models in NumPy, which compile nothing."""

from typing import NamedTuple

import numpy as np

from symjax.bases.basis import projected_on_host
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import inputs_at
from symjax.integration.integrators import GaussLegendre4, ImplicitMidpoint
from symjax.integration.scenario import Scenario, prepare
from symjax.integration.steps.collocation import GaussStep
from symjax.reduction.model.reduced_system import ReducedSystem

# Python takes this many steps in the time that compiling them takes.
HOST_STEPS = 200_000


def host_step(scenario: Scenario) -> GaussStep | None:
    """Return the method of a linear run, if NumPy can and should take its steps."""
    # On a linear system, the discrete gradient is the midpoint rule.
    stages = {ImplicitMidpoint: 1, EnergyConserving: 1, GaussLegendre4: 2}
    integrator, grid = type(scenario.integrator), scenario.grid
    few = (grid.saved if scenario.forcing is None else grid.steps) <= HOST_STEPS
    return GaussStep(stages[integrator]) if few and integrator in stages else None


class LinearRun(NamedTuple):
    """`ż = structure (hessian z + gradient) + loads u` from `start`, with `u` at each stage."""

    structure: np.ndarray
    hessian: np.ndarray
    gradient: np.ndarray
    loads: np.ndarray
    start: np.ndarray
    inputs: np.ndarray | None
    scenario: Scenario
    step: GaussStep

    @staticmethod
    def of(rom: ReducedSystem, scenario: Scenario, step: GaussStep) -> "LinearRun":
        run, grid, inputs = prepare(scenario, rom), scenario.grid, None
        if run.forcing is not None:
            ts = grid.time(np.arange(grid.steps)[:, None] + step.points)
            inputs = inputs_at(run.forcing, ts.ravel()).reshape(grid.steps, -1)
        part = rom.equations.quadratic_on_host(run.x0, run.args)
        hessian, gradient = np.asarray(part.tested_hessian), np.asarray(part.tested_gradient)
        structure, start = (
            np.asarray(rom.structure.matrix, float),
            projected_on_host(rom.basis, run.x0),
        )
        loads = structure[:, :0] if rom.loads is None else np.asarray(rom.loads, float)
        return LinearRun(structure, hessian, gradient, loads, start, inputs, scenario, step)

    def restricted(self, matrix: np.ndarray, inverse: np.ndarray) -> "LinearRun":
        """Substitute a symplectic `matrix @ z` for the state."""
        return self._replace(
            structure=inverse @ self.structure @ inverse.T,
            hessian=matrix.T @ self.hessian @ matrix,
            gradient=self.gradient @ matrix,
            loads=inverse @ self.loads,
            start=inverse @ self.start,
        )

    @np.errstate(all="ignore")
    def states(self) -> np.ndarray | None:
        """Return the saved ones; `None` if the run fails."""
        grid, dt = self.scenario.grid, self.scenario.dt
        stages, dim = self.step.stages, len(self.start)
        field = self.structure @ np.column_stack([self.hessian, self.gradient])
        jacobian = self.step.jacobian(np.stack([-dt * field[:, :-1]] * stages))
        try:
            # What a source at each stage, added to the field, adds to the end of a step.
            response = self.step.responses(jacobian, -dt * np.eye(stages * dim))[-dim:, dim:]
        except np.linalg.LinAlgError:
            return None
        response = response.reshape(dim, stages, dim)
        step, states = np.eye(dim + 1), [np.append(self.start, 1)]
        step[:-1] += response.sum(axis=1) @ field
        ends = grid.saved_steps()
        if self.inputs is None:
            powers = {x: np.linalg.matrix_power(step, x) for x in set(np.diff(ends).tolist())}
            for count in np.diff(ends):
                states.append(powers[count] @ states[-1])
        else:
            loading = np.pad((response @ self.loads).reshape(dim, -1), ((0, 1), (0, 0)))
            for inputs in np.split(self.inputs, ends[1:-1]):
                state = states[-1]
                for u in inputs:
                    state = step @ state + loading @ u
                states.append(state)
        zs = np.array(states)[:, :-1]
        return zs if np.isfinite(zs).all() else None
