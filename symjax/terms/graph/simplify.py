"""One spelling for what can be written in several, so that squares and zeros are recognised."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from symjax.terms.graph import host
from symjax.terms.graph.labels import Label
from symjax.terms.graph.operations import ELEMENTWISE, MOVES, linear_groups
from symjax.terms.graph.program import Node

ROOTS = ("abs", "sqrt")


class GrowingGraph(Protocol):
    """What a simplification needs of a `Builder`."""

    nodes: list[Node]
    labels: list[Label]

    def literal(self, value: Any, shape: Sequence[int], dtype: Any) -> int: ...

    def add(self, op: str, operands: Sequence[int], like: Any, **params: Any) -> int: ...


def simplify(builder: GrowingGraph, node: Node) -> int | None:
    """Return an equal node of a simpler form, if there is one."""
    operands = [builder.nodes[i] for i in node.operands]
    if not operands or not isinstance(node.dtype, np.dtype):
        return None
    if not node.size:
        return builder.literal(0, node.shape, node.dtype)
    values: list[Any] = [x.options["value"] if x.op == "literal" else None for x in operands]
    if None not in values and (value := _of_literals(node, operands, values)) is not None:
        return builder.literal(value, node.shape, node.dtype)
    for slot in _unchanged(node, values):
        if (operands[slot].shape, operands[slot].dtype) == (node.shape, node.dtype):
            return node.operands[slot]
    match node.op:
        case "mul" if 0 in values:
            return builder.literal(0, node.shape, node.dtype)
        case "mul":
            return _product(builder, node)
        case "pow" if operands[0].shape == node.shape and values[1] in range(-64, 65):
            return builder.add("integer_pow", node.operands[:1], node, y=int(np.real(values[1])))
        case "integer_pow":
            return _power(builder, node, operands[0])
        case "real" | "imag":
            return _part(builder, node, operands[0])
    return None


def _of_literals(node: Node, operands: list[Node], values: list[Any]) -> Any:
    if node.op in ("broadcast_in_dim", "reshape", "slice", "transpose", "rev"):
        return values[0]
    if node.op in ELEMENTWISE and node.op in host.ARITHMETIC:
        scalars = [np.asarray(value, x.dtype) for value, x in zip(values, operands, strict=True)]
        return host.evaluate(node, scalars)
    return None


def _unchanged(node: Node, values: list[Any]) -> list[int]:
    """Return the operands that the node equals, provided that they have its shape and dtype."""
    match node.op:
        case "add" | "mul":
            return [slot for slot in (0, 1) if values[1 - slot] == (node.op == "mul")]
        case "sub" | "div":
            return [0] * (values[1] == (node.op == "div"))
        case "select_n" if values[0] is not None:
            return [1 + min(max(int(values[0]), 0), len(values) - 2)]
        case "integer_pow":
            return [0] * (node.options["y"] == 1)
        case "reshape":
            return [0] * (node.options["dimensions"] is None)
    return [0] * (node.op in ("convert", "slice", "reduce_sum"))


def _product(builder: GrowingGraph, node: Node) -> int | None:
    a, b = node.operands
    if a == b:
        return builder.add("integer_pow", [a], node, y=2)
    for scaled, root in ((a, b), (b, a)):
        outer, inner = builder.nodes[scaled], builder.nodes[root]
        if inner.op in ROOTS and outer.op == "mul" and root in outer.operands:
            factor = outer.operands[1 - outer.operands.index(root)]
            return builder.add("mul", [factor, builder.add("mul", [root, root], inner)], node)
    return None


def _power(builder: GrowingGraph, node: Node, base: Node) -> int | None:
    exponent = node.options["y"]
    if exponent == 0:
        return builder.literal(1, node.shape, node.dtype)
    if exponent % 2:
        return None
    if base.op in ("mul", "div") and exponent == 2:
        varying = [builder.nodes[i].op for i in base.operands if builder.labels[i].degree]
        if len(varying) == 1 and varying[0] in ROOTS:
            squares = [builder.add("mul", [i, i], builder.nodes[i]) for i in base.operands]
            return builder.add(base.op, squares, node)
    if base.op not in ROOTS:
        return None
    inner = base.operands[0]
    if base.op == "abs":
        if builder.nodes[inner].dtype.kind != "c":
            return builder.add("integer_pow", [inner], node, y=exponent)
        parts = [builder.add(part, [inner], node) for part in ("real", "imag")]
        inner = builder.add("add", [builder.add("mul", [x, x], node) for x in parts], node)
    return builder.add("integer_pow", [inner], node, y=exponent // 2)


def _part(builder: GrowingGraph, node: Node, z: Node) -> int | None:
    """Take a real or imaginary part early, which separates the `q` and `p` of `q + ip`."""
    real = node.op == "real"

    def part(index: int, op: str = node.op) -> int:
        return builder.add(op, [index], builder.nodes[index]._replace(dtype=node.dtype))

    def times(a: int, b: int) -> int:
        return builder.add("mul", [a, b], node)

    match z.op:
        case "complex" if builder.nodes[z.operands[not real]].shape == z.shape:
            return z.operands[not real]
        case "convert" if builder.nodes[z.operands[0]].dtype.kind != "c":
            if real:
                return builder.add("convert", z.operands, node, dtype=node.dtype.name)
            return builder.literal(0, node.shape, node.dtype)
        case "conj" if builder.nodes[z.operands[0]].dtype.kind == "c":
            return part(z.operands[0]) if real else builder.add("neg", [part(z.operands[0])], node)
        case "mul":
            a, b = z.operands
            first = times(part(a, "real"), part(b))
            second = times(part(a, "imag"), part(b, "imag" if real else "real"))
            return builder.add("sub" if real else "add", [first, second], node)
        case "div":
            a, b = z.operands
            if builder.nodes[part(b, "imag")].options.get("value") == 0:
                return builder.add("div", [part(a), part(b, "real")], node)
    if z.op in (*MOVES, "add", "sub", "neg", "reduce_sum", "select_n") and not z.options.get(
        "fill"
    ):
        (data,) = linear_groups(z.op, len(z.operands))
        operands = [part(i) if slot in data else i for slot, i in enumerate(z.operands)]
        return builder.add(z.op, operands, node, **z.options)
    return None
