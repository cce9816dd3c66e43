"""The sparsity pattern of the Hessian, from the graph of the energy."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from symjax.terms.graph import indexing
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.host import positions
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.labels import Degree
from symjax.terms.graph.operations import ELEMENTWISE, REDUCTIONS
from symjax.terms.graph.program import Node
from symjax.terms.sparsity.links import LINKED, links, support

# Past this many entries for each unknown, a pattern is as good as dense.
MAX_FILL = 400

# The affine nodes that the rows of a term read, each with its entries as `(columns, rows)`.
Inputs = Sequence[tuple[int, np.ndarray]]


def _matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


class Dependence:
    """For each node, the boolean matrix of which unknowns each of its entries depends on."""

    def __init__(self, builder: Builder, sizes: tuple[int, int]) -> None:
        self.builder, self.sizes = builder, sizes
        self.columns = sum(sizes)
        self.limit = MAX_FILL * self.columns
        self.known: dict[int, sp.csr_array] = {}

    def of(self, index: int) -> sp.csr_array:
        def needed(i: int) -> bool:
            return i not in self.known and bool(self.builder.labels[i].degree)

        for each in filter(needed, self.builder.reached([index], needed)):
            self.known[each] = self.compute(each)
        if index not in self.known:
            return sp.csr_array((self.builder.nodes[index].size, self.columns), dtype=bool)
        return self.known[index]

    def pattern(
        self, summands: Mapping[int, int], rows: Mapping[int, Inputs] = {}
    ) -> sp.csr_array | None:
        """Return where the Hessian of a sum can be nonzero; `None` if anywhere.

        `summands` maps each root to its weighted form. A root in `rows` is measured by the inputs
        of its rows, which spares following the inside of a wide density.
        """
        pattern = sp.csr_array((self.columns,) * 2, dtype=bool)
        try:
            for root, weighted in summands.items():
                a, b = [self.of_rows(root, rows[root])] * 2 if root in rows else self.factors(root)
                used = support(self.builder, weighted).ravel()
                if root not in rows and not used.all():
                    a, b = a[used], b[used]
                # The blocks of the entries overlap, as those of an element's points do.
                blocks = np.diff(a.indptr) * np.diff(b.indptr).astype(float)
                self.require_sparse(root, max(blocks.sum() / 20, blocks.max(initial=0)))
                pattern = pattern + a.T @ b
        except Unreadable:
            return None
        return sp.csr_array(pattern + pattern.T)

    def factors(self, root: int) -> list[sp.csr_array]:
        """Return the two sets of unknowns that each entry of a root couples."""
        builder, node = self.builder, self.builder.nodes[root]
        if node.op == "mul" and all(
            builder.labels[i].degree == Degree.AFFINE for i in node.operands
        ):
            return [self.elementwise(i, node) for i in node.operands]
        return [self.of(root)] * 2

    def of_rows(self, root: int, inputs: Inputs) -> sp.csr_array:
        count = max(columns.shape[1] for _, columns in inputs)
        total = sp.csr_array((count, self.columns), dtype=bool)
        for index, columns in inputs:
            reads = _matrix(positions([count]), columns, (count, self.builder.nodes[index].size))
            total = total + self.compose(root, reads, self.of(index))
        return total

    def require_sparse(self, index: int, entries: float) -> None:
        if entries > self.limit:
            raise Unreadable(index, "is dense")

    def compose(self, index: int, reads: sp.csr_array, source: sp.csr_array) -> sp.csr_array:
        """Return the boolean product `reads @ source`, unless it would be dense."""
        self.require_sparse(index, np.diff(source.indptr)[reads.indices].sum())
        return reads @ source

    def pick(self, index: int, source: sp.csr_array, entries: np.ndarray) -> sp.csr_array:
        self.require_sparse(index, np.diff(source.indptr)[entries].sum())
        return source[entries]

    def elementwise(self, operand: int, result: Node) -> sp.csr_array:
        node = self.builder.nodes[operand]
        if node.shape == result.shape:
            return self.of(operand)
        entries = np.broadcast_to(positions(node.shape), result.shape).ravel()
        return self.pick(operand, self.of(operand), entries)

    def of_input(self, node: Node) -> sp.csr_array:
        entries, start = positions([node.size]), node.options["index"] * self.sizes[0]
        return _matrix(entries, start + entries, (node.size, self.columns))

    def compute(self, index: int) -> sp.csr_array:
        builder, node = self.builder, self.builder.nodes[index]
        if node.op == "input":
            return self.of_input(node)
        if indexing.is_move(builder, index):
            sources, origin = indexing.origins(builder, index)
            return self.pick(index, sp.vstack(list(map(self.of, sources)), format="csr"), origin)
        parts = []
        for slot, operand in enumerate(node.operands):
            if not builder.labels[operand].degree:
                continue
            if node.op in ELEMENTWISE or (node.op, slot) == ("scatter_add", 0):
                parts.append(self.elementwise(operand, node))
            else:
                reads = _matrix(*self.reads(index, slot), (node.size, builder.nodes[operand].size))
                parts.append(self.compose(index, reads, self.of(operand)))
        total = sum(parts[1:], parts[0])
        if node.op in ("mul", "select_n") and builder.labels[index].degree == Degree.AFFINE:
            used = support(builder, index).reshape(-1, 1)
            if not used.all():
                total = sp.csr_array(total.multiply(used))
                total.eliminate_zeros()
        return total

    def reads(self, index: int, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of an entry of a node and an entry of one operand that it reads."""
        builder, node = self.builder, self.builder.nodes[index]
        shape, entries = builder.nodes[node.operands[slot]].shape, positions((node.size, 1))
        if node.op in REDUCTIONS:
            axes = node.options["axes"]
            first = indexing.along(shape, indexing.others(shape, axes), entries)
            return entries, first + indexing.along(shape, axes)
        if node.op == "map" and node.options["mapped"][slot]:
            return entries, positions(shape).reshape(node.size, -1)
        if node.op in LINKED:
            found = links(builder, index, self.limit)
            return found.result, found.factors[slot]
        if node.op == "gather" and slot == 1:
            batch = indexing.others(node.shape, node.options["numbers"][0])
            starts = positions(node.shape).transpose(*batch, *node.options["numbers"][0])
            starts = starts.reshape(np.prod(shape[:-1], dtype=int), -1, 1)
            return starts, positions(shape).reshape(len(starts), 1, -1)
        raise Unreadable(index, "is dense")


class Halves(Dependence):
    """The same with two unknowns, `q` and `p`, so that nothing is too dense to follow."""

    def __init__(self, builder: Builder, sizes: tuple[int, int]) -> None:
        super().__init__(builder, sizes)
        self.columns = 2

    def reads_of(self, index: int) -> str:
        """Return the halves of the state that a node depends on: `"q"`, `"p"` or `"qp"`."""
        named = self.builder.labels[index].reads
        if len(named) > 1:
            named = frozenset("qp"[column] for column in np.unique(self.of(index).indices)) or named
        return "".join(sorted(named, reverse=True))

    def require_sparse(self, index: int, entries: float) -> None:
        pass

    def of_input(self, node: Node) -> sp.csr_array:
        return _matrix(positions([node.size]), node.options["index"], (node.size, 2))

    def compute(self, index: int) -> sp.csr_array:
        node, named = self.builder.nodes[index], self.builder.labels[index].reads
        columns = np.array(["qp".index(half) for half in named])
        if len(named) > 1:
            try:
                return super().compute(index)
            except Unreadable:
                columns = np.unique(np.concatenate([self.of(i).indices for i in node.operands]))
        return _matrix(positions((node.size, 1)), columns, (node.size, 2))
