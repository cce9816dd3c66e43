"""The truncated SVD behind every fit, for arrays in memory, sharded or streamed.

It is subspace iteration (Halko, Martinsson and Tropp, 2011) from a fixed start. The block is
orthonormalised after each product with the data, so no Gram matrix is formed, and singular
values keep their digits down to rounding error in the first. Complex rows are held as real
ones, `[Re, Im]`: that is how snapshots lie in memory, and XLA multiplies them faster.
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
# The iteration ends once it would lower the squared projection error by less than this fraction.
TOLERANCE = 5e-4
MOST_SWEEPS = 30


def truncated_svd(
    rows: ArrayLike, rank: int
) -> tuple[Inexact[Array, "width rank"], Float[Array, " rank"]]:
    """Return the `rank` orthonormal columns `V` that best span the rows, and singular values.

    Each row `x` is near `V Vᴴ x`. Beyond the rank of the data the columns are a fixed, smooth
    completion. The derivative is finite where singular values are repeated or zero.
    """
    is_complex = jnp.iscomplexobj(rows)
    rows = jnp.asarray(rows) if is_complex else as_real(rows, "rows")
    if rows.ndim != 2 or not len(rows) or not 0 < rank <= rows.shape[1]:
        raise ValueError(
            f"Cannot take {rank} singular vectors of rows of shape {rows.shape}. "
            "Pass a matrix, and a rank between 1 and its width."
        )
    if is_complex:
        return decompose(jnp.hstack([rows.real, rows.imag]), View(layout="complex"), rank)
    return decompose(rows, View(), rank)


def decompose(source: Source, view: View, rank: int) -> tuple[Array, Array]:
    """Return the truncated SVD of `view(source)`."""
    if isinstance(source, Stream):
        return _finish(*_iterate_on_stream(source, view, rank), rank)
    return summarise(_decompose_array, source, view, rank=int(rank))


def noise_level(dtype: Any) -> float:
    """Return the fraction of the first singular value below which a mode is rounding error."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def generic_table(height: int, width: int, dtype: Any, offset: Any = 0) -> Array:
    """Return rows of a fixed table of numbers in (-½, ½) that have no pattern.

    An integer hash compiles in a fraction of the time that `jax.random` takes.
    """
    rows = (jnp.arange(1, height + 1) + offset).astype(jnp.uint32)
    bits = rows[:, None] * np.uint32(65599) + jnp.arange(width, dtype=jnp.uint32)[None]
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return (bits >> 8).astype(jnp.finfo(dtype).dtype) / 2**24 - 0.5


def fix_phases(vectors: Inexact[Array, "width rank"]) -> Inexact[Array, "width rank"]:
    """Remove each column's arbitrary sign or phase, which would follow rounding errors."""
    overlap = (generic_table(len(vectors), 1, vectors.dtype).T + 0.25) @ vectors
    overlap = jnp.where(overlap == 0, 1, overlap)
    return vectors * (overlap.conj() / jnp.abs(overlap))


