"""Isolating the function of one row from an array expression.

The walk starts from the entries of the summed array, one a row, and asks each node in turn which
entries of its operands those need. It stops at affine values and at constants. No axis has to
be recognised as "the row axis", so transposes, reshapes and shifts of nonlinear values all pass.

A request is an integer array `(columns, rows)`, or `(columns, 1)` when all rows ask alike.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms import indexing
from symjax.terms.builder import Builder, Degree
from symjax.terms.factoring import MAX_SCALARS, Factoring
from symjax.terms.graph import Node
from symjax.terms.indexing import Unreadable
from symjax.terms.local import Density, LocalTerm
from symjax.terms.operations import ELEMENTWISE, REDUCTIONS
from symjax.terms.tracing import trace

# The longest reduction inside a row, and the most affine inputs of one.
MAX_LENGTH = 512
# Up to this width a term is local however few rows it has.
NARROW = 8


class Visit(NamedTuple):
    """One answer to the pending requests for a node."""

    order: int
    node: int


Fetch = Callable[[dict[Visit, Array]], Array]


def read_rows(builder: Builder, factoring: Factoring, summed: int) -> LocalTerm:
    """Return the local term whose rows are the entries of the node `summed`."""
    return _Walk(builder, factoring, summed).term()


class _Walk:
    def __init__(self, builder: Builder, factoring: Factoring, summed: int) -> None:
        self.builder, self.factoring, self.summed = builder, factoring, summed
        self.rows = builder.nodes[summed].size
        self.requests: dict[int, list[tuple[np.ndarray, list[Any]]]] = defaultdict(list)
        self.visits: list[Visit] = []
        self.rules: dict[Visit, Fetch] = {}
        self.affine: dict[Visit, np.ndarray] = {}
        self.constants: dict[Visit, np.ndarray] = {}
        self.parameters: dict[Visit, np.ndarray] = {}
        self._widened: dict[int, bool] = {}

    def term(self) -> LocalTerm:
        builder = self.builder
        result = self.request(self.summed, indexing.positions((1, self.rows)))
        while self.requests:
            index = max(self.requests)
            asked = self.requests.pop(index)
            columns, places = _distinct([request for request, _ in asked])
            visit = Visit(len(self.visits), index)
            self.visits.append(visit)
            for (_, answer), place in zip(asked, places, strict=True):
                answer += [visit, place]
            self.visit(visit, columns)
        outputs, index_blocks, start = [], [], 0
        for (_, index), columns in self.affine.items():
            node = builder.nodes[index]
            for part in trace(builder, _real_parts, [index]):
                outputs.append(part)
                index_blocks.append(start + np.broadcast_to(columns, (len(columns), self.rows)))
                start += node.size
        inputs = np.concatenate(index_blocks).T
        width = inputs.shape[1]
        if width > MAX_LENGTH or width > max(NARROW, self.rows):
            raise Unreadable(self.summed, f"couples {width} values of the state at once")
        return LocalTerm(
            builder.graph(outputs), jax.device_put(inputs), self.density(result, width)
        )

    def density(self, result: Fetch, width: int) -> Density:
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
            return result(values).reshape(())

        def by_row(columns: np.ndarray) -> Array:
            return jax.device_put(columns[:, 0] if columns.shape[1] == 1 else columns.T)

        inner = Builder()
        inputs = [inner.input(jax.ShapeDtypeStruct((width,), float_dtype()), "q")]
        for (_, index), columns in (self.constants | self.parameters).items():
            like = jax.ShapeDtypeStruct((len(columns),), self.builder.nodes[index].dtype)
            inputs.append(inner.input(like))
        outputs = trace(inner, function, inputs)
        return Density(
            inner.graph(outputs),
            tuple(by_row(values) for values in self.constants.values()),
            self.builder.graph([visit.node for visit in self.parameters], skip_inputs=2),
            tuple(by_row(columns) for columns in self.parameters.values()),
        )

    def request(self, index: int, wanted: np.ndarray) -> Fetch:
        """Ask for entries of a node; `wanted` has any leading shape, then the rows."""
        answer: list[Any] = []
        self.requests[index].append((wanted.reshape(-1, wanted.shape[-1]), answer))
        shape = wanted.shape[:-1]
        return lambda values: _take(values[answer[0]], answer[1]).reshape(shape)

    def visit(self, visit: Visit, columns: np.ndarray) -> None:
        builder, index = self.builder, visit.node
        node, label = builder.nodes[index], builder.labels[index]
        if label.fixed:
            values = _compress(builder.value(index).reshape(-1)[columns])
            if (values == values.flat[0]).all():
                value, count = values.flat[0], len(values)
                self.rules[visit] = lambda _: jnp.full(count, value, node.dtype)
            else:
                self.constants[visit] = values
        elif label.degree == Degree.AFFINE and not label.parametric and not self.widened(index):
            self.affine[visit] = columns
        elif not label.degree and node.size <= MAX_SCALARS:
            self.parameters[visit] = columns
        else:
            try:
                self.rules[visit] = self.rule(index, columns)
            except Unreadable:
                if label.degree == Degree.NONLINEAR:
                    raise
                if not label.degree:
                    self.parameters[visit] = columns
                elif not label.parametric:
                    self.affine[visit] = columns
                else:
                    self.rules[visit] = self.factored(index, columns)

    def widened(self, index: int) -> bool:
        """Return whether an affine value fans out from fewer numbers, as a network's layer does."""
        if index not in self._widened:
            builder, node = self.builder, self.builder.nodes[index]
            varying = [i for i in node.operands if builder.labels[i].degree]
            self._widened[index] = len(varying) == 1 and (
                (
                    node.op in ("dot_general", "mul")
                    and self.fans_out(node, builder.nodes[varying[0]])
                )
                or self.widened(varying[0])
            )
        return self._widened[index]

    def fans_out(self, node: Node, operand: Node) -> bool:
        return node.size >= 2 * operand.size and operand.size >= self.rows

    def rule(self, index: int, columns: np.ndarray) -> Fetch:
        builder, node = self.builder, self.builder.nodes[index]
        operands = [builder.nodes[i] for i in node.operands]
        if node.op in ELEMENTWISE:
            fetches = [
                self.request(i, indexing.broadcast_positions(operand, node)[columns])
                for i, operand in zip(node.operands, operands, strict=True)
            ]
            return lambda values: node.apply(*(fetch(values) for fetch in fetches))
        if indexing.is_move(builder, index):
            return self.move(index, columns)
        if node.op in REDUCTIONS:
            groups = indexing.reduced_positions(operands[0], node.options["axes"])
            self.require_short(index, groups.shape[1])
            fetch = self.request(node.operands[0], groups[columns].swapaxes(1, 2))
            return lambda values: REDUCTIONS[node.op](fetch(values), (1,))
        if node.op == "dot_general":
            return self.product(index, columns)
        if node.op == "map":
            return self.declared(index, columns)
        name = node.options["call"].name if node.op == "foreign" else node.op
        raise Unreadable(index, f"uses `{name}` in a way that cannot be followed row by row")

    def require_short(self, index: int, length: int) -> None:
        if length > MAX_LENGTH:
            raise Unreadable(index, f"is a nonlinear function of a sum over {length} values")

    def move(self, index: int, columns: np.ndarray) -> Fetch:
        sources, origin = indexing.origins(self.builder, index)
        wanted = origin[columns]
        if (wanted < 0).any():
            raise Unreadable(index, "reads outside an array")
        ends = np.cumsum([self.builder.nodes[source].size for source in sources])
        owner = np.searchsorted(ends, wanted, side="right")
        used = np.unique(owner)
        fetches = []
        for slot in used:
            source, mine = sources[slot], owner == slot
            local = wanted - (ends[slot] - self.builder.nodes[source].size)
            # Rows that read another source still evaluate this one, on an entry that is in use.
            fetches.append(self.request(source, np.where(mine, local, local[mine][0])))
        if len(fetches) == 1:
            return fetches[0]
        choices = np.searchsorted(used, owner).astype(np.int32)
        table = self.builder.constant(choices, choices)
        choice = self.request(table, indexing.positions(choices.shape))
        return lambda values: jax.lax.select_n(choice(values), *(f(values) for f in fetches))

    def product(self, index: int, columns: np.ndarray) -> Fetch:
        node = self.builder.nodes[index]
        left, right = indexing.contracted_positions(self.builder, node)
        self.require_short(index, left.shape[2])
        batch, *free = np.unravel_index(columns, (len(left), left.shape[1], right.shape[1]))
        fetches, places = [], []
        for operand, factor, chosen in zip(node.operands, (left, right), free, strict=True):
            vectors, (place,) = _distinct([batch * factor.shape[1] + chosen])
            wanted = factor.reshape(-1, factor.shape[2])[vectors].swapaxes(1, 2)
            fetches.append(self.request(operand, wanted))
            places.append(place)

        def compute(values: dict[Visit, Array]) -> Array:
            a, b = (fetch(values).astype(node.dtype) for fetch in fetches)
            if len(a) * len(b) > 4 * len(places[0]):
                return jnp.sum(a[places[0]] * b[places[1]], axis=1)
            return _take((a @ b.T).ravel(), places[0] * len(b) + places[1])

        return compute

    def declared(self, index: int, columns: np.ndarray) -> Fetch:
        node, fetches = self.builder.nodes[index], []
        flags = node.options["mapped"]
        if any(
            self.builder.labels[i].degree and not m
            for i, m in zip(node.operands, flags, strict=True)
        ):
            raise Unreadable(index, "has a density that reads the state from outside its row")
        for operand, mapped in zip(node.operands, flags, strict=True):
            entries = indexing.positions(self.builder.nodes[operand].shape)
            wanted = np.moveaxis(entries[columns], 1, -1) if mapped else entries[..., None]
            fetches.append(self.request(operand, wanted))
        return lambda values: node.apply(*(fetch(values) for fetch in fetches))

    def factored(self, index: int, columns: np.ndarray) -> Fetch:
        """Read an affine value whose matrix depends on scalar parameters."""
        summands = self.factoring(index)
        if summands is None:
            raise Unreadable(index, "applies a long linear map that depends on a parameter field")
        zero = np.zeros((len(columns), 1), np.int32)
        pairs = [
            (self.request(self.factoring.coefficient(scalars), zero), self.request(value, columns))
            for scalars, value in summands.items()
        ]
        return lambda values: functools.reduce(jnp.add, (a(values) * b(values) for a, b in pairs))


def _real_parts(x: Array) -> list[Array]:
    parts = [x.real, x.imag] if jnp.iscomplexobj(x) else [x]
    return [part.astype(float_dtype()) for part in parts]


def _compress(columns: np.ndarray) -> np.ndarray:
    return columns[:, :1] if (columns == columns[:, :1]).all() else columns


def _distinct(requests: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Merge requests; return their distinct columns and where each request's columns went."""
    requests = [_compress(request) for request in requests]
    rows = max(request.shape[1] for request in requests)
    seen: dict[bytes, int] = {}
    places = [
        np.array(
            [
                seen.setdefault(column.tobytes(), len(seen))
                for column in np.broadcast_to(request.astype(np.int32), (len(request), rows))
            ]
        )
        for request in requests
    ]
    return np.frombuffer(b"".join(seen), np.int32).reshape(len(seen), rows), places


def _take(x: Array, places: np.ndarray) -> Array:
    """Return `x[places]`, as a slice or a broadcast where one will do."""
    first = int(places[0])
    if (places == first + np.arange(len(places))).all():
        return x[first : first + len(places)]
    if (places == first).all():
        return jnp.broadcast_to(x[first : first + 1], places.shape)
    return x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
