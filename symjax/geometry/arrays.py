"""Small array utilities that the geometry and the bases share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_traced


def real_dtype(dtype: Any, name: str) -> np.dtype:
    """Return the float32 or float64 type in which to compute with numbers of this type."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} is complex, but states are real. Write q + ip as the real state [q; p]."
        )
    if jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4:
        return np.dtype(np.float32)
    if jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_):
        return jax.dtypes.canonicalize_dtype(np.float64)
    raise TypeError(f"{name} must be a dense array of real numbers, but its type is {dtype}.")


def as_real(values: Any, name: str) -> Array:
    """Return `values` as a floating-point array, on the device that it is on."""
    if not isinstance(values, jax.Array):
        values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    dtype = real_dtype(values.dtype, name)
    if isinstance(values, jax.Array):
        return values if values.dtype == dtype else values.astype(dtype)
    return jax.device_put(np.asarray(values, dtype))


def safe_norm(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the Euclidean norm, with a zero gradient at zero in place of NaN."""
    square = jnp.sum(x**2, axis=axis)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
