"""How a reduced state stands for a full one, and how a gradient moves it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.compiling import setup_jit
from symjax.systems.phase_space import Layout
from symjax.terms.local import LocalTerm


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

    def row_maps(self, term: LocalTerm, index: Any, columns: Any = None) -> "RowMaps":
        """Return the inputs `index` of a local term, as affine functions along `columns`."""
        columns = self.columns if columns is None else columns
        return _row_maps(term, index, self.origin, columns, self.layout)


class RowMaps(NamedTuple):
    offsets: Float[Array, "rows width"]
    maps: Float[Array, "rows width columns"]


@setup_jit
def _row_maps(
    term: LocalTerm, index: Array, state: Array, columns: Array, layout: Layout
) -> RowMaps:
    offsets, change = jax.linearize(lambda x: term.inputs(*layout.operands(x), index), state)
    return RowMaps(offsets, jnp.moveaxis(jax.lax.map(change, columns.T), 0, -1))


class Structure(eqx.Module):
    """`ż = matrix @ ∇H(z) + loads @ u`, with `matrix = J - R`, on a symplectic basis.

    Attributes:
        layout: That of the full state.
        casimirs: Orthonormal directions along which the full state cannot move; often none.
        damped: Whether `R` is not zero.
    """

    layout: Layout = eqx.field(static=True)
    matrix: Float[Array, "dim dim"]
    loads: Float[Array, "dim inputs"] | None
    casimirs: Float[Array, "size casimirs"]
    damped: bool = eqx.field(static=True)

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
    return jnp.zeros_like(basis.matrix[:, 0]) if basis.reference is None else basis.reference
