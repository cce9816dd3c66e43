"""Checking what was read from the energy once more, at states that are really visited."""

import dataclasses

import numpy as np

from symjax.compiling import is_traced
from symjax.errors import warn
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Training
from symjax.reduction.training.untimed import warn_if_wrapped
from symjax.terms.analysis import agrees, unread


def verified(training: Training, count: int = 4) -> Training:
    """Check the snapshots for jumps, and the split of the energy at `count` of their states."""
    system = training.system
    if system.original is None or system.graph is None or is_traced(system):
        return training
    for run in training.runs:
        if run.scenario is None:
            warn_if_wrapped(system, run)
    picks = []
    for i in range(count):
        run = training.runs[i * (len(training.runs) - 1) // (count - 1)]
        # Each half's size is enough to tell the extremes of a run from its quiet times.
        sizes = [
            np.einsum("ti,ti->t", x, x)
            for x in np.array_split(np.asarray(run.stored), len(system.layout.names), axis=1)
        ]
        rows = sample_times([np.sqrt(np.column_stack(sizes))], count).rows
        picks.append((run, rows[i % len(rows)]))
    states = np.stack([run.at(row) for run, row in picks])
    # At an equilibrium the gradient is all rounding, so step a little way off.
    noise = np.random.default_rng(0).standard_normal(states.shape).astype(states.dtype)
    halves = [(x, noise[:, : x.shape[1]]) for x in system.layout.operands(states)]
    q, p = (x + 1e-3 * np.abs(x).max(initial=0) * shake for x, shake in halves)
    args = [
        np.stack(x) for x in zip(*([*run.args, run.ts[row]] for run, row in picks), strict=True)
    ]
    if agrees(system.original, system.graph, system.traced_split, q, p, args):
        return training
    warn(
        "The split of the energy into terms does not reproduce H along the snapshots, so it is "
        "discarded and H is kept whole: the model is right, but costs as much as the full one. "
        "Look for large terms that cancel in H; if there are none, this is a fault in symjax."
    )
    split = unread(system.original, "could not be split in a way that holds along the snapshots")
    return dataclasses.replace(training, system=system.with_traced_split(split.split))
