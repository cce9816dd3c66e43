"""Trial runs of reduced models, made so that many share one compiled program, or need none.

A model under trial is padded to one of few sizes with free masses that stay at rest.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.integration.scenario import Scenario, attempt
from symjax.reduction.model.polynomial import PolynomialTerm
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import Frame
from symjax.reduction.model.terms import ExactTerm, Part, QuadraticPart, RowTerm, Term
from symjax.reduction.training.linear_trials import LinearRun, host_step
from symjax.systems.parameters import Leaves
from symjax.systems.system import System

# A trial run of fewer multiplications than this takes less time than optimising its program.
SHORT_TRIAL = 1e9
# A step of finite elements evaluates its rows about this many times, with its Jacobians.
STIFF_WORK = 50
# The padded dimensions. Past the last, they go up in steps of that.
SIZES = (64, 96, 128, 192)
# In a run of few steps a polynomial is padded to this many values; in any, to a multiple of this.
FEW_STEPS, COARSE, FINE = 2000, 32, 4


class IdleTerm(Term):
    """The kinetic energy of the coordinates that pad a model, which `idle` marks."""

    linear: ClassVar[bool] = True
    idle: Float[Array, " dim"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        hessian, zero = jnp.diag(self.idle), jnp.zeros_like(self.idle)
        return [QuadraticPart(hessian, zero, jnp.zeros(()), hessian, zero)]

    def reads_operand(self, index: int) -> bool:
        return False


def padded_dim(dim: int, state_size: int) -> int:
    padded = next((size for size in SIZES if dim <= size), -(-dim // SIZES[-1]) * SIZES[-1])
    return min(padded, state_size // 2 * 2)


def pad(columns: Any, dim: int) -> np.ndarray:
    """Append zeros to each half of the last axis."""
    halves = np.split(np.asarray(columns), 2, axis=-1)
    widths = [(0, 0)] * (halves[0].ndim - 1) + [(0, dim // 2 - halves[0].shape[-1])]
    return np.concatenate([np.pad(half, widths) for half in halves], axis=-1)


def padded_model(system: System, basis: Basis, casimirs: Array | None, dim: int) -> ReducedSystem:
    """Return the exact Galerkin model of a symplectic basis, padded to `dim`."""
    matrix = jax.device_put(pad(basis.matrix, dim))
    dual = None if basis.dual is None else jax.device_put(pad(basis.dual, dim))
    padded = dataclasses.replace(basis, matrix=matrix, dual=dual)
    rom = ReducedSystem.galerkin(system, padded, casimirs)
    terms = [*rom.hamiltonian.terms, idle_term(basis.dim, dim, matrix.dtype)]
    return dataclasses.replace(rom, hamiltonian=rom.hamiltonian.with_terms(terms))


def interrupted_model(system: System, basis: Basis, casimirs: Array | None = None) -> ReducedSystem:
    """Return what a search offers if the user stops it."""
    note = "the search was interrupted, so this is its best model so far, with exact terms"
    return ReducedSystem.galerkin(system, basis, casimirs).noting(note).untrained()


def idle_term(live: int, dim: int, dtype: Any) -> IdleTerm:
    return IdleTerm(jax.device_put((np.arange(dim) >= (dim + live) // 2).astype(dtype)))


def live_dim(rom: ReducedSystem) -> int:
    """Return the dimension without any padding."""
    return rom.dim - sum(
        2 * int(np.count_nonzero(x.idle)) for x in rom.hamiltonian.of_kind(IdleTerm)
    )


def trial(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    """Return the reduced states of a run; `None` if it fails."""
    steady = not rom.hamiltonian.time_dependent and rom.structure.drive is None
    if rom.is_linear and steady and (step := host_step(scenario)):
        zs = LinearRun.of(rom, scenario, step).states()
        return None if zs is None else zs.astype(rom.basis.matrix.dtype)
    steps = scenario.grid.steps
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
    values *= STIFF_WORK if energy.geometrically_nonlinear else 1
    products = sum(term.matrices[0].size for term in energy.of_kind(PolynomialTerm))
    return scenario.grid.steps * ((values + rom.dim) * rom.dim + products) >= SHORT_TRIAL
