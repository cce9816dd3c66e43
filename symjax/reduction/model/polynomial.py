"""The exact projection of a polynomial term: a quadratic form in the products `zᵢ zⱼ`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import is_transforming, on_device, run_compiled
from symjax.integration.steps.nonlinearity import InnerEnergy
from symjax.reduction.model.host_energies import HostEnergy, HostQuartic
from symjax.reduction.model.structure import Frame
from symjax.reduction.model.terms import ExactTerm, NonlinearPart, NonlinearTerm, Part, Term
from symjax.systems.parameters import Leaves
from symjax.terms.graph.program import Graph
from symjax.terms.structure.polynomial import PolynomialForm, Quartic
from symjax.terms.structure.split import Split, SplitTerm
from symjax.terms.structure.squares import Squares

# One call gives the coefficients of at most this many products, from about this many inputs.
PRODUCTS, BLOCK = 32, 2**18


class PolynomialTerm(NonlinearTerm):
    """`Σⱼ θⱼ(args) ξᵀ matricesⱼ ξ`, where `ξ` lists the products of `(1, inputs @ z + offsets)`."""

    coefficients: Graph
    matrices: Float[Array, "pieces products products"]
    inputs: Float[Array, "values dim"]
    offsets: Float[Array, " values"]

    @staticmethod
    def of(
        frame: Frame,
        split: Split,
        position: int,
        polynomial: PolynomialForm | Squares,
        smaller: "PolynomialTerm | None" = None,
    ) -> "PolynomialTerm":
        """Project a term. A `smaller` one, of the first of the same columns, may spare work."""
        term, used = split.terms[position], frame.reaching(split.terms[position].reads)
        columns = np.asarray(frame.columns)[:, used]
        if isinstance(polynomial, Squares):
            matrices = _of_squares(frame, term, columns, smaller)
        else:
            offsets, maps = np.asarray(frame.origin)[None], columns.T[:, None]
            if term.local is not None:
                offsets, maps = frame.row_changes(term.local, np.asarray(term.local.index), columns)
            matrices = [_gram(piece, offsets, maps, polynomial.data) for piece in polynomial.pieces]
        arrays = np.stack(matrices), np.eye(len(used))[used], np.zeros(used.sum())
        fields = on_device(arrays)
        return PolynomialTerm(position, term.reads, polynomial.coefficients, *fields)

    def bind(self, frame: Frame, operands: Leaves) -> list[Part]:
        matrix = jnp.tensordot(jnp.stack(self.coefficients(*operands)), self.matrices, 1)
        inner = _QuarticEnergy(len(self.offsets), matrix, _hessian_map(matrix, len(self.offsets)))
        return [NonlinearPart(inner, self.inputs, self.offsets, self.inputs, self.reads)]

    def on_host(self, operands: Leaves) -> HostEnergy:
        term = self.compacted()
        weights, values = np.array(term.coefficients.on_host(*operands), float), len(term.offsets)
        matrix = np.tensordot(weights, np.asarray(term.matrices), 1)
        inputs, offsets = np.asarray(term.inputs, float), np.asarray(term.offsets, float)
        return HostQuartic(inputs, offsets, _hessian_map(matrix, values), places(values))

    def reads_operand(self, index: int) -> bool:
        return self.coefficients.reads(index)

    def restrict(self, matrix: Array, shift: Array) -> Term:
        offsets = self.offsets + self.inputs @ shift
        return dataclasses.replace(self, inputs=self.inputs @ matrix, offsets=offsets)

    def reprojected(self, frame: Frame, split: Split) -> NonlinearTerm:
        # The exact term has the same value, and can be differentiated in the basis.
        term, possible = split.terms[self.position], frame.symplectic and not is_transforming()
        if (polynomial := term.polynomial(frame.layout.sizes) if possible else None) is None:
            return ExactTerm.of(split, self.position)
        return PolynomialTerm.of(frame, split, self.position, polynomial)

    def compacted(self) -> "PolynomialTerm":
        """Return the same function of those coordinates that it reads, if they are fewer."""
        inputs, offsets = np.asarray(self.inputs, float), np.asarray(self.offsets, float)
        used = np.count_nonzero(inputs, axis=0) > 0
        if used.sum() >= len(offsets):
            return self
        old = np.vstack([np.eye(1, used.sum() + 1), np.column_stack([offsets, inputs[:, used]])])
        (i, j), (k, m) = pairs(len(offsets)), pairs(used.sum())
        products = old[i][:, k] * old[j][:, m] + old[i][:, m] * old[j][:, k] * (k != m)
        matrices = products.T @ np.asarray(self.matrices, float) @ products
        return self._with(matrices, np.eye(len(used))[used], np.zeros(used.sum()))

    def _with(self, *arrays: np.ndarray) -> "PolynomialTerm":
        fields = (jax.device_put(x.astype(self.matrices.dtype)) for x in arrays)
        return PolynomialTerm(self.position, self.reads, self.coefficients, *fields)

    def padded(self, values: int) -> "PolynomialTerm":
        """Return the same function with this many values, the further ones zero."""
        spare, (first, second) = values - len(self.offsets), pairs(len(self.offsets))
        rows, count = places(values)[first, second], product_count(values)
        matrices = np.zeros((len(self.matrices), count, count), self.matrices.dtype)
        matrices[:, rows[:, None], rows] = self.matrices
        inputs = np.pad(self.inputs, ((0, spare), (0, 0)))
        offsets = np.pad(self.offsets, (0, spare))
        return self._with(matrices, inputs, offsets)


class _QuarticEnergy(InnerEnergy):
    """`ξᵀ matrix ξ`, whose Hessian has the entries `hessian_map @ ξ`."""

    matrix: Array
    hessian_map: Array

    @property
    def quartic(self) -> bool:
        return True

    def _products(self, y: Array) -> tuple[Array, Array]:
        extended, (first, second) = jnp.concatenate([jnp.ones(1, y.dtype), y]), pairs(self.size)
        return extended, extended[first] * extended[second]

    def energy(self, y: Array) -> Array:
        products = self._products(y)[1]
        return products @ (self.matrix @ products)

    def gradient(self, y: Array) -> Array:
        extended, products = self._products(y)
        gradients = (self.matrix @ products)[places(self.size)[1:]]
        return jnp.sum(
            gradients * (2 + 2 * np.eye(self.size + 1, dtype=y.dtype)[1:]) * extended[None], 1
        )

    def curvature(self, y: Array, directions: Array) -> Array:
        entries = self.hessian_map @ self._products(y)[1]
        return entries[places(self.size)[1:, 1:]] @ directions


def _hessian_map(matrix: Any, values: int) -> Any:
    """Sum the quartic's coefficients over the three ways to pair four factors."""
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    (first, second), at = pairs(values), xp.asarray(places(values))
    twice = (2 - (first == second)).astype(matrix.dtype)
    tensor = matrix / twice[None] / twice[:, None]
    i, j, k, m = first[:, None], second[:, None], first[None], second[None]
    crossed = tensor[at[i, k], at[j, m]] + tensor[at[i, m], at[j, k]]
    return 4 * (tensor + crossed) * twice[None]


