"""Models in a subspace, and models that are padded so that many share one compiled program.

A model is padded to one of few sizes with free masses that stay at rest.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_host
from symjax.geometry.symplectic import poisson_matrix
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import Frame
from symjax.reduction.model.terms import Part, QuadraticPart, Term
from symjax.systems.parameters import Leaves
from symjax.systems.system import System

# The padded dimensions. Past the last, they go up in steps of that.
SIZES = (64, 96, 128, 192)


class IdleTerm(Term):
    """The kinetic energy of the coordinates that pad a model, which `idle` marks."""

    linear: ClassVar[bool] = True
    idle: Float[Array, " dim"]

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        hessian, zero = jnp.diag(self.idle), jnp.zeros_like(self.idle)
        return [QuadraticPart(hessian, zero, jnp.zeros(()), hessian, zero)]

    def on_host(self, operands: Leaves) -> QuadraticPart:
        hessian: Any = np.diag(np.asarray(self.idle))
        return QuadraticPart(hessian, 0 * hessian[0], 0 * hessian[0, 0], hessian, 0 * hessian[0])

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
    rom = ReducedSystem.galerkin(
        system, dataclasses.replace(basis, matrix=matrix, dual=dual), casimirs
    )
    return _with_idle(rom, basis.dim)


def padded(rom: ReducedSystem) -> ReducedSystem:
    """Return a model on `diag(Φ, MΦ)` at the next padded size."""
    dim = padded_dim(rom.dim, rom.state_size)
    return _with_idle(restricted(rom, pad(np.eye(rom.dim), dim)), rom.dim)


def restricted(rom: ReducedSystem, columns: np.ndarray) -> ReducedSystem:
    """Return the model of `z = columns @ w`. They are symplectic and orthonormal, or zero."""
    old, c = rom.structure, columns.astype(float_dtype())
    dissipation = np.asarray(old.matrix) - poisson_matrix(rom.dim)
    matrix = (poisson_matrix(c.shape[1]) + c.T @ dissipation @ c).astype(c.dtype)
    loads = None if old.loads is None else c.T @ np.asarray(old.loads)
    energy = on_host(rom.hamiltonian).restrict(c, 0 * c[:, 0])
    basis = Basis(np.asarray(rom.basis.matrix) @ c, block_diagonal=True)
    basis, energy, matrix, loads = jax.device_put((basis, energy, matrix, loads))
    structure = dataclasses.replace(old, matrix=matrix, loads=loads)
    return dataclasses.replace(rom, basis=basis, hamiltonian=energy, structure=structure)


def _with_idle(rom: ReducedSystem, live: int) -> ReducedSystem:
    idle = (np.arange(rom.dim) >= (rom.dim + live) // 2).astype(rom.basis.matrix.dtype)
    terms = [*rom.hamiltonian.terms, IdleTerm(jax.device_put(idle))]
    return dataclasses.replace(rom, hamiltonian=rom.hamiltonian.with_terms(terms))


def live_dim(rom: ReducedSystem) -> int:
    """Return the dimension without any padding."""
    return rom.dim - sum(
        2 * int(np.count_nonzero(x.idle)) for x in rom.hamiltonian.of_kind(IdleTerm)
    )
