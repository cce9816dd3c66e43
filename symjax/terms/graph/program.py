"""A function as data: a flat list of named operations, with its arrays as pytree leaves."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.terms.graph.operations import OPERATIONS


def plain(value: Any) -> Any:
    """Return `value` as hashable Python numbers and tuples."""
    if isinstance(value, list) or (isinstance(value, tuple) and not hasattr(value, "function")):
        return tuple(plain(each) for each in value)
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    # NaN equals nothing, but tuples that hold the very same NaN are equal.
    return math.nan if isinstance(value, float | complex) and value != value else value


class Foreign(NamedTuple):
    """An operation without a name of ours: it runs as JAX traced it, and cannot be saved."""

    name: str
    function: Callable[..., Array]


class Node(NamedTuple):
    """One value of a graph.

    `op` is a key of `OPERATIONS`, or one of `input` and `array` (parameter `index`), `literal`
    (an array filled with the parameter `value`) and `foreign` (parameter `call`).
    """

    op: str
    operands: tuple[int, ...]
    params: tuple[tuple[str, Any], ...]
    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.params)

    def apply(self, *operands: Array) -> Array:
        """Compute this node from the values of its operands."""
        if self.op == "literal":
            return jnp.full(self.shape, self.options["value"], self.dtype)
        if self.op == "foreign":
            return self.options["call"].function(*operands)
        result = OPERATIONS[self.op](*operands, **self.options)
        return result if result.dtype == self.dtype else result.astype(self.dtype)


class Program:
    """Nodes in the order of evaluation. Equal programs share their compiled code."""

    def __init__(self, nodes: Sequence[Node], outputs: Sequence[int]) -> None:
        self.nodes = tuple(nodes)
        self.outputs = tuple(outputs)
        self._hash = hash((self.nodes, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Program)
            and (self.nodes, self.outputs) == (other.nodes, other.outputs)
        )

    def __reduce__(self) -> tuple:
        # The hash of a string differs between processes, so it must not travel.
        return _unpickled, (self.nodes, self.outputs)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def __repr__(self) -> str:
        return f"Program({len(self.nodes)} nodes)"

    def run(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        values = self.values(arrays, inputs)
        return [values[i] for i in self.outputs]

    def values(
        self, arrays: Sequence[Array], inputs: Sequence[Array], given: Mapping[int, Array] = {}
    ) -> list[Array]:
        """Return that of each node, where those at some positions may be `given`."""
        values: list[Array] = []
        for position, node in enumerate(self.nodes):
            if position in given:
                values.append(given[position])
            elif node.op == "input":
                values.append(jnp.asarray(inputs[node.options["index"]], node.dtype))
            elif node.op == "array":
                values.append(arrays[node.options["index"]])
            else:
                values.append(node.apply(*(values[i] for i in node.operands)))
        return values

    def depends_on(self, *inputs: int) -> list[bool]:
        """Return which nodes depend on any of the inputs with these indices."""
        reached: list[bool] = []
        for node in self.nodes:
            is_source = node.op == "input" and node.options["index"] in inputs
            reached.append(is_source or any(reached[i] for i in node.operands))
        return reached

    def with_arrays_as_inputs(self, first: int) -> "Program":
        """Return the program that takes its arrays as inputs, from position `first` on."""
        nodes = [
            node._replace(op="input", params=(("index", first + node.options["index"]),))
            if node.op == "array"
            else node
            for node in self.nodes
        ]
        return Program(nodes, self.outputs)

    def foreign_calls(self) -> Iterator[Foreign]:
        """Yield the operations without a name, also those inside a `map`."""
        for node in self.nodes:
            if node.op == "foreign":
                yield node.options["call"]
            elif node.op == "map":
                yield from node.options["body"].foreign_calls()

    def foreign_names(self) -> set[str]:
        """Return the operations that keep this program from being saved."""
        return {call.name for call in self.foreign_calls()}


def _unpickled(nodes: Sequence[Node], outputs: Sequence[int]) -> Program:
    """Rebuild a program, with the one NaN that makes equal programs compare equal."""
    return Program([node._replace(params=plain(node.params)) for node in nodes], outputs)


class Graph(eqx.Module):
    """A program with the constant arrays that it reads. Calling it gives a list of outputs."""

    program: Program = eqx.field(static=True)
    arrays: tuple[Array, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        return self.program.run(self.arrays, inputs)

    def on_host(self, *inputs: Any) -> list[np.ndarray]:
        """Return the outputs for concrete inputs. Those that are literals compile nothing."""
        outputs = [self.program.nodes[i] for i in self.program.outputs]
        if all(node.op == "literal" for node in outputs):
            return [np.full(node.shape, node.options["value"], node.dtype) for node in outputs]
        return [np.asarray(x) for x in run_once(Graph.__call__, self, *inputs)]

    def followed_by(self, other: "Graph") -> "Graph":
        """Return the graph that gives the outputs of both, from the same inputs."""
        own, nodes = self.program, []
        for node in other.program.nodes:
            if node.op == "array":
                node = node._replace(params=(("index", len(self.arrays) + node.options["index"]),))
            nodes.append(node._replace(operands=tuple(len(own.nodes) + i for i in node.operands)))
        outputs = [*own.outputs, *(len(own.nodes) + i for i in other.program.outputs)]
        return Graph(Program([*own.nodes, *nodes], outputs), self.arrays + other.arrays)

    def input_shapes(self, least: int = 0) -> list[Any]:
        """Return those of at `least` so many inputs. One that is not read counts as a number."""
        read = {x.options["index"]: x for x in self.program.nodes if x.op == "input"}
        unread = Node("input", (), (), (), float_dtype())
        return [read.get(i, unread) for i in range(max(least, max(read, default=-1) + 1))]

    def reads(self, index: int) -> bool:
        """Return whether input `index` reaches any output, whatever the values of the arrays."""
        reached = self.program.depends_on(index)
        return any(reached[i] for i in self.program.outputs)
