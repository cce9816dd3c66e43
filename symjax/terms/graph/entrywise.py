"""Evaluating the function of one row entry by entry, with no small arrays.

Under `vmap`, a 3 × 3 tensor becomes an array whose last axes are short, which XLA does not
vectorise. Its nine entries become nine long vectors, and the Hessian of a material is then about
ten times quicker.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced
from symjax.terms.graph import host
from symjax.terms.graph.operations import ELEMENTWISE, MOVES, linear_groups
from symjax.terms.graph.program import Graph, Node

# A row of fewer values has no tensors, and one of more operations takes too long to compile.
MIN_WIDTH, MAX_OPERATIONS = 4, 1500
SOURCES = ("input", "array", "literal", "iota")


def pays(graph: Graph, width: int) -> bool:
    """Return whether `run_entrywise` can, and should, evaluate a graph of `width` state values."""
    nodes, count = graph.program.nodes, 0
    for node in nodes:
        if node.op in MOVES:
            if any(_constant(graph, nodes[node.operands[i]]) is None for i in _index_slots(node)):
                return False
        elif node.op == "dot_general":
            shape, axes = nodes[node.operands[0]].shape, node.options["numbers"][0][0]
            count += 2 * node.size * int(np.prod([shape[axis] for axis in axes]))
        elif node.op == "reduce_sum":
            count += nodes[node.operands[0]].size
        elif node.op in ELEMENTWISE or node.op in SOURCES:
            count += node.size
        else:
            return False
    return width >= MIN_WIDTH and count <= MAX_OPERATIONS and all(x.size for x in nodes)


def entrywise(graph: Graph) -> Callable[..., Array]:
    """Return a scalar graph as a function of its arrays that works on their entries."""
    return lambda *inputs: run_entrywise(graph, [entries_of(x) for x in inputs])


def entries_of(array: Array) -> list[Array]:
    flat = jnp.ravel(array)
    return [jax.lax.index_in_dim(flat, i, keepdims=False) for i in range(flat.size)]


def run_entrywise(graph: Graph, inputs: Sequence[Sequence[Array]]) -> Array:
    """Return the one number that a graph gives, from the entries of each of its inputs."""
    table = _Table()
    values: list[np.ndarray] = []
    for node in graph.program.nodes:
        operands = [values[i] for i in node.operands]
        if (constant := _constant(graph, node)) is not None:
            found = table.constants(constant)
        elif node.op in SOURCES:
            index = node.options["index"]
            given = inputs[index] if node.op == "input" else entries_of(graph.arrays[index])
            found = np.array([table.add(jnp.asarray(x, node.dtype)) for x in given])
        elif node.op in MOVES:
            for i in _index_slots(node):
                operands[i] = np.asarray(_constant(graph, graph.program.nodes[node.operands[i]]))
            fill = np.asarray(node.options.get("fill") or 0, node.dtype)
            found = host.move(node, operands, table.constants(fill))
        elif node.op == "reduce_sum":
            found = table.summed(node, operands[0], node.options["axes"])
        elif node.op == "dot_general":
            factors = _aligned(operands[0], operands[1], *node.options["numbers"])
            found = table.summed(node, table.apply(_like(node, "mul"), *factors), (-1,))
        else:
            found = table.apply(node, *operands)
        values.append(np.reshape(found, node.shape))
    return jnp.asarray(table.entries[values[graph.program.outputs[0]].item()])


class _Table:
    """Scalars, each computed once. An array of their positions stands for an array of them."""

    def __init__(self) -> None:
        self.entries: list[Any] = []
        self.known: dict[Any, int] = {}

    def add(self, entry: Any) -> int:
        self.entries.append(entry)
        return len(self.entries) - 1

    def once(self, key: Any, compute: Callable[[], Any]) -> int:
        if key not in self.known:
            self.known[key] = self.add(compute())
        return self.known[key]

    def constants(self, array: np.ndarray) -> np.ndarray:
        found = [self.once((x.dtype, x.tobytes()), x.copy) for x in array.ravel()]
        return np.reshape(found, array.shape)

    def apply(self, node: Node, *operands: np.ndarray) -> np.ndarray:
        def one(*slots: int) -> int:
            order = sorted(slots) if node.op in ("add", "mul") else slots
            key = node.op, node.params, node.dtype, *order
            return self.once(key, lambda: node.apply(*(self.entries[i] for i in slots)))

        return np.vectorize(one, otypes=[int])(*operands)

    def summed(self, node: Node, terms: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        lines = np.moveaxis(terms, axes, range(len(axes))).reshape(-1, node.size)
        return functools.reduce(functools.partial(self.apply, _like(node, "add")), lines)


def _like(node: Node, op: str) -> Node:
    return node._replace(op=op, params=())


def _index_slots(node: Node) -> list[int]:
    """Return the operands of a move that say where its entries come from."""
    data = linear_groups(node.op, len(node.operands))[0]
    return [slot for slot in range(len(node.operands)) if slot not in data]


def _constant(graph: Graph, node: Node) -> np.ndarray | None:
    if node.op == "literal":
        return np.full(node.shape, node.options["value"], node.dtype)
    if node.op == "iota":
        return np.broadcast_to(host.evaluate(node, []), node.shape)
    if node.op == "array" and not is_traced(array := graph.arrays[node.options["index"]]):
        return np.asarray(array)
    return None


def _aligned(a: np.ndarray, b: np.ndarray, contracted: tuple, batch: tuple) -> list[np.ndarray]:
    """Return the factors of a `dot_general`, to broadcast as `(batch, of a, of b, contracted)`."""
    factors = []
    for side, x in enumerate((a, b)):
        free = [axis for axis in range(x.ndim) if axis not in (*batch[side], *contracted[side])]
        groups = batch[side], free, contracted[side]
        shape = [int(np.prod([x.shape[axis] for axis in group])) for group in groups]
        x = x.transpose([axis for group in groups for axis in group]).reshape(shape)
        factors.append(np.expand_dims(x, 2 - side))
    return factors
