"""A graph under construction, which labels each value by how it depends on the inputs."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced, run_once
from symjax.terms.graph import host
from symjax.terms.graph.fingerprint import digest
from symjax.terms.graph.labels import Degree, Label
from symjax.terms.graph.lines import user_line
from symjax.terms.graph.operations import MOVES, linear_groups
from symjax.terms.graph.program import Graph, Node, Program, plain
from symjax.terms.graph.simplify import simplify

# Constants up to this size are compared by value, so that equal ones make one node.
MAX_COMPARED = 2**20
# Operations without a name of ours that may be linear in some of their operands.
FOREIGN_LINEAR = (
    "triangular_solve",
    "tridiagonal_solve",
    "custom_linear_solve",
    "reduce_window_sum",
    "bcsr_dot_general",
    "coo_matvec",
    "csr_matvec",
)


class Builder:
    """Nodes, each with its label and the line of the user's code that made it."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.labels: list[Label] = []
        self.arrays: list[Any] = []
        self.traceback: Any = None
        self._tracebacks: list[Any] = []
        self._values: dict[int, np.ndarray] = {}
        self._memory: dict[Hashable, Any] = {}
        self._known: dict[Node, int] = {}
        self._array_nodes: dict[Hashable, tuple[int, Any]] = {}
        self._inputs = 0

    def input(self, like: Any, reads: str | None = None) -> int:
        """Add the next input: the half `reads` of the state, or else a parameter."""
        label = Label(Degree.AFFINE, frozenset(reads)) if reads else Label(parametric=True)
        self._inputs += 1
        node = Node("input", (), (("index", self._inputs - 1),), like.shape, like.dtype)
        return self._append(node, label)

    def literal(self, value: Any, shape: Sequence[int], dtype: Any) -> int:
        value = np.asarray(value).astype(dtype)
        return self._append(Node("literal", (), (("value", plain(value)),), plain(shape), dtype))

    def constant(self, value: Any, aval: Any) -> int:
        """Add an array. One that is being traced has no value to inspect, like a parameter."""
        small = isinstance(aval.dtype, np.dtype) and math.prod(aval.shape) <= MAX_COMPARED
        key = (
            (aval.shape, aval.dtype, digest(value)) if small and not is_traced(value) else id(value)
        )
        if key not in self._array_nodes:
            # Holding the value keeps its id from being reused.
            node = self._append(
                self._constant_node(value, aval), Label(parametric=is_traced(value))
            )
            self._array_nodes[key] = node, value
        return self._array_nodes[key][0]

    def add(self, op: str, operands: Sequence[int], like: Any, **params: Any) -> int:
        """Add an operation whose result has the shape and dtype of `like`."""
        options = tuple((name, plain(value)) for name, value in sorted(params.items()))
        return self.insert(Node(op, tuple(operands), options, plain(like.shape), like.dtype))

    def insert(self, node: Node) -> int:
        """Add a node, or return an equal one of a simpler form."""
        simpler = simplify(self, node)
        return self._append(node, self._label(node)) if simpler is None else simpler

    def varies(self, index: int) -> bool:
        """Return whether a node depends on an input or a tracer, so that it may have a gradient."""
        return not self.labels[index].fixed

    def line(self, index: int) -> str:
        """Return where the user wrote a node."""
        return user_line(self._tracebacks[index])

    def remember(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return `compute()`, which runs once for each key."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def reached(
        self, outputs: Iterable[int], descend: Callable[[int], Any] = lambda _: True
    ) -> list[int]:
        """Return the nodes that `outputs` depend on, in the order of evaluation.

        The search ends at nodes for which `descend` is false.
        """
        seen, stack = set(), list(outputs)
        while stack:
            index = stack.pop()
            if index not in seen:
                seen.add(index)
                stack.extend(self.nodes[index].operands if descend(index) else ())
        return sorted(seen)

    def graph(self, outputs: Sequence[int], skip_inputs: int = 0) -> Graph:
        """Return the part that computes `outputs`, without its first `skip_inputs` inputs."""
        position = {old: new for new, old in enumerate(self.reached(outputs))}
        nodes: list[Node] = []
        arrays: list[Array] = []
        for old in position:
            node = self.nodes[old]
            if node.op == "array":
                arrays.append(self._stored(node.options["index"]))
                node = node._replace(params=(("index", len(arrays) - 1),))
            elif node.op == "input":
                node = node._replace(params=(("index", node.options["index"] - skip_inputs),))
            nodes.append(node._replace(operands=tuple(position[i] for i in node.operands)))
        return Graph(Program(nodes, [position[i] for i in outputs]), tuple(arrays))

    def fold(self, outputs: Sequence[int]) -> None:
        """Compute, once, everything under `outputs` that depends on no input."""

        def stays(index: int) -> bool:
            node = self.nodes[index]
            # A broadcast is cheaper to repeat than to store.
            spreads = (
                node.op == "broadcast_in_dim" and node.size > self.nodes[node.operands[0]].size
            )
            return spreads or not self.labels[index].fixed or not isinstance(node.dtype, np.dtype)

        pending = [
            i
            for i in self.reached(outputs, stays)
            if not stays(i) and self.nodes[i].op not in ("array", "literal")
        ]
        self._compute(pending)
        for index in pending:
            self.nodes[index] = self._constant_node(self._values[index], self.nodes[index])

    def value(self, index: int) -> np.ndarray:
        """Return the value of a node that depends on no input."""
        self._compute([index])
        return self._values[index]

    def _stored(self, slot: int) -> Array:
        """Return an array as graphs hold it: on the device, once for all of them."""
        if isinstance(self.arrays[slot], np.ndarray):
            self.arrays[slot] = jax.device_put(self.arrays[slot])
        return self.arrays[slot]

    def _compute(self, wanted: Sequence[int]) -> None:
        values = self._values
        for index in self.reached(wanted, lambda i: i not in values):
            node = self.nodes[index]
            if index in values or not isinstance(node.dtype, np.dtype):
                continue
            if node.op == "literal":
                value = np.asarray(node.options["value"], node.dtype)
            elif node.op == "array":
                value = np.asarray(self.arrays[node.options["index"]])
            elif (node.op in host.ARITHMETIC or node.op in MOVES) and values.keys() >= {
                *node.operands
            }:
                value = host.evaluate(node, [values[i] for i in node.operands])
            else:
                continue
            values[index] = np.broadcast_to(value, node.shape)
        if rest := [index for index in wanted if index not in values]:
            results = run_once(_call, self.graph(rest))
            values.update(zip(rest, map(np.asarray, results), strict=True))

    def _constant_node(self, value: Any, aval: Any) -> Node:
        if not is_traced(value) and isinstance(aval.dtype, np.dtype):
            array = np.asarray(value, aval.dtype)
            if array.size and (array.size == 1 or (array == array.flat[0]).all()):
                return Node(
                    "literal", (), (("value", plain(array.flat[0])),), aval.shape, aval.dtype
                )
            # The user may change a NumPy array later, and the device may share its memory.
            value = value if isinstance(value, jax.Array) else array.copy()
        self.arrays.append(value)
        return Node("array", (), (("index", len(self.arrays) - 1),), aval.shape, aval.dtype)

    def _append(self, node: Node, label: Label = Label()) -> int:  # noqa: B008
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.labels.append(label)
            self._tracebacks.append(self.traceback)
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


def _call(graph: Graph) -> list[Array]:
    return graph()


def _transposes(node: Node, operands: Sequence[Node], slots: Sequence[int]) -> bool:
    """Return whether JAX can transpose an operation, which it can only for a linear one."""

    def attempt(cotangent: Array, *values: Array) -> Any:
        def partial(*chosen: Array) -> Array:
            replaced = dict(zip(slots, chosen, strict=True))
            return node.apply(*(replaced.get(i, value) for i, value in enumerate(values)))

        return jax.linear_transpose(partial, *(values[slot] for slot in slots))(cotangent)

    if node.options["call"].name not in FOREIGN_LINEAR:
        return False
    result, *shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (node, *operands))
    # An operation that does not even run is a fault, which must not pass for nonlinearity.
    jax.eval_shape(lambda *values: node.apply(*values), *shapes)
    try:
        jax.eval_shape(attempt, result, *shapes)
    except Exception:  # JAX refuses a nonlinear operand with assorted exception types.
        return False
    return True
