"""Runs that only judge a choice, made so that many share one compiled program, or need none.

A model under trial is padded to one of few sizes with free masses that stay at rest.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.compiling import run_once
from symjax.integration.conserving import EnergyConserving
from symjax.integration.forcing import Forcing
from symjax.integration.integrators import ImplicitMidpoint, ImplicitRungeKutta
from symjax.integration.scenario import Scenario, attempt, prepare
from symjax.integration.tableau import Tableau
from symjax.reduction.equations import ReducedEquations
from symjax.reduction.model import ReducedSystem
from symjax.reduction.polynomial import PolynomialTerm
from symjax.reduction.structure import Frame
from symjax.reduction.terms import ExactTerm, Part, QuadraticPart, RowTerm, Term
from symjax.systems.parameters import Leaves
from symjax.systems.system import System

# A trial run of fewer multiplications than this takes less time than optimising its program.
SHORT_TRIAL = 1e9
# The padded dimensions. Past the last, they go up in steps of that.
SIZES = (64, 96, 128, 192)
# In a run of few steps a polynomial is padded to this many values; in any, to a multiple of this.
FEW_STEPS, COARSE, FINE = 2000, 32, 4
# Python takes this many steps of a linear model in the time that compiling them takes.
HOST_STEPS = 200_000


class IdleTerm(Term):
    """The kinetic energy of the coordinates that pad a model, which `idle` marks."""

    linear: ClassVar[bool] = True
    idle: Float[Array, " dim"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        hessian, zero = jnp.diag(self.idle), jnp.zeros_like(self.idle)
        return [QuadraticPart(hessian, zero, jnp.zeros(()), hessian, zero)]

    def reads_operand(self, index: int) -> bool:
        return False


def padded_dim(dim: int) -> int:
    return next((size for size in SIZES if dim <= size), -(-dim // SIZES[-1]) * SIZES[-1])


def pad(columns: Any, dim: int) -> np.ndarray:
    """Append zeros to each half of the last axis."""
    halves = np.split(np.asarray(columns), 2, axis=-1)
    widths = [(0, 0)] * (halves[0].ndim - 1) + [(0, dim // 2 - halves[0].shape[-1])]
    return np.concatenate([np.pad(half, widths) for half in halves], axis=-1)


def padded_model(system: System, basis: Basis, casimirs: Array | None, dim: int) -> ReducedSystem:
    """Return the exact Galerkin model of a symplectic basis, padded to `dim`."""
    matrix, dual = (
        x if x is None else jax.device_put(pad(x, dim)) for x in (basis.matrix, basis.dual)
    )
    rom = ReducedSystem.galerkin(
        system, dataclasses.replace(basis, matrix=matrix, dual=dual), casimirs
    )
    energy = rom.hamiltonian.with_terms(
        [*rom.hamiltonian.terms, idle_term(basis.dim, dim, matrix.dtype)]
    )
    return dataclasses.replace(rom, hamiltonian=energy)


def idle_term(live: int, dim: int, dtype: Any) -> IdleTerm:
    return IdleTerm(jax.device_put((np.arange(dim) >= (dim + live) // 2).astype(dtype)))


def live_dim(rom: ReducedSystem) -> int:
    """Return the dimension without any padding."""
    return rom.dim - sum(2 * np.count_nonzero(x.idle) for x in rom.hamiltonian.of_kind(IdleTerm))


def trial(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    """Return the reduced states of a run; `None` if it fails."""
    integrator, steps = scenario.integrator, scenario.grid.steps
    integrator = ImplicitMidpoint() if isinstance(integrator, EnergyConserving) else integrator
    steady = rom.is_linear and not rom.hamiltonian.time_dependent
    few = (steps if scenario.forcing is not None else steps // scenario.save_every) <= HOST_STEPS
    if steady and few and isinstance(integrator, ImplicitRungeKutta):
        return _on_host(scenario, rom, integrator.tableau)
    unit = COARSE if steps <= FEW_STEPS and rom.hamiltonian.of_kind(IdleTerm) else FINE
    polynomials = [x.compacted() for x in rom.hamiltonian.of_kind(PolynomialTerm)]
    rom = rom.replacing(x.padded(_rounded(len(x.offsets), unit)) for x in polynomials)
    trajectory = attempt(scenario, rom, optimise=is_long(scenario, rom))[0]
    return None if int(trajectory.status) else np.asarray(trajectory.states)


def _rounded(values: int, unit: int) -> int:
    unit = unit if values <= unit else FINE
    return -(-values // unit) * unit


def is_long(scenario: Scenario, rom: ReducedSystem) -> bool:
    energy = rom.hamiltonian
    values = sum(term.offsets.size for term in energy.of_kind(RowTerm))
    values += rom.n * len(energy.of_kind(ExactTerm))
    products = sum(term.matrices[0].size for term in energy.of_kind(PolynomialTerm))
    return scenario.grid.steps * ((values + rom.dim) * rom.dim + products) >= SHORT_TRIAL


@np.errstate(all="ignore")
def _on_host(scenario: Scenario, rom: ReducedSystem, tableau: Tableau) -> np.ndarray | None:
    """Run a linear model in NumPy."""
    run, grid = prepare(scenario, rom), scenario.grid
    found = run_once(_linear_form, rom.equations, run.x0, run.args)
    matrix, drift, z = (np.asarray(x, float) for x in found)
    dim, scaled = len(z), scenario.dt * tableau.matrix
    system = np.eye(tableau.stages * dim) - np.kron(scaled, matrix)
    try:
        # What sources at each stage, added to the field, add to a step.
        response = np.linalg.solve(system, np.kron(scaled, np.eye(dim)))
    except np.linalg.LinAlgError:
        return None
    response = np.tensordot(tableau.update, response.reshape(-1, dim, tableau.stages, dim), 1)
    step = np.eye(dim + 1)
    step[:-1] += response.sum(axis=1) @ np.column_stack([matrix, drift])
    counts = np.diff(
        np.minimum(np.r_[0 : grid.steps + grid.save_every : grid.save_every], grid.steps)
    )
    states = [np.append(z, 1)]
    if run.forcing is None:
        powers = {count: np.linalg.matrix_power(step, count) for count in set(counts.tolist())}
        for count in counts:
            states.append(powers[count] @ states[-1])
    else:
        ts = grid.time(np.arange(grid.steps)[:, None] + np.array(tableau.nodes)).astype(
            run.x0.dtype
        )
        loading = np.pad((response @ np.asarray(rom.loads)).reshape(dim, -1), ((0, 1), (0, 0)))
        inputs = iter(inputs_at(run.forcing, ts.ravel()).reshape(grid.steps, -1))
        for count in counts:
            state = states[-1]
            for _ in range(count):
                state = step @ state + loading @ next(inputs)
            states.append(state)
    zs = np.array(states, run.x0.dtype)[:, :-1]
    return zs if np.isfinite(zs).all() else None


def inputs_at(forcing: Forcing, ts: np.ndarray) -> np.ndarray:
    return np.asarray(run_once(_sample, forcing, ts), float)


def _sample(forcing: Forcing, ts: Array) -> Array:
    return forcing.sample(ts)


def _linear_form(equations: ReducedEquations, x0: Array, args: Leaves) -> list[Array]:
    """Return the matrix and the constant of the field, and the reduced start."""
    fixed = equations.with_casimirs_of(x0)
    part, structure = fixed.parts(fixed.hamiltonian.terms, args, jnp.zeros(()))[0], fixed.structure
    return [
        structure.matrix @ part.pull,
        structure.matrix @ part.drift,
        equations.basis.project(x0),
    ]
