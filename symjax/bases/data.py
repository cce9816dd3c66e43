"""The matrix that a fit decomposes, described without being formed."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from symjax.bases.basis import as_state
from symjax.bases.sharding import summarise
from symjax.bases.snapshots import as_snapshots, split_parts
from symjax.bases.streaming import Stream, is_streamed
from symjax.geometry.arrays import is_traced
from symjax.geometry.symplectic import symplectic_inverse

Source = Array | Stream
Reference = Literal["mean", "initial"] | ArrayLike | None
Layout = Literal["states", "halves", "positions", "complex"]


class View(eqx.Module):
    """How a block of snapshots becomes rows of the matrix to decompose.

    Attributes:
        reference: A state to subtract.
        gamma: The weight of `p`; `None` leaves the rows as they are.
        removed: A symplectic matrix whose share of the weighted states is subtracted.
        layout: A row is `[q, γp]`; `q` and `γp` in turn; `q` alone; or `q + iγp`.
    """

    reference: Float[Array, " 2n"] | None = None
    gamma: Float[ArrayLike, ""] | None = None
    removed: Float[Array, "2n 2k"] | None = None
    layout: Layout = eqx.field(static=True, default="states")

    def __call__(self, block: Array, filled: ArrayLike | None = None) -> Inexact[Array, "m w"]:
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
        if self.layout == "complex":
            return jax.lax.complex(block[:, :n], block[:, n:])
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
    return Stream(parts) if any(map(is_streamed, parts)) else as_snapshots(parts)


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
        return as_state(reference, "reference", state_size(source)).astype(source.dtype)
    if reference == "mean":
        return fold(source, View(), _add_rows, None) / snapshot_count(source)
    if reference == "initial":
        if isinstance(source, Stream):
            return as_state(source.first, "The first snapshot", source.size)
        return summarise(_first_row, source)
    raise ValueError(f'reference must be None, "mean", "initial" or a state, not {reference!r}.')


def _add_rows(rows: Array, total: Array | None, shards: int) -> Array:
    return rows.sum(axis=0) if total is None else total + rows.sum(axis=0)


def _first_row(rows: Array, shards: int) -> Array:
    # Unlike a slice, a masked sum needs no device to see another's rows.
    return jnp.where(jnp.arange(len(rows))[:, None] == 0, rows, 0).sum(axis=0)


def fold(source: Source, view: View, update: Callable[..., Any], total: Any, *args: Any) -> Any:
    """Make one pass: `total = update(rows, total, *args, shards=...)` for each block of rows."""
    if not isinstance(source, Stream):
        return summarise(_update, source, view, None, total, args, update=update)
    for block, filled in source.blocks():
        # Waiting keeps the blocks that are read from queueing up in memory.
        total = jax.block_until_ready(_update_in_place(block, view, filled, total, args, update))
    return total


def _update(
    block: Array, view: View, filled: Any, total: Any, args: tuple, update: Callable, shards: int
) -> Any:
    return update(view(block, filled), total, *args, shards=shards)


_update_in_place = jax.jit(functools.partial(_update, shards=1), static_argnums=5, donate_argnums=3)
