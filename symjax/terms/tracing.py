"""From a jaxpr to the nodes of a `Builder`."""

import os
import sysconfig
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from symjax.errors import PACKAGE_FOLDER
from symjax.terms.builder import Builder
from symjax.terms.graph import Foreign
from symjax.terms.operations import symjax_slope, translate

CALLS = ("jit", "pjit", "closed_call", "core_call", "call", "remat2", "checkpoint", "eval_jaxpr")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
IDENTITIES = ("copy", "copy_p", "device_put", "name", "sharding_constraint")
LIBRARY_FOLDERS = tuple(
    os.path.join(os.path.dirname(os.path.dirname(jax.__file__)), name) + os.sep
    for name in ("jax", "jaxlib", "equinox")
)

# A derivative rule usually calls its own function. Two levels make the Hessian exact.
RULE_DEPTH = 2


def trace(builder: Builder, function: Callable[..., Any], operands: Sequence[int]) -> list[int]:
    """Add `function` of the nodes `operands` to the builder, and return its flattened outputs."""
    return Tracer(builder).function(function, operands)


class Tracer:
    """Inlines calls, keeps custom derivatives, and wraps what has no name as `Foreign`."""

    def __init__(self, builder: Builder, *, read_rules: bool = True) -> None:
        self.builder = builder
        self.read_rules = read_rules
        self.rule_depth = 0
        self.declared = False

    def function(self, function: Callable[..., Any], operands: Sequence[int]) -> list[int]:
        nodes = [self.builder.nodes[i] for i in operands]
        shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in nodes]
        return self.jaxpr(jax.make_jaxpr(function)(*shapes), operands)

    def jaxpr(self, closed: Any, operands: Sequence[int], record_lines: bool = False) -> list[int]:
        builder = self.builder
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = builder.constant(value, var.aval)

        def read(var: Any) -> int:
            if isinstance(var, core.Literal):
                return builder.constant(var.val, var.aval)
            return known[var]

        for equation in jaxpr.eqns:
            if record_lines:
                builder.line = _user_line(equation)
            results = self.equation(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        results = [var.aval for var in equation.outvars]
        if name in IDENTITIES:
            return operands
        if name in CALLS:
            return self.call(equation, operands)
        if name in CUSTOM_CALLS and self.read_rules:
            return self.custom_call(equation, operands)
        if name == "scan" and _is_map(equation):
            return self.map(equation, operands)
        if name in ("split", "unstack"):
            return self.function(lambda x: _pieces(x, params["axis"], results), operands)
        if name == "squeeze":
            return self.function(lambda x: x.reshape(results[0].shape), operands)
        if name == "dot_general" and self.is_inner_product(params["dimension_numbers"], operands):
            return self.function(_inner_product(params["dimension_numbers"]), operands)
        if (named := translate(name, params)) is not None:
            return [self.builder.add(named[0], operands, results[0], **named[1])]
        return self.foreign(name, _as_function(equation), operands, results)

    def foreign(
        self, name: str, function: Callable[..., Any], operands: Sequence[int], results: Any
    ) -> list[int]:
        def output(index: int) -> Foreign:
            return Foreign(name, lambda *values: function(*values)[index])

        return [
            self.builder.add("foreign", operands, aval, call=output(index))
            for index, aval in enumerate(results)
        ]

    def call(self, equation: Any, operands: list[int]) -> list[int]:
        name = equation.params.get("name")
        if name == "symjax_slope":
            return [self.builder.add("slope", operands, equation.outvars[0].aval)]
        outer, self.declared = self.declared, name == "symjax_local_sum"
        # JAX caches the traces of its own functions, with the lines of whoever called them first.
        source = _body(equation).jaxpr.debug_info.func_src_info if name else ""
        mine = " at " in source and not source.split(" at ")[-1].startswith(LIBRARY_FOLDERS)
        results = self.jaxpr(_body(equation), operands, record_lines=mine and not self.declared)
        self.declared = outer
        return results

    def custom_call(self, equation: Any, operands: list[int]) -> list[int]:
        """Inline the value, and attach the rule's derivative if it acts row by row."""
        builder = self.builder
        values = self.jaxpr(_body(equation), operands)
        if self.rule_depth >= RULE_DEPTH or all(builder.labels[i].degree <= 1 for i in values):
            return values
        function, result = _as_function(equation), builder.nodes[values[0]]
        varying = [
            slot
            for slot, i in enumerate(operands)
            if not builder.labels[i].fixed and jnp.issubdtype(builder.nodes[i].dtype, jnp.inexact)
        ]
        nodes = [builder.nodes[operands[slot]] for slot in varying]
        rank = len(result.shape)
        if (
            len(values) > 1
            or any(node.dtype.kind != "f" for node in (result, *nodes))
            or any(node.shape[:rank] != result.shape for node in nodes)
        ):
            results = [var.aval for var in equation.outvars]
            return self.foreign(equation.primitive.name, function, operands, results)

        def with_rule(value: Array, *inputs: Array) -> Array:
            def of_varying(*chosen: Array) -> Array:
                replaced = dict(zip(varying, chosen, strict=True))
                return function(*(replaced.get(i, x) for i, x in enumerate(inputs)))[0].sum()

            chosen = [inputs[slot] for slot in varying]
            partials = jax.grad(of_varying, tuple(range(len(chosen))))(*chosen)
            total = jax.lax.stop_gradient(value)
            for partial, x in zip(partials, chosen, strict=True):
                total += symjax_slope(partial, x).sum(tuple(range(rank, x.ndim)))
            return total

        self.rule_depth += 1
        results = self.function(with_rule, [values[0], *operands])
        self.rule_depth -= 1
        return results

    def map(self, equation: Any, operands: list[int]) -> list[int]:
        """Read a loop without a carry as a `vmap`, or as one block where it was declared local."""
        closed = _body(equation)
        rows = [var.aval for var in closed.jaxpr.invars]
        mapped = [
            self.builder.nodes[i].shape != x.shape for i, x in zip(operands, rows, strict=True)
        ]
        if not self.declared:
            axes = [0 if each else None for each in mapped]
            length = equation.params["length"]
            return self.function(
                jax.vmap(core.jaxpr_as_fun(closed), axes, axis_size=length), operands
            )
        inner = Builder()
        outputs = Tracer(inner, read_rules=self.read_rules).jaxpr(
            closed, [inner.input(row, "q") for row in rows]
        )
        body = inner.graph(outputs)
        shared = [self.builder.constant(array, array) for array in body.arrays]
        return [
            self.builder.add(
                "map",
                operands + shared,
                equation.outvars[0].aval,
                body=body.program.with_arrays_as_inputs(len(operands)),
                mapped=mapped + [False] * len(shared),
            )
        ]

    def is_inner_product(self, numbers: Any, operands: Sequence[int]) -> bool:
        contracted, batch = numbers
        rank = len(contracted[0]) + len(batch[0])
        return all(
            len(self.builder.nodes[i].shape) == rank and self.builder.labels[i].degree
            for i in operands
        )


def _body(equation: Any) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def _is_map(equation: Any) -> bool:
    rows = _body(equation).jaxpr.outvars
    return all(x.aval.ndim > row.aval.ndim for x, row in zip(equation.outvars, rows, strict=True))


def _as_function(equation: Any) -> Callable[..., Any]:
    def function(*operands: Array) -> Any:
        params = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **params)
        return results if equation.primitive.multiple_results else [results]

    return function


