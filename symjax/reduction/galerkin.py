"""The Galerkin projection of a system, exact or on chosen rows of its local terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis, as_basis
from symjax.compiling import setup_jit
from symjax.geometry.symplectic import apply_poisson, symplectic_inverse
from symjax.reduction.model import ReducedSystem, origin
from symjax.reduction.parts import ExactTerm, Quadratic, SampledTerm
from symjax.systems.equations import Equations
from symjax.systems.system import System
from symjax.terms.local import LocalTerm

# The rows that are kept of each sampled term, with their weights, by the term's position.
Samples = dict[int, tuple[np.ndarray, np.ndarray]]


def project(system: System, basis: Basis, casimirs: Array | None = None) -> ReducedSystem:
    """Return the model `H ∘ lift`; or, for a basis that is not symplectic, POD-Galerkin."""
    equations, split = system.equations, system.split
    plain = Basis(basis.matrix, basis.reference, basis.dual, symplectic=basis.symplectic)
    quadratic, structure, loads, test, tested = _project(equations, split.pieces, plain, casimirs)
    exact = tuple(
        ExactTerm(term.total, i, term.reads, 0 if term.local is None else len(term.local.index))
        for i, term in enumerate(split.terms)
    )
    return ReducedSystem(
        basis=basis,
        args=system.args,
        system=system,
        coefficients=split.coefficients,
        quadratic=quadratic,
        field=split.field,
        sampled=(),
        exact=exact,
        structure=structure,
        loads=loads,
        n=equations.n,
        separable=equations.separable and basis.symplectic,
        damped=equations.damping is not None,
        canonical=equations.poisson is None,
        test=test,
        tested=tested,
        casimirs=casimirs,
        mechanical=equations.mechanical,
    )


@setup_jit
def _project(
    equations: Equations, pieces: Callable[..., list[Array]], basis: Basis, casimirs: Array | None
) -> tuple:
    n, columns = equations.n, with_casimirs(basis.matrix, casimirs)

    def values(x: Array) -> Array:
        return jnp.stack(pieces(x[:n], x[n:]))

    quadratic = Quadratic.of(values, origin(basis), columns, columns).symmetrised()
    rows = symplectic_inverse(basis.matrix) if basis.dual is None else basis.dual.T
    loads = None if equations.loads is None else rows[:, n:] @ equations.loads
    if not basis.symplectic:
        transposed = jax.linear_transpose(equations.structure, rows[0])
        test = jax.lax.map(lambda row: transposed(row)[0], rows).T
        tested = Quadratic.of(values, origin(basis), test, columns)
        return quadratic, jnp.eye(basis.dim), loads, test, tested
    structure = apply_poisson(jnp.eye(basis.dim))
    if equations.damping is not None:
        # Projecting both sides keeps the dissipation semidefinite, so the model stays passive.
        dissipation = rows[:, n:] @ jax.lax.map(equations.damping, rows[:, n:]).T
        structure -= (dissipation + dissipation.T) / 2
    return quadratic, structure, loads, None, None


def with_casimirs(matrix: Array, casimirs: Array | None) -> Array:
    return matrix if casimirs is None else jnp.concatenate([matrix, casimirs], axis=1)


@setup_jit
def row_maps(
    term: LocalTerm, index: Array, state: Array, columns: Array, n: int
) -> tuple[Array, Array]:
    """Return the inputs `index` of a term at `state`, and their change along each column."""
    offsets, change = jax.linearize(lambda x: term.inputs(x[:n], x[n:], index), state)
    return offsets, jnp.moveaxis(jax.lax.map(change, columns.T), 0, -1)


def local_term(rom: ReducedSystem, position: int) -> LocalTerm:
    term = rom.full_model("Sampling").split.terms[position].local
    assert term is not None
    return term


def sample_term(
    rom: ReducedSystem, exact: ExactTerm, rows: np.ndarray, weights: Array | None
) -> SampledTerm:
    """Keep the given rows of one term of an exact model."""
    term = local_term(rom, exact.term)
    arrays = _sampled_arrays(rom, term, np.asarray(term.index)[rows], weights)
    kept = jax.device_put(rows.astype(np.int32))
    density = term.density.select(rows)
    return SampledTerm(density, kept, weights=weights, term=exact.term, reads=exact.reads, **arrays)


def _sampled_arrays(rom: ReducedSystem, term: LocalTerm, index: Any, weights: Array | None) -> dict:
    state, columns = origin(rom.basis), with_casimirs(rom.basis.matrix, rom.casimirs)
    offsets, maps = row_maps(term, index, state, columns, rom.n)
    tests = None
    if rom.test is not None and weights is not None:
        tests = weights[:, None, None] * row_maps(term, index, state, rom.test, rom.n)[1]
    return {"maps": maps, "offsets": offsets, "tests": tests}


def sample(rom: ReducedSystem, samples: Samples) -> ReducedSystem:
    """Replace terms of an exact model by weighted sums over some of their rows."""
    dtype = rom.structure.dtype
    sampled = tuple(
        sample_term(
            rom, term, samples[term.term][0], jax.device_put(samples[term.term][1].astype(dtype))
        )
        for term in rom.exact
        if term.term in samples
    )
    exact = tuple(term for term in rom.exact if term.term not in samples)
    return dataclasses.replace(rom, sampled=sampled, exact=exact)


def reproject(rom: ReducedSystem, basis: Basis | Array) -> ReducedSystem:
    """Project anew with another basis, keeping the sampled rows and their weights."""
    system = rom.full_model("Changing the basis")
    if rom.interpolated or not (rom.canonical or getattr(basis, "dual", None) is not None):
        raise ValueError(
            "The interpolation of a DEIM model, and the projection of a Poisson system, depend on "
            "the basis. Call reduce(system, snapshots, basis=basis) instead."
        )
    if not isinstance(basis, Basis):
        basis = Basis(jnp.asarray(basis), rom.basis.reference)
    new = resample(project(system, as_basis(basis, rom.state_size), rom.casimirs), rom)
    return dataclasses.replace(new, args=rom.args)


def resample(exact: ReducedSystem, like: ReducedSystem) -> ReducedSystem:
    """Sample an exact model at the rows, and with the weights, of another model of its system."""
    sampled = []
    for old in like.sampled:
        term = local_term(exact, old.term)
        arrays = _sampled_arrays(exact, term, term.index[old.rows], old.weights)
        sampled.append(dataclasses.replace(old, **arrays))
    return dataclasses.replace(exact, sampled=tuple(sampled), exact=like.exact)
