"""The Galerkin model of a mechanical system on `diag(Φ, MΦ)`, with `ΦᵀMΦ = I`, made on the host.

On such a basis the kinetic energy needs no solve with the mass, and a new size compiles nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device, run_once
from symjax.geometry.symplectic import poisson_matrix
from symjax.reduction.model.galerkin import galerkin_energy
from symjax.reduction.model.provenance import Provenance
from symjax.reduction.model.quadratic import Quadratic
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import Structure
from symjax.reduction.model.terms import QuadraticTerm
from symjax.systems.energies import MechanicalEnergy, QuadraticPotential
from symjax.systems.mechanical import WithKinetic
from symjax.systems.system import System
from symjax.terms.graph.program import Graph


def galerkin_on_modes(
    system: System, modes: np.ndarray, momenta: np.ndarray, method: str
) -> ReducedSystem:
    """Return the exact model of the modes `Φ` and their `momenta` `MΦ`, at any one mass."""
    equations, k = system.equations, modes.shape[1]
    matrix = scipy.linalg.block_diag(modes, momenta)
    structure, loads = poisson_matrix(2 * k), None
    if equations.damping is not None:
        damping = modes.T @ (equations.damping.sparse() @ modes)
        structure[k:, k:] -= damping if equations.gyroscopic else (damping + damping.T) / 2
    if equations.loads is not None:
        loads = np.pad(modes.T @ np.asarray(equations.loads), ((k, 0), (0, 0)))
    quadratic = QuadraticTerm(
        system.split.coefficients, Quadratic(*on_device(_pieces(system, matrix)))
    )
    flow = Structure(
        system.layout,
        on_device(structure),
        on_device(loads),
        on_device(np.zeros((len(matrix), 0))),
        equations.damping is not None,
        drive=equations.drive,
        turning=equations.turning,
    )
    basis = Basis(on_device(matrix), method=method, block_diagonal=True)
    energy = galerkin_energy(system, quadratic, True)
    return ReducedSystem(basis, energy, flow, Provenance(), system.args, system)


def _pieces(system: System, matrix: np.ndarray) -> list[np.ndarray]:
    """Return the Hessians, gradients and constants of the energy's projected quadratic pieces."""
    pieces, energy, k = system.split.pieces, system.equations.energy, matrix.shape[1] // 2
    assert isinstance(energy, MechanicalEnergy)
    modes, hessian = matrix[: system.n, :k], np.diag(np.repeat([0.0, 1], k))
    if isinstance(energy.potential, QuadraticPotential):
        hessian[:k, :k] = modes.T @ (energy.potential.stiffness.sparse() @ modes)
        return [(hessian + hessian.T)[None] / 2, np.zeros((1, 2 * k)), np.zeros(1)]
    if not isinstance(pieces, WithKinetic):
        return _by_columns(pieces, matrix, 2 * k)
    # The momenta are those of a multiple of this mass, which is the Hessian of its piece.
    multiple = 1 / (modes[:, 0] @ (pieces.mass.sparse() @ modes[:, 0]))
    kinetic = [multiple * hessian[None], np.zeros((1, 2 * k)), np.zeros(1)]
    return list(
        map(np.concatenate, zip(_by_columns(pieces.pieces, matrix, k), kinetic, strict=True))
    )


def _by_columns(
    pieces: Callable[..., list[Array]], matrix: np.ndarray, count: int
) -> list[np.ndarray]:
    """Project pieces that only the first `count` columns move, with one program for all sizes."""
    dim = matrix.shape[1]
    if isinstance(pieces, Graph) and not (pieces.reads(0) or pieces.reads(1)):
        constants = np.array(pieces.on_host())
        return [np.zeros((len(constants), dim, dim)), np.zeros((len(constants), dim)), constants]
    columns = []
    for column in matrix.T[:count].astype(float_dtype()):
        constants, gradients, images = map(np.asarray, run_once(_derivatives, pieces, column))
        columns.append(images @ matrix)
    hessians = np.pad(np.stack(columns, axis=1), ((0, 0), (0, dim - count), (0, 0)))
    return [(hessians + hessians.mT) / 2, gradients @ matrix, constants]


def _derivatives(pieces: Callable[..., list[Array]], column: Array) -> list[Array]:
    """Return the pieces and their gradients at zero, and their Hessians times a column."""

    def values(x: Array) -> Array:
        return jnp.stack(pieces(*jnp.split(x, 2)))

    zero = jnp.zeros_like(column)
    return [values(zero), *jax.jvp(jax.jacrev(values), (zero,), (column,))]
