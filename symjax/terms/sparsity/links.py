"""The entries that sparse linear operations link, and the entries that are always zero."""

import functools
from typing import NamedTuple

import numpy as np

from symjax.terms.graph import host, indexing
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.host import positions
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.operations import linear_groups
from symjax.terms.graph.program import Node

LINKED = ("dot_general", "sparse_dot", "convolve", "scatter_add", "cumsum")
KEEP_ZEROS = ("mul", "div", "neg", "convert", "real", "add", "sub", "select_n", "reduce_sum")


class Links(NamedTuple):
    """The summands of an operation, each a product of entries added to an entry of the result.

    `factors` maps the position of an operand to the entry that each summand takes from it.
    """

    result: np.ndarray
    factors: dict[int, np.ndarray]


def support(builder: Builder, index: int) -> np.ndarray:
    """Return which entries of a node can be nonzero, for any state and any parameters."""
    known = builder.remember("support", dict)

    def through(i: int) -> bool:
        keeps = builder.nodes[i].op in KEEP_ZEROS or indexing.is_move(builder, i)
        return keeps and i not in known and not builder.labels[i].fixed

    for each in builder.reached([index], through):
        if each in known:
            continue
        node, mask = builder.nodes[each], np.asarray(True)
        if through(each):
            mask = _support(builder, node, [known[i] for i in node.operands])
        elif builder.labels[each].fixed:
            mask = np.asarray(
                node.options["value"] if node.op == "literal" else builder.value(each)
            )
        known[each] = np.asarray(True) if mask.all() else mask != 0
    return np.broadcast_to(known[index], builder.nodes[index].shape)


def _support(builder: Builder, node: Node, masks: list[np.ndarray]) -> np.ndarray:
    (data, *_) = linear_groups(node.op, len(masks))
    if node.op == "mul":
        return masks[0] & masks[1]
    if all(masks[slot].all() for slot in data):
        return np.asarray(True)
    if node.op in ("div", "neg", "convert", "real"):
        return masks[0]
    if node.op == "select_n" and builder.labels[node.operands[0]].fixed:
        return host.ARITHMETIC["select_n"](builder.value(node.operands[0]), *masks[1:])
    if node.op in ("add", "sub", "select_n"):
        return functools.reduce(np.logical_or, [masks[slot] for slot in data])
    operands = [
        np.broadcast_to(masks[slot], builder.nodes[i].shape) if slot in data else builder.value(i)
        for slot, i in enumerate(node.operands)
    ]
    if node.op == "reduce_sum":
        return np.asarray(operands[0].any(node.options["axes"]))
    return np.asarray(host.move(node, operands, node.options.get("fill") != 0))


def links(builder: Builder, index: int, limit: float) -> Links:
    """Return the summands of one of `LINKED`, unless there are more than `limit`.

    The array that a `scatter_add` adds to is not among them.
    """
    node = builder.nodes[index]

    def require(count: float) -> None:
        if count > limit:
            raise Unreadable(
                index, "is a nonlinear function of a dense linear map of nonlinear values"
            )

    if node.op in ("sparse_dot", "scatter_add") and not builder.labels[node.operands[1]].fixed:
        raise Unreadable(index, "uses indices that depend on the state or on the parameters")
    match node.op:
        case "dot_general":
            slot = min((0, 1), key=lambda s: support(builder, node.operands[s]).mean())
            mask = support(builder, node.operands[slot])
            factors = indexing.contracted_positions(builder, node)
            require(int(mask.sum()) * len(factors[1 - slot][1]))
            result, entries = _product(node, slot, mask, factors)
        case "sparse_dot":
            result, entries = _sparse_product(builder, index)
        case "convolve":
            taps = support(builder, node.operands[1])
            features = node.shape[node.options["numbers"][2][1]]
            require(np.count_nonzero(taps) * node.size / features)
            result, entries = _convolution(builder, index, taps)
        case "scatter_add":
            shape = builder.nodes[node.operands[2]].shape
            result = host.scattered(node, builder.value(node.operands[1]), shape)
            entries = {2: positions(shape)}
        case _:
            lines = np.moveaxis(positions(node.shape), node.options["axis"], 0)
            require(node.size * len(lines) / 2)
            later, earlier = np.tril_indices(len(lines))[:: -1 if node.options["reverse"] else 1]
            result, entries = lines[later], {0: lines[earlier]}
    result, *columns = np.broadcast_arrays(result, *entries.values())
    inside = functools.reduce(np.logical_and, [x >= 0 for x in (result, *columns)])
    return Links(result[inside], {s: x[inside] for s, x in zip(entries, columns, strict=True)})


def _product(
    node: Node, slot: int, mask: np.ndarray, factors: list[tuple[np.ndarray, ...]]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    contracted, batch = (axes[slot] for axes in node.options["numbers"])
    mask = mask.transpose(*batch, *indexing.others(mask.shape, batch + contracted), *contracted)
    b, f, c = np.nonzero(mask.reshape([len(x) for x in factors[slot]]))
    own, other = factors[slot], factors[1 - slot]
    result = positions((len(own[0]), len(factors[0][1]), len(factors[1][1])))
    return result[b, :, f] if slot else result[b, f, :], {
        slot: (own[0][b] + own[1][f] + own[2][c])[:, None],
        1 - slot: (other[0][b] + other[2][c])[:, None] + other[1],
    }


def _sparse_product(builder: Builder, index: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    node = builder.nodes[index]
    (axes, dense_axes), _ = node.options["numbers"]
    places, shape = builder.value(node.operands[1]), node.options["shape"]
    if len(shape) != 2 or places.shape[1:] != (2,) or len(axes) != 1:
        raise Unreadable(index, "uses a batched sparse product")
    used = (places < np.array(shape)).all(axis=1) & support(builder, node.operands[0])
    rows, columns = places[used, 1 - axes[0]], places[used, axes[0]]
    dense = np.moveaxis(positions(builder.nodes[node.operands[2]].shape), dense_axes[0], 0)
    return positions(node.shape).reshape(node.shape[0], -1)[rows], {
        0: np.flatnonzero(used)[:, None],
        2: dense.reshape(len(dense), -1)[columns],
    }


def _convolution(
    builder: Builder, index: int, taps: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    node = builder.nodes[index]
    options = node.options
    if options["batch_group_count"] > 1 or not taps.any():
        raise Unreadable(index, "uses a grouped convolution")
    shapes = [*(builder.nodes[i].shape for i in node.operands), node.shape]
    image, kernel, result = (
        positions(shape).transpose(order)
        for shape, order in zip(shapes, options["numbers"], strict=True)
    )
    margins = zip(options["padding"], options["lhs_dilation"], strict=True)
    image = host.pad(image, -1, [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in margins])
    used = np.argwhere(taps.transpose(options["numbers"][1]))
    steps, windows = np.array(options["window_strides"]), []
    for output, channel, *tap in used:
        group = output * options["feature_group_count"] // len(kernel)
        start = np.multiply(tap, options["rhs_dilation"])
        window = map(slice, start, start + steps * np.subtract(result.shape[2:], 1) + 1, steps)
        windows.append(image[:, group * kernel.shape[1] + channel, *window].ravel())
    written = result.swapaxes(0, 1).reshape(len(kernel), -1)[used[:, 0]]
    return written, {0: np.stack(windows), 1: kernel[*used.T][:, None]}
