"""Where a sparse matrix can be nonzero, and reading its entries off a few of its products."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int


class Pattern(eqx.Module):
    """The entries of a square matrix in sorted CSR order, with the diagonal among them.

    Attributes:
        rows: That of each entry.
        colours: One of `count` for each column. Columns of one colour share no row, so one product
            gives them all (Curtis, Powell and Reid, 1974).
    """

    indptr: Int[Array, " size+1"]
    indices: Int[Array, " entries"]
    rows: Int[Array, " entries"]
    colours: Int[Array, " size"]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(links: sp.sparray) -> "Pattern":
        matrix = sp.csr_array(abs(links) + abs(links.T) + sp.eye_array(links.shape[0]))
        matrix.sort_indices()
        colours = colour_columns(matrix)
        arrays = (
            x.astype(np.int32) for x in (matrix.indptr, matrix.indices, matrix.tocoo().row, colours)
        )
        return Pattern(*map(jax.device_put, arrays), count=int(colours.max()) + 1)  # type: ignore[misc]

    @property
    def size(self) -> int:
        return len(self.colours)

    def read(self, product: Callable[[Array], Array], dtype: Any) -> Inexact[Array, " entries"]:
        """Return the entries of the matrix of a linear map."""
        images = jax.lax.map(
            lambda colour: product((self.colours == colour).astype(dtype)), jnp.arange(self.count)
        )
        return images[self.colours[self.indices], self.rows]

    def matrix(self, values: Any) -> sp.csr_array:
        arrays = tuple(np.array(x) for x in (values, self.indices, self.indptr))
        return sp.csr_array(arrays, (self.size, self.size))

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries lie among all; one past the end for those that do not."""
        keys = np.asarray(self.rows, np.int64) * self.size + np.asarray(self.indices)
        wanted = rows.astype(np.int64) * self.size + columns
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[found] == wanted, found, len(keys)).astype(np.int32)


def colour_columns(matrix: sp.sparray) -> np.ndarray:
    """Give each column the least number that no earlier column in any of its rows has."""
    by_column = sp.csc_array(matrix)
    starts, colours = by_column.indptr.tolist(), []
    # The bits of an integer are the colours in a row.
    in_row = [0] * matrix.shape[0]
    for start, end in zip(starts, starts[1:], strict=False):
        rows, taken = by_column.indices[start:end].tolist(), 0
        for row in rows:
            taken |= in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            in_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours)
