"""The forms in which snapshots may be given, and their checks."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import is_traced, setup_jit
from symjax.geometry.arrays import as_real


def as_snapshots(snapshots: Any, state_size: int | None = None) -> Float[Array, "times size"]:
    """Return an array, a trajectory, or a list of these as one checked array, a state a row.

    Leading axes, such as `vmap` adds, are merged. Without `state_size` a state must have an
    even number of entries.
    """
    parts = [as_rows(part, state_size) for part in split_parts(snapshots)]
    check_same_size([part.shape[1] for part in parts])
    rows = parts[0] if len(parts) == 1 else jnp.concatenate(parts)
    check_not_empty(rows.shape[0])
    if not is_traced(rows):
        with jax.ensure_compile_time_eval():
            first = int(_first_bad_row(rows))
        if first < rows.shape[0]:
            raise not_finite(first)
    return rows


@setup_jit
def _first_bad_row(rows: Array) -> Array:
    finite = jnp.isfinite(rows).all(axis=1)
    return jnp.where(finite, len(rows), jnp.arange(len(rows))).min()


def split_parts(snapshots: Any) -> list[Any]:
    """Return the arrays, trajectories or files of which `snapshots` is made."""
    if isinstance(snapshots, Iterator):
        raise TypeError(
            "snapshots is an iterator, which can be read only once. Pass list(snapshots), or give "
            "a basis fit a function that returns a new iterator at each call."
        )
    if not isinstance(snapshots, list | tuple):
        return [snapshots]
    check_not_empty(len(snapshots))
    if all(np.isscalar(item) or getattr(item, "ndim", None) == 1 for item in snapshots):
        return [snapshots] if len({np.shape(item) for item in snapshots}) == 1 else list(snapshots)
    if all(isinstance(item, list | tuple) and item and np.isscalar(item[0]) for item in snapshots):
        check_same_size([len(item) for item in snapshots])
        return [snapshots]
    return [part for item in snapshots for part in split_parts(item)]


def as_rows(part: Any, state_size: int | None) -> Float[Array, "times size"]:
    """Return one array or trajectory with its shape checked, but not its values."""
    part = getattr(part, "xs", part)
    if not isinstance(part, list | tuple) and not hasattr(part, "__array__"):
        raise TypeError(
            f"snapshots must be an array, a Trajectory or a list of these, not "
            f"{type(part).__name__}. For a file, pass read_snapshots(path)."
        )
    rows = as_real(part, "snapshots")
    check_shape(rows.shape, state_size)
    return rows if rows.ndim == 2 else rows.reshape(-1, rows.shape[-1])


def check_shape(shape: tuple[int, ...], state_size: int | None) -> None:
    """Raise unless `shape` is that of states in rows."""
    if len(shape) < 2:
        raise ValueError(
            f"snapshots has shape {shape}, but must have shape (times, 2n), one state a row. "
            "For a single state, pass state[None]."
        )
    if state_size is not None and shape[-1] != state_size:
        remedy = "pass snapshots.T" if shape[-2] == state_size else "each row is [q; p]"
        raise ValueError(
            f"snapshots has shape {shape}, but a state of this system has {state_size} entries.\n"
            f"symjax takes one snapshot a row: {remedy}."
        )
    if state_size is None and (shape[-1] % 2 or shape[-1] == 0):
        raise ValueError(
            f"snapshots has shape {shape}, but a state [q; p] has an even number of entries.\n"
            "symjax takes one snapshot a row: if yours are columns, pass snapshots.T."
        )


def check_same_size(sizes: list[int]) -> None:
    """Raise unless the parts of a set of snapshots have states of one size."""
    if len(set(sizes)) > 1:
        raise ValueError(
            f"The snapshots have states of different sizes, {sorted(set(sizes))}. All must come "
            "from the same system, with one snapshot a row."
        )


def check_not_empty(count: int) -> None:
    """Raise if there are no snapshots."""
    if count == 0:
        raise ValueError("snapshots is empty. Pass at least one state.")


def not_finite(row: int) -> ValueError:
    """Return the error for a snapshot that is not finite."""
    return ValueError(
        f"snapshots holds NaN or infinity, first in row {row}. If the simulation blew up there, "
        "keep the earlier rows or run it again with a smaller dt."
    )
