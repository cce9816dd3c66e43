"""Small tools for code that runs both eagerly and under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

# XLA's earlier emitters compile in half the time, and their loops run as fast.
LEAN_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# Without optimisation it compiles several times faster still.
QUICK_OPTIONS = LEAN_OPTIONS | {"xla_backend_optimization_level": 0}
# On more numbers than this, optimising a set-up computation pays for itself.
QUICK_SIZE = 10_000_000
# Each function keeps its most recently used programs, of a few megabytes each, and frees the rest.
KEPT_PROGRAMS = 32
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
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def on_device(tree: Any) -> Any:
    """Return the leaves as real arrays on the device. Unlike `jnp.asarray`, it compiles nothing."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x, float_dtype())), tree)


def on_host(tree: Any) -> Any:
    """Return a pytree with NumPy's arrays in place of JAX's, on which nothing compiles."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def without_gradient(tree: Any) -> Any:
    """Stop the derivatives of the arrays in a pytree that may hold other leaves too."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@jax.custom_batching.custom_vmap
def shared(x: jax.Array) -> jax.Array:
    """Return a constant as it is, and under `vmap` as one for all members: their mean."""
    return x


@shared.def_vmap
def _mean_of_members(count: int, batched: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
    return shared(
        jnp.nanmean(jnp.where(jnp.isfinite(x), x, jnp.nan), 0) if batched[0] else x
    ), False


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


def setup_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs only a few times: unoptimised, unless its data are large."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
        return run_compiled(function, *arguments, optimise=size > QUICK_SIZE)

    return call


def run_compiled(function: Callable[..., Any], *arguments: Any, optimise: bool = True) -> Any:
    """Call a top-level function as `equinox.filter_jit` would, but free its old programs.

    Without `optimise`, a call outside JAX's transformations compiles faster and runs slower.
    """
    program, arrays = _program_and_arrays(function, arguments, optimise)
    return program(*arrays)


def bound_program(function: Callable[..., Any], fixed: Any, *examples: Any) -> Callable[..., Any]:
    """Return `function(fixed, ...)` of arrays like the `examples`, for a loop on the host.

    A call of the result takes a third of the time that `run_compiled` needs to find the program.
    """
    program, arrays = _program_and_arrays(function, (fixed, *examples), True)
    return functools.partial(program, *jax.device_put(arrays[: -len(examples)]))


def _program_and_arrays(
    function: Callable[..., Any], arguments: tuple, optimise: bool
) -> tuple[Any, list]:
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if isinstance(leaf, ARRAYS)]
    # The type is part of the key, since 1, 1.0 and True are equal but give different programs.
    keys = tuple(
        (None, leaf.shape) if isinstance(leaf, ARRAYS) else (type(leaf), leaf) for leaf in leaves
    )
    # Only the outermost program can have options.
    options = () if is_transforming() else _options(optimise)
    return _programs(function)(structure, keys, options), arrays


@functools.cache
def _programs(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.lru_cache(KEPT_PROGRAMS)
    def program(structure: Any, keys: tuple, options: tuple) -> Any:
        def call(*arrays: Any) -> Any:
            remaining = iter(arrays)
            leaves = (next(remaining) if kind is None else value for kind, value in keys)
            return function(*structure.unflatten(leaves))

        call.__name__ = function.__name__
        return jax.jit(call, compiler_options=dict(options) or None)

    return program


@functools.cache
def _options(optimise: bool) -> tuple[tuple[str, Any], ...]:
    """Return those that this version of XLA knows."""
    wanted = LEAN_OPTIONS if optimise else QUICK_OPTIONS
    return tuple(option for option in wanted.items() if _is_known(*option))


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
