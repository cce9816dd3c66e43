"""`reduce`: the whole path from scenarios or snapshots to a checked reduced model."""

import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np

from symjax.bases.basis import Basis, as_basis, check_dim
from symjax.compiling import float_dtype, is_transforming
from symjax.errors import ToleranceError, warn
from symjax.integration.scenario import Scenario
from symjax.progress import SearchLog
from symjax.reduction.basis.selection import (
    SAMPLING_SHARE,
    Selection,
    is_automatic,
    resolve_reference,
)
from symjax.reduction.enrichment.rounds import Growth, Stalled, reason_for_full_runs
from symjax.reduction.finishing import (
    finished,
    hyper_reduced,
    verified,
    warn_of_full_cost,
    warned_if_poor,
    within,
)
from symjax.reduction.hyper.method import NEEDS_SNAPSHOTS, HyperReduction
from symjax.reduction.hyper.polynomial import Automatic
from symjax.reduction.model.criterion import as_criterion
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.tuning.optimising import optimised, optimised_start
from symjax.systems.drive import refuse_drive
from symjax.systems.system import System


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
        snapshots: Scenarios; their trajectories; or states in rows, on which no choice can be
            tried. Scenarios of a mechanical system mostly need no full run, and the model's notes
            say so. May be `None` with a `basis`, if nothing is sampled.
        dim: The reduced dimension. The basis is the best of several that ignore units.
        tol: The relative error in `norm`, as in `Report.error`, to meet on each run.
        basis: A `Basis`, or a symplectic matrix.
        norm: What `tol` and the choices measure, which the model remembers: `"state"`; `"q"`,
            weighted by any mass; `"energy"`, by the Hessian at the start; or sensors, as for
            `observe`.
        hyper: `"auto"` projects each nonlinear term as a polynomial, or samples it at enough points
            to match exact Galerkin, whichever steps faster. `None` evaluates it on the full state.
            Or a `Polynomial`, `Quadrature`, `SDEIM`, `DEIM` or other `HyperReduction`.
        reference: The state at `z = 0`: `"initial"`, which makes the first run's initial energy
            exact, `"mean"`, a state, or `None` for zero. `"auto"` keeps that of a given basis, and
            otherwise takes the mean position where that is large.
        optimise: Whether to try `nlp_psd` as well, and `tune` the better model. That takes ten
            times as long or more. The result is never worse on the training runs.
        progress: Whether to show the trials; by default on a terminal, or once they take long.

    Raises:
        ToleranceError: If no model meets `tol`.
        KeyboardInterrupt: As ever, but with the `best` model so far and its `error`.
    """
    _check_request(system, dim, tol, basis)
    refuse_drive(system.equations.drive if optimise else None, "optimise=True")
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

    dim = dim if dim is None else check_dim(dim, system.state_size)
    tol, notes = tol if tol is None else float(tol), list[str]()
    if basis is None and (scenarios := _as_scenarios(snapshots)):
        reason = reason_for_full_runs(system, scenarios)
        if optimise or not is_automatic(reference):
            reason = f"{'optimise' if optimise else 'reference'}= needs its states"
        elif dim is not None and method is not None and method.chooses_basis:
            reason = f"{type(method).__name__} fits its own basis to the states"
        if reason is None:
            try:
                with SearchLog("reducing", progress) as log:
                    return _grown(Growth(system, scenarios, criterion, log), dim, tol, method)
            except Stalled as stall:
                reason = str(stall)
                warn(f"The full model has to be run, since {reason}. That may take long.")
        notes.append(f"ran the full model, since {reason}")

    training = Training.of(system, _simulated(system, snapshots, progress), criterion)
    for purpose in ["tol"] * (tol is not None) + ["optimise"] * bool(optimise):
        training.require_times(purpose)
    system = verified(system, training)
    with SearchLog("reducing", progress) as log, training.on_device():
        stand_in, errors = None if method is None else method.stand_in, None
        selection = Selection(system, training, reference, log, stand_in)
        if basis is not None and not is_automatic(reference):
            basis = basis.with_reference(resolve_reference(reference, training))
        if dim is not None and method is not None:
            basis = method.basis(system, training, dim, reference)
        if basis is not None:
            rom = selection.given(basis)
        elif tol is not None:
            rom, errors = _for_tolerance(selection, tol, method)
        else:
            assert dim is not None
            choice = selection.for_dim(dim)
            rom, errors = selection.chosen(choice), choice.errors if choice.ran else None
        rom, errors = hyper_reduced(rom, errors, method, training, tol, log)
        if optimise and basis is None and (other := optimised_start(rom, errors, training)):
            other = hyper_reduced(*other, method, training, tol, log)
            rom, errors = min((rom, errors), other, key=lambda pair: pair[1].overall)
    if optimise:
        rom, errors = optimised(rom, errors, training, progress)
    if method is not None:
        warn_of_full_cost(rom)
    rom = finished(rom.noting(*notes), training, errors, tol)
    # A given basis that is poor is news only where the user left the judging to `reduce`.
    if basis is None or (training.timed and method is not None and rom.is_hamiltonian):
        rom = warned_if_poor(rom, errors, training, chosen=basis is None)
    return within(tol, rom, errors, method)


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
        'hyper must be "auto", None, Polynomial(), Quadrature(points=...), SDEIM() or '
        f"DEIM(points=...), not {hyper!r}."
    )


def _for_tolerance(
    selection: Selection, tol: float, method: HyperReduction | None
) -> tuple[ReducedSystem, Errors]:
    sampled = method is not None and any(x.rows is not None for x in selection.system.split.terms)
    choice = selection.for_tolerance(tol * (1 - SAMPLING_SHARE * sampled))
    rom, errors = selection.chosen(choice), choice.errors
    errors = errors if errors.parts.size else selection.training.errors(rom)
    if errors.overall <= tol:
        return rom, errors
    raise ToleranceError(
        f"No model meets tol={tol:g}. The best reached is an error of {errors.overall:.3g} at dim "
        f"{rom.dim}. Loosen tol or save more snapshots; that model is this error's `best`.",
        finished(rom, selection.training, errors, None),
        errors.overall,
    )


def _as_scenarios(given: Any) -> list[Scenario]:
    """Return the scenarios, if nothing else is given."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    return listed if all(isinstance(each, Scenario) for each in listed) else []


