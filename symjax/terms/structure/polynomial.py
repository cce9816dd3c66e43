"""Recognising a term that is a polynomial of degree up to 4, and writing it as `left · right`.

Both factors are arrays of degree at most 2 in the state, so their coefficients on a basis are few.
The square of a strain has that strain on both sides, and so its projection is a Gram matrix.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.entrywise import entrywise, pays
from symjax.terms.graph.local import LocalTerm
from symjax.terms.graph.operations import linear_groups
from symjax.terms.graph.program import Graph, Node
from symjax.terms.structure.factoring import Factoring
from symjax.terms.tracing.primitives import retrace

MAX_DEGREE = 4


class Quartic(eqx.Module):
    """A `graph` from some values of the state, and the coefficients of their row, to a number.

    Attributes:
        degrees: That of each node. The only powers of the state are squares.
    """

    graph: Graph
    degrees: tuple[int, ...] = eqx.field(static=True)

    def factors(self, *inputs: Array) -> tuple[list[Array], list[Array]]:
        """Return two lists of vectors of degree at most 2, whose inner product is the value."""
        program, degrees = self.graph.program, self.degrees
        values, (output,) = program.values(self.graph.arrays, inputs), program.outputs
        high = [i for i, degree in enumerate(degrees) if degree > 2]
        slots = {i: _followed(program.nodes[i], degrees) for i in high}
        read = [output, *(program.nodes[i].operands[slot] for i in high for slot in slots[i])]
        low = sorted(set(read) - set(high))

        def affine(*given: Array) -> Array:
            """Return the value with one factor of each product held fixed."""
            known = dict(zip(low, given, strict=True))
            for i in high:
                node = program.nodes[i]
                pairs = enumerate(node.operands)
                operands = [known[x] if slot in slots[i] else values[x] for slot, x in pairs]
                if node.op == "integer_pow":
                    known[i] = operands[0] * values[node.operands[0]]
                else:
                    known[i] = node.apply(*operands)
            return known[output]

        rest, vjp = jax.vjp(affine, *(jnp.zeros_like(values[i]) for i in low))
        left = [jnp.ones_like(rest), *(values[i] for i in low)]
        right = [rest, *map(jnp.conj, vjp(jnp.ones_like(rest)))]
        return _real_vectors(left), _real_vectors(right)


class PolynomialForm(NamedTuple):
    """`Σⱼ θⱼ(args) piecesⱼ`, with the `coefficients` `θⱼ`.

    The pieces of a local term take one row's inputs and its `data`. Others take the whole state.
    """

    pieces: tuple[Quartic, ...]
    coefficients: Graph
    data: tuple[Array, ...]

    @property
    def degree(self) -> int:
        return max(max(piece.degrees) for piece in self.pieces)


def as_polynomial(
    total: Graph, local: LocalTerm | None, sizes: Sequence[int]
) -> PolynomialForm | None:
    """Return a term as a polynomial; `None` if it is none, or if parameters act in it as fields."""
    with jax.core.eval_context():
        return _of_state(total, sizes) if local is None else _of_rows(local)


def _of_state(total: Graph, sizes: Sequence[int]) -> PolynomialForm | None:
    builder = Builder()
    state = builder.input(jax.ShapeDtypeStruct((sum(sizes),), float_dtype()), "q")
    operands = [builder.input(like) for like in total.input_shapes()[2:]]

    def function(x: Array, *operands: Array) -> list[Array]:
        return total(x[: sizes[0]], x[sizes[0] :], *operands)

    return _factored(builder, retrace(builder, function, [state, *operands]), ())


def _of_rows(term: LocalTerm) -> PolynomialForm | None:
    builder, density, width = Builder(), term.density, term.index.shape[1]
    if any(index.ndim == 2 for index in density.lookups):
        return None
    data = tuple(x for x in density.coefficients if x.ndim == 2)
    inputs = [builder.input(jax.ShapeDtypeStruct((width,), float_dtype()), "q")]
    # Marked as `p`, the coefficients of a row are taken neither for constants nor for parameters.
    inputs += [builder.input(jax.ShapeDtypeStruct(x.shape[1:], x.dtype), "p") for x in data]
    inputs += [builder.input(like) for like in density.parameters.input_shapes()]

    def function(y: Array, *rest: Array) -> Any:
        own, bound = iter(rest), density.bind(rest[len(data) :])
        row = [next(own) if x.ndim == 2 else x for x in bound.data]
        graph = bound.function
        return (entrywise(graph) if pays(graph, width) else graph)(y, *row)

    return _factored(builder, retrace(builder, function, inputs), data)


def _factored(
    builder: Builder, outputs: list[int], data: tuple[Array, ...]
) -> PolynomialForm | None:
    factoring, output = Factoring(builder), _with_squares(builder, outputs[0])
    if _degrees(builder, output)[-1] > MAX_DEGREE or (found := factoring(output)) is None:
        return None
    thetas, pieces = [factoring.coefficient(scalars) for scalars in found], list(found.values())
    builder.fold([*pieces, *thetas])
    quartics = (Quartic(builder.graph([x]), tuple(map(int, _degrees(builder, x)))) for x in pieces)
    return PolynomialForm(tuple(quartics), builder.graph(thetas, skip_inputs=1 + len(data)), data)


def _with_squares(builder: Builder, output: int) -> int:
    """Spell third and fourth powers with squares, and take all values to be finite."""
    new: dict[int, int] = {}
    for index in builder.reached([output]):
        node = builder.nodes[index]
        operands = tuple(new[i] for i in node.operands)
        if not builder.labels[index].degree or not operands:
            new[index] = index
        elif node.op == "is_finite":
            new[index] = builder.literal(True, node.shape, node.dtype)
        elif node.op == "integer_pow" and node.options["y"] in (3, 4):
            square = builder.add("integer_pow", operands, node, y=2)
            other = square if node.options["y"] == 4 else operands[0]
            new[index] = builder.add("mul", [square, other], node)
        else:
            new[index] = builder.insert(node._replace(operands=operands))
    return new[output]


def _degrees(builder: Builder, output: int) -> list[float]:
    """Return that of each node of the output's graph; infinity where it is no polynomial."""
    degrees: dict[int, float] = {}
    for index in builder.reached([output]):
        node, label = builder.nodes[index], builder.labels[index]
        given = [degrees[i] for i in node.operands]
        groups = linear_groups(node.op, len(given))
        outside = [x for slot, x in enumerate(given) if not any(slot in each for each in groups)]
        if not any(given):
            degrees[index] = node.op == "input" and label.reads == {"q"}
        elif node.op == "foreign" and label.linear:
            degrees[index] = max(given)
        elif node.op == "integer_pow" and node.options["y"] > 0:
            degrees[index] = node.options["y"] * given[0]
        elif any(outside) or not jnp.issubdtype(node.dtype, jnp.inexact):
            degrees[index] = math.inf
        else:
            degrees[index] = sum(max(given[slot] for slot in group) for group in groups)
    return list(degrees.values())


def _followed(node: Node, degrees: Sequence[int]) -> list[int]:
    """Return the operands that vary; of a product, the one of the highest degree alone."""
    varying = [slot for slot, i in enumerate(node.operands) if degrees[i]]
    if len(linear_groups(node.op, len(node.operands))) > 1:
        return [max(varying, key=lambda slot: degrees[node.operands[slot]])]
    return varying


def _real_vectors(arrays: list[Array]) -> list[Array]:
    parts = (part for x in arrays for part in ([x.real, x.imag] if jnp.iscomplexobj(x) else [x]))
    return [part.ravel().astype(float_dtype()) for part in parts]
