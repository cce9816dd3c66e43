"""A graph under construction, which labels each value by how it depends on the inputs."""

import enum
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced, run_once
from symjax.terms.graph import Graph, Node, Program
from symjax.terms.operations import linear_groups


class Degree(enum.IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


class Label(NamedTuple):
    """How a value depends on the state and on the parameters.

    `linear` says that the node's own operation is linear in its state-dependent operands.
    """

    degree: Degree = Degree.CONSTANT
    reads: frozenset[str] = frozenset()
    parametric: bool = False
    linear: bool = True

    @property
    def fixed(self) -> bool:
        return not self.degree and not self.parametric


def plain(value: Any) -> Any:
    """Return `value` as hashable Python numbers and tuples."""
    if isinstance(value, list) or (isinstance(value, tuple) and not hasattr(value, "function")):
        return tuple(plain(each) for each in value)
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


class Builder:
    """Nodes, each with its label and the line of the user's code that made it."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.labels: list[Label] = []
        self.lines: list[str] = []
        self.arrays: list[Any] = []
        self.line = ""
        self._known: dict[Node, int] = {}
        self._array_nodes: dict[int, tuple[int, Any]] = {}
        self._inputs = 0

    def input(self, like: Any, reads: str | None = None) -> int:
        """Add the next input: the half `reads` of the state, or else a parameter."""
        label = Label(Degree.AFFINE, frozenset(reads)) if reads else Label(parametric=True)
        self._inputs += 1
        node = Node("input", (), (("index", self._inputs - 1),), like.shape, like.dtype)
        return self._append(node, label)

    def literal(self, value: Any, shape: Sequence[int], dtype: Any) -> int:
        return self._append(Node("literal", (), (("value", plain(value)),), plain(shape), dtype))

    def constant(self, value: Any, aval: Any) -> int:
        if id(value) not in self._array_nodes:
            # Holding the value keeps its id from being reused.
            node = self._append(self._constant_node(value, aval))
            self._array_nodes[id(value)] = node, value
        return self._array_nodes[id(value)][0]

    def add(self, op: str, operands: Sequence[int], like: Any, **params: Any) -> int:
        """Add an operation whose result has the shape and dtype of `like`."""
        options = tuple((name, plain(value)) for name, value in sorted(params.items()))
        node = Node(op, tuple(operands), options, plain(like.shape), like.dtype)
        simpler = self._simplify(node)
        return self._append(node, self._label(node)) if simpler is None else simpler

    def reached(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes that `outputs` depend on, in the order of evaluation."""
        seen, stack = set(), list(outputs)
        while stack:
            index = stack.pop()
            if index not in seen:
                seen.add(index)
                stack.extend(self.nodes[index].operands)
        return sorted(seen)

    def graph(self, outputs: Sequence[int], skip_inputs: int = 0) -> Graph:
        """Return the part that computes `outputs`, without its first `skip_inputs` inputs."""
        position = {old: new for new, old in enumerate(self.reached(outputs))}
        nodes: list[Node] = []
        arrays: list[Array] = []
        for old in position:
            node = self.nodes[old]
            if node.op == "array":
                slot = node.options["index"]
                if isinstance(self.arrays[slot], np.ndarray):
                    self.arrays[slot] = jax.device_put(self.arrays[slot])
                node = node._replace(params=(("index", len(arrays)),))
                arrays.append(self.arrays[slot])
            elif node.op == "input":
                node = node._replace(params=(("index", node.options["index"] - skip_inputs),))
            nodes.append(node._replace(operands=tuple(position[i] for i in node.operands)))
        return Graph(Program(nodes, [position[i] for i in outputs]), tuple(arrays))

    def fold(self, outputs: Sequence[int]) -> None:
        """Compute, once, everything under `outputs` that depends on no input."""
        wanted = set(outputs)
        for index in self.reached(outputs):
            if not self.labels[index].fixed:
                wanted.update(self.nodes[index].operands)
        pending = sorted(
            i
            for i in wanted
            if self.labels[i].fixed
            and self.nodes[i].op not in ("array", "literal")
            and isinstance(self.nodes[i].dtype, np.dtype)
        )
        if pending:
            for index, value in zip(pending, run_once(_call, self.graph(pending)), strict=True):
                self.nodes[index] = self._constant_node(value, self.nodes[index])

    def value(self, index: int) -> np.ndarray:
        """Return the value of a node that depends on no input."""
        self.fold([index])
        node = self.nodes[index]
        if node.op == "literal":
            return np.broadcast_to(np.asarray(node.options["value"], node.dtype), node.shape)
        return np.asarray(self.arrays[node.options["index"]])

    def _constant_node(self, value: Any, aval: Any) -> Node:
        if not is_traced(value) and isinstance(aval.dtype, np.dtype):
            host = np.asarray(value, aval.dtype)
            if host.size and (host.size == 1 or (host == host.flat[0]).all()):
                return Node(
                    "literal", (), (("value", host.flat[0].item()),), host.shape, host.dtype
                )
            value = value if isinstance(value, jax.Array) else host
        self.arrays.append(value)
        return Node("array", (), (("index", len(self.arrays) - 1),), aval.shape, aval.dtype)

    def _append(self, node: Node, label: Label = Label()) -> int:  # noqa: B008
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.labels.append(label)
            self.lines.append(self.line)
        return self._known[node]

    def _label(self, node: Node) -> Label:
        labels = [self.labels[i] for i in node.operands]
        varying = {slot for slot, label in enumerate(labels) if label.degree}
        linear = not varying or self._is_linear(node, varying)
        return Label(
            max((label.degree for label in labels), default=Degree.CONSTANT)
            if linear
            else Degree.NONLINEAR,
            frozenset().union(*(label.reads for label in labels)),
            any(label.parametric for label in labels),
            linear,
        )

    def _is_linear(self, node: Node, slots: set[int]) -> bool:
        operands = [self.nodes[i] for i in node.operands]
        if not all(
            jnp.issubdtype(each.dtype, jnp.inexact)
            for each in (node, *(operands[s] for s in slots))
        ):
            return False
        if node.op == "foreign":
            return _transposes(node, operands, sorted(slots))
        return any(slots <= set(group) for group in linear_groups(node.op, len(operands)))

    def _simplify(self, node: Node) -> int | None:
        """Give one spelling to what can be written in several, so that squares are recognised."""
        if not node.operands:
            return None
        first, last = self.nodes[node.operands[0]], self.nodes[node.operands[-1]]
        same = (first.shape, first.dtype) == (node.shape, node.dtype)
        if node.op == "convert" and same:
            return node.operands[0]
        if first.op == "literal" and node.op in ("broadcast_in_dim", "reshape", "slice"):
            return self.literal(first.options["value"], node.shape, node.dtype)
        if first.op == "literal" and node.op == "convert" and first.dtype.kind != "c":
            value = np.asarray(first.options["value"]).astype(node.dtype)
            return self.literal(value, node.shape, node.dtype)
        if node.op == "mul" and node.operands[0] == node.operands[1]:
            return self.add("integer_pow", node.operands[:1], node, y=2)
        if node.op == "pow" and same and last.op == "literal" and last.dtype.kind != "c":
            exponent = float(last.options["value"])
            if exponent.is_integer() and abs(exponent) <= 64:
                return self.add("integer_pow", node.operands[:1], node, y=int(exponent))
        if node.op == "integer_pow":
            return self._simplify_power(node, first)
        return None

    def _simplify_power(self, node: Node, base: Node) -> int | None:
        exponent = node.options["y"]
        if exponent == 1:
            return node.operands[0]
        if exponent % 2 or base.op not in ("abs", "sqrt"):
            return None
        inner = base.operands[0]
        if base.op == "abs":
            argument = self.nodes[inner]
            if argument.dtype.kind != "c":
                return self.add("integer_pow", [inner], node, y=exponent)
            parts = [self.add(part, [inner], node) for part in ("real", "imag")]
            inner = self.add("add", [self.add("mul", [x, x], node) for x in parts], node)
        return self.add("integer_pow", [inner], node, y=exponent // 2)


def _call(graph: Graph) -> list[Array]:
    return graph()


def _transposes(node: Node, operands: Sequence[Node], slots: Sequence[int]) -> bool:
    """Return whether JAX can transpose an operation, which it can only for a linear one."""

    def attempt(cotangent: Array, *values: Array) -> Any:
        def partial(*chosen: Array) -> Array:
            replaced = dict(zip(slots, chosen, strict=True))
            return node.apply(*(replaced.get(i, value) for i, value in enumerate(values)))

        return jax.linear_transpose(partial, *(values[slot] for slot in slots))(cotangent)

    if node.options["call"].name not in (
        "triangular_solve",
        "custom_linear_solve",
        "reduce_window_sum",
    ):
        return False
    try:
        jax.eval_shape(
            attempt, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (node, *operands))
        )
    except Exception:  # JAX refuses a nonlinear operand with assorted exception types.
        return False
    return True
