"""Small tools for code that runs both eagerly and under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf is being traced, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transforming() -> bool:
    """Return whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def float_dtype() -> np.dtype:
    """Return the floating-point type in which symjax computes."""
    return np.dtype(jnp.result_type(float))


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a set-up computation on concrete arrays now, even inside `jit`, as one program.

    One compilation is far cheaper than eager JAX, which compiles every operation apart.
    """
    with jax.core.eval_context():
        return _compiled(function)(*arguments)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)
