"""The named operations that a graph is made of, and what is known about each.

Saved models refer to these names and parameters, so entries may be added but never changed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import sparse
from jaxtyping import Array

LAX_ELEMENTWISE = """
    abs acos acosh add asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp complex
    conj cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg polygamma pow real
    nextafter rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh sqrt stop_gradient sub tan tanh zeta
""".split()  # noqa: SIM905


@jax.custom_jvp
def _slope(partial: Array, x: Array) -> Array:
    # Under `vmap`, JAX needs the value to be batched wherever its derivative is.
    return jnp.where(False, partial + x, 0)


@_slope.defjvp
def _slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _slope(*primals), primals[0] * tangents[1]


@jax.jit
def symjax_slope(partial: Array, x: Array) -> Array:
    """Return zeros whose derivative in `x` is `partial`: a custom derivative, held as data."""
    return _slope(partial, x)


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _gather(x: Array, index: Array, *, numbers: tuple, sizes: tuple, mode: str, fill: Any) -> Array:
    dimensions = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(x, index, dimensions, sizes, mode=mode, fill_value=fill)


def _scatter(scatter: Callable[..., Array]) -> Callable[..., Array]:
    def apply(
        x: Array, index: Array, updates: Array, *, numbers: tuple, unique: bool, mode: str
    ) -> Array:
        dimensions = lax.ScatterDimensionNumbers(*numbers)
        return scatter(x, index, updates, dimensions, unique_indices=unique, mode=mode)

    return apply


def _convolve(x: Array, kernel: Array, *, numbers: tuple, **options: Any) -> Array:
    dimensions = lax.ConvDimensionNumbers(*numbers)
    return lax.conv_general_dilated(x, kernel, dimension_numbers=dimensions, **options)


def _sparse_dot(data: Array, indices: Array, x: Array, *, numbers: tuple, shape: tuple) -> Any:
    matrix = sparse.BCOO((data, indices), shape=shape)
    return sparse.bcoo_dot_general(matrix, x, dimension_numbers=numbers)


def _convert(x: Array, *, dtype: str) -> Array:
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return (x if is_complex else jnp.real(x)).astype(dtype)


def _map(*operands: Array, body: Any, mapped: tuple[bool, ...]) -> Array:
    axes = [0 if each else None for each in mapped]
    return jax.vmap(lambda *row: body.run((), row)[0], axes)(*operands)


ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in LAX_ELEMENTWISE},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "round": lambda x, *, method: lax.round(x, lax.RoundingMethod(method)),
    "convert": _convert,
    "slope": symjax_slope,
    "attach": lambda value, derivatives: lax.stop_gradient(value) + derivatives,
    "log2": jnp.log2,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "sinpi": lambda x: jnp.sin(jnp.pi * x),
    "cospi": lambda x: jnp.cos(jnp.pi * x),
}

# Each entry of the result is a copy of one entry of an operand.
MOVES: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": lax.broadcast_in_dim,
    "reshape": lax.reshape,
    "transpose": lax.transpose,
    "slice": lax.slice,
    "rev": lax.rev,
    "pad": lax.pad,
    "tile": lambda x, *, reps: jnp.tile(x, reps),
    "concatenate": lambda *xs, dimension: lax.concatenate(xs, dimension),
    "stack": lambda *xs, axis: jnp.stack(xs, axis),
    "dynamic_slice": lambda x, *start, slice_sizes: lax.dynamic_slice(x, start, slice_sizes),
    "dynamic_update_slice": lambda x, new, *start: lax.dynamic_update_slice(x, new, start),
    "gather": _gather,
    "scatter": _scatter(lax.scatter),
}

REDUCTIONS: dict[str, Callable[..., Array]] = {
    **{
        f"reduce_{name}": getattr(lax, f"reduce_{name}")
        for name in ("sum", "prod", "max", "min", "and", "or")
    },
    "argmax": lambda x, axes: lax.argmax(x, axes[0], jnp.int32),
    "argmin": lambda x, axes: lax.argmin(x, axes[0], jnp.int32),
}

OPERATIONS: dict[str, Callable[..., Array]] = {
    **ELEMENTWISE,
    **MOVES,
    **REDUCTIONS,
    "dot_general": lambda a, b, *, numbers: lax.dot_general(a, b, numbers, precision="highest"),
    "sparse_dot": _sparse_dot,
    "convolve": _convolve,
    "scatter_add": _scatter(lax.scatter_add),
    "fft": lambda x, *, kind, lengths: lax.fft(x, lax.FftType(kind), lengths),
    "cumsum": lax.cumsum,
    "map": _map,
    "iota": lambda *, dtype, shape, dimension: lax.broadcasted_iota(dtype, shape, dimension),
}

# Operations whose parameters carry over from the JAX primitive under the same names.
KEPT_PARAMETERS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(ELEMENTWISE, ()),
    **dict.fromkeys(REDUCTIONS, ("axes",)),
    "integer_pow": ("y",),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "reshape": ("new_sizes", "dimensions"),
    "transpose": ("permutation",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "rev": ("dimensions",),
    "pad": ("padding_config",),
    "tile": ("reps",),
    "concatenate": ("dimension",),
    "stack": ("axis",),
    "dynamic_slice": ("slice_sizes",),
    "dynamic_update_slice": (),
    "cumsum": ("axis", "reverse"),
}

CONVOLUTION_OPTIONS = (
    "window_strides",
    "padding",
    "lhs_dilation",
    "rhs_dilation",
    "feature_group_count",
    "batch_group_count",
)


def translate(primitive: str, params: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """Return the named operation and plain parameters for a JAX primitive, if there is one."""
    numbers = params.get("dimension_numbers")
    match primitive:
        case "add_any":
            return "add", {}
        case "square":
            return "integer_pow", {"y": 2}
        case "le_to" | "lt_to" | "eq_to":
            return primitive[:2], {}
        case "iota":
            options = {"shape": params["shape"], "dimension": params["dimension"]}
            return "iota", {"dtype": jnp.dtype(params["dtype"]).name, **options}
        case "fmuladd":
            return "fma", {}
        case "round":
            return "round", {"method": int(params["rounding_method"])}
        case "convert_element_type":
            return "convert", {"dtype": jnp.dtype(params["new_dtype"]).name}
        case "dot_general":
            return "dot_general", {"numbers": numbers}
        case "bcoo_dot_general":
            return "sparse_dot", {"numbers": numbers, "shape": params["lhs_spinfo"].shape}
        case "conv_general_dilated":
            return "convolve", {"numbers": numbers, **{k: params[k] for k in CONVOLUTION_OPTIONS}}
        case "fft":
            return "fft", {"kind": int(params["fft_type"]), "lengths": params["fft_lengths"]}
        case "gather":
            options = {"sizes": params["slice_sizes"], "fill": params["fill_value"]}
            return "gather", {"numbers": numbers, "mode": _mode(params), **options}
        case "scatter" | "scatter-add":
            options = {"unique": params["unique_indices"], "mode": _mode(params)}
            return primitive.replace("-", "_"), {"numbers": numbers, **options}
    if primitive in KEPT_PARAMETERS:
        return primitive, {name: params[name] for name in KEPT_PARAMETERS[primitive]}
    return None


def _mode(params: dict[str, Any]) -> str:
    return {"CLIP": "clip", "PROMISE_IN_BOUNDS": "promise_in_bounds"}.get(
        getattr(params["mode"], "name", ""), "fill"
    )


# Factorisations and solves, which treat each matrix of a stack on its own.
BLOCKWISE = ("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve")


def linear_groups(op: str, count: int) -> Sequence[Sequence[int]]:
    """Return the groups of operands in which `op` is linear while the others are held fixed."""
    match op:
        case "mul" | "dot_general" | "convolve":
            return [[0], [1]]
        case "sparse_dot":
            return [[0], [2]]
        case "add" | "sub" | "complex" | "pad" | "concatenate" | "stack":
            return [range(count)]
        case "select_n":
            return [range(1, count)]
        case "scatter" | "scatter_add":
            return [[0, 2]]
        case "dynamic_update_slice":
            return [[0, 1]]
        case "div" | "neg" | "real" | "imag" | "conj" | "convert" | "reduce_sum" | "fft" | "cumsum":
            return [[0]]
    return [[0]] if op in MOVES else []
