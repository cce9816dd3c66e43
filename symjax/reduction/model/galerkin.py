"""The Galerkin projection of a system (Peng and Mohseni, 2016, section 3)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import setup_jit
from symjax.geometry.symplectic import apply_poisson, symplectic_inverse
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.structure import PetrovGalerkin, Structure
from symjax.reduction.model.terms import ExactTerm, FieldTerm, QuadraticTerm, Term
from symjax.systems.drive import refuse_drive
from symjax.systems.equations import Equations
from symjax.systems.system import System
from symjax.terms.structure.split import Split


def project(system: System, basis: Basis, casimirs: Array) -> tuple[ReducedEnergy, Structure]:
    """Return `H ∘ lift` and its structure; for a basis that is not symplectic, POD-Galerkin."""
    equations, split = system.equations, system.split
    pieces = Split(split.pieces, split.coefficients, None, ())
    quadratic, structure = _project(equations, pieces, basis.plain(), casimirs)
    return galerkin_energy(system, quadratic, basis.symplectic), structure


def galerkin_energy(system: System, quadratic: QuadraticTerm, symplectic: bool) -> ReducedEnergy:
    """Return the projected `quadratic` pieces of a system, with its other terms exact."""
    equations, split = system.equations, system.split
    terms: list[Term] = [quadratic] if split.field is None else [quadratic, FieldTerm(split.field)]
    terms += [ExactTerm.of(split, position) for position in range(len(split.terms))]
    return ReducedEnergy(
        tuple(terms),
        separable=equations.separable and symplectic,
        mechanical=equations.mechanical,
        time_dependent=equations.time_dependent,
        geometrically_nonlinear=equations.geometrically_nonlinear,
    )


@setup_jit
def _project(
    equations: Equations, pieces: Split, basis: Basis, casimirs: Array
) -> tuple[QuadraticTerm, Structure]:
    structure = _structure(equations, basis, casimirs)
    return QuadraticTerm.of(structure.frame(basis), pieces), structure


def _structure(equations: Equations, basis: Basis, casimirs: Array) -> Structure:
    layout, damping = equations.layout, equations.damping
    rows = symplectic_inverse(basis.matrix) if basis.dual is None else basis.dual.T
    of_p = layout.operands(rows)[1]
    loads = None if equations.loads is None else of_p @ equations.loads
    if not basis.symplectic:
        refuse_drive(equations.drive, "A basis that is not symplectic")
        transposed = jax.linear_transpose(equations.structure, rows[0])
        tests = jax.lax.map(lambda row: transposed(row)[0], rows).T
        identity = jnp.eye(basis.dim)
        return PetrovGalerkin(layout, identity, loads, casimirs, damping is not None, tests)
    matrix = apply_poisson(jnp.eye(basis.dim))
    if damping is not None:
        # Projecting both sides keeps the dissipation semidefinite, so the model stays passive.
        projected = of_p @ jax.lax.map(damping, of_p).T
        matrix -= projected if equations.gyroscopic else (projected + projected.T) / 2
    arrays = layout, matrix, loads, casimirs, damping is not None
    return Structure(*arrays, drive=equations.drive, turning=equations.turning)
