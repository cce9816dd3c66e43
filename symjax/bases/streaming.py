"""Snapshots that are read a block at a time, from files or from a running simulation."""

import itertools
import math
import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from symjax.bases import snapshots as checks
from symjax.geometry.arrays import real_dtype

BLOCK_BYTES = 2**26
MOST_BLOCK_ROWS = 2048


def is_streamed(part: Any) -> bool:
    """Return whether `part` is a file-backed array, or a function that returns chunks."""
    if isinstance(part, np.ndarray):
        return _memory_map(part) is not None
    if isinstance(part, jax.Array) or hasattr(type(part), "xs") or hasattr(part, "xs"):
        return False
    return _is_sliceable(part) or (callable(part) and not hasattr(part, "__array__"))


def _is_sliceable(part: Any) -> bool:
    return all(hasattr(part, name) for name in ("shape", "dtype", "__getitem__", "__array__"))


def _memory_map(array: Any) -> mmap.mmap | None:
    """Return the mapping behind `array`, unless it has private changes that only it holds."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return None if array.mode == "c" else array.base
        array = array.base
    return None


def _copy_rows(source: Any, start: int, out: np.ndarray) -> None:
    """Copy rows of `source` into `out`, and give back the pages of a memory map."""
    rows = source[start : start + len(out)]
    mapping = _memory_map(rows)
    if mapping is None or not hasattr(mmap, "MADV_DONTNEED"):
        out[...] = rows
        return
    # Pages that were read stay resident, and a few rows of a column-major file touch them all.
    height, width = (max(1, BLOCK_BYTES // max(1, abs(stride))) for stride in rows.strides)
    for i, j in itertools.product(range(0, len(out), height), range(0, out.shape[1], width)):
        out[i : i + height, j : j + width] = rows[i : i + height, j : j + width]
        mapping.madvise(mmap.MADV_DONTNEED)


class Stream:
    """Snapshots that can be read again and again, in blocks of one shape.

    Attributes:
        size: The number of entries of a state.
        count: The number of snapshots; `None` until a function's chunks have been counted.
        first: The first snapshot.
    """

    def __init__(self, parts: list[Any]) -> None:
        self._parts = parts
        self._checksum: float | None = None
        self.count: int | None = None
        arrays = self._arrays()
        head = next(arrays, None)
        checks.check_not_empty(head is not None)
        assert head is not None
        # The look at the first chunk begins the first pass, so no simulation is started twice.
        self._begun: Iterator[Any] | None = itertools.chain([head], arrays)
        self.size: int = head.shape[1]
        self.dtype = real_dtype(head.dtype, "snapshots")
        on_one_device = isinstance(head, jax.Array) and len(head.devices()) == 1
        self._device = next(iter(head.devices())) if on_one_device and head.committed else None
        self.first = np.array(head[:1], self.dtype)[0]
        if all(_is_sliceable(part) for part in parts):
            self.count = sum(math.prod(part.shape[:-1]) for part in parts)
        fitting = max(1, BLOCK_BYTES // (self.size * self.dtype.itemsize))
        self._height = min(fitting, self.count or MOST_BLOCK_ROWS)

    def _arrays(self) -> Iterator[Any]:
        for part in self._parts:
            if not callable(part) or hasattr(part, "__array__"):
                yield from _tables(part)
                continue
            chunks = part()
            if hasattr(chunks, "shape") or not hasattr(chunks, "__iter__"):
                raise TypeError(
                    "A function given as snapshots must return an iterator of chunks, but it "
                    f"returned {type(chunks).__name__}. Yield arrays of shape (rows, 2n)."
                )
            for chunk in chunks:
                yield from _tables(chunk[None] if getattr(chunk, "ndim", 0) == 1 else chunk)

    def _filled_blocks(self) -> Iterator[tuple[np.ndarray, int]]:
        arrays, self._begun = self._begun or self._arrays(), None
        block, filled = np.zeros((self._height, self.size), self.dtype), 0
        for array in arrays:
            checks.check_same_size([self.size, array.shape[1]])
            real_dtype(array.dtype, "snapshots")
            array = np.asarray(array) if isinstance(array, jax.Array) else array
            start = 0
            while start < array.shape[0]:
                taken = min(array.shape[0] - start, self._height - filled)
                _copy_rows(array, start, block[filled : filled + taken])
                start, filled = start + taken, filled + taken
                if filled == self._height:
                    yield block, filled
                    block, filled = np.zeros(block.shape, self.dtype), 0
        if filled:
            yield block, filled

    def blocks(self) -> Iterator[tuple[Float[Array, "height size"], int]]:
        """Make one pass, yielding each block and the number of its rows that are snapshots."""
        count, checksum = 0, 0.0
        for block, filled in self._filled_blocks():
            square = float(np.einsum("ij,ij->", block, block))
            if not math.isfinite(square) and not np.isfinite(block).all():
                raise checks.not_finite(count + int(np.argmin(np.isfinite(block).all(axis=1))))
            count, checksum = count + filled, checksum + square
            yield jax.device_put(block, self._device), filled
        if self._checksum is not None and not (
            count == self.count and math.isclose(checksum, self._checksum, rel_tol=1e-4)
        ):
            raise ValueError(
                f"The snapshots changed between two passes ({self.count} rows, then {count}). "
                "The function must return a new iterator over the same chunks at each call."
            )
        self.count, self._checksum = count, checksum


def _tables(part: Any) -> Iterator[Any]:
    """Yield the non-empty two-dimensional arrays in `part`, without reading a file."""
    if hasattr(part, "xs") or not _is_sliceable(part):
        part = checks.as_rows(part, None)
    shape = tuple(part.shape)
    checks.check_shape(shape, None)
    if len(shape) > 2:
        for index in range(shape[0]):
            yield from _tables(part[index])
    elif shape[0]:
        yield part
