"""Parts of a body's energy beside that of its cells, each of which also knows its stiffness."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import on_device, run_once
from symjax.terms.graph.local import local_sum


class MatrixTerm(NamedTuple):
    """`½ qᵀ matrix q - force · q`, in the leading unknowns."""

    matrix: sp.csr_array
    force: np.ndarray | None = None

    def energy(self, q: Array) -> Array:
        entries = self.matrix.tocoo()
        total = jnp.sum(entries.data * q[entries.row] * q[entries.col]) / 2
        return total if self.force is None else total - self.force @ q[: len(self.force)]

    def stiffness(self, q: np.ndarray) -> sp.csr_array:
        return resized(self.matrix, len(q))


class Local(NamedTuple):
    """`Σᵢ density(q[unknowns[i]], *(x[i] for x in data))`, with one row for each element."""

    density: Callable[..., Array]
    unknowns: np.ndarray
    data: tuple[np.ndarray, ...]

    def energy(self, q: Array) -> Array:
        return local_sum(self.density, q[self.unknowns], *self.data)

    def stiffness(self, q: np.ndarray) -> sp.csr_array:
        matrices = run_once(_hessians, self.density, *on_device((q[self.unknowns], *self.data)))
        return assembled(np.asarray(matrices, float), self.unknowns, len(q))


def assembled(matrices: np.ndarray, unknowns: np.ndarray, size: int) -> sp.csr_array:
    """Return the sum of element matrices, each on its row of `unknowns`."""
    unknowns = unknowns.astype(np.int32)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    return sp.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def resized(matrix: Any, size: int) -> sp.csr_array:
    """Return a square matrix with rows and columns of zeros added, or the last ones cut."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize((size, size))
    return matrix


def _hessians(density: Callable[..., Array], *rows: Array) -> Array:
    return jax.lax.map(lambda row: jax.hessian(density)(*row), rows, batch_size=256)
