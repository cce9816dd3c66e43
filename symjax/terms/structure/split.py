"""Splitting an energy into a quadratic part, local terms and an opaque rest."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.host_density import CompiledDensity, HostDensity
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.local import LocalTerm
from symjax.terms.graph.program import Graph
from symjax.terms.sparsity.hessian import Inputs
from symjax.terms.structure.elements import ElementMap
from symjax.terms.structure.factoring import Factoring
from symjax.terms.structure.grouping import Summand, arrange
from symjax.terms.structure.polynomial import PolynomialForm, as_polynomial
from symjax.terms.structure.rows import read_rows
from symjax.terms.structure.squares import Squares
from symjax.terms.structure.sums import Sums, read_sums
from symjax.terms.tracing.primitives import trace
from symjax.terms.tracing.roots import find_roots, is_quadratic


class SplitTerm(eqx.Module):
    """One nonlinear part of an energy.

    Attributes:
        total: `(q, p, *args) ↦` its value.
        local: Its form as a sum over rows, if it has one.
        reads: The halves of the state that it depends on: `"q"`, `"p"` or `"qp"`.
        line: Where the user wrote it.
        obstacle: Why it is not local.
        sums: Its form as a function of a few sums over rows, if it is not local but has that.
        elements, squares: The inputs of its rows and its density, where its maker has stated those.
    """

    total: Graph
    local: LocalTerm | None
    reads: str = eqx.field(static=True)
    line: str = eqx.field(static=True)
    obstacle: str = eqx.field(static=True, default="")
    sums: Sums | None = None
    elements: ElementMap | None = None
    squares: Squares | None = None

    def __call__(self, q: Array, p: Array, args: Sequence[Array]) -> Array:
        """Return the value, taken row by row where there are rows."""
        if self.local is not None:
            return self.local.density.bind(args)(self.local.inputs(q, p)).sum()
        return self.total(q, p, *args)[0] if self.sums is None else self.sums(q, p, args)

    @property
    def rows(self) -> LocalTerm | None:
        """What can be sampled."""
        return self.local if self.sums is None else self.sums.rows

    def polynomial(self, sizes: Sequence[int]) -> PolynomialForm | Squares | None:
        """Return it as a polynomial, if it is one. `sizes` are those of `q` and `p`."""
        return self.squares or as_polynomial(self.total, self.local, sizes)

    def host_density(self, operands: Sequence[Array]) -> HostDensity:
        """Return that of a local term, at given parameters and time."""
        assert self.local is not None
        if self.squares is not None:
            return self.squares.on_host(operands)
        return CompiledDensity.of(self.local.density, operands)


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
    terms: tuple[SplitTerm, ...]

    def __call__(self, q: Array, p: Array, args: Sequence[Array]) -> Array:
        """Return the summands of the energy, with the local terms taken row by row."""
        return jnp.stack(self.quadratic(q, p, args) + self.nonlinear(q, p, args))

    def quadratic(self, q: Array, p: Array, args: Sequence[Array]) -> list[Array]:
        parts = [a * b for a, b in zip(self.coefficients(*args), self.pieces(q, p), strict=True)]
        return parts if self.field is None else parts + self.field(q, p, *args)

    def nonlinear(self, q: Array, p: Array, args: Sequence[Array]) -> list[Array]:
        return [term(q, p, args) for term in self.terms]


def no_terms() -> Split:
    """Return the split of the energy zero."""
    builder = Builder()
    zero, one = (builder.graph([builder.literal(x, (), float_dtype())]) for x in (0, 1))
    return Split(zero, one, None, ())


def weigh(builder: Builder, energy: int) -> tuple[int, dict[int, int]]:
    """Write the energy as `affine + Σ_roots sum(weight * root)`.

    Returns `affine`, and that product for each root whose weight is not zero.
    """
    roots, between = find_roots(builder, energy)
    nodes = {index: builder.nodes[index] for index in between}
    used = {energy} | {i for node in nodes.values() for i in node.operands}
    others = sorted(used - set(roots) - set(between))
    dtype = builder.nodes[energy].dtype

    def parts(*operands: Array) -> list[Array]:
        def head(*root_values: Array) -> Array:
            values = dict(zip(roots + others, root_values + operands, strict=True))
            for index, node in nodes.items():
                values[index] = node.apply(*(values[i] for i in node.operands))
            return values[energy]

        zeros = [jnp.zeros(builder.nodes[i].shape, builder.nodes[i].dtype) for i in roots]
        affine, vjp = jax.vjp(head, *zeros)
        return [affine, *vjp(jnp.ones_like(affine))]

    def product(weight: Array, root: Array) -> Array:
        return (weight * root).real.astype(dtype)

    def guarded(weight: Array, root: Array) -> Array:
        # What the user masked out may well be NaN, which a zero weight would not remove.
        return product(weight, jnp.where((weight == 0) & ~jnp.isfinite(root), 0, root))

    affine, *weights = trace(builder, parts, others)
    builder.fold([affine, *weights])
    switched = [i for i in between if nodes[i].op == "select_n"]
    switched = builder.reached(
        i for i in switched if builder.labels[nodes[i].operands[0]].parametric
    )
    summands = {}
    for root, weight in zip(roots, weights, strict=True):
        masked = root in switched
        if builder.labels[weight].fixed:
            if not builder.value(weight).any():
                continue
            masked = not builder.value(weight).all()
        form = guarded if masked and not is_quadratic(builder, root) else product
        (summands[root],) = trace(builder, form, [weight, root])
    return affine, summands


def split_energy(
    builder: Builder, affine: int, summands: dict[int, int], reads: Callable[[int], str]
) -> tuple[Split, dict[int, Inputs]]:
    """Split what `weigh` returns. Also returns, for each local root, what its term's rows read."""
    factoring = Factoring(builder)
    quadratic, nonlinear = [affine], []
    for root, weighted in summands.items():
        if is_quadratic(builder, root):
            quadratic.append(_sum(builder, weighted))
        else:
            nonlinear.append(Summand(weighted, (root,), reads(root)))
    terms, inputs = [], {}
    for summand in arrange(factoring, nonlinear):
        total, local, obstacle = _sum(builder, summand.node), None, ""
        blamed = summand.roots[0]
        try:
            local, read = read_rows(factoring, summand.node)
            inputs.update(dict.fromkeys(summand.roots, read))
        except Unreadable as error:
            blamed, obstacle = min(error.node, blamed), str(error)
        builder.fold([total])
        graph, line = builder.graph([total]), builder.line(blamed)
        sums = read_sums(graph) if local is None else None
        terms.append(SplitTerm(graph, local, summand.reads, line, obstacle, sums))

    factored = [factoring(each) for each in quadratic]
    fields = [each for each, form in zip(quadratic, factored, strict=True) if form is None]
    zero = builder.literal(0, (), builder.nodes[affine].dtype)
    pieces = factoring.collect(
        [((), zero), *(x for each in factored for x in (each or {}).items())]
    )
    coefficients = [factoring.coefficient(scalars) for scalars in pieces]
    builder.fold([*pieces.values(), *coefficients, *fields])
    return Split(
        builder.graph(list(pieces.values())),
        builder.graph(coefficients, skip_inputs=2),
        builder.graph([factoring.total(fields)]) if fields else None,
        tuple(terms),
    ), inputs


def _sum(builder: Builder, index: int) -> int:
    node = builder.nodes[index]
    axes = tuple(range(len(node.shape)))
    return builder.add("reduce_sum", [index], node._replace(shape=()), axes=axes)
