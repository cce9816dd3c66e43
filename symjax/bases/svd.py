"""The truncated SVD behind every fit, for arrays in memory, sharded or streamed.

It is subspace iteration (Halko, Martinsson and Tropp, 2011) from a fixed start. The block is
orthonormalised after each product with the data, so no Gram matrix is formed, and singular
values keep their digits down to rounding error in the first.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from symjax.bases.data import Source, View, fold
from symjax.bases.sharding import summarise, tall_qr
from symjax.bases.streaming import Stream
from symjax.errors import warn
from symjax.geometry.arrays import as_real

# Up to this many operations, a complete SVD is as quick as iterating.
DIRECT_WORK = 3e8
# The iteration ends once its error is this fraction of the first discarded singular value.
TOLERANCE = 1e-3
MOST_SWEEPS = 30
MOST_PASSES = 6


def truncated_svd(
    rows: ArrayLike, rank: int
) -> tuple[Inexact[Array, "width rank"], Float[Array, " rank"]]:
    """Return the `rank` orthonormal columns `V` that best span the rows, and singular values.

    Each row `x` is near `V Vᴴ x`. Beyond the rank of the data the columns are a fixed, smooth
    completion. The derivative is finite where singular values are repeated or zero.
    """
    rows = jnp.asarray(rows) if jnp.iscomplexobj(rows) else as_real(rows, "rows")
    if rows.ndim != 2 or not len(rows) or not 0 < rank <= rows.shape[1]:
        raise ValueError(
            f"Cannot take {rank} singular vectors of rows of shape {rows.shape}. "
            "Pass a matrix, and a rank between 1 and its width."
        )
    return decompose(rows, View(), rank)


def decompose(source: Source, view: View, rank: int, keep: int = 0) -> tuple[Array, Array]:
    """Return the truncated SVD of `view(source)`.

    With `keep` above `rank` that many vectors are returned, of which `rank` have converged.
    """
    keep = max(rank, keep)
    if isinstance(source, Stream):
        return _finish(*_decompose_stream(source, view, rank, keep), keep)
    return summarise(_decompose_array, source, view, rank=rank, keep=keep)


def noise_level(dtype: Any) -> float:
    """Return the fraction of the first singular value below which a mode is rounding error."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def generic(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return fixed numbers in (-½, ½) with no pattern, the same on every device.

    An integer hash compiles in a fraction of the time that `jax.random` takes.
    """
    bits = jnp.arange(1, np.prod(shape) + 1, dtype=jnp.uint32).reshape(shape)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return ((bits >> 8).astype(jnp.finfo(dtype).dtype) / 2**24 - 0.5).astype(dtype)


def fix_phases(vectors: Inexact[Array, "width rank"]) -> Inexact[Array, "width rank"]:
    """Remove each column's arbitrary sign or phase, which would follow rounding errors."""
    overlap = (generic(vectors.shape[:1], vectors.dtype) + 0.25) @ vectors
    overlap = jnp.where(overlap == 0, 1, overlap)
    return vectors * (overlap.conj() / jnp.abs(overlap))[None]


def _block_size(height: int | None, width: int, rank: int, keep: int) -> int:
    if height is not None and height * width * min(height, width) <= DIRECT_WORK:
        return min(height, width)
    return min(max(rank + min(max(rank, 16), 40), keep), width, height or width)


def _product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    """Return `tensordot(a, b, axes)`; XLA multiplies real matrices much faster than complex."""
    if not jnp.iscomplexobj(a):
        return jnp.tensordot(a, b, axes)
    both = jnp.concatenate([b.real, b.imag], axis=1)
    (rr, ri), (ir, ii) = (jnp.split(jnp.tensordot(x, both, axes), 2, 1) for x in (a.real, a.imag))
    return jax.lax.complex(rr - ii, ri + ir)


def _sweep(rows: Array, total: Any, block: Array, shards: int) -> tuple[Array, Array]:
    """Return `R` and `Xᵀ Ū`, where `X V̄ = U R`, given the same for the earlier rows."""
    sketch = _product(rows, block.conj(), (1, 0))
    if total is None:
        left, triangle = tall_qr(sketch, shards)
        return triangle, _product(rows, left.conj(), (0, 0))
    triangle, image = total
    left, merged = jnp.linalg.qr(jnp.concatenate([triangle, sketch]))
    old, new = jnp.split(left.conj(), [len(triangle)])
    return merged, image @ old + _product(rows, new, (0, 0))


