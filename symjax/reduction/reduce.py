"""`reduce`: the whole path from snapshots to a checked reduced model."""

import math
import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np

from symjax.bases.basis import Basis, as_basis, check_dim
from symjax.compiling import float_dtype, is_traced, is_transforming
from symjax.errors import ToleranceError, warn
from symjax.integration.scenario import Scenario
from symjax.progress import SearchLog
from symjax.reduction.criterion import as_criterion
from symjax.reduction.growth import Grown, Growth, Stalled, reason_for_full_runs
from symjax.reduction.hyper.method import NEEDS_SNAPSHOTS, HyperReduction
from symjax.reduction.hyper.polynomial import Automatic
from symjax.reduction.model import ReducedSystem
from symjax.reduction.monitor import TOLERANCE
from symjax.reduction.optimising import optimised, optimised_start
from symjax.reduction.recording import recorded
from symjax.reduction.selection import SAMPLING_SHARE, Selection, is_automatic, resolve_reference
from symjax.reduction.terms import ExactTerm, FieldTerm
from symjax.reduction.training import Errors, Training
from symjax.reduction.untimed import warn_if_wrapped
from symjax.systems.parameters import array_leaves
from symjax.systems.system import System
from symjax.terms.analysis import agrees, unread

# A model this far from its own training runs has not captured them.
POOR = 0.5


def reduce(
    system: System,
    snapshots: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    basis: Basis | Any = None,
    norm: Any = "state",
    hyper: Any = "auto",
    reference: Any = "auto",
    optimise: bool = False,
    progress: bool | None = None,
) -> ReducedSystem:
    """Return a small model of `system`. Give one of `dim`, `tol` and `basis`.

    Args:
        snapshots: Scenarios, which are run on the system; their trajectories; or states in rows.
            The first two are better, since candidates are then judged by repeating the runs. May
            be `None` with a `basis`, if nothing is sampled.
        dim: The reduced dimension. The basis is the best of several that ignore units.
        tol: The relative error in `norm`, as in `Report.error`, to meet on each trajectory.
        basis: A `Basis`, or a symplectic matrix.
        norm: What `tol` and the choices measure, which the model remembers: `"state"`; `"q"`,
            weighted by any mass; `"energy"`, by the Hessian at the start; or sensors, as for
            `observe`.
        hyper: `"auto"` samples the local terms at enough points to match exact Galerkin, and
            `None` keeps them exact. Or a `Quadrature`, `SDEIM`, `DEIM` or other `HyperReduction`.
        reference: The state at `z = 0`: `"initial"`, which makes the first run's initial energy
            exact, `"mean"`, a state, or `None` for zero. `"auto"` keeps that of a given basis, and
            otherwise takes the mean position where that is large.
        optimise: Whether to try `nlp_psd` as well, and `tune` the better model. That takes ten
            times as long or more. The result is never worse on the training runs.
        progress: Whether to show the trials; by default on a terminal.

    Raises:
        ToleranceError: If no model meets `tol`.
    """
    _check_request(system, dim, tol, basis)
    method, criterion = _as_method(hyper), as_criterion(norm, system.layout)
    if method is not None:
        method.check(system, tol)
    if basis is not None:
        basis = as_basis(basis, system.state_size)
        if basis.matrix.dtype != float_dtype():
            basis = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, basis)
    if snapshots is None or is_transforming():
        if basis is None or optimise or not system.layout.canonical:
            raise ValueError(NEEDS_SNAPSHOTS)
        basis = basis if is_automatic(reference) else basis.with_reference(reference)
        rom = ReducedSystem.galerkin(system, basis).recording(criterion=criterion)
        return (rom if method is None else method.untrained(rom)).untrained()

    scenarios, notes = _as_scenarios(snapshots), list[str]()
    if scenarios and basis is None:
        dim = dim if dim is None else check_dim(dim, system.state_size)
        reason = reason_for_full_runs(system, scenarios)
        if optimise or not is_automatic(reference):
            reason = f"{'optimise' if optimise else 'reference'}= needs its states"
        try:
            if reason is None:
                with SearchLog("reducing", progress) as log:
                    growth = Growth(system, scenarios, criterion, log)
                    grown = growth.for_dim(dim) if dim else growth.for_tolerance(float(tol))
                    return _from_grown(system, grown, method, tol, log)
        except Stalled as stall:
            reason = str(stall)
            warn(f"The full model has to be run, since {reason}. A larger tol may spare that.")
        notes.append(f"ran the full model, since {reason}")
    training = Training.of(system, _simulated(system, snapshots, progress), criterion)
    for purpose in ["tol"] * (tol is not None) + ["optimise"] * bool(optimise):
        training.require_times(purpose)
    system = _verified(system, training)
    with SearchLog("reducing", progress) as log, training.on_device():
        stand_in, errors = None if method is None else method.stand_in, None
        selection = Selection(system, training, reference, log, stand_in)
        if basis is not None and not is_automatic(reference):
            basis = basis.with_reference(resolve_reference(reference, training))
        if dim is not None and method is not None:
            basis = method.basis(system, training, check_dim(dim, system.state_size), reference)
        if basis is not None:
            rom = selection.given(basis)
        elif tol is not None:
            rom, errors = _for_tolerance(selection, float(tol), method)
        else:
            choice = selection.for_dim(check_dim(dim, system.state_size))
            rom, errors = selection.chosen(choice), choice.errors if choice.ran else None
        rom, errors = _hyper_reduced(rom, errors, method, training, tol, log)
        if optimise and basis is None and (other := optimised_start(rom, errors, training)):
            other = _hyper_reduced(*other, method, training, tol, log)
            rom, errors = min((rom, errors), other, key=lambda pair: pair[1].overall)
    if optimise:
        rom, errors = optimised(rom, errors, training, progress)
    if method is not None:
        _warn_of_full_cost(rom)
    rom = _finished(rom.noting(*notes), training, errors, tol)
    # A given basis that is poor is news only where the user left the judging to `reduce`.
    if basis is None or (training.timed and method is not None and rom.is_hamiltonian):
        rom = _warned_if_poor(rom, errors, training, chosen=basis is None)
    return _within(tol, rom, errors, method)