def _grown(
    growth: Growth, dim: int | None, tol: float | None, method: HyperReduction | None
) -> ReducedSystem:
    """Return a model that no full run was made for."""
    system, log = growth.system, growth.log
    surrogate, subspace, uncertainty = (
        growth.for_dim(dim) if dim else growth.for_tolerance(tol or 0)
    )
    training, rest = surrogate.training(), None if tol is None else tol - uncertainty
    system = verified(system, training)
    for run in training.runs:
        system.check_admissible(np.asarray(run.xs)[:, : system.n], "the motion of a scenario")
        for message in system.caveats(run.xs, run.args):
            warn(message)
    rom = ReducedSystem.galerkin(system, surrogate.basis(subspace)).noting(
        f"grew a basis of dim {2 * surrogate.pairs} with no full run, to an estimated error of "
        f"{uncertainty:.2g}, and chose the {subspace.method} basis inside it"
    )
    rom, errors = hyper_reduced(rom, subspace.errors, method, training, rest, log)
    if method is not None:
        warn_of_full_cost(rom)
    errors = errors._replace(
        overall=errors.overall + uncertainty, drift=errors.drift + np.array([uncertainty**2, 0])
    )
    rom = finished(rom, training, errors, tol, "estimated error {} on its scenarios")
    return within(tol, warned_if_poor(rom, errors, training, chosen=True), errors, method)


def _simulated(system: System, given: Any, progress: bool | None) -> Any:
    """Return the snapshots with each scenario among them replaced by its run."""
    if isinstance(given, Scenario):
        return given.run(system, progress=progress)
    if isinstance(given, list | tuple) and any(isinstance(each, Scenario) for each in given):
        return [_simulated(system, each, progress) for each in given]
    return given
