"""Sparse direct solves for compiled code, which reaches them on the host through callbacks.

Each callback gets the whole matrix, and so is a pure function, as `jit`, `vmap` and `grad` need.
The host only spares itself work, by keeping recent factors under a hash of their matrix.
"""

import collections
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Inexact, Int, UInt32

from symjax.compiling import is_traced
from symjax.errors import warn
from symjax.linalg.direct import Factors

# Factors are kept for matrices with this many entries in all, which is about 1 GB; and always for
# the last few, since a run may use a mass and two matrices for each stage.
KEPT_ENTRIES, ALWAYS_KEPT = 2e7, 6
# What a small matrix counts as, so that their number is bounded too.
LEAST_ENTRIES = 20_000
KEY_WORDS = 4

_kept: collections.OrderedDict[bytes, tuple[Factors, int]] = collections.OrderedDict()
_lock = threading.Lock()


class HostFactors(eqx.Module):
    """A CSR matrix with sorted indices, and the `key` under which the host keeps its factors."""

    values: Inexact[Array, " entries"]
    indices: Int[Array, " entries"]
    indptr: Int[Array, " size+1"]
    key: UInt32[Array, " words"]
    symmetric: bool = eqx.field(static=True)

    @staticmethod
    def of(
        values: Array, indices: Array, indptr: Array, symmetric: bool, replaced: Any = None
    ) -> "HostFactors":
        """Factorise a matrix, in the place of the factors `replaced` if they have its pattern."""
        values, none = jax.lax.stop_gradient(values), np.zeros(KEY_WORDS, np.uint32)
        old = none if replaced is None else replaced.key
        key = _call(_factorise, none, old, np.array(symmetric), values, indices, indptr)
        return HostFactors(values, indices, indptr, key, symmetric)

    @staticmethod
    def of_symmetric(matrix: sp.csr_array) -> "HostFactors":
        """Hold a concrete matrix, which is factorised at its first solve."""
        matrix = matrix.sorted_indices()
        arrays = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        return HostFactors(*jax.device_put((*arrays, _key(arrays))), symmetric=True)  # type: ignore[misc]

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Return the solution, which has no derivative: `custom_linear_solve` gives it one."""
        flags = np.array([self.symmetric, transpose])
        return _call(_solve, rhs, self.key, flags, rhs, self.values, self.indices, self.indptr)


def is_near(x: Any = None) -> bool:
    """Return whether an array, or else a new one, lies on a CPU, where a callback is cheap."""
    if isinstance(x, jax.Array) and not is_traced(x):
        return all(device.platform == "cpu" for device in x.devices())
    return jax.default_backend() == "cpu"


def _key(arrays: tuple) -> np.ndarray:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).view(np.uint8).data)
    return np.frombuffer(digest.digest(), np.uint32, KEY_WORDS)


def _call(function: Callable[..., np.ndarray], like: Any, *arrays: Any) -> Array:
    """Call a NumPy function from compiled code. Its result has the shape and the dtype of `like`.

    `buffer_callback` spares the copies of all arrays that `pure_callback` makes.
    """

    def call(*buffers: Any) -> np.ndarray:
        with _lock:
            return np.asarray(function(*map(np.asarray, buffers)), like.dtype)

    def in_place(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = call(*buffers)

    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        warn(
            "This version of JAX has no buffer_callback, so each sparse solve copies its matrix. "
            "Results are the same, but large full models run slower. Upgrade symjax."
        )
        return jax.pure_callback(call, result, *arrays, vmap_method="sequential")
    return buffer_callback(in_place, result, vmap_method="sequential")(*arrays)


def _factorise(replaced: np.ndarray, symmetric: Any, *arrays: np.ndarray) -> np.ndarray:
    key = _key(arrays)
    _factors(key.tobytes(), arrays, symmetric, replaced.tobytes())
    return key


def _solve(key: np.ndarray, flags: np.ndarray, rhs: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    symmetric, transpose = flags
    return _factors(key.tobytes(), arrays, symmetric).solve(rhs, transpose)


def _factors(key: bytes, arrays: tuple, symmetric: bool, replaced: bytes = b"") -> Factors:
    if key not in _kept:
        if replaced in _kept:
            factors = _kept.pop(replaced)[0]
            factors.update(arrays[0])
        else:
            size = len(arrays[2]) - 1
            factors = Factors(sp.csr_array(tuple(map(np.array, arrays)), (size, size)), symmetric)
        _kept[key] = factors, max(len(arrays[0]), LEAST_ENTRIES)
        while len(_kept) > ALWAYS_KEPT and sum(x for _, x in _kept.values()) > KEPT_ENTRIES:
            _kept.popitem(last=False)
    _kept.move_to_end(key)
    return _kept[key][0]
