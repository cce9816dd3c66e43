"""The linear map from the unknowns of finite elements to the inputs of their quadrature points."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from threadpoolctl import ThreadpoolController

from symjax.linalg.matrices import Matrix
from symjax.terms.graph.host_density import HostDensity, block_rows

# From some rows to their inputs along each of some columns, as `(rows, width, columns)`.
RowChanges = Callable[[np.ndarray], np.ndarray]
T = TypeVar("T")


class ElementMap(eqx.Module):
    """`y[i, j] = Σₐ operator[j, a] u[nodes[a], i] + offset[i, j]` at each point of each element.

    With the gradients of the shape functions as the `operator`, that is `∇u`. The positions are
    the nodal values `u`, node by node. A row is one point, and its inputs are the entries of `y`.
    The methods on the host work through the elements in blocks, and so need little memory.

    Attributes:
        projection: If there are supports, the matrix that gives the true positions. It acts in
            the methods on the host alone.
    """

    nodes: Int[np.ndarray, "elements nodes"]
    operator: Float[np.ndarray, "elements points*directions nodes"]
    offset: Float[np.ndarray, "components directions"]
    projection: Matrix | None = None

    @property
    def points(self) -> int:
        """How many each element has."""
        return self.operator.shape[1] // self.offset.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and of the inputs of each."""
        return len(self.nodes) * self.points, self.offset.size

    def tensors(self, q: Any) -> Any:
        """Return `y` less its offset, as `(rows, components, directions)`, from true positions."""
        components, directions = self.offset.shape
        u = q[: len(q) // components * components].reshape(-1, components)
        return (self.operator @ u[self.nodes]).reshape(-1, directions, components).mT

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few elements at a time, with their rows."""
        count, size = len(self.nodes), max(block_rows(self.offset.size) // self.points, 1)
        for start in range(0, count, size):
            end = min(start + size, count)
            yield slice(start, end), np.arange(start * self.points, end * self.points)

    def in_threads(self, function: Callable[[slice, np.ndarray], T]) -> Iterator[T]:
        """Yield a NumPy function of each of the `blocks`, in their order.

        The blocks take the threads of BLAS, which only their largest product would keep busy.
        """
        blas = ThreadpoolController().select(user_api="blas")
        threads = max((library["num_threads"] for library in blas.info()), default=1)
        with blas.limit(limits=1), ThreadPoolExecutor(threads) as pool:
            yield from pool.map(lambda block: function(*block), self.blocks())

    def changes(self, columns: np.ndarray) -> RowChanges:
        """Return what gives the inputs of any rows along these columns of positions."""
        (components, directions), count = self.offset.shape, columns.shape[1]
        if self.projection is not None:
            columns = self.projection.sparse() @ columns
        nodal = columns[: len(columns) // components * components].reshape(-1, components * count)

        def of_rows(rows: np.ndarray) -> np.ndarray:
            elements, owners = np.unique(rows // self.points, return_inverse=True)
            found = self.operator[elements] @ nodal[self.nodes[elements]]
            found = found.reshape(-1, directions, components, count).swapaxes(1, 2)
            return found[owners * self.points + rows % self.points].reshape(len(rows), -1, count)

        return of_rows

    def gradients(self, density: HostDensity, positions: np.ndarray) -> np.ndarray:
        """Return that of the sum of the densities, at each column of positions."""
        (components, directions), count = self.offset.shape, positions.shape[1]
        total, changes = np.zeros(positions.shape), self.changes(positions)
        height = self.operator.shape[1]
        nodal = total[: len(total) // components * components].reshape(-1, components * count)

        def of_block(elements: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            y = np.moveaxis(changes(rows), 2, 0) + self.offset.ravel()
            stresses = density.select(rows).gradients(y).reshape(count, -1, components, directions)
            # As `(elements, points × directions, components × columns)`.
            stacked = stresses.transpose(1, 3, 2, 0).reshape(-1, height, components * count)
            forces = self.operator[elements].mT @ stacked
            touched, places = np.unique(self.nodes[elements].ravel(), return_inverse=True)
            gather = sp.csc_array((np.ones(len(places)), places, np.arange(len(places) + 1)))
            return touched, gather @ forces.reshape(len(places), -1)

        in_turn = itertools.starmap(of_block, self.blocks())
        for touched, forces in self.in_threads(of_block) if density.in_numpy else in_turn:
            nodal[touched] += forces
        return total if self.projection is None else self.projection.sparse().T @ total

    def hessian(self, density: HostDensity, q: np.ndarray) -> sp.csr_array:
        """Return that of the sum of the densities, at the positions `q`."""
        changes = self.changes(q[:, None])

        def moduli(rows: np.ndarray) -> np.ndarray:
            return density.select(rows).hessians(changes(rows)[..., 0] + self.offset.ravel())

        return self._projected(self.assembled(moduli, len(q)))

    def assembled(self, moduli: Callable[[np.ndarray], np.ndarray], size: int) -> sp.csr_array:
        """Return `Σ Bᵀ C B` on `size` unknowns, where `moduli` gives `C` for some rows."""
        (components, directions), width = self.offset.shape, self.nodes.shape[1]
        graph, slots = self._node_graph(-(-size // components))
        entries, within = np.zeros(graph.nnz * components**2), np.arange(components**2)[:, None]
        for elements, rows in self.blocks():
            operator = self.operator[elements]
            tensors = moduli(rows).reshape(-1, *self.offset.shape, *self.offset.shape)
            tensors = tensors.swapaxes(1, 2).reshape(len(rows), -1, directions)
            stresses = tensors @ operator.reshape(len(rows), directions, width)
            # As `(elements, nodes, components² × nodes)`, which is the order of the `places`.
            matrices = operator.mT @ stresses.reshape(*operator.shape[:2], -1)
            places = slots[elements, :, None] * components**2 + within
            np.add.at(entries, places.ravel(), matrices.ravel())
        return _expanded(graph, entries.reshape(-1, components, components), size)

    def links(self, size: int) -> sp.csr_array:
        """Return where the Hessian can be nonzero."""
        components = self.offset.shape[0]
        graph = self._node_graph(-(-size // components))[0]
        links = _expanded(graph, np.ones((graph.nnz, components, components)), size)
        if self.projection is None:
            return links
        shares = abs(self.projection.sparse())
        return sp.csr_array(shares.T @ links @ shares)

    def _projected(self, matrix: sp.csr_array) -> sp.csr_array:
        if self.projection is None:
            return matrix
        if not self.projection.is_diagonal:
            return sp.csr_array((projection := self.projection.sparse()).T @ matrix @ projection)
        kept = np.asarray(self.projection.values) != 0
        matrix.data *= kept[matrix.indices] & np.repeat(kept, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return matrix

    def _node_graph(self, count: int) -> tuple[sp.csr_array, np.ndarray]:
        """Return which of `count` nodes share an element, and the entry of each pair in each."""
        nodes = np.asarray(self.nodes, np.int32)
        starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        incidence = sp.csr_array(
            (np.ones(nodes.size, bool), nodes.ravel(), starts), (len(nodes), count)
        )
        graph = sp.csr_array(incidence.T @ incidence).sorted_indices()
        graph.data = np.arange(graph.nnz)
        first, second = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        return graph, graph[first.ravel(), second.ravel()].reshape(first.shape)


def _expanded(graph: sp.csr_array, blocks: np.ndarray, size: int) -> sp.csr_array:
    """Return the matrix with one of the square `blocks` for each entry of the `graph`."""
    whole = graph.shape[0] * blocks.shape[1]
    matrix = sp.bsr_array((blocks, graph.indices, graph.indptr), (whole, whole)).tocsr()
    matrix.resize((size, size))
    return matrix
