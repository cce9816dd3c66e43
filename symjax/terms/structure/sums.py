"""Recognising a function of a few sums over rows, as the energy of a mean field is."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.local import Density, LocalTerm
from symjax.terms.graph.program import Graph, Node
from symjax.terms.structure.factoring import Factoring
from symjax.terms.structure.rows import read_rows
from symjax.terms.tracing.primitives import retrace

# An array of up to this many entries is small, and a term may have as many sums.
MAX_SUMS = 64
SUMMING = ("reduce_sum", "dot_general")
# The inputs `q` and `p` of a term.
STATE = (0, 1)


class Outer(eqx.Module):
    """A `function` of `count` sums, and of the parameters and the time."""

    function: Graph
    count: int = eqx.field(static=True)

    def __call__(self, sums: Array, operands: Sequence[Array]) -> Array:
        return self.function(sums, *operands)[0]

    def sums(
        self, density: Density, inputs: Array, weights: Any, operands: Sequence[Array]
    ) -> Float[Array, " count"]:
        def mixture(multipliers: Array) -> Array:
            return jnp.sum(weights * density.bind([multipliers, *operands])(inputs))

        return jax.grad(mixture)(jnp.ones(self.count))


class Sums(eqx.Module):
    """`outer(s)`, where `λ · s` is the local term `rows`, whose first parameter is `λ`."""

    rows: LocalTerm
    outer: Outer

    def __call__(self, q: Array, p: Array, operands: Sequence[Array]) -> Array:
        sums = self.outer.sums(self.rows.density, self.rows.inputs(q, p), 1, operands)
        return self.outer(sums, operands)


def read_sums(total: Graph) -> Sums | None:
    """Return a term `(q, p, *operands) ↦` a number as a function of sums, if it is one."""
    with contextlib.suppress(Unreadable):
        return _read(total)
    with contextlib.suppress(Unreadable):
        return _read(_unnested(total))
    return None


def _read(total: Graph) -> Sums:
    nodes, shapes = total.program.nodes, total.input_shapes(2)
    cut = _cut(total)
    sizes = [nodes[i].size * (1 + (nodes[i].dtype.kind == "c")) for i in cut]
    if sum(sizes) > MAX_SUMS or not any(nodes[i].op in SUMMING for i in cut):
        raise Unreadable(0, "is no function of a few sums")
    like = jax.ShapeDtypeStruct((sum(sizes),), float_dtype())
    ends = [sum(sizes[: i + 1]) for i in range(len(sizes) - 1)]

    def mixture(q: Array, p: Array, multipliers: Array, *operands: Array) -> Array:
        values = total.program.values(total.arrays, [q, p, *operands])
        tables = [_summands(nodes[i], values, i) for i in cut]
        rows, parts = max(map(len, tables)), []
        for table, weights, i in zip(tables, jnp.split(multipliers, ends), cut, strict=True):
            table = jnp.hstack([table.real, table.imag]) if jnp.iscomplexobj(table) else table
            part = (table * weights[None]).sum(axis=1)
            # A value that is no sum is shared out among the rows.
            summed = nodes[i].op in SUMMING
            parts.append(jnp.pad(part, (0, rows - len(part))) if summed else part[0] / rows)
        return functools.reduce(jnp.add, parts)

    def outer(q: Array, p: Array, sums: Array, *operands: Array) -> Array:
        given = {i: _shaped(x, nodes[i]) for i, x in zip(cut, jnp.split(sums, ends), strict=True)}
        values = total.program.values(total.arrays, [q, p, *operands], given)
        return values[total.program.outputs[0]]

    builder, (summed, value) = _traced([*shapes[:2], like, *shapes[2:]], mixture, outer)
    builder.fold([value])
    function = builder.graph([value], skip_inputs=2)
    return Sums(read_rows(Factoring(builder), summed)[0], Outer(function, sum(sizes)))


def _unnested(total: Graph) -> Graph:
    """Pull sums out of the sums that they are factors in, as in `Σ cos q · mean(cos q)`."""
    nodes, shapes = total.program.nodes, total.input_shapes(2)
    varies, inner, above = total.program.depends_on(*STATE), [], set[int]()
    for i, node in enumerate(nodes):
        if above & set(node.operands):
            above.add(i)
        elif node.op in SUMMING and _is_narrowing(node, nodes, varies):
            inner.append(i)
            above.add(i)

    def with_sums_given(*inputs: Array) -> Array:
        given = dict(zip(inner, inputs[len(shapes) :], strict=True))
        return total.program.values(total.arrays, inputs, given)[total.program.outputs[0]]

    builder, (value,) = _traced([*shapes, *(nodes[i] for i in inner)], with_sums_given)
    factoring = Factoring(builder)
    if not inner or (found := factoring(value)) is None:
        raise Unreadable(0, "is no function of a few sums")
    pieces = builder.graph(list(found.values()))
    thetas = builder.graph([factoring.coefficient(scalars) for scalars in found])

    def rebuilt(*inputs: Array) -> Any:
        values = total.program.values(total.arrays, inputs)
        pairs = zip(thetas(*inputs, *(values[i] for i in inner)), pieces(*inputs), strict=True)
        return sum(theta * piece for theta, piece in pairs)

    builder, outputs = _traced(shapes, rebuilt)
    builder.fold(outputs)
    return builder.graph(outputs)


def _traced(shapes: Sequence[Any], *functions: Callable[..., Any]) -> tuple[Builder, list[int]]:
    """Trace functions of `q`, `p` and parameters."""
    builder = Builder()
    inputs = [builder.input(x, "qp"[i] if i < 2 else None) for i, x in enumerate(shapes)]
    return builder, [retrace(builder, function, inputs)[0] for function in functions]


def _is_narrowing(node: Node, nodes: Sequence[Node], varies: list[bool]) -> bool:
    return (
        node.size <= MAX_SUMS < max((nodes[i].size * varies[i] for i in node.operands), default=0)
    )


def _cut(graph: Graph) -> list[int]:
    """Return the small nodes through which the output depends on large arrays."""
    pending = list(graph.program.outputs)
    nodes, varies, seen, cut = graph.program.nodes, graph.program.depends_on(*STATE), set(), []
    while pending:
        if (i := pending.pop()) in seen or not varies[i]:
            continue
        seen.add(i)
        if nodes[i].op == "input" or _is_narrowing(nodes[i], nodes, varies):
            if not jnp.issubdtype(nodes[i].dtype, jnp.inexact):
                raise Unreadable(0, "is no function of a few sums")
            cut.append(i)
        else:
            pending += nodes[i].operands
    return sorted(cut)


def _summands(node: Node, values: list[Array], index: int) -> Array:
    """Return the array whose columns add up to the entries of a node."""
    operands = [values[i] for i in node.operands]
    if node.op == "reduce_sum":
        axes = node.options["axes"]
        table = jnp.moveaxis(operands[0], axes, range(len(axes)))
    elif node.op == "dot_general":
        contracted, batch = node.options["numbers"]
        kept = (*contracted[0], *batch[0]), (*contracted[1], *batch[1])
        table = jax.lax.dot_general(operands[0], operands[1], (((), ()), kept))
    else:
        table = values[index]
    return table.reshape(-1, node.size)


def _shaped(entries: Array, node: Node) -> Array:
    if node.dtype.kind == "c":
        entries = jax.lax.complex(*jnp.split(entries, 2))
    return entries.reshape(node.shape).astype(node.dtype)
