"""From a jaxpr to the nodes of a `Builder`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.fingerprint import CUSTOM_CALLS, Keyed, as_function, body_of, equation_key
from symjax.terms.graph.operations import ELEMENTWISE, OPERATIONS, translate
from symjax.terms.graph.program import Foreign
from symjax.terms.tracing import control, derivatives, small_matrices
from symjax.terms.tracing.inlining import Inliner, Rewriting

CALLS = ("jit", "pjit", "closed_call", "core_call", "call", "remat2", "checkpoint", "eval_jaxpr")
IDENTITIES = ("copy", "copy_p", "device_put", "name", "sharding_constraint", "optimization_barrier")


def trace(builder: Builder, function: Callable[..., Any], operands: Sequence[int]) -> list[int]:
    """Add `function` of the nodes `operands` to the builder, and return its flattened outputs."""
    return Tracer(builder, Rewriting.KEEP_RULES).function(function, operands)


def retrace(builder: Builder, function: Callable[..., Any], operands: Sequence[int]) -> list[int]:
    """Do as `trace`, for a function that runs graphs: what those left unread stays so."""
    return Tracer(builder, Rewriting.NONE).function(function, operands)


class Tracer(Inliner):
    """Inlines calls, hands loops and rules to their readers, and wraps the rest as `Foreign`."""

    def equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        results = [var.aval for var in equation.outvars]
        if name in IDENTITIES or (name == "stop_gradient" and not self.for_gradients):
            return operands
        if name in CALLS:
            return self.call(equation, operands)
        if name in ("split", "unstack"):
            return self.function(lambda x: _pieces(x, params["axis"], results), operands)
        if name == "polynomial":
            return self.function(ELEMENTWISE[name], operands)
        if name == "squeeze":
            options = {"new_sizes": results[0].shape, "dimensions": None}
            return [self.builder.add("reshape", operands, results[0], **options)]
        if name == "dot_general" and self.is_inner_product(params["dimension_numbers"], operands):
            return self.function(_inner_product(params["dimension_numbers"]), operands)
        if (named := translate(name, params)) is not None:
            return [self.builder.add(named[0], operands, results[0], **named[1])]
        if name == "scan" and self.in_local_sum:
            return control.declared(self, equation, operands)
        rewrites = self.rewriting is not Rewriting.NONE
        if rewrites and (read := self.rewrite(equation, operands)) is not None:
            return read
        return self.foreign(name, as_function(equation), equation_key(equation), operands, results)

    def rewrite(self, equation: Any, operands: list[int]) -> list[int] | None:
        """Spell an equation with named operations, where there is a way."""
        params = equation.params
        match equation.primitive.name:
            case name if name in CUSTOM_CALLS:
                determinant = small_matrices.determinant(self, equation, operands)
                return determinant or derivatives.custom_call(self, equation, operands)
            case "scan":
                return control.scan(self, equation, operands)
            case "cond":
                return control.cond(self, equation, operands)
            case "custom_linear_solve":
                return small_matrices.solve(self, equation, operands)
            case "scatter-sub":
                add = {"dimension_numbers": params["dimension_numbers"], "mode": params["mode"]}
                return self.function(lambda x, i, y: jax.lax.scatter_add(x, i, -y, **add), operands)
            case "scatter-mul" if not any(self.builder.labels[i].degree for i in operands[1:]):
                like = self.builder.nodes[operands[0]]
                if self.builder.labels[operands[0]].degree:
                    ones = self.builder.literal(1, like.shape, like.dtype)
                    (factors,) = self.equation(equation, [ones, *operands[1:]])
                    return [self.builder.add("mul", [operands[0], factors], like)]
            case "bcsr_dot_general":
                return self.compressed_product(params, operands)
            case "call_hi_primitive":
                # `to_lojax` is how every primitive of `jax.experimental.hijax` spells itself out.
                return self.function(lambda *x: equation.primitive.to_lojax(*x, **params), operands)
        return None

    def foreign(
        self,
        name: str,
        function: Callable[..., Any],
        key: Hashable,
        operands: Sequence[int],
        results: Any,
    ) -> list[int]:
        return [
            self.builder.add("foreign", operands, aval, call=Foreign(name, Keyed(function, key, i)))
            for i, aval in enumerate(results)
        ]

    def call(self, equation: Any, operands: list[int]) -> list[int]:
        name = equation.params.get("name")
        if name == "symjax_slope" and len({self.builder.nodes[i].shape for i in operands}) == 1:
            return [self.builder.add("slope", operands, equation.outvars[0].aval)]
        outer, self.in_local_sum = self.in_local_sum, name == "symjax_local_sum"
        results = self.inline(body_of(equation), operands)
        self.in_local_sum = outer
        return results

    def compressed_product(self, params: dict[str, Any], operands: list[int]) -> list[int] | None:
        builder, shape = self.builder, params["lhs_spinfo"].shape
        data, columns, starts, dense = operands
        if len(shape) != 2 or not all(builder.labels[i].fixed for i in (columns, starts)):
            return None
        entries = np.arange(builder.nodes[data].size)
        rows = np.searchsorted(builder.value(starts), entries, side="right") - 1
        places: Any = np.stack([rows, builder.value(columns)], axis=1).astype(np.int32)
        options = {"numbers": params["dimension_numbers"], "shape": shape}
        product = OPERATIONS["sparse_dot"]
        return self.function(lambda a, x: product(a, places, x, **options), [data, dense])

    def is_inner_product(self, numbers: Any, operands: Sequence[int]) -> bool:
        contracted, batch = numbers
        rank = len(contracted[0]) + len(batch[0])
        return all(
            len(self.builder.nodes[i].shape) == rank and self.builder.labels[i].degree
            for i in operands
        )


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
