"""A direct solver for matrices that are banded after reordering.

The matrix is cut into a block-tridiagonal one and solved by nested substructuring: runs of blocks
are inverted side by side, and the blocks that separate them form a smaller system of the same
kind. A solve is a few batched products, with no loop over the unknowns, so it suits any device
and passes through `vmap` and `grad`. The factors hold about `5 * size * width` numbers.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int

# A system up to this size is inverted as a whole.
DENSE_SIZE = 128
# Narrow blocks are joined into runs of about this many unknowns.
RUN_SIZE = 16
# Past these sizes a factorisation is not attempted, which keeps memory proportional to `size`.
MAX_DENSE_SIZE = 2300
MAX_ENTRIES = 8_000_000
ALWAYS_AFFORDABLE_WIDTH = 32


class Band(eqx.Module):
    """An order of the unknowns in which no entry lies further than `width` from the diagonal.

    `order` and its inverse `rank` are `None` for the natural order.
    """

    size: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    order: Int[Array, " size"] | None = None
    rank: Int[Array, " size"] | None = None

    @property
    def affordable(self) -> bool:
        if self.width == self.size:
            return self.size <= MAX_DENSE_SIZE
        return self.width <= ALWAYS_AFFORDABLE_WIDTH or self.size * self.width <= MAX_ENTRIES

    def to_band(self, x: Array) -> Array:
        return _permute(x, self.order)

    def from_band(self, x: Array) -> Array:
        return _permute(x, self.rank)


def _permute(x: Array, order: Array | None) -> Array:
    if order is None:
        return x
    return x.at[order].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def find_band(pattern: sp.sparray | None, nodes: int, copies: int = 1) -> Band:
    """Order `copies` stacked sets of `nodes` unknowns, keeping the copies of a node together.

    `pattern` links the nodes, and `None` stands for a dense matrix.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = nodes * copies
    if pattern is None or size <= DENSE_SIZE:
        return Band(size, size)
    links = sp.csr_array(abs(pattern) + abs(pattern.T))
    rows, columns = links.nonzero()

    def width_of(order: np.ndarray) -> int:
        rank = np.argsort(order)
        return int(np.abs(rank[rows] - rank[columns]).max(initial=1))

    order = min(np.arange(nodes), reverse_cuthill_mckee(links, symmetric_mode=True), key=width_of)
    width = copies * width_of(order)
    if 4 * width >= size:
        return Band(size, size)
    order = (order[:, None] + nodes * np.arange(copies)).ravel().astype(np.int32)
    if (order == np.arange(size)).all():
        return Band(size, width)
    return Band(size, width, *jax.device_put((order, np.argsort(order).astype(np.int32))))


class _Level(eqx.Module):
    """One round of substructuring, over runs of blocks that each end in a separator."""

    inward: Inexact[Array, "runs interior+2*width interior"]
    outward: Inexact[Array, "runs interior 2*width"]


class BandedFactors(eqx.Module):
    band: Band
    levels: tuple[_Level, ...]
    core: Inexact[Array, "rest rest"]

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if transpose:
            return jax.linear_transpose(self.solve, rhs)(rhs)[0]
        return self.band.from_band(self._solve(self.band.to_band(rhs), 0))

    def _solve(self, rhs: Array, depth: int) -> Array:
        size = len(rhs)
        if depth == len(self.levels):
            return self.core[:size, :size] @ rhs
        level = self.levels[depth]
        runs, interior, width = *level.outward.shape[:2], level.outward.shape[2] // 2
        padded = jnp.pad(rhs, (0, runs * (interior + width) - size)).reshape(runs, -1)
        inner = jnp.einsum("rij,rj->ri", level.inward, padded[:, :interior])
        reduced = padded[:, interior:] - inner[:, interior:-width] - _next(inner[:, -width:])
        separators = self._solve(reduced.ravel(), depth + 1).reshape(runs, width)
        around = jnp.concatenate([_previous(separators), separators], axis=1)
        inside = inner[:, :interior] - jnp.einsum("rij,rj->ri", level.outward, around)
        return jnp.concatenate([inside, separators], axis=1).ravel()[:size]


