"""Isolating the function of one row from an array expression.

The walk starts from the entries of the summed array, one a row, and asks each node in turn which
entries of its operands those need. It stops at affine values and at constants. No axis has to
be recognised as "the row axis", so transposes, reshapes and shifts of nonlinear values all pass.
"""

from collections import defaultdict
from collections.abc import Callable, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.entrywise import entrywise, pays
from symjax.terms.graph.indexing import Unreadable, VariableIndices
from symjax.terms.graph.labels import Degree
from symjax.terms.graph.local import Density, LocalTerm
from symjax.terms.graph.operations import REDUCTIONS
from symjax.terms.graph.program import Graph
from symjax.terms.sparsity.hessian import Inputs
from symjax.terms.sparsity.links import LINKED, support
from symjax.terms.structure.entries import (
    MAX_LENGTH,
    SHORT,
    EntryRequest,
    EntryStep,
    Fetch,
    compress,
    distinct,
)
from symjax.terms.structure.factoring import MAX_SCALARS, Factoring
from symjax.terms.structure.narrowing import narrow, width
from symjax.terms.tracing.primitives import trace

# Up to this width a term is local however few rows it has.
NARROW = 48
# The number of rows on which a layout is tried out.
SAMPLE = 24


class Visit(NamedTuple):
    """One answer to the pending requests for a node."""

    order: int
    node: int


class RowPlan(NamedTuple):
    """How to read the entries of a node as rows, from a few of them."""

    rows: np.ndarray
    opened: Set[int]
    width: int


