"""A sparse LU factorisation on the host, for stiff systems whose band is wide.

Compiled code reaches it through callbacks, so only runs on a CPU outside JAX's transformations use
it. All others have the banded and the iterative solver, which stay on the device.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental import io_callback
from jaxtyping import Array

from symjax.linalg.banded import Band, probe

# For each slot, the entries and then the factors of its matrices, by their number.
_slots: dict[int, dict[int, Any]] = {}
_numbers = itertools.count()


@contextlib.contextmanager
def host_slot() -> Iterator[np.ndarray]:
    """Reserve a place for the factorisations of one run, which compiled code names by number."""
    number = next(_numbers)
    _slots[number] = {}
    try:
        yield np.asarray(number, np.int32)
    finally:
        del _slots[number]


class HostFactors(eqx.Module):
    band: Band
    slot: Array
    number: int = eqx.field(static=True)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        number = self.number

        def call(slot: Any, values: Any) -> np.ndarray:
            factors, values = _slots[int(slot)][number], np.asarray(values)
            if factors is None:
                return np.full_like(values, np.nan)
            return factors.solve(values, "T" if transpose else "N")

        like = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        return self.band.from_band(io_callback(call, like, self.slot, self.band.to_band(rhs)))


def factorise_on_host(
    product: Callable[[Array], Array], band: Band, dtype: np.dtype, slot: Array, number: int = 0
) -> HostFactors:
    """Read off the entries of a linear map as `factorise` does, but keep only the nonzero ones.

    Matrices that share a `slot` must differ in `number`.
    """
    size, width = band.size, band.width
    colours = min(3 * width, size)

    def collect(slot: Any, colour: Any, image: Any) -> np.ndarray:
        image = np.asarray(image)
        rows = np.flatnonzero(image)
        first = np.maximum(rows // width - 1, 0) * width
        entries = _slots[int(slot)].setdefault(number, [])
        entries.append((image[rows], rows, first + (int(colour) - first) % colours))
        return np.asarray(slot)

    def finish(slot: Any) -> np.ndarray:
        from scipy.sparse.linalg import splu

        values, rows, columns = map(np.concatenate, zip(*_slots[int(slot)][number], strict=True))
        try:
            matrix = sp.csc_array((values, (rows, columns)), (size, size))
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except (RuntimeError, MemoryError, ValueError):
            factors = None
        _slots[int(slot)][number] = factors
        return np.asarray(slot)

    # Each call returns the slot that the next one takes, which keeps them in order.
    like = jax.ShapeDtypeStruct(slot.shape, slot.dtype)
    slot = jax.lax.fori_loop(
        0,
        colours,
        lambda i, s: io_callback(collect, like, s, i, probe(product, band, dtype, i)),
        slot,
    )
    return HostFactors(band, io_callback(finish, like, slot), number)
