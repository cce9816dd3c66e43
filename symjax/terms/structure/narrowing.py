"""Choosing the affine values at which a row's function begins, so that it has few inputs.

`cos(q) + cos(2 * q)` meets two affine values, and a network meets a whole layer of them, but each
needs one number a row. Opening an affine node moves its operation into the row's function.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.structure.entries import MAX_LENGTH, EntryStep, distinct

# How many nodes are opened in the hope of a gain, and among how many leaves pairs are tried.
MAX_DEPTH = 16
MAX_PAIRED = 6

# The entries, as `(columns, rows)`, that are read of each affine node.
Cut = dict[int, np.ndarray]


def narrow(builder: Builder, cut: Cut) -> tuple[set[int], Cut]:
    """Return the nodes to open, and the cut that results."""
    opened: set[int] = set()
    while width(builder, cut) > 1:
        leaves = sorted(cut, reverse=True)
        starts: list[Iterable[int]] = [[leaf] for leaf in leaves]
        if 2 < len(leaves) <= MAX_PAIRED:
            starts += itertools.combinations(leaves, 2)
        starts += [leaves] * (len(leaves) > 1)
        gains = (_descend(builder, cut, set(start), opened) for start in starts)
        if (gain := next(filter(None, gains), None)) is None:
            break
        opened, cut = gain
    return opened, cut


def width(builder: Builder, cut: Cut) -> int:
    """Return the number of real inputs of a row."""
    return sum(len(x) * (1 + (builder.nodes[i].dtype.kind == "c")) for i, x in cut.items())


def _descend(
    builder: Builder, cut: Cut, active: set[int], opened: set[int]
) -> tuple[set[int], Cut] | None:
    """Open `active` and what lies below, latest first, until the cut is narrower than it was."""
    trial, path, goal = dict(cut), set(opened), width(builder, cut)
    for _ in range(MAX_DEPTH * len(active)):
        if not active:
            break
        index, step = max(active), EntryStep(builder)
        active.remove(index)
        try:
            step.rule(index, trial[index])
        except Unreadable:
            continue
        requests = [x for x in step.requests if builder.labels[x.node].degree]
        if sum(len(x.columns) for x in requests) > 8 * MAX_LENGTH:
            continue
        del trial[index]
        path.add(index)
        for node, columns, _ in requests:
            if node not in trial:
                active.add(node)
            trial[node] = distinct([columns, trial.get(node, columns)])[0]
        if not path & trial.keys() and width(builder, trial) < goal:
            return path, trial
    return None
