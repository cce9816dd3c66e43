"""The Hessian of local terms as `Σ Lᵀ ∇²φ L`, element by element, as a finite-element code has it.

A row of a term is a function `φ` of a few affine values `L q`. Rows that read the same unknowns,
as the quadrature points of one element do, make an element.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.linalg.pattern import Pattern, colour_columns
from symjax.systems.parameters import Leaves
from symjax.terms.graph.local import LocalTerm, row_inputs
from symjax.terms.graph.program import Graph
from symjax.terms.structure.incidence import row_incidence
from symjax.terms.structure.split import Split

# Assembling a row costs about as much as this many Hessian products for each value that it reads.
PRODUCTS_PER_VALUE = 3
# Elements whose padded matrices have this many times the entries of their sum are too uneven.
MAX_PADDING = 60


class Elements(eqx.Module):
    """The rows of one local term, by element. Smaller elements are padded with zero maps.

    Attributes:
        rows: Those of each element.
        maps: `L` for each of them, in the unknowns of the element.
        slots: Where each entry of an element's matrix lies in the pattern.
    """

    term: LocalTerm
    rows: Int[Array, "elements points"]
    maps: Float[Array, "elements points width unknowns"]
    slots: Int[Array, "elements unknowns unknowns"]

    def matrices(self, q: Array, operands: Leaves) -> Float[Array, "elements unknowns unknowns"]:
        curvatures = self.term.density.bind(operands).hessians(self.term.inputs(q, 0 * q))
        # Written out, the product of each row's two small matrices is twice as quick.
        own, maps = curvatures[self.rows], self.maps
        products = (own[..., i, None] * maps[:, :, None, i] for i in range(maps.shape[2]))
        stresses = functools.reduce(jnp.add, products)
        left, right = (x.reshape(len(x), -1, x.shape[-1]) for x in (maps, stresses))
        return left.mT @ right


class Assembly(eqx.Module):
    """`∇²V` as the sum of element matrices and the Hessian of the `rest`.

    Attributes:
        length: The change of `q` that is as large as the constant part of a row's values. Smaller
            changes are lost to rounding in proportion.
    """

    elements: tuple[Elements, ...]
    rest: Split
    length: Float[Array, ""]

    @staticmethod
    def of(split: Split, pattern: Pattern) -> "Assembly | None":
        """Return the assembly of the terms for which it pays; `None` if there are none.

        The other way to a Hessian is by Hessian-vector products, one for each colour of its graph.
        """
        elements, others, lengths = [], [], []
        for term in split.terms:
            found = (
                None if term.local is None or term.reads != "q" else _elements(term.local, pattern)
            )
            if found is None:
                others.append(term)
            else:
                elements.append(found[0])
                lengths.append(found[1])
        if not elements:
            return None
        rest = Split(split.pieces, split.coefficients, split.field, tuple(others))
        return Assembly(tuple(elements), rest, jax.device_put(np.max(lengths)))

    @property
    def count(self) -> int:
        return sum(len(each.rows) for each in self.elements)

    def entries(self, q: Array, operands: Leaves, count: int) -> Float[Array, " count"]:
        """Return the sum of the element matrices, on the `count` entries of the pattern."""
        total = jnp.zeros(count + 1)
        for each in self.elements:
            total = total.at[each.slots.ravel()].add(
                each.matrices(q, operands).ravel(),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        return total[:-1]

    def rest_force(self, q: Array, operands: Leaves) -> Array:
        return -jax.grad(lambda q: self.rest(q, jnp.zeros_like(q), operands).sum())(q)


def _elements(term: LocalTerm, pattern: Pattern) -> tuple[Elements, np.ndarray] | None:
    """Return the elements of a term and their `length`, if assembling them pays."""
    if pattern.count <= PRODUCTS_PER_VALUE * term.index.shape[1] or is_traced(term.affine):
        return None
    if (incidence := row_incidence(term, pattern.size)) is None or not incidence.nnz:
        return None
    rows, unknowns = _group(incidence)
    if unknowns.size * unknowns.shape[1] > MAX_PADDING * len(pattern.indices):
        return None
    used = unknowns >= 0
    links = sp.coo_array((used[used], (np.nonzero(used)[0], unknowns[used])))
    colours = np.zeros(pattern.size, int)
    colours[: links.shape[1]] = colour_columns(links)
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float_dtype())
    offsets, images = map(np.asarray, run_once(_probe, term.affine, term.index, seeds))
    maps = images[colours[unknowns][:, None], rows[:, :, None]].swapaxes(2, 3)
    maps = maps * ((rows >= 0)[:, :, None, None] & used[:, None, None])
    slots = pattern.positions(
        unknowns[:, :, None] * used[:, :, None], unknowns[:, None] * used[:, None]
    )
    reach = np.abs(maps).sum(axis=-1)
    length = np.divide(np.abs(offsets[rows]), reach, out=0 * reach, where=reach > 0)
    arrays = jax.device_put((np.maximum(rows, 0).astype(np.int32), maps, slots))
    return Elements(term, *arrays), length.max(axis=(1, 2)).mean()


def _probe(affine: Graph, index: Array, seeds: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(seeds[0])
    offsets, change = jax.linearize(lambda q: row_inputs(affine, index, q, zero), zero)
    return offsets, jax.lax.map(change, seeds)


def _group(incidence: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Put each row with the largest one that reads all of its unknowns.

    Returns the rows and the unknowns of each element, padded with -1.
    """
    hashes = incidence @ np.random.default_rng(0).integers(2**62, size=incidence.shape[1])
    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    sets = incidence[first].astype(np.int32)
    sizes, shared = np.diff(sets.indptr), sp.coo_array(sets @ sets.T)
    inner, outer = (x[shared.data == sizes[shared.row]] for x in shared.coords)
    order = np.lexsort((outer, sizes[outer]))
    owner = np.arange(len(first))
    owner[inner[order]] = outer[order]
    read = np.flatnonzero(sizes[kind])
    rows = read[np.argsort(owner[kind[read]], kind="stable")]
    owners, starts, counts = np.unique(owner[kind[rows]], return_index=True, return_counts=True)
    # An element with more rows than most is cut up, so that it does not pad all the others.
    points = int(np.median(counts))
    pieces = -(-counts // points)
    place = np.arange(len(rows)) + np.repeat(points * (pieces.cumsum() - pieces) - starts, counts)
    table = np.full(points * pieces.sum(), -1)
    table[place] = rows
    chosen = sets[np.repeat(owners, pieces)]
    lengths = np.diff(chosen.indptr)
    unknowns = np.full((len(lengths), lengths.max()), -1)
    unknowns[np.arange(lengths.max()) < lengths[:, None]] = chosen.indices
    return table.reshape(-1, points), unknowns