def _check_request(system: Any, dim: Any, tol: Any, basis: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"reduce needs a full system first, not {type(system).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    given = [name for name, x in (("dim", dim), ("tol", tol), ("basis", basis)) if x is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of dim, tol and basis, not {' and '.join(given) or 'none'}."
        )
    if tol is not None and not (isinstance(tol, numbers.Real | jax.Array) and 0 < float(tol) < 1):
        raise ValueError(f"tol is a relative error, so it must lie between 0 and 1, not {tol!r}.")


def _as_method(hyper: Any) -> HyperReduction | None:
    if hyper is None or isinstance(hyper, HyperReduction):
        return hyper
    if isinstance(hyper, str) and hyper == "auto":
        return Automatic()
    raise ValueError(
        f'hyper must be "auto", None, Polynomial(), Quadrature(points=...), SDEIM() or '
        f"DEIM(points=...), not {hyper!r}."
    )


def _for_tolerance(
    selection: Selection, tol: float, method: HyperReduction | None
) -> tuple[ReducedSystem, Errors]:
    sampled = method is not None and any(x.rows is not None for x in selection.system.split.terms)
    choice = selection.for_tolerance(tol * (1 - SAMPLING_SHARE * sampled))
    rom, errors = selection.chosen(choice), choice.errors
    if errors.overall <= tol:
        return rom, errors
    raise ToleranceError(
        f"No model meets tol={tol:g}. The best reached is an error of {errors.overall:.3g} at dim "
        f"{rom.dim}. Loosen tol or save more snapshots; that model is this error's `best`.",
        _finished(rom, selection.training, errors, None),
        errors.overall,
    )


def _as_scenarios(given: Any) -> list[Scenario]:
    """Return the scenarios, if nothing else is given."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    return listed if all(isinstance(each, Scenario) for each in listed) else []


def _from_grown(
    system: System, grown: Grown, method: HyperReduction | None, tol: float | None, log: SearchLog
) -> ReducedSystem:
    surrogate, subspace, uncertainty = grown
    training, rest = surrogate.training(), None if tol is None else tol - uncertainty
    system = _verified(system, training)
    rom = ReducedSystem.galerkin(system, surrogate.basis(subspace)).noting(
        f"grew a basis of dim {2 * surrogate.pairs} with no full run, to an estimated error of "
        f"{uncertainty:.2g}, and chose the {subspace.method} basis inside it"
    )
    rom, errors = _hyper_reduced(rom, subspace.errors, method, training, rest, log)
    if method is not None:
        _warn_of_full_cost(rom)
    errors = errors._replace(
        overall=errors.overall + uncertainty, drift=errors.drift + np.array([uncertainty**2, 0])
    )
    rom = _finished(rom, training, errors, tol, "estimated error {} on its scenarios")
    return _within(tol, _warned_if_poor(rom, errors, training, chosen=True), errors, method)


def _within(tol: float | None, rom: ReducedSystem, errors: Errors, method: Any) -> ReducedSystem:
    if tol is not None and not errors.overall <= tol:
        raise ToleranceError(
            f"With {method} the least error reached is {errors.overall:.3g}, above tol={tol:g}. "
            'Use more points, or hyper="auto".',
            rom,
            errors.overall,
        )
    return rom


def _simulated(system: System, given: Any, progress: bool | None) -> Any:
    """Return the snapshots with each scenario among them replaced by its run."""
    if isinstance(given, Scenario):
        return given.run(system, progress=progress)
    if isinstance(given, list | tuple) and any(isinstance(each, Scenario) for each in given):
        return [_simulated(system, each, progress) for each in given]
    return given


def _verified(system: System, training: Training) -> System:
    """Check the snapshots for jumps, and the split once more at states that are really visited."""
    if system.original is None or system.graph is None or is_traced(system):
        return system
    for run in training.runs:
        if run.scenario is None:
            warn_if_wrapped(system, run)
    runs = [training.runs[i * (len(training.runs) - 1) // 3] for i in range(4)]
    picks = [(run, round(i / 3 * (len(run.xs) - 1))) for i, run in enumerate(runs)]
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


def _warn_of_full_cost(rom: ReducedSystem) -> None:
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


def _hyper_reduced(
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


def _finished(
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


def _warned_if_poor(
    rom: ReducedSystem, errors: Errors, training: Training, chosen: bool
) -> ReducedSystem:
    if (errors.parts.max() if training.norm.by_parts else errors.overall) <= POOR:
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
