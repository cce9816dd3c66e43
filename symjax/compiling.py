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


def over_rows(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Map over the first axis in batches of a few megabytes, if a row needs `size` numbers."""
    count, limit = len(jax.tree.leaves(rows)[0]), max(1, 2**18 // size)
    batches = -(-count // limit)
    if batches <= 1:
        return jax.vmap(function)(rows)
    # The last batch overlaps the one before, so that all have one shape and compile once.
    length = -(-count // batches)
    starts = np.minimum(np.arange(batches) * length, count - length)

    def batch(start: Any) -> Any:
        chosen = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), rows)
        return jax.vmap(function)(chosen)

    def join(x: Any) -> Any:
        return jnp.concatenate(
            [x[:-1].reshape(-1, *x.shape[2:]), x[-1, batches * length - count :]]
        )

    return jax.tree.map(join, jax.lax.map(jax.checkpoint(batch, prevent_cse=False), starts))


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a set-up computation on concrete arrays now, even inside `jit`, as one program.

    One compilation is far cheaper than eager JAX, which compiles every operation apart.
    """
    with jax.core.eval_context():
        return _compiled(function)(*arguments)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)
