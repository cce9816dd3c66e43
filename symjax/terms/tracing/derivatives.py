"""Functions with a `custom_jvp` or `custom_vjp`, whose derivative is kept as data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from symjax.terms.graph.fingerprint import RULE_DEPTH, as_function, body_of
from symjax.terms.graph.operations import BLOCKWISE, ELEMENTWISE, symjax_slope
from symjax.terms.tracing.inlining import Inliner, Rewriting
from symjax.terms.tracing.roots import find_roots, is_quadratic

# The most entries of an operand that one entry of the result may read, for its rule to be kept.
MAX_READ = 16

# From a function and its argument to zeros, shaped like the result, that have its derivative.
Derivative = Callable[[Callable[[Array], Array], Array], Array]


def custom_call(tracer: Inliner, equation: Any, operands: list[int]) -> list[int] | None:
    """Inline the value, and attach the rule's derivative if it acts row by row."""
    builder, body = tracer.builder, body_of(equation)
    values = tracer.inline(body, operands)
    if tracer.rule_depth >= RULE_DEPTH or all(builder.labels[i].fixed for i in values):
        return values
    inside = [
        builder.nodes[i]
        for i in builder.reached(values, lambda i: i not in operands)
        if i not in operands and not builder.labels[i].fixed
    ]
    if any(x.op == "foreign" and x.options["call"].name not in BLOCKWISE for x in inside):
        return None
    droppable = tracer.rewriting is Rewriting.DROP_RULES and any(
        builder.labels[i].degree for i in values
    )
    roots = (root for value in values for root in find_roots(builder, value)[0])
    if droppable and all(is_quadratic(builder, root) for root in roots):
        return values

    derivatives: dict[int, Derivative] = {}
    elementwise = all(node.op in ELEMENTWISE for node in inside)
    closed_over = equation.params.get("num_consts", 0)
    for slot, index in enumerate(operands):
        if slot < closed_over and not (tracer.differentiates_closures and builder.varies(index)):
            continue
        if builder.labels[index].fixed or builder.nodes[index].dtype.kind not in "fc":
            continue
        real = all(builder.nodes[i].dtype.kind == "f" for i in (index, *values))
        derivative = (
            _derivative(tracer, body, slot, elementwise) if real and len(values) == 1 else None
        )
        if derivative is None:
            return values if droppable else None
        derivatives[slot] = derivative
    if not derivatives:
        return values

    def total_slope(*inputs: Array) -> Array:
        def of(slot: int) -> Callable[[Array], Array]:
            function = core.jaxpr_as_fun(body) if slot < closed_over else as_function(equation)
            return lambda x: function(*inputs[:slot], x, *inputs[slot + 1 :])[0]

        first, *rest = (
            derivative(of(slot), inputs[slot]) for slot, derivative in derivatives.items()
        )
        return sum(rest, first)

    tracer.rule_depth += 1
    (total,) = tracer.function(total_slope, operands)
    tracer.rule_depth -= 1
    return [builder.add("attach", [values[0], total], builder.nodes[values[0]])]


def _derivative(tracer: Inliner, body: Any, slot: int, elementwise: bool) -> Derivative | None:
    operand, result = body.jaxpr.invars[slot].aval, body.jaxpr.outvars[0].aval
    if elementwise and operand.shape == result.shape:
        return lambda f, x: symjax_slope(jax.grad(lambda x: f(x).sum())(x), x)
    if elementwise or operand.size == 1:
        return _broadcast_slope
    coupling = tracer.coupling(body, slot)
    if coupling is None:
        return None
    rows, entries = coupling
    counts = np.bincount(rows, minlength=result.size)
    if len(np.unique(entries)) < len(entries) or not 0 < counts.min() == counts.max() <= MAX_READ:
        return None
    own = entries[np.lexsort((entries, rows))].reshape(*result.shape, -1)

    def row_slope(function: Callable[[Array], Array], x: Array) -> Array:
        partial = jax.grad(lambda x: function(x).sum())(x)
        return symjax_slope(partial.ravel()[own], x.ravel()[own]).sum(-1)

    return row_slope


def _broadcast_slope(function: Callable[[Array], Array], x: Array) -> Array:
    # A `custom_vjp` has no forward mode, but its pullback can be pulled back.
    result, vjp = jax.vjp(function, x)
    (partial,) = jax.vjp(vjp, jnp.zeros_like(result))[1]((jnp.ones_like(x),))
    spread = jnp.broadcast_to(x.reshape(()) if x.size == 1 else x, result.shape)
    return symjax_slope(partial, spread)
