"""Computing chosen entries of one node from entries of its operands.

A request is an integer array `(columns, rows)` of flat positions, or `(columns, 1)` when all rows
ask alike. What it fetches, for one row, is the vector of those columns.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.terms.graph import host, indexing
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.fingerprint import CUSTOM_CALLS
from symjax.terms.graph.host import positions
from symjax.terms.graph.indexing import Unreadable, VariableIndices
from symjax.terms.graph.operations import BLOCKWISE, ELEMENTWISE, MOVES, REDUCTIONS
from symjax.terms.sparsity.links import LINKED, links, support
from symjax.terms.structure.factoring import Factoring

# The longest reduction inside a row, and the most affine inputs of one.
MAX_LENGTH = 512
# A reduction up to this length is always followed as it stands.
SHORT = 8
MAX_TABLE = 2**16
MAX_BLOCK = 16

# The values computed so far for one row, to the entries that were asked for.
Fetch = Callable[[dict[Any, Array]], Array]


class EntryRequest(NamedTuple):
    """Entries wanted of a node. Whoever serves it puts in `answer` where they can be found."""

    node: int
    columns: np.ndarray
    answer: list[Any]


class EntryStep:
    """One node's rule, with the requests that it makes."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.requests: list[EntryRequest] = []

    def request(self, index: int, wanted: np.ndarray) -> Fetch:
        """Ask for entries of a node; `wanted` has any leading shape, then the rows."""
        answer: list[Any] = []
        self.requests.append(EntryRequest(index, wanted.reshape(-1, wanted.shape[-1]), answer))
        shape = wanted.shape[:-1]
        return lambda values: take(values[answer[0]], answer[1]).reshape(shape)

    def table(self, data: np.ndarray) -> Fetch:
        """Ask for given numbers, laid out like a request."""
        data = compress(data)
        return self.request(self.builder.constant(data, data), positions(data.shape))

    def rule(self, index: int, columns: np.ndarray) -> Fetch:
        builder, node = self.builder, self.builder.nodes[index]
        name = node.options["call"].name if node.op == "foreign" else node.op
        if node.op in ELEMENTWISE:
            return self.elementwise(index, columns)
        if indexing.is_move(builder, index):
            return self.move(index, columns)
        if node.op in REDUCTIONS:
            return self.reduction(index, columns)
        if node.op == "dot_general":
            return self.product(index, columns)
        if node.op in LINKED:
            return self.stencil(index, columns)
        if node.op == "map":
            return self.declared(index, columns)
        if name in BLOCKWISE:
            return self.block(index, columns)
        if node.op == "gather" and not builder.labels[node.operands[0]].degree:
            return self.look_up(index, columns)
        if node.op in MOVES:
            raise VariableIndices(
                index, "uses indices that depend on the state or on the parameters"
            )
        if name in CUSTOM_CALLS:
            raise Unreadable(index, "calls a custom_jvp or custom_vjp that cannot be followed")
        if name == "scan":
            raise Unreadable(index, "runs a loop in which each step needs the result of the last")
        raise Unreadable(index, f"uses `{name}` in a way that cannot be followed row by row")

    def elementwise(self, index: int, columns: np.ndarray) -> Fetch:
        nodes, node = self.builder.nodes, self.builder.nodes[index]
        fetches = [
            self.request(i, indexing.broadcast_positions(nodes[i], node, columns))
            for i in node.operands
        ]
        return lambda values: node.apply(*(fetch(values) for fetch in fetches))

    def move(self, index: int, columns: np.ndarray) -> Fetch:
        sources, origin = indexing.origins(self.builder, index)
        wanted = origin[columns]
        if len(sources) == 1:
            return self.request(sources[0], wanted)
        starts = np.cumsum([0, *(self.builder.nodes[source].size for source in sources)])
        owner = np.searchsorted(starts, wanted, side="right") - 1
        used, fetches = np.flatnonzero(np.bincount(owner.ravel())), []
        for slot in used:
            # Rows that read another source still evaluate this one, on an entry that is in use.
            mine = owner == slot
            needed = np.flatnonzero(mine.any(axis=1))
            local = _filled(wanted[needed] - starts[slot], mine[needed])
            places = np.minimum(np.searchsorted(needed, np.arange(len(wanted))), len(needed) - 1)
            fetches.append((self.request(sources[slot], local), places))
        choice = self.table(np.searchsorted(used, owner).astype(np.int32))
        return lambda values: jax.lax.select_n(
            choice(values), *(take(fetch(values), places) for fetch, places in fetches)
        )

    def reduction(self, index: int, columns: np.ndarray) -> Fetch:
        node = self.builder.nodes[index]
        shape, axes = self.builder.nodes[node.operands[0]].shape, node.options["axes"]
        _require_short(index, math.prod(shape[axis] for axis in axes))
        first = indexing.along(shape, indexing.others(shape, axes), columns)
        fetch = self.request(
            node.operands[0], first[:, None] + indexing.along(shape, axes)[:, None]
        )
        return lambda values: REDUCTIONS[node.op](fetch(values), (1,)).astype(node.dtype)

    def product(self, index: int, columns: np.ndarray) -> Fetch:
        builder, node = self.builder, self.builder.nodes[index]
        left, right = builder.remember(
            ("factors", index), lambda: indexing.contracted_positions(builder, node)
        )
        if len(left[2]) > SHORT and builder.remember(
            ("sparse", index), lambda: any(support(builder, i).mean() < 0.5 for i in node.operands)
        ):
            return self.stencil(index, columns)
        _require_short(index, len(left[2]))
        batch, *free = np.unravel_index(columns, (len(left[0]), len(left[1]), len(right[1])))
        fetches, places = [], []
        for operand, offsets, chosen in zip(node.operands, (left, right), free, strict=True):
            vectors, (place,) = distinct([offsets[0][batch] + offsets[1][chosen]])
            fetches.append(self.request(operand, vectors[:, None] + offsets[2][:, None]))
            places.append(place)

        def compute(values: dict[Any, Array]) -> Array:
            a, b = (fetch(values).astype(node.dtype) for fetch in fetches)
            if len(a) * len(b) > 4 * len(places[0]):
                return jnp.sum(a[places[0]] * b[places[1]], axis=1)
            return take((a @ b.T).ravel(), places[0] * len(b) + places[1])

        return compute

    def stencil(self, index: int, columns: np.ndarray) -> Fetch:
        """Read a sparse sum, padded to the same number of summands in every row."""
        builder, node = self.builder, self.builder.nodes[index]
        starts, factors = builder.remember(("stencil", index), lambda: _by_result(builder, index))
        counts = starts[columns + 1] - starts[columns]
        _require_short(index, counts.max())
        steps = np.arange(max(counts.max(), 1))[:, None]
        summands = starts[columns][:, None] + np.minimum(steps, counts[:, None] - 1)
        fetches = [self.request(node.operands[slot], x[summands]) for slot, x in factors.items()]
        used = self.table(steps < counts[:, None])
        base = self.request(node.operands[0], columns) if node.op == "scatter_add" else None

        def compute(values: dict[Any, Array]) -> Array:
            products = functools.reduce(jnp.multiply, (fetch(values) for fetch in fetches))
            total = jnp.where(used(values), products, 0).sum(1).astype(node.dtype)
            return total if base is None else base(values) + total

        return compute

    def block(self, index: int, columns: np.ndarray) -> Fetch:
        """Factorise the small matrices of a stack that the entries belong to."""
        node = self.builder.nodes[index]
        shapes = [self.builder.nodes[i].shape for i in node.operands]
        batch = shapes[0][:-2]
        if max(shapes[0][-2:]) > MAX_BLOCK:
            raise Unreadable(index, f"factorises or solves with a matrix of shape {shapes[0][-2:]}")
        size = node.size // math.prod(batch)
        blocks, (place,) = distinct([columns // size])
        fetches = [
            self.request(i, blocks[:, None, None] * math.prod(x[-2:]) + positions((*x[-2:], 1)))
            for i, x in zip(node.operands, shapes, strict=True)
        ]
        entries = self.table(place.astype(np.int32)[:, None] * size + columns % size)
        return lambda values: node.apply(*(f(values) for f in fetches)).ravel()[entries(values)]

    def look_up(self, index: int, columns: np.ndarray) -> Fetch:
        """Read a table, shared by all rows, at places that are computed in the row."""
        node = self.builder.nodes[index]
        table, starts = (self.builder.nodes[i] for i in node.operands)
        numbers, sizes = node.options["numbers"], node.options["sizes"]
        if table.size > MAX_TABLE:
            raise Unreadable(index, f"looks up values in a table of {table.size} entries")
        corners = host.gathered(table.shape, np.zeros(starts.shape, int), numbers, sizes, True)
        vectors = np.expand_dims(positions(starts.shape[:-1]), numbers[0])
        first = np.broadcast_to(vectors, node.shape).ravel()[columns] * starts.shape[-1]
        fetches = [self.request(node.operands[1], first + k) for k in range(starts.shape[-1])]
        corner = self.table(corners.ravel()[columns])
        whole = self.request(node.operands[0], positions((table.size, 1)))

        def compute(values: dict[Any, Array]) -> Array:
            place, inside = corner(values), jnp.ones(len(columns), bool)
            for fetch, axis in zip(fetches, numbers[2], strict=True):
                start = fetch(values).astype(jnp.int32)
                clipped = jnp.clip(start, 0, table.shape[axis] - sizes[axis])
                place += clipped * host.strides(table.shape)[axis]
                inside &= clipped == start
            found = whole(values)[place]
            fills = node.options["mode"] == "fill"
            return jnp.where(inside, found, node.options["fill"] or 0) if fills else found

        return compute

    def declared(self, index: int, columns: np.ndarray) -> Fetch:
        node, fetches = self.builder.nodes[index], []
        for operand, mapped in zip(node.operands, node.options["mapped"], strict=True):
            if self.builder.labels[operand].degree and not mapped:
                raise Unreadable(index, "has a density that reads the state from outside its row")
            entries = positions(self.builder.nodes[operand].shape)
            wanted = np.moveaxis(entries[columns], 1, -1) if mapped else entries[..., None]
            fetches.append(self.request(operand, wanted))
        return lambda values: node.apply(*(fetch(values) for fetch in fetches))

    def factored(self, factoring: Factoring, index: int, columns: np.ndarray) -> Fetch:
        """Read an affine value whose matrix depends on scalar parameters."""
        summands = factoring(index)
        if summands is None:
            raise Unreadable(index, "applies a long linear map that depends on a parameter field")
        zero, dtype = np.zeros((len(columns), 1), np.int32), self.builder.nodes[index].dtype
        pairs = [
            (self.request(factoring.coefficient(scalars), zero), self.request(value, columns))
            for scalars, value in summands.items()
        ]
        return lambda values: functools.reduce(
            jnp.add, (a(values).astype(dtype) * b(values) for a, b in pairs)
        )


def _require_short(index: int, length: int) -> None:
    if length > MAX_LENGTH:
        raise Unreadable(index, f"is a nonlinear function of a sum over {length} values")


def _by_result(builder: Builder, index: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Sort a node's summands by the entry that they add to, and return where each one's begin."""
    size = builder.nodes[index].size
    found = links(builder, index, MAX_LENGTH * size / 4)
    order = np.argsort(found.result, kind="stable")
    starts = np.searchsorted(found.result[order], np.arange(size + 1))
    # An entry without summands reads the one before, or the spare at the end, and masks it.
    return starts, {
        slot: np.append(x[order], x[order[:1]].sum()) for slot, x in found.factors.items()
    }


def _filled(wanted: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Replace what is not valid in each column of a request by the entry of a nearby row."""
    first = valid.argmax(axis=1)[:, None]
    rows = np.maximum.accumulate(np.where(valid, np.arange(wanted.shape[1]), first), axis=1)
    return np.take_along_axis(wanted, rows, axis=1)


def compress(columns: np.ndarray) -> np.ndarray:
    """Keep one row, if all are alike."""
    first = columns[..., :1]
    return first if (columns[..., -1:] == first).all() and (columns == first).all() else columns


def distinct(requests: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Merge requests; return their distinct columns and where each request's columns went."""
    requests = [compress(request).astype(np.int32, copy=False) for request in requests]
    rows = max(request.shape[1] for request in requests)
    seen: dict[bytes, int] = {}
    places = [
        np.array(
            [
                seen.setdefault(column.tobytes(), len(seen))
                for column in np.broadcast_to(request, (len(request), rows))
            ]
        )
        for request in requests
    ]
    return np.frombuffer(b"".join(seen), np.int32).reshape(len(seen), rows), places


def take(x: Array, places: np.ndarray) -> Array:
    """Return `x[places]`, as a slice or a broadcast where one will do."""
    first = int(places[0])
    if (places == first + np.arange(len(places))).all():
        return x if len(places) == len(x) else jax.lax.slice(x, [first], [first + len(places)])
    if (places == first).all():
        return jnp.broadcast_to(jax.lax.slice(x, [first], [first + 1]), places.shape)
    return x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
