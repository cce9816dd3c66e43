"""Small tools for code that runs both eagerly and under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

# What makes XLA compile several times faster. Its later versions lack the second option.
QUICK_OPTIONS: tuple[dict[str, Any], ...] = (
    {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 0},
)
# On more numbers than this, optimising a set-up computation pays for itself.
QUICK_SIZE = 10_000_000
ARRAYS = (jax.Array, np.ndarray, np.generic)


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
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


class Packed:
    """A pytree that was flattened once, so that it is quick to pass to compiled code often."""

    def __init__(self, structure: Any, leaves: Any) -> None:
        self.structure, self.leaves = structure, leaves

    def unpack(self) -> Any:
        return self.structure.unflatten(self.leaves)


jax.tree_util.register_pytree_node(Packed, lambda x: (x.leaves, x.structure), Packed)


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
        return setup_jit(function)(*arguments)


@functools.cache
def setup_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs only a few times: unoptimised, unless its data are large."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
        return compiled(function, size <= QUICK_SIZE and not is_transforming())(*arguments)

    return call


@functools.cache
def compiled(function: Callable[..., Any], quickly: bool) -> Callable[..., Any]:
    """Return `function` under `jit`, with all but arrays static. `quickly` is for eager calls."""

    def flat(static: tuple, *arrays: Any) -> Any:
        structure, others = static
        given = iter(arrays)
        return function(*structure.unflatten(next(given) if x is None else x for x in others))

    flat.__name__ = getattr(function, "__name__", flat.__name__)
    jitted = jax.jit(flat, static_argnums=0, compiler_options=_quick_options() if quickly else None)

    # Equinox's `filter_jit` does this too, but takes longer to call than a linear model to run.
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        others = tuple(None if isinstance(x, ARRAYS) else x for x in leaves)
        return jitted((structure, others), *(x for x in leaves if isinstance(x, ARRAYS)))

    return call


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    for options in QUICK_OPTIONS:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None
