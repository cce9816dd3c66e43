"""A function as it is now, as a graph whose program does not depend on the numbers in it."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from symjax.compiling import is_traced
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.fingerprint import CUSTOM_CALLS, body_of
from symjax.terms.graph.labels import Label
from symjax.terms.graph.program import Graph, Node
from symjax.terms.tracing.inlining import Rewriting
from symjax.terms.tracing.primitives import Tracer
from symjax.terms.tracing.retracing import trace_afresh

# JAX hands out the same jaxpr whenever a `jit` function is called again, and reading the one of
# `jnp.interp` takes a hundred times longer than copying its graph.
_READ_CALLS: weakref.WeakKeyDictionary[Any, Graph] = weakref.WeakKeyDictionary()


def capture(function: Callable[..., Any], *examples: Any) -> Graph:
    """Trace `function` afresh, and return it with every number that it closes over as an array.

    Functions that differ only in those numbers have equal programs, so they share compiled code.
    What sets a shape or a type stays in the program, as do the numbers inside the body of a
    `foreign` operation: a `while_loop`, a long recurrence or a `custom_vjp`.

    Args:
        function: A JAX function of as many arrays as there are `examples`.
        examples: Arrays or `ShapeDtypeStruct`s, of which only the shapes and types matter.

    Returns:
        A graph from such inputs to the flattened outputs. Its arrays are copies of the NumPy
        arrays and Python numbers, and the JAX arrays and tracers themselves.
    """
    return _as_graph(trace_afresh(function, *examples))


def _as_graph(closed: Any) -> Graph:
    builder = _VerbatimBuilder()
    inputs = [builder.input(var.aval) for var in closed.jaxpr.invars]
    return builder.graph(_VerbatimTracer(builder, Rewriting.KEEP_RULES).jaxpr(closed, inputs))


def _snapshot(value: Any, aval: Any) -> Any:
    """Return `value` in a form that no later assignment can change."""
    return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)


class _VerbatimBuilder(Builder):
    """Takes every constant for a parameter, and never looks at a value or shares a node."""

    def constant(self, value: Any, aval: Any) -> int:
        self.arrays.append(value)
        node = Node("array", (), (("index", len(self.arrays) - 1),), aval.shape, aval.dtype)
        return self._append(node, Label(parametric=True))

    def insert(self, node: Node) -> int:
        if node.op == "convert":
            source = self.nodes[node.operands[0]]
            if source.dtype == node.dtype:
                return node.operands[0]
            # Converting here gives `w = 2` the program of `w = 2.5`.
            if source.op == "array" and source.dtype.kind in "iuf" and node.dtype.kind == "f":
                value = self._array_of(source)
                if isinstance(value, np.ndarray):
                    return self.constant(value.astype(node.dtype), node)
        operands = tuple(map(self._own_copy, node.operands))
        return self._append(node._replace(operands=operands), self._label(node))

    def varies(self, index: int) -> bool:
        return any(
            node.op == "input" or (node.op == "array" and is_traced(self._array_of(node)))
            for node in (self.nodes[i] for i in self.reached([index]))
        )

    def include(self, graph: Graph, operands: Sequence[int]) -> list[int]:
        """Add the nodes of `graph`, applied to `operands`, and return its outputs."""
        places: list[int] = []
        for node in graph.program.nodes:
            if node.op == "input":
                places.append(operands[node.options["index"]])
            elif node.op == "array":
                places.append(self.constant(graph.arrays[node.options["index"]], node))
            else:
                inputs = tuple(places[i] for i in node.operands)
                places.append(self.insert(node._replace(operands=inputs)))
        return [places[i] for i in graph.program.outputs]

    def _array_of(self, node: Node) -> Any:
        return self.arrays[node.options["index"]]

    def _own_copy(self, index: int) -> int:
        """Repeat a number just before its use, so that its place is the same, converted or not."""
        node = self.nodes[index]
        is_number = node.op == "array" and not node.shape
        return self.constant(self._array_of(node), node) if is_number else index

    def _stored(self, slot: int) -> Any:
        # Compiled code takes a NumPy scalar in far less time than `device_put` does.
        return self.arrays[slot]

    def _append(self, node: Node, label: Label = Label()) -> int:  # noqa: B008
        self.nodes.append(node)
        self.labels.append(label)
        return len(self.nodes) - 1


class _VerbatimTracer(Tracer):
    """Reads only what needs no check against the function, since none follows."""

    builder: _VerbatimBuilder
    differentiates_closures = True

    def jaxpr(self, closed: Any, operands: Sequence[int], record_lines: bool = False) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        values = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        constants = {var: _snapshot(value, var.aval) for var, value in values}

        # One array for each use, since JAX merges two constants that happen to be one object.
        def read(var: Any) -> int:
            if isinstance(var, core.Literal):
                return self.builder.constant(_snapshot(var.val, var.aval), var.aval)
            return known[var] if var in known else self.builder.constant(constants[var], var.aval)

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def equation(self, equation: Any, operands: list[int]) -> list[int]:
        if equation.primitive.name == "integer_pow":
            result = equation.outvars[0].aval
            if result.dtype.kind == "f":
                # With a float exponent, the derivative of `t**0` would be NaN at zero.
                exponent = np.array(equation.params["y"], np.int32)
                operands = [*operands, self.builder.constant(exponent, exponent)]
                return [self.builder.add("pow", operands, result)]
        return super().equation(equation, operands)

    def call(self, equation: Any, operands: list[int]) -> list[int]:
        body = body_of(equation)
        if equation.params.get("name") == "symjax_slope":
            return super().call(equation, operands)
        # A branch is read according to which of its operands vary, and a rule to its depth.
        if (
            equation.primitive.name != "jit"
            or body.consts
            or self.rule_depth
            or any(step.primitive.name == "cond" for step in body.eqns)
        ):
            return self.inline(body, operands)
        if (graph := _READ_CALLS.get(body)) is None:
            graph = _as_graph(body)
            if not is_traced(graph):
                _READ_CALLS[body] = graph
        return self.builder.include(graph, operands)

    def rewrite(self, equation: Any, operands: list[int]) -> list[int] | None:
        name = equation.primitive.name
        if name not in CUSTOM_CALLS:
            return super().rewrite(equation, operands)
        # A backward rule need not be linear, as when it clips, and then no derivative stands for
        # it.
        if name == "custom_vjp_call":
            return None
        depth = self.rule_depth
        try:
            return super().rewrite(equation, operands)
        except Exception:  # A rule may refuse an operand. Left to JAX, it fails only if it is used.
            self.rule_depth = depth
            return None
