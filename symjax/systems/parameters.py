"""The pytree `args` of a system, and its replacement for one run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced


def as_parameters(args: Any) -> Any:
    """Turn the numbers of a pytree into arrays. Python integers become floats, so they may vary."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array_like(leaf):
            return leaf
        if type(leaf) is int:
            leaf = float(leaf)
        dtype = jnp.result_type(leaf)
        return _cast(leaf, float_dtype() if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(convert, args)


def array_leaves(args: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)]


def override(defaults: Any, args: Any) -> Any:
    """Return the parameters of one run. A dictionary may name only those that change."""
    if args is None:
        return defaults
    if defaults is None:
        raise ValueError(
            "args was given, but this system has no parameters. Write the Hamiltonian with a last "
            "argument `args`, and give its default values to the system as `args=`."
        )
    if isinstance(defaults, dict) and isinstance(args, dict):
        if unknown := args.keys() - defaults.keys():
            raise ValueError(
                f"args names {sorted(unknown)}, but the parameters are {list(defaults)}."
            )
        args = {**defaults, **args}
    try:
        return jax.tree_util.tree_map_with_path(_like, defaults, args)
    except ValueError as error:
        if str(error).startswith("args"):
            raise
        raise ValueError(
            f"args must have the structure of the system's defaults, {jax.tree.structure(defaults)}, "
            f"but it has {jax.tree.structure(args)}."
        ) from None


def _like(path: Any, default: Any, value: Any) -> Any:
    name = "args" + jax.tree_util.keystr(path)
    if not eqx.is_array(default):
        if value is not default and value != default:
            raise ValueError(f"{name} is not a number or an array, so it is fixed with the system.")
        return default
    try:
        value = value if is_traced(value) else np.asarray(value)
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
    if not is_traced(value) and np.isnan(value).any():
        raise ValueError(f"{name} holds NaN.")
    return _cast(value, default.dtype)


def _cast(value: Any, dtype: Any) -> Array:
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with jax.core.eval_context():
        return jax.device_put(np.asarray(value, dtype))
