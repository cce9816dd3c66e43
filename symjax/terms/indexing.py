"""Which entries of its operands each entry of a node reads."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from symjax.terms.builder import Builder
from symjax.terms.graph import Node
from symjax.terms.operations import MOVES, linear_groups


class Unreadable(Exception):
    """The dependence of a node on its operands cannot be followed entry by entry."""

    def __init__(self, node: int, reason: str) -> None:
        super().__init__(reason)
        self.node = node


def positions(shape: Sequence[int]) -> np.ndarray:
    """Return the flat index of every entry of an array."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def is_move(builder: Builder, index: int) -> bool:
    """Return whether a node only copies entries, from places that are known beforehand."""
    node = builder.nodes[index]
    if node.op not in MOVES:
        return False
    (data,) = linear_groups(node.op, len(node.operands))
    return all(builder.labels[i].fixed for slot, i in enumerate(node.operands) if slot not in data)


def origins(builder: Builder, index: int) -> tuple[list[int], np.ndarray]:
    """Follow a chain of copies back to the nodes that it copies from.

    Returns those nodes and, for each entry of the result, its position among their flattened and
    concatenated entries. An entry that an out-of-range index fills has position -1.
    """
    chain: set[int] = set()
    found: set[int] = set()
    stack = [index]
    while stack:
        current = stack.pop()
        label = builder.labels[current]
        alike = label.degree == builder.labels[index].degree and not label.fixed
        if not alike or not is_move(builder, current):
            found.add(current)
        elif current not in chain:
            chain.add(current)
            node = builder.nodes[current]
            stack += [node.operands[s] for s in linear_groups(node.op, len(node.operands))[0]]
    sources, numbered, start = sorted(found), {}, 0
    for source in sources:
        numbered[source] = start + positions(builder.nodes[source].shape)
        start += builder.nodes[source].size
    for current in sorted(chain):
        node = builder.nodes[current]
        (data,) = linear_groups(node.op, len(node.operands))
        operands = [
            numbered[i] if slot in data else builder.value(i)
            for slot, i in enumerate(node.operands)
        ]
        numbered[current] = _move(node, operands)
    return sources, numbered[index].ravel()


def _move(node: Node, operands: list[np.ndarray]) -> np.ndarray:
    # The common cases stay in NumPy, since each eager JAX call is a compilation.
    x, options = operands[0], node.options
    match node.op:
        case "slice":
            strides = options["strides"] or (1,) * x.ndim
            return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]
        case "reshape" if options["dimensions"] is None:
            return x.reshape(node.shape)
        case "concatenate":
            return np.concatenate(operands, options["dimension"])
        case "transpose":
            return x.transpose(options["permutation"])
        case "broadcast_in_dim":
            new = set(range(len(node.shape))) - set(options["broadcast_dimensions"])
            return np.broadcast_to(np.expand_dims(x, sorted(new)), node.shape)
        case "gather":
            options["fill"] = -1
    with jax.core.eval_context():
        return np.asarray(MOVES[node.op](*map(jnp.asarray, operands), **options))


def broadcast_positions(operand: Node, result: Node) -> np.ndarray:
    """Return, for each entry of an elementwise result, the entry of the operand that it reads."""
    return np.broadcast_to(positions(operand.shape), result.shape).ravel()


def reduced_positions(operand: Node, axes: Sequence[int]) -> np.ndarray:
    """Return the operand's positions as `(entries of the result, entries reduced into each)`."""
    length = math.prod(operand.shape[axis] for axis in axes)
    kept = [axis for axis in range(len(operand.shape)) if axis not in axes]
    return positions(operand.shape).transpose(*kept, *axes).reshape(-1, length)


def contracted_positions(builder: Builder, node: Node) -> list[np.ndarray]:
    """Return the positions of both factors of a product as `(batch, free, contracted)`."""
    factors = []
    for index, contracted, batch in zip(node.operands, *node.options["numbers"], strict=True):
        shape = builder.nodes[index].shape
        free = [axis for axis in range(len(shape)) if axis not in (*batch, *contracted)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, contracted)]
        factors.append(positions(shape).transpose(*batch, *free, *contracted).reshape(sizes))
    return factors