def product_count(values: int) -> int:
    return (values + 1) * (values + 2) // 2


def pairs(values: int) -> tuple[np.ndarray, ...]:
    """Return the two factors of each product, where 0 stands for the number 1."""
    return np.triu_indices(values + 1)


def places(values: int) -> np.ndarray:
    """Return where the product of each two factors lies."""
    table, (first, second) = np.zeros((values + 1, values + 1), int), pairs(values)
    table[first, second] = table[second, first] = np.arange(len(first))
    return table


def _of_squares(
    frame: Frame, term: SplitTerm, columns: np.ndarray, smaller: PolynomialTerm | None
) -> list[np.ndarray]:
    """Return the matrix of each piece of a term with stated elements, from a few at a time."""
    squares, read = term.squares, frame.row_reader(term, columns)
    assert term.elements is not None and squares is not None
    first, second = pairs(columns.shape[1])
    is_new = second > (-1 if smaller is None else len(smaller.offsets))
    old, new = np.flatnonzero(~is_new), np.flatnonzero(is_new)
    order, twice = np.r_[old, new], 2 - (first == second)
    flat = (first * (columns.shape[1] + 1) + second)[order]
    blocks = term.elements.in_threads(lambda _, x: squares.grams(*read(x), x, flat, len(old)))
    grams = functools.reduce(np.add, blocks) * np.outer(twice[order], twice[new])
    matrices = np.empty((len(grams), len(order), len(order)))
    matrices[:, order[:, None], new], matrices[:, new[:, None], order] = grams, grams.mT
    if smaller is not None:
        matrices[:, old[:, None], old] = smaller.matrices
    return list(matrices)


def _gram(piece: Quartic, offsets: np.ndarray, maps: np.ndarray, data: tuple) -> np.ndarray:
    """Return the matrix of the sum over all rows, in blocks whose shape ignores the basis."""
    (rows, width), (first, second) = maps.shape[1:], pairs(len(maps))
    batch = int(np.clip(4 * BLOCK // width, 1, PRODUCTS))
    size, count = int(np.clip(BLOCK // (batch * width), 1, rows)), len(first)
    batches = np.resize(np.arange(count), (-(-count // batch), batch))

    def of_block(start: int) -> np.ndarray:
        # The last block is shifted back to keep one shape, and counts only its new rows.
        block = slice(min(start, rows - size), min(start + size, rows))
        directions = np.zeros((1 + len(maps), width, size), maps.dtype)
        directions[1:] = maps[:, block].mT
        fresh = np.arange(block.start, block.stop) >= start
        given = jax.device_put((offsets[block].T, [np.asarray(x)[block] for x in data], fresh))
        found = [
            run_compiled(_forms, piece, *given, *((directions[x], x == 0) for x in two))
            for two in zip(first[batches], second[batches], strict=True)
        ]
        lefts, rights = jax.tree.map(lambda *x: np.vstack(x, dtype=float)[:count], *found)
        products = (
            left @ right.T for left, right in zip(lefts, rights, strict=True) if right.any()
        )
        return sum(products, np.zeros((count, count)))

    total = sum(map(of_block, range(0, rows, size)), np.zeros((count, count)))
    twice = 2 - (first == second)
    return (total + total.T) / 2 * twice * twice[:, None]


def _forms(piece: Quartic, offsets: Array, data: list, fresh: Array, a: tuple, b: tuple) -> Any:
    """Return the bilinear forms of the factors, for pairs of a direction and a share of 1."""

    def factors(y: Array) -> tuple[list[Array], list[Array]]:
        left, right = jax.vmap(piece.factors, (1, *[0] * len(data)), 1)(y, *data)
        return left, [jnp.where(fresh[None], x, 0) for x in right]

    def form(a: tuple, b: tuple) -> Any:
        def joined(f: Array, f_a: Array, f_b: Array, f_ab: Array) -> Array:
            return (a[1] * b[1] * f + (b[1] * f_a + a[1] * f_b + f_ab) / 2).ravel()

        at, along_b = jax.jvp(lambda y: jax.jvp(factors, (y,), (a[0],)), (offsets,), (b[0],))
        return jax.tree.map(joined, *at, *along_b)

    return jax.vmap(form)(a, b)