def _ritz(image: Array, block: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the next block, its singular values, and its error as a share of the tolerance."""
    vectors, values, _ = jnp.linalg.svd(image, full_matrices=False)
    leading = vectors[:, :rank]
    change = jnp.linalg.norm(leading - block @ (block.conj().T @ leading), axis=0)
    # Each change, times its singular value, is the residual before this sweep, and the sweep
    # shrank that by about the ratio of the last singular value to its own.
    residual = change.max() * values[-1]
    allowed = TOLERANCE * values[min(rank, len(values) - 1)] + noise_level(values.dtype) * values[0]
    return vectors, values, residual / jnp.where(allowed > 0, allowed, 1)


def _decompose_array(
    snapshots: Array, view: View, rank: int, keep: int, shards: int
) -> tuple[Array, Array]:
    return _finish(*_iterate(view(snapshots), rank, keep, shards), keep)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _iterate(rows: Array, rank: int, keep: int, shards: int) -> tuple[Array, Array]:
    height, width = rows.shape
    size = _block_size(height, width, rank, keep)
    if size == min(height, width):
        small = tall_qr(rows, shards)[1] if height > width else rows
        vectors, values, _ = jnp.linalg.svd(small.T, full_matrices=False)
        return vectors[:, :keep], values[:keep]

    def unfinished(state: tuple) -> Array:
        sweeps, _, _, error = state
        return (sweeps < 2) | ((error > 1) & (sweeps < MOST_SWEEPS))

    def improve(state: tuple) -> tuple:
        sweeps, block, _, _ = state
        return sweeps + 1, *_ritz(_sweep(rows, None, block, shards)[1], block, rank)

    values = jnp.zeros(size, rows.real.dtype)
    start = (0, generic((width, size), rows.dtype), values, values[0])
    _, vectors, values, _ = jax.lax.while_loop(unfinished, improve, start)
    return vectors[:, :keep], values[:keep]


@_iterate.defjvp
def _iterate_jvp(rank: int, keep: int, shards: int, primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory, leaving out rotations among equal singular values.

    Those have no derivative, and do not move the subspace unless the cut falls among them.
    """
    data, change = primals[0].T, tangents[0].T
    vectors, values = _iterate(primals[0], rank, keep, shards)
    scale = jnp.where(values[0] > 0, values[0], 1)
    noise = noise_level(values.dtype)
    data, change, kept = data / scale, change / scale, values / scale
    others, discarded, _ = jnp.linalg.svd(
        jax.lax.stop_gradient(data - vectors @ (vectors.conj().T @ data)), full_matrices=False
    )
    others = jnp.where(discarded[None] > noise, others, 0)
    every, spectrum = jnp.hstack([vectors, others]), jnp.concatenate([kept, discarded])

    def over_gap(numerator: Array, lower: Array) -> Array:
        distinct = jnp.abs(kept[None] - lower[:, None]) > noise
        gap = jnp.where(distinct, kept[None] ** 2 - lower[:, None] ** 2, 1)
        return numerator * jnp.where(distinct, 1 / gap, 0)

    forward = change @ (data.conj().T @ vectors)
    along = every.conj().T @ forward
    coupling = along + (every.conj().T @ data) @ (change.conj().T @ vectors)
    d_vectors = every @ over_gap(coupling, spectrum)
    d_vectors += over_gap(forward - every @ along, jnp.zeros(1, kept.dtype))
    inverse = jnp.where(kept > noise, 1 / jnp.where(kept > noise, kept, 1), 0)
    return (vectors, values), (d_vectors, jnp.diagonal(along).real * inverse * scale)


def _decompose_stream(stream: Stream, view: View, rank: int, keep: int) -> tuple[Array, Array]:
    def block_size() -> int:
        height, width = view.shape(stream.count or 0, stream.size)
        return _block_size(height or None, width, rank, keep)

    width = view.shape(0, stream.size)[1]
    dtype = np.result_type(stream.dtype, np.complex64) if view.layout == "complex" else stream.dtype
    block, passes, previous = None, 0, 0.0
    while True:
        size = block_size()
        if block is None or block.shape[1] < size:
            block, passes = _start(width, size, dtype), 0
        size = block.shape[1]
        empty = (np.zeros((size, size), dtype), jnp.zeros((width, size), dtype))
        block, values, error = _next_block(fold(stream, view, _sweep, empty, block)[1], block, rank)
        passes += 1
        if size >= min(view.shape(stream.count or 0, stream.size)):
            break
        if size >= block_size() and passes >= 2 and error <= 1:
            break
        squares = np.asarray(values, float) ** 2
        if passes == MOST_PASSES:
            _warn_if_unsettled(squares[:rank].sum() - previous, squares[rank:].sum())
            break
        previous = squares[:rank].sum()
    return block[:, :keep], values[:keep]


_start = jax.jit(lambda width, size, dtype: generic((width, size), dtype), static_argnums=(0, 1, 2))
_next_block = jax.jit(_ritz, static_argnums=2, donate_argnums=0)


def _warn_if_unsettled(gain: float, discarded: float) -> None:
    if gain > 0.02 * discarded:
        warn(
            f"The singular values fall so slowly that the basis was still improving after "
            f"{MOST_PASSES} passes over the snapshots, by up to {gain / discarded / 2:.0%} of its "
            "error in the last. Fit a larger dim, or snapshots that are held in memory."
        )


@functools.partial(jax.jit, static_argnums=2)
def _finish(vectors: Array, values: Array, keep: int) -> tuple[Array, Array]:
    """Replace the modes that are missing, or are rounding error, and fix the phases."""
    width, missing = len(vectors), keep - len(values)
    vectors, values = jnp.pad(vectors, ((0, 0), (0, missing))), jnp.pad(values, (0, missing))
    noise = values <= noise_level(values.dtype) * values[0]

    def complete(vectors: Array) -> Array:
        # Whole frequencies would often lie in the span of the data.
        grid = (jnp.arange(width, dtype=values.dtype) + 0.5) * (np.pi / width)
        cosines = jnp.cos(jnp.outer(grid, jnp.arange(keep, dtype=values.dtype) + 0.382))
        return jnp.linalg.qr(jnp.where(noise[None], cosines, vectors))[0]

    return fix_phases(jax.lax.cond(noise[-1], complete, lambda v: v, vectors)), values