def factorise(product: Callable[[Array], Array], band: Band, dtype: np.dtype) -> BandedFactors:
    """Factorise the matrix of a linear map, which is read off from `3 * band.width` products."""
    size, width = band.size, band.width

    def probe(colour: Array) -> Array:
        """Return the sum of every `3 * width`-th column from `colour` on, which do not overlap."""
        unit = (jnp.arange(size) % (3 * width) == colour).astype(dtype)
        return band.to_band(product(band.from_band(unit)))

    colours = jnp.arange(min(3 * width, size))
    # Batches would multiply the memory of whatever the product computes on the way.
    small = size * len(colours) <= DENSE_SIZE**2
    columns = (jax.vmap(probe)(colours) if small else jax.lax.map(probe, colours)).T
    if width == size:
        return BandedFactors(band, (), inverse(columns))
    count = -(-size // width)
    columns = jnp.pad(columns, ((0, count * width - size), (0, 0)))
    groups = columns.reshape(count, width, 3, width)
    rows = jnp.arange(count)
    lower, diagonal, upper = (groups[rows, :, (rows + shift) % 3] for shift in (-1, 0, 1))
    spare = (jnp.arange(count * width) >= size).reshape(count, width, 1)
    diagonal += spare * jnp.eye(width, dtype=diagonal.dtype)[None]
    levels = []
    while len(diagonal) * width > DENSE_SIZE and len(diagonal) > 2:
        level, (lower, diagonal, upper) = _substructure(lower, diagonal, upper)
        levels.append(level)
    return BandedFactors(band, tuple(levels), inverse(_assemble(lower, diagonal, upper)))


def inverse(matrix: Array) -> Array:
    """Invert after scaling by the diagonal, so that pivoting does not depend on units."""
    size = jnp.abs(jnp.diagonal(jax.lax.stop_gradient(matrix), axis1=-2, axis2=-1))
    root = jax.lax.rsqrt(jnp.where(size > 0, size, 1))
    scale = root[..., :, None] * root[..., None, :]
    return jnp.linalg.inv(matrix * scale) * scale


def _substructure(lower: Array, diagonal: Array, upper: Array) -> tuple[_Level, tuple[Array, ...]]:
    count, width, _ = diagonal.shape
    length = max(2, RUN_SIZE // width)
    spare = (-count % length, width, width)
    identity = jnp.broadcast_to(jnp.eye(width, dtype=diagonal.dtype), spare)
    lower, diagonal, upper = (
        jnp.concatenate([blocks, fill * identity]).reshape(-1, length, width, width)
        for blocks, fill in ((lower, 0), (diagonal, 1), (upper, 0))
    )
    inner = inverse(jax.vmap(_assemble)(lower[:, :-1], diagonal[:, :-1], upper[:, :-1]))
    left, right = inner[..., :width] @ lower[:, 0], inner[..., -width:] @ upper[:, -2]
    behind, ahead = lower[:, -1], upper[:, -1]
    inward = [inner, behind @ inner[:, -width:], _previous(ahead) @ inner[:, :width]]
    level = _Level(jnp.concatenate(inward, axis=1), jnp.concatenate([left, right], axis=2))
    return level, (
        -behind @ left[:, -width:],
        diagonal[:, -1] - behind @ right[:, -width:] - ahead @ _next(left[:, :width]),
        -ahead @ _next(right[:, :width]),
    )


def _assemble(lower: Array, diagonal: Array, upper: Array) -> Array:
    count, width, _ = diagonal.shape
    matrix = sum(
        np.eye(count, k=shift, dtype=bool)[:, None, :, None] * blocks[:, :, None, :]
        for blocks, shift in ((lower, -1), (diagonal, 0), (upper, 1))
    )
    return jnp.reshape(matrix, (count * width, count * width))


def _next(x: Array) -> Array:
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


def _previous(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])
