"""The sparsity pattern of the Hessian, from the graph of the energy."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms import indexing
from symjax.terms.builder import Builder
from symjax.terms.graph import Node
from symjax.terms.indexing import Unreadable
from symjax.terms.operations import ELEMENTWISE, REDUCTIONS

# Past this many entries for each unknown, a pattern is as good as dense.
MAX_FILL = 400
MAX_KERNEL = 343


def hessian_pattern(
    builder: Builder, roots: Sequence[int], sizes: tuple[int, int], args: Sequence[Array]
) -> sp.csr_array | None:
    """Return where the Hessian of a weighted sum of `roots` can be nonzero; `None` if anywhere.

    `args` are generic parameter values, at which the zeros of a parametric matrix are read.
    """
    walk = _Dependence(builder, sizes, args)
    pattern = sp.csr_array((sum(sizes),) * 2, dtype=bool)
    try:
        for root in roots:
            node = builder.nodes[root]
            if node.op == "mul" and all(builder.labels[i].degree == 1 for i in node.operands):
                a, b = (walk.elementwise(i, node) for i in node.operands)
            else:
                a = b = walk.of(root)
            walk.require_sparse(root, np.diff(a.indptr) @ np.diff(b.indptr).astype(float) / 20)
            pattern = pattern + a.T @ b
    except Unreadable:
        return None
    return sp.csr_array(pattern + pattern.T)


def _links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
    valid = (rows >= 0) & (columns >= 0)
    return sp.csr_array((np.ones(valid.sum(), bool), (rows[valid], columns[valid])), shape)


class _Dependence:
    """For each node, the boolean matrix of which unknowns each of its entries depends on."""

    def __init__(self, builder: Builder, sizes: tuple[int, int], args: Sequence[Array]) -> None:
        self.builder, self.sizes, self.args = builder, sizes, args
        self.known: dict[int, sp.csr_array] = {}

    def of(self, index: int) -> sp.csr_array:
        if index not in self.known:
            for each in self.builder.reached([index]):
                if each not in self.known:
                    self.known[each] = self.compute(each)
        return self.known[index]

    def require_sparse(self, index: int, entries: float) -> None:
        if entries > MAX_FILL * sum(self.sizes):
            raise Unreadable(index, "is dense")

    def through(self, index: int, links: sp.csr_array, source: sp.csr_array) -> sp.csr_array:
        self.require_sparse(index, np.diff(source.indptr)[links.indices].sum())
        return links @ source

    def elementwise(self, operand: int, result: Node) -> sp.csr_array:
        node = self.builder.nodes[operand]
        if node.shape == result.shape:
            return self.of(operand)
        links = _links(
            np.arange(result.size),
            indexing.broadcast_positions(node, result),
            (result.size, node.size),
        )
        return self.through(operand, links, self.of(operand))

    def compute(self, index: int) -> sp.csr_array:
        builder, node = self.builder, self.builder.nodes[index]
        total = sp.csr_array((node.size, sum(self.sizes)), dtype=bool)
        if not builder.labels[index].degree:
            return total
        if node.op == "input":
            start = node.options["index"] * self.sizes[0]
            return _links(np.arange(node.size), start + np.arange(node.size), total.shape)
        if indexing.is_move(builder, index):
            sources, origin = indexing.origins(builder, index)
            stacked = sp.vstack([self.known[source] for source in sources], format="csr")
            links = _links(np.arange(node.size), origin, (node.size, stacked.shape[0]))
            return self.through(index, links, stacked)
        for slot, operand in enumerate(node.operands):
            if not builder.labels[operand].degree:
                continue
            if node.op in ELEMENTWISE:
                total = total + self.elementwise(operand, node)
            else:
                links = _links(*self.reads(index, slot), (node.size, builder.nodes[operand].size))
                total = total + self.through(index, links, self.known[operand])
        return total

    def value(self, index: int) -> np.ndarray:
        """Return a node's value, or ones where it depends on the state."""
        label = self.builder.labels[index]
        if label.fixed:
            return self.builder.value(index)
        if label.degree:
            return np.broadcast_to(1, self.builder.nodes[index].shape)
        with jax.core.eval_context():
            return np.asarray(self.builder.graph([index], skip_inputs=2)(*self.args)[0])

    def reads(self, index: int, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of an entry of a node and an entry of one operand that it reads."""
        builder, node = self.builder, self.builder.nodes[index]
        operand = builder.nodes[node.operands[slot]]
        entries = np.arange(node.size)
        if node.op in REDUCTIONS:
            return entries[:, None], indexing.reduced_positions(operand, node.options["axes"])
        if node.op == "map" and node.options["mapped"][slot]:
            return entries[:, None], np.arange(operand.size).reshape(node.size, -1)
        if node.op == "dot_general":
            factors = indexing.contracted_positions(builder, node)
            other = self.value(node.operands[1 - slot]).reshape(-1)[factors[1 - slot]]
            self.require_sparse(index, np.count_nonzero(other) * factors[slot].shape[1])
            batch, free, contracted = np.nonzero(other)
            result = entries.reshape(len(other), factors[0].shape[1], factors[1].shape[1])
            result = result[batch, :, free] if slot == 0 else result[batch, free, :]
            return result, factors[slot][batch, :, contracted]
        if node.op == "sparse_dot" and slot == 2:
            return self.sparse_reads(index)
        if node.op == "scatter_add" and slot == 0:
            return entries, entries
        with jax.core.eval_context():
            if node.op == "scatter_add" and not builder.labels[node.operands[1]].degree:
                places = self.value(node.operands[1])
                zeros = jnp.zeros(node.shape, node.dtype)
                updates = jnp.zeros(operand.shape, operand.dtype)
                _, pull = jax.vjp(lambda x: node.apply(zeros, places, x), updates)
                (targets,) = pull(jnp.asarray(entries.reshape(node.shape) + 1, node.dtype))
                return np.asarray(targets).real.astype(int).ravel() - 1, np.arange(operand.size)
            if node.op == "convolve" and builder.nodes[node.operands[1 - slot]].size <= MAX_KERNEL:
                return entries, self.convolution_reads(node, slot)
        raise Unreadable(index, "is dense")

    def sparse_reads(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        node = self.builder.nodes[index]
        (axes, dense_axes), _ = node.options["numbers"]
        places, shape = self.value(node.operands[1]), node.options["shape"]
        if len(shape) != 2 or places.shape[1:] != (2,) or len(axes) != 1:
            raise Unreadable(index, "is a batched sparse product")
        places = places[(places < np.array(shape)).all(axis=1)]
        dense = np.moveaxis(
            indexing.positions(self.builder.nodes[node.operands[2]].shape), dense_axes[0], 0
        )
        return indexing.positions(node.shape)[places[:, 1 - axes[0]]], dense[places[:, axes[0]]]

    def convolution_reads(self, node: Node, slot: int) -> np.ndarray:
        """Convolve the numbered entries with each tap of the kernel alone."""
        image, kernel = (self.builder.nodes[node.operands[i]] for i in (slot, 1 - slot))
        real = node._replace(dtype=float_dtype())
        numbers = jnp.asarray(indexing.positions(image.shape) + 1, real.dtype)
        taps = np.flatnonzero(self.value(node.operands[1 - slot]))
        units = np.eye(kernel.size, dtype=real.dtype)[taps].reshape(-1, *kernel.shape)
        found = jax.vmap(lambda tap: real.apply(*[numbers, tap][:: 1 - 2 * slot]))(units)
        return np.rint(np.asarray(found)).astype(int).reshape(len(taps), node.size) - 1
