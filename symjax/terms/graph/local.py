"""A local term `Σ_rows φ(affine inputs of the row)`, and the way to declare one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from symjax.terms.graph.entrywise import entries_of, pays, run_entrywise
from symjax.terms.graph.program import Graph


class Density(eqx.Module):
    """The function `φ` of one row, with the coefficients of a set of rows.

    `function` takes a row's inputs, then its `coefficients`, then the entries `lookups` of the
    flattened outputs of `parameters(*args)`. A coefficient or lookup with two axes has one line
    a row; with one axis it is shared by all rows.
    """

    function: Graph
    coefficients: tuple[Array, ...]
    parameters: Graph
    lookups: tuple[Array, ...]

    def select(self, rows: np.ndarray) -> "Density":
        """Keep the given rows only."""

        def pick(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(jax.device_put(np.asarray(x)[rows]) if x.ndim == 2 else x for x in arrays)

        return Density(self.function, pick(self.coefficients), self.parameters, pick(self.lookups))

    def bind(self, args: Sequence[Array]) -> "BoundDensity":
        """Look up the rows' parameters."""
        values = self.parameters(*args)
        data = [*self.coefficients]
        data += [value.ravel()[index] for value, index in zip(values, self.lookups, strict=True)]
        return BoundDensity(self.function, tuple(data))


class BoundDensity(eqx.Module):
    """A density at given parameters."""

    function: Graph
    data: tuple[Array, ...]

    def __call__(self, inputs: Float[Array, "rows width"]) -> Float[Array, " rows"]:
        values, pieces = self._of_pieces(inputs)
        return values(pieces)

    def gradients(self, inputs: Array) -> Float[Array, "rows width"]:
        values, pieces = self._of_pieces(inputs)
        return _joined(jax.grad(lambda x: values(x).sum())(pieces)).T

    def hessians(self, inputs: Array) -> Float[Array, "rows width width"]:
        values, pieces = self._of_pieces(inputs)

        def column(unit: Array) -> Array:
            tangents = [jnp.broadcast_to(x, pieces[0].shape) for x in unit.reshape(len(pieces), -1)]
            curvatures = jax.jvp(jax.grad(lambda x: values(x).sum()), (pieces,), (tangents,))[1]
            return _joined(curvatures)

        return jax.vmap(column)(jnp.eye(inputs.shape[1])).T

    def _of_pieces(self, inputs: Array) -> tuple[Callable[[list[Array]], Array], list[Array]]:
        """Return the densities as a function of the inputs, whole or in columns; and those."""
        axes = [0, *(0 if x.ndim == 2 else None for x in self.data)]
        by_entry = pays(self.function, inputs.shape[1])

        def one(row: list[Array], *data: Array) -> Array:
            if by_entry:
                return run_entrywise(self.function, [row, *map(entries_of, data)])
            return self.function(*row, *data)[0]

        pieces = list(jnp.unstack(inputs.T)) if by_entry else [inputs]
        return lambda pieces: jax.vmap(one, axes)(pieces, *self.data), pieces


def _joined(pieces: list[Array]) -> Float[Array, "width rows"]:
    return jnp.vstack([piece.T for piece in pieces])


class LocalTerm(eqx.Module):
    """A sum of one density over many rows.

    Attributes:
        affine: `(q, p) ↦` the arrays that the rows read.
        index: Where each row's inputs lie in those arrays, flattened and concatenated.
    """

    affine: Graph
    index: Int[Array, "rows width"]
    density: Density

    def inputs(self, q: Array, p: Array) -> Float[Array, "rows width"]:
        return row_inputs(self.affine, self.index, q, p)


def row_inputs(affine: Graph, index: Array, q: Array, p: Array) -> Float[Array, "rows width"]:
    return affine_values(affine, q, p)[index]


def affine_values(affine: Graph, q: Array, p: Array) -> Array:
    return jnp.concatenate([each.ravel() for each in affine(q, p)])


def local_sum(density: Callable[..., Any], *rows: Any) -> Array:
    """Return `Σᵢ density(rows[0][i], rows[1][i], …)`, declared to be a local term.

    Use it inside a Hamiltonian when the density of one element or lattice site contains something
    that symjax cannot analyse, such as a loop, an eigenvalue or a table look-up. Hyper-reduction
    can then sample the sum.

    Args:
        density: A scalar JAX function. It may use parameters and constants from outside, but it
            must get the state through its arguments.
        rows: Arrays with one entry along their first axis for each element or site.

    Returns:
        The sum, a scalar.

    Example:
        >>> def H(q, p):
        ...     return jnp.sum(p**2) / 2 + sj.local_sum(lambda stretch: stretch**4 / 4, jnp.diff(q))
        >>> print(sj.HamiltonianSystem(H, 3).energy(np.array([0.0, 1, 3, 0, 0, 0])))
        4.25
    """
    arrays = [jnp.asarray(each) for each in rows]
    lengths = {each.shape[0] if each.ndim else None for each in arrays}
    if len(lengths) != 1 or None in lengths:
        raise ValueError(
            f"local_sum got arrays of shapes {[each.shape for each in arrays]}. "
            "Pass at least one array, each with one line a row along its first axis."
        )

    @jax.jit
    def symjax_local_sum(*arrays: Array) -> Array:
        return jax.lax.map(lambda row: jnp.sum(density(*row)), arrays)

    return jnp.sum(symjax_local_sum(*arrays))
