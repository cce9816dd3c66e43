"""The pytree `args` of a system, and its replacement for one run."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced

# The arrays of `args`, in the order in which a traced energy takes them.
Leaves = Sequence[Array]


def as_parameters(args: Any) -> Any:
    """Check default parameters, and turn their numbers into arrays of the working precision."""

    def convert(path: Any, leaf: Any) -> Any:
        name = "args" + jax.tree_util.keystr(path)
        if sp.issparse(leaf):
            raise TypeError(
                f"{name} is a SciPy sparse matrix, which JAX cannot use. Convert it with "
                "jax.experimental.sparse.BCOO.from_scipy_sparse, and let H close over it."
            )
        if not eqx.is_array_like(leaf):
            return leaf
        if not isinstance(dtype := getattr(leaf, "dtype", np.dtype(int)), np.dtype) or (
            dtype.kind in "OSU"
        ):
            raise TypeError(f"{name} has dtype {dtype}, not numbers. Let H close over it instead.")
        dtype = jnp.result_type(leaf)
        return _cast(name, leaf, float_dtype() if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree_util.tree_map_with_path(convert, args)


def array_leaves(args: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)]


def with_leaves(args: Any, arrays: Iterable[Any]) -> Any:
    """Undo `array_leaves`: return `args` with these arrays in place of its own."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if eqx.is_array(leaf) else leaf, args)


def override(defaults: Any, args: Any) -> Any:
    """Return the parameters of one run. A dictionary may name only those that change."""
    if args is None:
        return defaults
    if defaults is None:
        raise ValueError(
            "args was given, but this system has no parameters. Write the Hamiltonian with a last "
            "argument `args`, and give its default values to the system as `args=`."
        )
    args = _completed("args", defaults, args)
    structure: Any
    pairs, structure = jax.tree_util.tree_flatten_with_path(defaults)
    try:
        values = structure.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"args must have the structure of the system's defaults, {structure}, "
            f"but it has {jax.tree.structure(args)}."
        ) from None
    return structure.unflatten(_like(*pair, x) for pair, x in zip(pairs, values, strict=True))


def _completed(name: str, defaults: Any, args: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(args, dict)):
        return args
    if unknown := [key for key in args if key not in defaults]:
        raise ValueError(f"{name} names {unknown}, but the parameters are {list(defaults)}.")
    merged = copy.copy(defaults)
    merged.update({k: _completed(f"{name}[{k!r}]", defaults[k], x) for k, x in args.items()})
    return merged


def _like(path: Any, default: Any, value: Any) -> Any:
    name = "args" + jax.tree_util.keystr(path)
    if not eqx.is_array(default):
        if value is not default and value != default:
            raise ValueError(
                f"{name} is not a number or an array, so it is fixed with the system. "
                "Build another system to change it."
            )
        return default
    try:
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        dtype = jnp.result_type(value)
    except TypeError:
        raise ValueError(f"{name} must be a number or an array, not {value!r}.") from None
    if jnp.shape(value) != default.shape:
        raise ValueError(
            f"{name} has shape {jnp.shape(value)}, but its default has {default.shape}. "
            "To run several values at once, use jax.vmap."
        )
    if not np.can_cast(dtype, default.dtype, "same_kind"):
        raise ValueError(
            f"{name} is {dtype}, but its default is {default.dtype}. Build the system with a "
            "default of the wider type."
        )
    return _cast(name, value, default.dtype)


def _cast(name: str, value: Any, dtype: Any) -> Array:
    if is_traced(value):
        return jnp.asarray(value, dtype)
    # A copy, since the device may share the memory of an array that the user goes on to change.
    array = np.array(value, dtype)
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN. Check how it was computed or read.")
    with jax.core.eval_context():
        return jax.device_put(array)
