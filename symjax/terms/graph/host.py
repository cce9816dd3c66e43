"""Operations on constants, in NumPy, since every operation that JAX runs costs a compilation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from symjax.terms.graph.program import Node


def positions(shape: Sequence[int]) -> np.ndarray:
    """Return the flat index of every entry of an array."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def gathered(
    shape: Sequence[int], index: np.ndarray, numbers: tuple, sizes: Sequence[int], clip: bool
) -> np.ndarray:
    """Return the flat positions that `lax.gather` reads, with -1 where it reads outside."""
    window_places, collapsed, indexed, batched, batched_along = numbers
    steps, batch = strides(shape), index.shape[:-1]
    corner, inside = np.zeros(batch, np.int64), np.ones(batch, bool)
    for start, axis in zip(np.moveaxis(index, -1, 0).astype(np.int64), indexed, strict=True):
        clipped = np.clip(start, 0, shape[axis] - sizes[axis])
        corner += clipped * steps[axis]
        inside &= clip | (clipped == start)
    for axis, along in zip(batched, batched_along, strict=True):
        corner += np.indices(batch, sparse=True)[along] * steps[axis]
    window = np.zeros((), np.int64)
    for axis in range(len(shape)):
        if axis not in (*collapsed, *batched):
            window = np.add.outer(window, np.arange(sizes[axis]) * steps[axis])
    found = np.asarray(np.add.outer(corner, window), np.int32)
    found[~inside] = -1
    return np.moveaxis(found, range(len(batch), found.ndim), window_places)


def scattered(node: Node, index: np.ndarray, updates: Sequence[int]) -> np.ndarray:
    """Return the flat position that a scatter writes each update to, with -1 for a dropped one."""
    numbers = node.options["numbers"]
    lengths = iter(updates[axis] for axis in numbers[0])
    sizes = [1 if a in numbers[1] + numbers[3] else next(lengths) for a in range(len(node.shape))]
    return gathered(node.shape, index, numbers, sizes, node.options["mode"] == "clip")


def pad(x: np.ndarray, value: Any, padding_config: Sequence[Sequence[int]]) -> np.ndarray:
    shape, inner, kept = [], [], []
    for length, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        spread = max(length + (length - 1) * gap, 0)
        shape.append(max(low, 0) + spread + max(high, 0))
        inner.append(slice(max(low, 0), max(low, 0) + spread, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    result = np.full(shape, value, x.dtype)
    result[tuple(inner)] = x
    return result[tuple(kept)]


def _window(x: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    corner = np.clip(np.array(starts, int), 0, np.subtract(x.shape, sizes))
    return tuple(map(slice, corner, corner + sizes))


def move(node: Node, operands: Sequence[np.ndarray], fill: Any) -> np.ndarray:
    """Apply one of `MOVES`; `fill` is what a gather finds outside its operand."""
    x, options = operands[0], node.options
    match node.op:
        case "slice":
            steps = options["strides"] or (1,) * x.ndim
            return x[tuple(map(slice, options["start_indices"], options["limit_indices"], steps))]
        case "reshape":
            return x.transpose(options["dimensions"] or range(x.ndim)).reshape(node.shape)
        case "concatenate":
            return np.concatenate(operands, options["dimension"])
        case "stack":
            return np.stack(operands, options["axis"])
        case "transpose":
            return x.transpose(options["permutation"])
        case "rev":
            return np.flip(x, options["dimensions"])
        case "tile":
            return np.tile(x, options["reps"])
        case "pad":
            return pad(x, operands[1], options["padding_config"])
        case "broadcast_in_dim":
            kept = options["broadcast_dimensions"]
            new = tuple(sorted(set(range(len(node.shape))) - set(kept)))
            return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(kept)), new), node.shape)
        case "dynamic_slice":
            return x[_window(x, operands[1:], node.shape)]
        case "gather":
            clip = options["mode"] != "fill"
            found = gathered(x.shape, operands[1], options["numbers"], options["sizes"], clip)
            return np.where(found < 0, fill, x.ravel()[found])
    result = np.array(x, order="C")
    if node.op == "dynamic_update_slice":
        result[_window(x, operands[2:], operands[1].shape)] = operands[1]
    else:
        targets = scattered(node, operands[1], operands[2].shape)
        result.reshape(-1)[targets[targets >= 0]] = operands[2][targets >= 0]
    return result


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([which == i for i in range(len(cases))], cases, cases[-1])


def _cumsum(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in "abs add ceil conj cos cosh exp floor imag log real sign sin sqrt tanh".split()  # noqa: SIM905
    },
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "pow": np.power,
    "integer_pow": lambda x, *, y: x**y,
    "complex": lambda a, b: a + 1j * b,
    "convert": lambda x, *, dtype: x if dtype.startswith("complex") else x.real,
    "stop_gradient": lambda x: x,
    "select_n": _select,
    "reduce_sum": lambda x, *, axes: x.sum(axes),
    "reduce_and": lambda x, *, axes: np.bitwise_and.reduce(x, axes),
    "cumsum": _cumsum,
    "iota": lambda *, dtype, shape, dimension: np.indices(shape, sparse=True)[dimension],
}


def evaluate(node: Node, operands: Sequence[np.ndarray]) -> np.ndarray:
    """Compute a node that is a move or in `ARITHMETIC`, on operands of any one layout."""
    with np.errstate(all="ignore"):
        if node.op in ARITHMETIC:
            return np.asarray(ARITHMETIC[node.op](*operands, **node.options)).astype(node.dtype)
        fill = node.options.get("fill")
        return np.asarray(move(node, operands, 0 if fill is None else fill), node.dtype)
