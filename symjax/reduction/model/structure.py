"""How a reduced state stands for a full one, and how a gradient moves it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.compiling import is_transforming, run_compiled
from symjax.systems.drive import Drive
from symjax.systems.phase_space import Layout
from symjax.terms.graph.local import LocalTerm, affine_values
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import SplitTerm

# Columns are mapped so many at a time, by an optimised program if a term has so many inputs.
BATCH, MANY_INPUTS = 4, 50_000


class Frame(eqx.Module):
    """`x = origin + columns @ z`. The gradient of the energy enters a model as `testsᵀ ∇H(x)`.

    Until a run fixes them, the values of the Casimirs follow `z`, with columns of their own.

    Attributes:
        symplectic: Whether `tests` is the basis, so that `testsᵀ ∇H(x)` is a gradient in `z`.
    """

    origin: Float[Array, " size"]
    columns: Float[Array, "size dim+casimirs"]
    tests: Float[Array, "size dim"]
    layout: Layout = eqx.field(static=True)
    symplectic: bool = eqx.field(static=True)

    def reaching(self, reads: str, columns: Any = None) -> np.ndarray:
        """Return which of its own or other columns move the halves `reads` of the state."""
        halves = self.layout.operands(np.asarray(self.columns if columns is None else columns).T)
        return np.any([halves["qp".index(half)].any(axis=1) for half in reads], axis=0)

    def row_maps(self, term: LocalTerm, index: Any, columns: Any = None) -> "RowMaps":
        """Return the inputs `index` of a local term, as affine functions along `columns`."""
        columns = self.columns if columns is None else columns
        if is_transforming():
            offsets, changes = _images(term.affine, self.layout, self.origin, columns.T)
            return RowMaps(offsets[index], changes.T[index])
        constants, gradients = self.row_changes(term, np.asarray(index), np.asarray(columns))
        return RowMaps(*jax.device_put((constants, np.moveaxis(gradients, 0, -1))))

    def row_reader(self, term: SplitTerm, columns: np.ndarray) -> Callable[[np.ndarray], "RowMaps"]:
        """Return what gives the maps of any rows of a term on the host, along some `columns`.

        Stated elements are mapped as they are asked for. Other terms are mapped whole, at once.
        """
        if (elements := term.elements) is None:
            assert term.rows is not None
            offsets, maps = self.row_changes(term.rows, np.asarray(term.rows.index), columns)
            return lambda rows: RowMaps(offsets[rows], np.moveaxis(maps[:, rows], 0, -1))
        n = self.layout.n
        changes = elements.changes(np.column_stack([np.asarray(self.origin)[:n], columns[:n]]))

        def read(rows: np.ndarray) -> RowMaps:
            found = changes(rows)
            return RowMaps(found[..., 0] + elements.offset.ravel(), found[..., 1:])

        return read

    def row_changes(
        self, term: LocalTerm, index: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the same on the host, with the columns first. New ones compile nothing."""
        read = "".join(half for i, half in enumerate("qp") if term.affine.reads(i))
        used = np.flatnonzero(self.reaching(read, columns))
        changes = np.zeros((columns.shape[1], *index.shape), columns.dtype)
        for batch in np.resize(used, (max(-(-len(used) // BATCH), 1), BATCH)):
            given = term.affine, self.layout, self.origin, columns.T[batch]
            found = run_compiled(_images, *given, optimise=term.index.size > MANY_INPUTS)
            changes[batch] = np.take(np.asarray(found[1]), index, axis=1)
        return np.asarray(found[0])[index], changes


class RowMaps(NamedTuple):
    """The inputs `offsets + maps @ z` of some rows, as `(rows, width)` and `(rows, width, dim)`."""

    offsets: Any
    maps: Any


def _images(affine: Graph, layout: Layout, state: Array, changes: Array) -> tuple[Array, Array]:
    offsets, change = jax.linearize(lambda x: affine_values(affine, *layout.operands(x)), state)
    return offsets, jax.lax.map(change, changes)


class Structure(eqx.Module):
    """`ż = matrix @ ∇H(z) + loads @ u`, with `matrix = J - R`, on a symplectic basis.

    Attributes:
        layout: That of the full state.
        casimirs: Orthonormal directions along which the full state cannot move; often none.
        damped: Whether `R` is not zero.
        drive, turning: Those of the full equations.
    """

    layout: Layout = eqx.field(static=True)
    matrix: Float[Array, "dim dim"]
    loads: Float[Array, "dim inputs"] | None
    casimirs: Float[Array, "size casimirs"]
    damped: bool = eqx.field(static=True)
    drive: Drive | None = eqx.field(default=None, kw_only=True)
    turning: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def symplectic(self) -> bool:
        return True

    def tests(self, basis: Basis) -> Array:
        return basis.matrix

    def frame(self, basis: Basis) -> Frame:
        columns = basis.matrix
        if self.casimirs.size:
            columns = jnp.concatenate([columns, self.casimirs], axis=1)
        return Frame(origin(basis), columns, self.tests(basis), self.layout, self.symplectic)

    def casimir_values(self, basis: Basis, x: Any) -> Float[Array, "... casimirs"]:
        """Return how far one state, or each row of `x`, lies from the reference along each."""
        return x @ self.casimirs - jnp.expand_dims(origin(basis) @ self.casimirs, range(x.ndim - 1))

    def basis_for(self, basis: Basis, x0: Any) -> Basis:
        """Return the basis with its reference moved to the Casimirs of `x0`."""
        if not self.casimirs.size:
            return basis
        reference = origin(basis) + self.casimirs @ self.casimir_values(basis, x0)
        return dataclasses.replace(basis, reference=reference)


class PetrovGalerkin(Structure):
    """`ż = test_vectorsᵀ ∇H(x) + loads @ u`, on a basis that is not symplectic, such as POD's."""

    test_vectors: Float[Array, "size dim"]

    @property
    def symplectic(self) -> bool:
        return False

    def tests(self, basis: Basis) -> Array:
        return self.test_vectors


def origin(basis: Basis) -> Array:
    """Return the state at `z = 0`."""
    if basis.reference is not None:
        return basis.reference
    zero = np.zeros(len(basis.matrix), basis.matrix.dtype)
    return jnp.zeros_like(zero) if is_transforming() else jax.device_put(zero)
