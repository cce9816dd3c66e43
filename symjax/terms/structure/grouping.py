"""Arranging the nonlinear summands of an energy into a few arrays, with one entry a row."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.indexing import Unreadable, is_move, others
from symjax.terms.graph.labels import Degree
from symjax.terms.structure.entries import MAX_LENGTH
from symjax.terms.structure.factoring import Factoring
from symjax.terms.structure.rows import plan_rows
from symjax.terms.tracing.primitives import trace

# Up to this many summands of one shape are left as they were written.
FEW = 4


class Summand(NamedTuple):
    """An array whose sum is part of the energy, with the roots in it and the halves it reads."""

    node: int
    roots: tuple[int, ...]
    reads: str


def arrange(factoring: Factoring, summands: Sequence[Summand]) -> list[Summand]:
    """Return summands with the same total, one for each term."""
    builder = factoring.builder
    rolled = [x for group in _alike(builder, summands) for x in _rolled(builder, group)]
    merged = [_merged(factoring, summand) for summand in rolled]
    return [x for group in _alike(builder, merged) for x in _joined(factoring, group)]


def _alike(builder: Builder, summands: Sequence[Summand]) -> list[list[Summand]]:
    groups = defaultdict(list)
    for summand in summands:
        shape = tuple(length for length in builder.nodes[summand.node].shape if length > 1)
        groups[shape, summand.reads].append(summand)
    return list(groups.values())


def _combined(node: int, parts: Sequence[Summand]) -> Summand:
    return Summand(node, tuple(root for part in parts for root in part.roots), parts[0].reads)


def _is_local(factoring: Factoring, node: int) -> bool:
    try:
        plan_rows(factoring, node)
    except Unreadable:
        return False
    return True


def _joined(factoring: Factoring, group: list[Summand]) -> list[Summand]:
    """Add up the local summands of one shape, so that they are sampled on the same rows."""
    builder = factoring.builder
    local = [summand for summand in group if _is_local(factoring, summand.node)]
    if len(local) < 2:
        return group
    like = builder.nodes[local[0].node]
    options = {"new_sizes": like.shape, "dimensions": None}
    total = factoring.total([builder.add("reshape", [x.node], like, **options) for x in local])
    if not _is_local(factoring, total):
        return group
    return [_combined(total, local), *(summand for summand in group if summand not in local)]


def _merged(factoring: Factoring, summand: Summand) -> Summand:
    """Sum over the axes along which entries share their inputs, as those of one element do."""
    builder = factoring.builder
    shape = builder.nodes[summand.node].shape
    long = [axis for axis, length in enumerate(shape) if length > 1]
    if len(long) < 2 or not _is_local(factoring, summand.node):
        return summand
    width = plan_rows(factoring, summand.node).width
    choices = [x for i in range(1, len(long)) for x in (long[i:], long[:i])]
    choices += [x for axis in long for x in ([axis], [a for a in long if a != axis])]
    lengths = {tuple(axes): math.prod(shape[axis] for axis in axes) for axes in choices}
    for axes in sorted(lengths, key=lambda axes: -lengths[axes]):
        if lengths[axes] > MAX_LENGTH:
            continue
        kept = tuple(shape[axis] for axis in others(shape, axes))
        like = builder.nodes[summand.node]._replace(shape=kept)
        total = builder.add("reduce_sum", [summand.node], like, axes=axes)
        with contextlib.suppress(Unreadable):
            if plan_rows(factoring, total).width <= min(2 * width, lengths[axes] * width - 1):
                return summand._replace(node=total)
    return summand


def _rolled(builder: Builder, group: list[Summand]) -> list[Summand]:
    """Stack the summands that a Python loop has made from one formula."""
    if len(group) <= max(FEW, builder.nodes[group[0].node].size):
        return group
    formulas = defaultdict(list)
    for summand in group:
        formulas[_formula(builder, summand.node)].append(summand)
    return [_stacked(builder, same) if len(same) > 1 else same[0] for same in formulas.values()]


def _outline(builder: Builder, output: int) -> tuple[list[int], list[int]]:
    """Return the leaves of a summand's formula and its own nodes, in an order set by its form."""
    leaves: dict[int, None] = {}
    inner: dict[int, None] = {}
    stack = [output]
    while stack:
        index = stack[-1]
        node = builder.nodes[index]
        picks = is_move(builder, index) and builder.nodes[node.operands[0]].size > node.size
        if picks or builder.labels[index].degree < Degree.NONLINEAR:
            leaves[stack.pop()] = None
        elif missing := [i for i in node.operands if i not in leaves and i not in inner]:
            stack += missing
        else:
            inner[stack.pop()] = None
    return list(leaves), list(inner)


def _formula(builder: Builder, output: int) -> Hashable:
    leaves, inner = _outline(builder, output)
    place, nodes = {index: i for i, index in enumerate(leaves + inner)}, builder.nodes
    return (
        *((nodes[i].shape, nodes[i].dtype, builder.labels[i].degree) for i in leaves),
        *(nodes[i]._replace(operands=tuple(place[x] for x in nodes[i].operands)) for i in inner),
    )


def _stacked(builder: Builder, same: list[Summand]) -> Summand:
    leaves, inner = _outline(builder, same[0].node)
    operands, axes = [], []
    for column in zip(*(_outline(builder, summand.node)[0] for summand in same), strict=True):
        like, shared = builder.nodes[column[0]], len(set(column)) == 1
        stack = like._replace(shape=(len(same), *like.shape))
        operands.append(column[0] if shared else builder.add("stack", column, stack, axis=0))
        axes.append(None if shared else 0)

    def formula(*inputs: Array) -> Array:
        values = dict(zip(leaves, inputs, strict=True))
        for index in inner:
            node = builder.nodes[index]
            values[index] = node.apply(*(values[i] for i in node.operands))
        return jnp.asarray(values[same[0].node])

    return _combined(
        trace(builder, jax.vmap(formula, axes, axis_size=len(same)), operands)[0], same
    )
