"""The matrix that a fit decomposes, described without being formed."""

import numbers
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from symjax.bases.sharding import summarise, tall_qr
from symjax.bases.snapshots import as_snapshots, split_parts
from symjax.bases.streaming import Stream, is_streamed
from symjax.compiling import is_traced
from symjax.geometry.symplectic import symplectic_inverse
from symjax.systems.checks import as_vector

Source = Array | Stream
Reference = Literal["mean", "initial"] | ArrayLike | None
Layout = Literal["states", "halves", "positions", "complex"]


class View(eqx.Module):
    """How a block of snapshots becomes rows of the matrix to decompose.

    Attributes:
        reference: A state to subtract.
        gamma: The weight of `p`; `None` leaves the rows as they are.
        removed: A symplectic matrix whose share of the weighted states is subtracted.
        layout: A row is `[q, γp]`; `q` and `γp` in turn; `q` alone; or `q + iγp`, which
            is stored as `[q, γp]`.
    """

    reference: Float[Array, " 2n"] | None = None
    gamma: Float[ArrayLike, ""] | None = None
    removed: Float[Array, "2n 2k"] | None = None
    layout: Layout = eqx.field(static=True, default="states")

    def __call__(self, block: Array, filled: ArrayLike | None = None) -> Float[Array, "m w"]:
        """Return the rows. Snapshots after the first `filled` are padding, and give zeros."""
        n = block.shape[1] // 2
        if self.reference is not None:
            block = block - self.reference[None]
            if filled is not None:
                block = jnp.where(jnp.arange(len(block))[:, None] < filled, block, 0)
        if self.gamma is not None:
            block = block * self.weights(2 * n, block.dtype)[None]
        if self.removed is not None:
            block = block - block @ symplectic_inverse(self.removed).T @ self.removed.T
        if self.layout == "halves":
            return block.reshape(-1, n)
        return block[:, :n] if self.layout == "positions" else block

    def weights(self, size: int, dtype: Any) -> Float[Array, " size"]:
        """Return the diagonal of `diag(I, γI)`."""
        gamma = jnp.asarray(1 if self.gamma is None else self.gamma, dtype)
        return jnp.where(jnp.arange(size) < size // 2, 1, gamma)

    def shape(self, count: int, size: int) -> tuple[int, int]:
        """Return the shape of the matrix for `count` snapshots of `size` entries."""
        height = 2 * count if self.layout == "halves" else count
        return height, size if self.layout == "states" else size // 2

    def to_user(self, matrix: Float[Array, "2n 2k"]) -> Float[Array, "2n 2k"]:
        """Return `diag(I, I/γ) A diag(I, γI)`: a fit to `[q; γp]` in the user's coordinates."""
        if self.gamma is None:
            return matrix
        rows, columns = (self.weights(size, matrix.dtype) for size in matrix.shape)
        return matrix / rows[:, None] * columns[None]

    def from_user(self, matrix: Float[Array, "2n 2k"]) -> Float[Array, "2n 2k"]:
        """Return the matrix that `to_user` takes to this one."""
        return View(gamma=None if self.gamma is None else 1 / self.gamma).to_user(matrix)


def open_snapshots(snapshots: Any) -> Source:
    """Return the snapshots as one array if they are in memory, and as a stream if not."""
    parts = split_parts(snapshots)
    return Stream(parts) if any(map(is_streamed, parts)) else as_snapshots(snapshots)


def state_size(source: Source) -> int:
    """Return the number of entries of a snapshot."""
    return source.size if isinstance(source, Stream) else source.shape[1]


def snapshot_count(source: Source) -> int | None:
    """Return the number of snapshots, if it is known yet."""
    return source.count if isinstance(source, Stream) else source.shape[0]


def make_view(source: Source, gamma: Any, reference: Reference, layout: Layout) -> View:
    """Return the view for a fit's options, checking them."""
    if not is_traced(gamma):
        if np.ndim(gamma) or isinstance(gamma, str) or gamma is None or not 0 < gamma < np.inf:
            raise ValueError(
                f"gamma must be one positive, finite number, but it is {gamma!r}. "
                "To fit the positions alone, use tangent_lift."
            )
        gamma = None if isinstance(gamma, numbers.Real) and gamma == 1 else float(gamma)
    return View(_reference_state(source, reference), gamma, layout=layout)


def _reference_state(source: Source, reference: Reference) -> Array | None:
    if reference is None:
        return None
    if not isinstance(reference, str):
        return as_vector(reference, state_size(source), "reference", single=True).astype(
            source.dtype
        )
    if reference == "mean":
        return fold(source, View(), _add_rows, None) / snapshot_count(source)
    if reference == "initial":
        if isinstance(source, Stream):
            return as_vector(source.first, source.size, "The first snapshot", single=True)
        return summarise(_first_row, source)
    raise ValueError(f'reference must be None, "mean", "initial" or a state, not {reference!r}.')


def _add_rows(rows: Array, total: Array | None, offset: Any, shards: int) -> Array:
    return rows.sum(axis=0) if total is None else total + rows.sum(axis=0)


def _first_row(rows: Array, shards: int) -> Array:
    # Unlike a slice, a masked sum needs no device to see another's rows.
    return jnp.where(jnp.arange(len(rows))[:, None] == 0, rows, 0).sum(axis=0)


def compress(source: Source, view: View, columns: Float[Array, "2n few"]) -> Float[Array, "_ few"]:
    """Return `R` with `RᵀR = ZᵀZ`, where `Z = view(source) @ columns`, in one pass."""
    few = columns.shape[1]
    empty = np.zeros((few, few), columns.dtype) if isinstance(source, Stream) else None
    return fold(source, view, _compress, empty, columns)


def _compress(rows: Array, total: Array | None, offset: Any, columns: Array, shards: int) -> Array:
    stacked = rows @ columns if total is None else jnp.concatenate([total, rows @ columns])
    # Holding Q fixed still gives RᵀR its exact derivative, and needs no full rank.
    fixed = jax.lax.stop_gradient(stacked)
    q, r = tall_qr(fixed, shards)
    return jnp.pad(r + q.T @ (stacked - fixed), ((0, columns.shape[1] - len(r)), (0, 0)))


def frobenius_norm(source: Source, view: View) -> Float[Array, ""]:
    """Return the norm of `view(source)`, in one pass."""
    return fold(source, view, _add_norm, np.zeros((), source.dtype))


def _add_norm(rows: Array, total: Array, offset: Any, shards: int) -> Array:
    # In float32, the squares of quantities in SI units can overflow or vanish.
    largest = jnp.maximum(jnp.abs(rows).max(), jnp.finfo(rows.dtype).tiny)
    return jnp.hypot(total, largest * jnp.linalg.norm(rows / largest))


def fold(source: Source, view: View, update: Callable[..., Any], total: Any, *args: Any) -> Any:
    """Make one pass, with `total = update(rows, total, offset, *args, shards=...)` for each block.

    `offset` is the number of the block's first row. An array in memory is one block.
    """
    if not isinstance(source, Stream):
        return summarise(_update, source, view, None, total, 0, args, update=update)
    seen = 0
    for block, filled in source.blocks():
        offset = view.shape(seen, source.size)[0]
        total = _update_in_place(block, view, filled, total, offset, args, update=update)
        # Waiting keeps the blocks that are read from queueing up in memory.
        jax.block_until_ready(total)
        seen += filled
    return total


def _update(
    block: Array,
    view: View,
    filled: Any,
    total: Any,
    offset: Any,
    args: tuple,
    update: Callable[..., Any],
    shards: int = 1,
) -> Any:
    return update(view(block, filled), total, offset, *args, shards=shards)


_update_in_place = jax.jit(_update, static_argnames="update", donate_argnums=3)