def plan_rows(factoring: Factoring, summed: int) -> RowPlan:
    """Choose the rows of the node `summed`, and their inputs, or raise `Unreadable`."""
    builder = factoring.builder

    def plan() -> RowPlan:
        rows = np.flatnonzero(support(builder, summed))
        sample = np.random.default_rng(0).choice(rows, min(len(rows), SAMPLE), replace=False)
        walk = _Walk(factoring, summed, np.sort(sample), set())
        opened, cut = narrow(builder, {x.node: columns for x, columns in walk.affine.items()})
        count = width(builder, cut)
        shared = sum((columns == columns[:, :1]).all(axis=1).sum() for columns in cut.values())
        if shared > SHORT or count > min(MAX_LENGTH, max(NARROW, len(rows) // 2)):
            raise Unreadable(walk.widest, f"couples {count} values of the state at once")
        return RowPlan(rows, opened, count)

    return builder.remember(("plan", summed), plan)


def read_rows(factoring: Factoring, summed: int) -> tuple[LocalTerm, Inputs]:
    """Return the local term whose rows are the entries of the node `summed` that can be nonzero."""
    builder, plan = factoring.builder, plan_rows(factoring, summed)
    walk = _Walk(factoring, summed, plan.rows, plan.opened)
    outputs, blocks, start = [], [], 0
    for (_, index), columns in walk.affine.items():
        for part in trace(builder, _real_parts, [index]):
            outputs.append(part)
            blocks.append(start + np.broadcast_to(columns, (len(columns), len(plan.rows))))
            start += builder.nodes[index].size
    if not blocks:
        raise Unreadable(summed, "does not change with the state")
    inputs = np.concatenate(blocks).T
    builder.fold([*outputs, *(visit.node for visit in walk.parameters)])
    term = LocalTerm(builder.graph(outputs), jax.device_put(inputs), walk.density(inputs.shape[1]))
    return term, [(visit.node, columns) for visit, columns in walk.affine.items()]


class _Walk:
    def __init__(
        self, factoring: Factoring, summed: int, rows: np.ndarray, opened: Set[int]
    ) -> None:
        self.builder, self.factoring, self.opened = factoring.builder, factoring, opened
        self.pending: dict[int, list[EntryRequest]] = defaultdict(list)
        self.rules: dict[Visit, Fetch] = {}
        self.affine: dict[Visit, np.ndarray] = {}
        self.constants: dict[Visit, np.ndarray] = {}
        self.parameters: dict[Visit, np.ndarray] = {}
        # The node that reads the most for each of its entries, to blame if a row is too wide.
        self.widest, self.longest = summed, 0.0
        step = EntryStep(self.builder)
        self.result = step.request(summed, rows[None])
        self.queue(step)
        order = 0
        while self.pending:
            visit = Visit(order := order + 1, max(self.pending, key=self.priority))
            requests = self.pending.pop(visit.node)
            columns, places = distinct([request.columns for request in requests])
            for request, place in zip(requests, places, strict=True):
                request.answer.extend([visit, place])
            self.visit(visit, columns)

    def priority(self, index: int) -> tuple:
        """Order the nodes so that each comes after all that may ask for it."""
        label = self.builder.labels[index]
        return label.degree, label.parametric or label.degree == Degree.NONLINEAR, index

    def queue(self, step: EntryStep) -> None:
        for request in step.requests:
            self.pending[request.node].append(request)

    def visit(self, visit: Visit, columns: np.ndarray) -> None:
        index = visit.node
        node, label = self.builder.nodes[index], self.builder.labels[index]
        if label.fixed:
            self.constant(visit, columns)
        elif not label.degree and node.size <= MAX_SCALARS:
            self.parameters[visit] = columns
        elif label.degree == Degree.AFFINE and not label.parametric and index not in self.opened:
            self.affine[visit] = columns
        else:
            try:
                self.follow(visit, columns)
            except Unreadable:
                if label.degree == Degree.NONLINEAR or (label.degree and label.parametric):
                    raise
                (self.affine if label.degree else self.parameters)[visit] = columns

    def constant(self, visit: Visit, columns: np.ndarray) -> None:
        node, array = self.builder.nodes[visit.node], self.builder.value(visit.node)
        if node.op == "literal":
            values = np.full((len(columns), 1), array.flat[0])
        else:
            values = compress(
                array.ravel()[columns] if array.flags.contiguous else array.flat[columns]
            )
        if node.op == "literal" or (values == values.flat[0]).all():
            self.rules[visit] = lambda _: jnp.full(len(values), values.flat[0], node.dtype)
        else:
            self.constants[visit] = values

    def follow(self, visit: Visit, columns: np.ndarray) -> None:
        builder, index = self.builder, visit.node
        node, label, step = builder.nodes[index], builder.labels[index], EntryStep(builder)
        factorable = label.degree == Degree.AFFINE and label.parametric
        try:
            rule = step.rule(index, columns)
            reads = sum(len(x.columns) for x in step.requests if builder.labels[x.node].degree)
            length = reads / len(columns) if node.op in (*REDUCTIONS, *LINKED) else 0
            if factorable and length > SHORT and reads > NARROW and self.factoring(index):
                raise Unreadable(index, "is better read in its factored form")
        except Unreadable as obstacle:
            if not factorable or (
                self.factoring(index) is None and isinstance(obstacle, VariableIndices)
            ):
                raise
            step, length = EntryStep(builder), 0
            rule = step.factored(self.factoring, index, columns)
        if length > max(self.longest, SHORT) and label.degree == Degree.NONLINEAR:
            self.widest, self.longest = index, length
        self.rules[visit] = rule
        self.queue(step)

    def density(self, width: int) -> Density:
        def function(inputs: Array, *data: Array) -> Array:
            values = dict(zip([*self.constants, *self.parameters], data, strict=True))
            start = 0
            for visit, columns in self.affine.items():
                node, count = self.builder.nodes[visit.node], len(columns)
                value = inputs[start : start + count]
                start += count
                if node.dtype.kind == "c":
                    value = jax.lax.complex(value, inputs[start : start + count])
                    start += count
                values[visit] = value.astype(node.dtype)
            for visit, rule in reversed(self.rules.items()):
                values[visit] = rule(values)
            return self.result(values).reshape(())

        def by_row(columns: np.ndarray) -> Array:
            return jax.device_put(columns[:, 0] if columns.shape[1] == 1 else columns.T)

        def graph_of(function: Callable[..., Array]) -> Graph:
            inner = Builder()
            inputs = [inner.input(jax.ShapeDtypeStruct((width,), float_dtype()), "q")]
            for (_, index), columns in (self.constants | self.parameters).items():
                like = jax.ShapeDtypeStruct((len(columns),), self.builder.nodes[index].dtype)
                inputs.append(inner.input(like))
            outputs = trace(inner, function, inputs)
            inner.fold(outputs)
            return inner.graph(outputs)

        graph = graph_of(function)
        if graph.arrays and pays(graph, width):
            # In a run the arrays are traced, and indices among them could not be followed.
            graph = graph_of(entrywise(graph))
        return Density(
            graph,
            tuple(by_row(values) for values in self.constants.values()),
            self.builder.graph([visit.node for visit in self.parameters], skip_inputs=2),
            tuple(by_row(columns) for columns in self.parameters.values()),
        )


def _real_parts(x: Array) -> list[Array]:
    parts = [x.real, x.imag] if jnp.iscomplexobj(x) else [x]
    return [part.astype(float_dtype()) for part in parts]