def _block_size(height: int | None, width: int, rank: int) -> int:
    if height is not None and height * width * min(height, width) <= DIRECT_WORK:
        return min(height, width)
    return min(rank + max(rank // 4, 16), width, height or width)


def _as_complex(rows: Array) -> Array:
    return jax.lax.complex(*jnp.split(rows, 2, axis=1))


def _sketch(rows: Array, block: Array) -> Array:
    """Return `X V̄`."""
    if not jnp.iscomplexobj(block):
        return rows @ block
    return _as_complex(rows @ jnp.block([[block.real, -block.imag], [block.imag, block.real]]))


def _image(rows: Array, left: Array, is_complex: bool) -> Array:
    """Return `Xᵀ Ū`."""
    if jnp.iscomplexobj(left):
        real, imaginary = jnp.split(_as_complex(jnp.vstack([left.real.T, left.imag.T]) @ rows), 2)
        return (real - 1j * imaginary).T
    return (_as_complex(left.T @ rows) if is_complex else left.T @ rows).T


def _probe(
    rows: Array, total: Any, offset: Any, blank: Array, shards: int = 1
) -> tuple[Array, Array]:
    """Return as many fixed combinations of the rows as `blank` has columns, and `‖X‖²`."""
    weights = generic_table(len(rows), blank.shape[1], rows.dtype, offset)
    result = _image(rows, weights, jnp.iscomplexobj(blank)), jnp.sum(rows**2)
    return result if total is None else jax.tree.map(jnp.add, total, result)


def _sweep(rows: Array, total: Any, offset: Any, block: Array, shards: int) -> tuple[Array, Array]:
    """Return `R` and `Xᵀ Ū`, where `X V̄ = U R`, given the same for the earlier rows."""
    sketch, is_complex = _sketch(rows, block), jnp.iscomplexobj(block)
    if total is None:
        left, triangle = tall_qr(sketch, shards)
        return triangle, _image(rows, left, is_complex)
    triangle, image = total
    left, merged = jnp.linalg.qr(jnp.concatenate([triangle, sketch]))
    old, new = jnp.split(left, [len(triangle)])
    return merged, image @ old.conj() + _image(rows, new, is_complex)


def _ritz(image: Array, block: Array, energy: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the next block, its singular values, and whether they have converged."""
    vectors, values, _ = jnp.linalg.svd(image, full_matrices=False)
    scale = jnp.where(values[0] > 0, values[0], 1)
    squares, leading = (values / scale) ** 2, vectors[:, :rank]
    change = jnp.linalg.norm(leading - block @ (block.conj().T @ leading), axis=0)
    # A sweep shrinks the error in vector j by about (σ_last / σ_j)², and an error of θ in it
    # adds (θ σ_j)² to the squared projection error.
    shrinking = squares[-1] / jnp.maximum(squares[:rank], jnp.finfo(values.dtype).tiny)
    excess = jnp.sum((change * shrinking) ** 2 * squares[:rank])
    noise = noise_level(values.dtype)
    unseen = jnp.nan_to_num(energy / scale**2, posinf=0) * (1 - 10 * noise) - squares.sum()
    discarded = squares[rank:].sum() + jnp.maximum(unseen, 0)
    return vectors, values, ~(excess > TOLERANCE * discarded + noise**2)


def _decompose_array(snapshots: Array, view: View, rank: int, shards: int) -> tuple[Array, Array]:
    return _finish(*_iterate(view(snapshots), view.layout == "complex", rank, shards), rank)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _iterate(rows: Array, is_complex: bool, rank: int, shards: int) -> tuple[Array, Array]:
    matrix = _as_complex(rows) if is_complex else rows
    height, width = matrix.shape
    size = _block_size(height, width, rank)
    if size == min(height, width) and shards == 1:
        vectors, values, _ = jnp.linalg.svd(matrix.T, full_matrices=False)
        return vectors[:, :rank], values[:rank]

    def unfinished(state: tuple) -> Array:
        sweeps, _, _, converged = state
        return ~converged & (sweeps < (1 if size == min(height, width) else MOST_SWEEPS))

    def improve(state: tuple) -> tuple:
        sweeps, block, _, _ = state
        return sweeps + 1, *_ritz(_sweep(rows, None, 0, block, shards)[1], block, energy, rank)

    image, energy = _probe(rows, None, 0, jnp.zeros((0, size), matrix.dtype))
    start = (0, jnp.linalg.qr(image)[0], jnp.zeros(size, rows.dtype), jnp.array(False))
    _, vectors, values, _ = jax.lax.while_loop(unfinished, improve, start)
    return vectors[:, :rank], values[:rank]


@_iterate.defjvp
def _iterate_jvp(is_complex: bool, rank: int, shards: int, primal: tuple, tangent: tuple) -> tuple:
    """First-order perturbation theory, leaving out rotations among equal singular values.

    Those have no derivative, and do not move the subspace unless the cut falls among them.
    """
    data, change = ((_as_complex(x) if is_complex else x).T for x in (*primal, *tangent))
    vectors, values = _iterate(primal[0], is_complex, rank, shards)
    scale = jnp.where(values[0] > 0, values[0], 1)
    noise = noise_level(values.dtype)
    data, change, kept = data / scale, change / scale, values / scale
    others, discarded, _ = jnp.linalg.svd(
        data - vectors @ (vectors.conj().T @ data), full_matrices=False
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


def _iterate_on_stream(stream: Stream, view: View, rank: int) -> tuple[Array, Array]:
    """Do what `_iterate` does, with one pass over the stream for each sweep."""
    width = view.shape(0, stream.size)[1]
    dtype = np.result_type(stream.dtype, np.complex64) if view.layout == "complex" else stream.dtype

    def height() -> int:
        return view.shape(stream.count or 0, stream.size)[0]

    # The first pass over a function's chunks may show that there are few enough for a full SVD.
    size = 0
    while size < (wanted := _block_size(height() or None, width, rank)):
        size = wanted
        empty = jnp.zeros((width, size), dtype), np.zeros((), stream.dtype)
        block, energy = fold(stream, view, _probe, empty, np.zeros((0, size), dtype))
    size = wanted
    block = _orthonormalise(block, size)
    for _ in range(MOST_SWEEPS):
        factors = np.zeros((size, size), dtype), jnp.zeros((width, size), dtype)
        image = fold(stream, view, _sweep, factors, block)[1]
        block, values, converged = _next_block(image, block, energy, rank)
        if converged or size == min(height(), width):
            break
    else:
        warn(f"The SVD had not converged after {MOST_SWEEPS} passes. Try another dim.")
    return block[:, :rank], values[:rank]


_next_block = jax.jit(_ritz, static_argnums=3, donate_argnums=0)


@functools.partial(jax.jit, static_argnums=1)
def _orthonormalise(block: Array, size: int) -> Array:
    return jnp.linalg.qr(block[:, :size])[0]


@functools.partial(jax.jit, static_argnums=2)
def _finish(vectors: Array, values: Array, rank: int) -> tuple[Array, Array]:
    """Replace the modes that are missing, or are rounding error, and fix the phases."""
    width, missing = len(vectors), rank - len(values)
    vectors, values = jnp.pad(vectors, ((0, 0), (0, missing))), jnp.pad(values, (0, missing))
    noise = values <= noise_level(values.dtype) * values[0]

    def complete(vectors: Array) -> Array:
        # Whole frequencies would often lie in the span of the data.
        grid = (jnp.arange(width, dtype=values.dtype) + 0.5) * (np.pi / width)
        cosines = jnp.cos(jnp.outer(grid, jnp.arange(rank, dtype=values.dtype) + 0.382))
        return jnp.linalg.qr(jnp.where(noise[None], cosines, vectors))[0]

    return fix_phases(jax.lax.cond(noise[-1], complete, lambda v: v, vectors)), values