def _pieces(x: Array, axis: int, results: Sequence[Any]) -> list[Array]:
    sizes = [each.shape[axis] if each.ndim == x.ndim else 1 for each in results]
    return [
        jax.lax.slice_in_dim(x, end - size, end, axis=axis).reshape(each.shape)
        for each, size, end in zip(results, sizes, np.cumsum(sizes).tolist(), strict=True)
    ]


def _inner_product(numbers: Any) -> Callable[[Array, Array], Array]:
    """Spell a contraction as a product and a sum, whose summands can then be sampled."""
    contracted, batch = numbers

    def product(a: Array, b: Array) -> Array:
        summands = a.transpose(*batch[0], *contracted[0]) * b.transpose(*batch[1], *contracted[1])
        return summands.sum(tuple(range(len(batch[0]), a.ndim)))

    return product


def _user_line(equation: Any) -> str:
    """Return the innermost line of the user's code that led to an equation."""
    own = tuple(PACKAGE_FOLDER + name for name in ("terms", "systems"))
    skipped = (*LIBRARY_FOLDERS, *own, "<frozen")
    standard = sysconfig.get_path("stdlib")
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(skipped) and os.path.dirname(frame.file_name) != standard:
            return f"{frame.file_name}:{frame.line_num}"
    return "an unknown line"
