"""Splitting an energy into a quadratic part, local terms and an opaque rest."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.terms.builder import Builder, Degree
from symjax.terms.factoring import Factoring
from symjax.terms.graph import Graph
from symjax.terms.indexing import Unreadable
from symjax.terms.local import LocalTerm
from symjax.terms.rows import read_rows
from symjax.terms.tracing import trace


class Term(eqx.Module):
    """One nonlinear part of an energy.

    Attributes:
        total: `(q, p, *args) ↦` its value.
        local: Its form as a sum over rows; `None` if it is opaque.
        reads: The halves of the state that it depends on: `"q"`, `"p"` or `"qp"`.
        line: Where the user wrote it.
        obstacle: Why it is opaque, if it is.
    """

    total: Graph
    local: LocalTerm | None
    reads: str = eqx.field(static=True)
    line: str = eqx.field(static=True)
    obstacle: str = eqx.field(static=True, default="")


class Split(eqx.Module):
    """`H = Σⱼ θⱼ(args) Vⱼ(x) + field(x, args) + Σ terms`, with `Vⱼ` and `field` quadratic in `x`.

    Attributes:
        pieces: `(q, p) ↦` the values `Vⱼ`.
        coefficients: `(*args) ↦` the scalars `θⱼ`.
        field: `(q, p, *args) ↦` the quadratic part in which parameters act as fields, if any.
    """

    pieces: Callable[[Array, Array], list[Array]]
    coefficients: Graph
    field: Graph | None
    terms: tuple[Term, ...]

    def __call__(self, q: Array, p: Array, args: Sequence[Array]) -> Array:
        """Return the summands of the energy, with the local terms taken row by row."""
        parts = [a * b for a, b in zip(self.coefficients(*args), self.pieces(q, p), strict=True)]
        parts += [] if self.field is None else self.field(q, p, *args)
        for term in self.terms:
            if term.local is None:
                parts += term.total(q, p, *args)
            else:
                parts.append(term.local.density.bind(args)(term.local.inputs(q, p)).sum())
        return jnp.stack(parts)


def find_roots(builder: Builder, energy: int) -> tuple[list[int], list[int]]:
    """Return the nonlinear values that the energy is linear in, and the nodes in between."""
    roots, between, stack = set(), set(), [energy]
    while stack:
        index = stack.pop()
        label = builder.labels[index]
        if label.degree < Degree.NONLINEAR or index in between:
            continue
        if label.linear:
            between.add(index)
            stack.extend(builder.nodes[index].operands)
        else:
            roots.add(index)
    return sorted(roots), sorted(between)


def is_quadratic(builder: Builder, root: int) -> bool:
    node = builder.nodes[root]
    product = node.op in ("mul", "dot_general", "convolve", "sparse_dot") or (
        node.op == "integer_pow" and node.options["y"] == 2
    )
    return product and all(builder.labels[i].degree <= Degree.AFFINE for i in node.operands)


def reads(builder: Builder, index: int) -> str:
    return "".join(sorted(builder.labels[index].reads, reverse=True))


def split_energy(builder: Builder, energy: int) -> Split:
    """Split the scalar node `energy`."""
    roots, between = find_roots(builder, energy)
    affine, *weighted = _weigh(builder, energy, roots, between)
    builder.fold([affine, *weighted])
    factoring = Factoring(builder)
    quadratic = [affine]
    alike = defaultdict(list)
    for root, summands in zip(roots, weighted, strict=True):
        if is_quadratic(builder, root):
            quadratic += trace(builder, jnp.sum, [summands])
        elif builder.nodes[root].size:
            alike[builder.nodes[root].shape, reads(builder, root)].append((root, summands))
    terms = [term for group in alike.values() for term in _terms(builder, factoring, group)]

    sums = [factoring(each) for each in quadratic]
    fields = [each for each, factored in zip(quadratic, sums, strict=True) if factored is None]
    zero = builder.literal(0, (), builder.nodes[energy].dtype)
    pieces = factoring.collect([((), zero), *(x for each in sums for x in (each or {}).items())])
    builder.fold(list(pieces.values()))
    return Split(
        builder.graph(list(pieces.values())),
        builder.graph([factoring.coefficient(scalars) for scalars in pieces], skip_inputs=2),
        builder.graph([factoring.total(fields)]) if fields else None,
        tuple(terms),
    )


def _weigh(builder: Builder, energy: int, roots: list[int], between: list[int]) -> list[int]:
    """Write the energy as `affine + Σ_roots sum(weight * root)`; return `affine` and each product."""
    nodes = {index: builder.nodes[index] for index in between}
    used = {energy} | {i for node in nodes.values() for i in node.operands}
    others = sorted(used - set(roots) - set(between))
    dtype = builder.nodes[energy].dtype

    def parts(*operands: Array) -> list[Array]:
        def head(*root_values: Array) -> Array:
            values = dict(zip(roots + others, root_values + operands[len(roots) :], strict=True))
            for index, node in nodes.items():
                values[index] = node.apply(*(values[i] for i in node.operands))
            return values[energy]

        actual = operands[: len(roots)]
        affine, pull = jax.vjp(head, *map(jnp.zeros_like, actual))
        weights = pull(jnp.ones_like(affine))
        return [affine, *((w * x).real.astype(dtype) for w, x in zip(weights, actual, strict=True))]

    return trace(builder, parts, roots + others)


def _terms(builder: Builder, factoring: Factoring, group: list[tuple[int, int]]) -> list[Term]:
    """Join summands of one shape into one term, so that they are sampled on the same rows."""
    root = group[0][0]
    summed = factoring.total([summands for _, summands in group])
    total = builder.graph(trace(builder, jnp.sum, [summed]))
    try:
        local = read_rows(builder, factoring, summed)
    except Unreadable as obstacle:
        if len(group) > 1:
            return [term for each in group for term in _terms(builder, factoring, [each])]
        line = builder.lines[min(obstacle.node, root)]
        return [Term(total, None, reads(builder, root), line, str(obstacle))]
    return [Term(total, local, reads(builder, root), builder.lines[root])]
