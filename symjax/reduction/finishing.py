"""The stages that follow the choice of a basis: checks, hyper-reduction, notes and warnings."""

import math
from typing import Any

import numpy as np

from symjax.compiling import is_traced
from symjax.errors import ToleranceError, warn
from symjax.progress import SearchLog
from symjax.reduction.hyper.method import HyperReduction
from symjax.reduction.model.monitor import TOLERANCE
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, FieldTerm
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.training.untimed import warn_if_wrapped
from symjax.reduction.validity.calibration import recorded
from symjax.systems.parameters import array_leaves
from symjax.systems.system import System
from symjax.terms.analysis import agrees, unread

# A model this far from its own training runs has not captured them.
HOPELESS = 0.5
# The split of the energy is checked at this many of the snapshots.
CHECKED_STATES = 4


def verified(system: System, training: Training) -> System:
    """Check the snapshots for jumps, and the split once more at states that are really visited."""
    if system.original is None or system.graph is None or is_traced(system):
        return system
    for run in training.runs:
        if run.scenario is None:
            warn_if_wrapped(system, run)
    picks = []
    for i in range(CHECKED_STATES):
        run = training.runs[i * (len(training.runs) - 1) // (CHECKED_STATES - 1)]
        # Each half's size is enough to tell the extremes of a run from its quiet times.
        sizes = [np.einsum("ti,ti->t", x, x) for x in system.layout.operands(np.asarray(run.xs))]
        rows = sample_times([np.sqrt(np.column_stack(sizes))], CHECKED_STATES).rows
        picks.append((run, rows[i % len(rows)]))
    states = np.stack([np.asarray(run.xs)[row] for run, row in picks])
    # At an equilibrium the gradient is all rounding, so step a little way off.
    noise = np.random.default_rng(0).standard_normal(states.shape).astype(states.dtype)
    halves = [(x, noise[:, : x.shape[1]]) for x in system.layout.operands(states)]
    q, p = (x + 1e-3 * np.abs(x).max(initial=0) * shake for x, shake in halves)
    args = [
        np.stack(x) for x in zip(*([*run.args, run.ts[row]] for run, row in picks), strict=True)
    ]
    if agrees(system.original, system.graph, system.traced_split, q, p, args):
        return system
    warn(
        "The split of the energy into terms does not reproduce H along the snapshots, so it is "
        "discarded and H is kept whole: the model is right, but costs as much as the full one. "
        "Look for large terms that cancel in H; if there are none, this is a fault in symjax."
    )
    split = unread(system.original, "could not be split in a way that holds along the snapshots")
    return system.with_traced_split(split.split)


def warn_of_full_cost(rom: ReducedSystem) -> None:
    split = rom.full_model("reduce").split
    terms = [split.terms[x.position] for x in rom.hamiltonian.of_kind(ExactTerm) if not x.rows]
    if opaque := [f"{term.line} {term.obstacle}" for term in terms]:
        warn(
            f"Part of the energy cannot be sampled: {'; '.join(dict.fromkeys(opaque))}. It stays "
            "exact, so a reduced step costs about as much as a full one. If it is a sum over rows, "
            "declare it with symjax.local_sum; hyper=None accepts the cost."
        )
    time = len(array_leaves(rom.args))
    if any(term.reads_operand(time) for term in rom.hamiltonian.of_kind(FieldTerm)):
        warn(
            "A quadratic or linear part of the energy has coefficients whose shape changes in "
            "time. It stays exact, so a reduced step costs about as much as a full one. If you "
            "can, write it as fixed shapes times functions of t; hyper=None accepts the cost."
        )


def hyper_reduced(
    rom: ReducedSystem,
    errors: Errors | None,
    method: HyperReduction | None,
    training: Training,
    tol: float | None,
    log: SearchLog,
) -> tuple[ReducedSystem, Errors]:
    """Apply a method to an exact model, and measure the result unless that is done."""
    if method is not None and rom.hamiltonian.of_kind(ExactTerm):
        local = rom.hamiltonian.local_terms
        time = len(array_leaves(rom.args))
        if any(x.reads_operand(time) for x in local) and not all(x.ts.any() for x in training.runs):
            raise ValueError(
                "A nonlinear term depends on time, so it cannot be sampled on snapshots that have "
                "no times. Pass scenarios or trajectories, or keep it exact with hyper=None."
            )
        rom, errors = method.apply(rom, errors, training, tol, log)
    if errors is None:
        errors = training.errors(rom) if training.timed else training.projection_errors(rom)
    return rom, errors


def finished(
    rom: ReducedSystem,
    training: Training,
    errors: Errors,
    tol: float | None,
    claim: str = "error {} on the training runs",
) -> ReducedSystem:
    """Return the model with its notes and its record of the training."""
    notes = rom.full_model("reduce").notes
    if training.timed:
        norm = "" if training.norm.by_parts else f', in the norm "{training.norm.criterion.name}"'
        notes += (claim.format(f"{errors.overall:.2g}") + norm,)
    # A user who asks for a loose tolerance needs no warning about runs that meet it.
    tolerance = max(TOLERANCE, 1.5 * float(tol or 0))
    with training.on_device():
        return recorded(rom.noting(*notes), training, errors, tolerance)


def warned_if_poor(
    rom: ReducedSystem, errors: Errors, training: Training, chosen: bool
) -> ReducedSystem:
    if (errors.parts.max() if training.norm.by_parts else errors.overall) <= HOPELESS:
        return rom
    if math.isinf(errors.score):
        found = "The reduced model fails on its own training runs"
    else:
        sizes = zip(errors.parts, rom.layout.names, strict=True)
        found = (
            f"The motion does not reduce well to dim {rom.dim}: on the training runs the error is "
            + " and ".join(f"{size:.0%} of the variation of {name}" for size, name in sizes)
        )
    warn(
        f"{found}. This model is poor. Raise dim{'' if chosen else ' or use the default basis'}; "
        "if that does not help, the motion has no small linear model."
    )
    return rom.noting("poor: it does not follow its training runs")


def within(tol: float | None, rom: ReducedSystem, errors: Errors, method: Any) -> ReducedSystem:
    if tol is not None and not errors.overall <= tol:
        raise ToleranceError(
            f"With {method} the least error reached is {errors.overall:.3g}, above tol={tol:g}. "
            "Loosen tol, or use more points; that model is this error's `best`.",
            rom,
            errors.overall,
        )
    return rom
