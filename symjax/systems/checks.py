"""Checks of the states, damping and loads that users give."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced
from symjax.linalg.matrices import (
    Matrix,
    as_sparse,
    asymmetry,
    definiteness,
    is_triangular,
    symmetric_part,
)
from symjax.systems.phase_space import Layout


def as_vector(value: Any, size: int, name: str, hint: str = "", single: bool = False) -> Array:
    """Check one real vector. It gets the working precision, but may stay `single` if it is."""
    traced = is_traced(value)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.shape != (size,):
        hint = " For several at once, use jax.vmap." if array.shape[1:] == (size,) else hint
        raise ValueError(f"{name} has shape {array.shape}, but it must have {size} entries.{hint}")
    dtype = array.dtype if single and array.dtype == np.float32 else float_dtype()
    if traced:
        return jnp.asarray(array, dtype)
    if not np.isfinite(array).all():
        first = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"{name} holds NaN or infinite values, the first at index {first}.")
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    return jax.device_put(array.astype(dtype))


def as_state(layout: Layout, x: Any, name: str) -> Array:
    hint = " A state is [q; p], as from jnp.concatenate([q, p])."
    return as_vector(x, layout.size, name, hint * layout.canonical)


def as_state_or_positions(layout: Layout, x: Any, name: str) -> Array:
    """Check a state, or the positions of one at rest."""
    if layout.canonical and np.shape(x) == (layout.n,):
        x = np.concatenate([x, np.zeros(layout.n)])
    return as_vector(x, layout.size, name, f" Or give {layout.n} for q alone." * layout.canonical)


def as_indices(value: Any, size: int, name: str) -> np.ndarray:
    """Check whole numbers that index `size` entries, or a mask of those."""
    array = np.asarray(sorted(value) if isinstance(value, set) else value)
    if array.dtype == bool and array.shape == (size,):
        return np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < -size or array.max() >= size):
        raise ValueError(
            f"{name} must list whole numbers from 0 to {size - 1}, or be a mask of {size} booleans."
        )
    return array.astype(int).ravel() % size


def check_input_count(count: int, loads: Array | None) -> None:
    """Raise unless `loads` has a column for each of `count` inputs."""
    if loads is None:
        raise ValueError(
            "A forcing was given, but the system has no loads for it to act through. "
            "Build the system with `loads=B`, one column for each entry of u(t)."
        )
    if count != loads.shape[1]:
        raise ValueError(
            f"The forcing has {count} entries, but loads has {loads.shape[1]} columns. "
            "u(t) must give one number for each column."
        )


def as_inputs(u: Any, loads: Array | None) -> Array | None:
    """Check the values `u` that multiply the columns of `loads`, if there are any."""
    if u is None:
        return None
    u = jnp.ravel(jnp.asarray(u, float_dtype()))
    check_input_count(len(u), loads)
    return u


def as_time(t: Any) -> Any:
    if np.ndim(t):
        raise ValueError(
            f"t has shape {np.shape(t)}, but must be one time. For more, use jax.vmap."
        )
    return jnp.asarray(t, float_dtype()) if is_traced(t) else np.asarray(t, float_dtype())


def as_damping(damping: Any, n: int) -> sp.csr_array | None:
    """Check `D`, whose symmetric part dissipates and whose skew part is gyroscopic."""
    if damping is None:
        return None
    matrix = as_sparse(damping, "damping", n)
    gyroscopic = asymmetry(matrix) is not None and not is_triangular(matrix)
    if gyroscopic:
        dissipation = sp.csr_array((matrix + matrix.T) / 2)
        # What is left where the skew part cancels is rounding, of either sign.
        dissipation = dissipation.multiply(abs(dissipation) > 1e-12 * abs(matrix - matrix.T))
    else:
        matrix = dissipation = symmetric_part(matrix, "damping")
    if definiteness(sp.csr_array(dissipation)) == "indefinite":
        raise ValueError(
            f"{'The symmetric part of damping' if gyroscopic else 'damping'} has a negative "
            "eigenvalue, so it would feed energy in. It must be positive semidefinite: check its "
            "sign, which is that of D in M q̈ + D q̇ + K q = B u."
        )
    return matrix if matrix.nnz else None


def external_forces(damping: sp.csr_array | None, loads: Array | None) -> dict[str, Any]:
    """Return checked damping and loads as the fields of `Equations`."""
    if damping is None:
        return {"loads": loads}
    gyroscopic = asymmetry(damping) is not None
    return {"loads": loads, "damping": Matrix.of(damping), "gyroscopic": gyroscopic}


def as_loads(loads: Any, n: int) -> Array | None:
    if loads is None:
        return None
    matrix = np.asarray(loads.toarray() if sp.issparse(loads) else loads, float_dtype())
    if matrix.ndim not in (1, 2) or len(matrix) != n:
        raise ValueError(
            f"loads has shape {matrix.shape}, but it must be ({n}, inputs): one column of forces "
            "on the positions for each input."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("loads holds NaN or infinite entries. Check how it was made or read.")
    return jax.device_put(matrix.reshape(n, -1))
