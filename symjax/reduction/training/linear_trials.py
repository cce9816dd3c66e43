"""Runs of linear models in NumPy, which compile nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import run_once
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import inputs_at
from symjax.integration.integrators import ImplicitMidpoint, ImplicitRungeKutta
from symjax.integration.scenario import Scenario, prepare
from symjax.integration.tableau import Tableau
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.parameters import Leaves

# Python takes this many steps in the time that compiling them takes.
HOST_STEPS = 200_000


def host_tableau(scenario: Scenario) -> Tableau | None:
    """Return the method of a linear run, if NumPy can and should take its steps."""
    integrator, grid = scenario.integrator, scenario.grid
    integrator = ImplicitMidpoint() if isinstance(integrator, EnergyConserving) else integrator
    few = (grid.saved if scenario.forcing is None else grid.steps) <= HOST_STEPS
    return integrator.tableau if few and isinstance(integrator, ImplicitRungeKutta) else None


class LinearRun(NamedTuple):
    """`ż = structure (hessian z + slope) + loads u` from `start`, with `u` at each stage."""

    structure: np.ndarray
    hessian: np.ndarray
    slope: np.ndarray
    loads: np.ndarray
    start: np.ndarray
    inputs: np.ndarray | None
    scenario: Scenario
    tableau: Tableau

    @staticmethod
    def of(rom: ReducedSystem, scenario: Scenario, tableau: Tableau) -> "LinearRun":
        run, grid, inputs = prepare(scenario, rom), scenario.grid, None
        if run.forcing is not None:
            ts = grid.time(np.arange(grid.steps)[:, None] + np.array(tableau.nodes))
            inputs = inputs_at(run.forcing, ts.ravel()).reshape(grid.steps, -1)
        found = run_once(_arrays, rom.equations, run.x0, run.args)
        structure, hessian, slope, loads, start = (np.asarray(x, float) for x in found)
        return LinearRun(structure, hessian, slope, loads, start, inputs, scenario, tableau)

    def restricted(self, matrix: np.ndarray, inverse: np.ndarray) -> "LinearRun":
        """Substitute a symplectic `matrix @ z` for the state."""
        return self._replace(
            structure=inverse @ self.structure @ inverse.T,
            hessian=matrix.T @ self.hessian @ matrix,
            slope=self.slope @ matrix,
            loads=inverse @ self.loads,
            start=inverse @ self.start,
        )

    @np.errstate(all="ignore")
    def states(self) -> np.ndarray | None:
        """Return the saved ones; `None` if the run fails."""
        grid, stages, dim = self.scenario.grid, self.tableau.stages, len(self.start)
        field = self.structure @ np.column_stack([self.hessian, self.slope])
        scaled = self.scenario.dt * self.tableau.matrix
        system = np.eye(stages * dim) - np.kron(scaled, field[:, :-1])
        try:
            response = np.linalg.solve(system, np.kron(scaled, np.eye(dim)))
        except np.linalg.LinAlgError:
            return None
        # What a source at each stage, added to the field, adds to a step.
        response = np.tensordot(self.tableau.update, response.reshape(stages, dim, stages, dim), 1)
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


def _arrays(equations: ReducedEquations, x0: Array, args: Leaves) -> list[Any]:
    fixed = equations.with_casimirs_of(x0)
    part, structure = fixed.parts(fixed.hamiltonian.terms, args, jnp.zeros(()))[0], fixed.structure
    loads = structure.matrix[:, :0] if structure.loads is None else structure.loads
    return [structure.matrix, part.pull, part.drift, loads, equations.basis.project(x0)]
