"""Which entries of its operands each entry of a copy, a reduction or a product reads."""

import math
from collections.abc import Sequence

import numpy as np

from symjax.terms.graph import host
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.host import positions
from symjax.terms.graph.operations import MOVES, linear_groups
from symjax.terms.graph.program import Node


class Unreadable(Exception):
    """The dependence of a node on its operands cannot be followed entry by entry."""

    def __init__(self, node: int, reason: str) -> None:
        super().__init__(reason)
        self.node = node


class VariableIndices(Unreadable):
    """A node reads places that are not known beforehand."""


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
    concatenated entries.
    """
    return builder.remember(("origins", index), lambda: _origins(builder, index))


def _origins(builder: Builder, index: int) -> tuple[list[int], np.ndarray]:
    chain: set[int] = set()
    found: set[int] = set()
    fills: dict[int, int] = {}
    stack = [index]
    while stack:
        current = stack.pop()
        node, label = builder.nodes[current], builder.labels[current]
        alike = label.degree == builder.labels[index].degree and not label.fixed
        if not alike or not is_move(builder, current):
            found.add(current)
        elif current not in chain:
            chain.add(current)
            stack += [node.operands[s] for s in linear_groups(node.op, len(node.operands))[0]]
            if node.op == "gather" and node.options["mode"] == "fill":
                fills[current] = builder.literal(node.options["fill"] or 0, (), node.dtype)
    sources, numbered, start = sorted({*found, *fills.values()}), {}, 0
    for source in sources:
        numbered[source] = start + positions(builder.nodes[source].shape)
        start += builder.nodes[source].size
    for current in sorted(chain):
        node = builder.nodes[current]
        (data,) = linear_groups(node.op, len(node.operands))
        operands = [
            np.asarray(numbered[i]) if slot in data else builder.value(i)
            for slot, i in enumerate(node.operands)
        ]
        fill = numbered[fills[current]] if current in fills else 0
        numbered[current] = host.move(node, operands, fill)
    return sources, numbered[index].ravel()


def locate(entries: np.ndarray, lengths: Sequence[int], steps: Sequence[int]) -> np.ndarray:
    """Unravel flat `entries` by `lengths`, and sum their coordinates times `steps`."""
    result = np.zeros_like(entries)
    for length, inner, step in zip(lengths, host.strides(lengths), steps, strict=True):
        if length > 1 and step:
            result += entries // inner % length * step
    return result


def along(
    shape: Sequence[int], axes: Sequence[int], entries: np.ndarray | None = None
) -> np.ndarray:
    """Return the flat positions of some or all `entries` of the subarray that `axes` span."""
    lengths, steps = [shape[axis] for axis in axes], host.strides(shape)
    entries = positions([math.prod(lengths)]) if entries is None else entries
    return locate(entries, lengths, [steps[axis] for axis in axes])


def others(shape: Sequence[int], axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]


def broadcast_positions(operand: Node, result: Node, entries: np.ndarray) -> np.ndarray:
    """Return the entries of an operand that `entries` of an elementwise result read."""
    if operand.shape == result.shape:
        return entries
    if operand.size == 1:
        return np.zeros_like(entries[..., :1])
    steps = [s * (n > 1) for s, n in zip(host.strides(operand.shape), operand.shape, strict=True)]
    return locate(entries, result.shape, steps)


def contracted_positions(builder: Builder, node: Node) -> list[tuple[np.ndarray, ...]]:
    """Return, for both factors of a product, the offsets of its batch, free and summed entries."""
    factors: list[tuple[np.ndarray, ...]] = []
    for index, contracted, batch in zip(node.operands, *node.options["numbers"], strict=True):
        shape = builder.nodes[index].shape
        free = others(shape, (*batch, *contracted))
        factors.append(tuple(along(shape, axes) for axes in (batch, free, contracted)))
    return factors
