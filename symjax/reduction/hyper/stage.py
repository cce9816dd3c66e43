"""Stage 4 of `reduce`: making the nonlinear terms cost less than the full state."""

from collections.abc import Iterable

from symjax.errors import warn
from symjax.progress import SearchLog
from symjax.reduction.hyper.method import HyperReduction, keep_exact
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, FieldTerm, Term
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Measured
from symjax.systems.parameters import array_leaves


def hyper_reduce(
    exact: Measured,
    method: HyperReduction | None,
    training: Training,
    tol: float | None,
    log: SearchLog,
) -> Measured:
    """Apply a method to an exact Galerkin model, and return the result with its errors."""
    (rom, errors), target = exact, None if tol is None else tol - training.uncertainty
    missed = target is not None and errors is not None and not errors.overall <= target
    if method is not None and not missed:
        if rom.hamiltonian.of_kind(ExactTerm):
            _check_times(rom, training)
            rom, errors = method.apply(rom, errors, training, target, log)
        _warn_of_full_cost(rom)
    if errors is None:
        errors = training.errors(rom) if training.timed else training.projection_errors(rom)
    return Measured(rom, errors)


def _reads_time(rom: ReducedSystem, terms: Iterable[Term]) -> bool:
    # The time is the operand after the parameters.
    return any(term.reads_operand(len(array_leaves(rom.args))) for term in terms)


def _check_times(rom: ReducedSystem, training: Training) -> None:
    varying = _reads_time(rom, rom.hamiltonian.local_terms)
    if varying and not all(run.ts.any() for run in training.runs):
        raise ValueError(
            "A nonlinear term depends on time, so it cannot be sampled on snapshots that have no "
            f"times. Pass scenarios or trajectories, or keep it exact with {keep_exact()}."
        )


def _warn_of_full_cost(rom: ReducedSystem) -> None:
    split = rom.full_model("reduce").split
    terms = [split.terms[x.position] for x in rom.hamiltonian.of_kind(ExactTerm) if not x.rows]
    if opaque := [f"{term.line} {term.obstacle}" for term in terms]:
        warn(
            f"Part of the energy cannot be sampled: {'; '.join(dict.fromkeys(opaque))}. It stays "
            "exact, so a reduced step costs about as much as a full one. If it is a sum over "
            f"elements or sites, declare it with symjax.local_sum; {keep_exact()} accepts the cost."
        )
    if _reads_time(rom, rom.hamiltonian.of_kind(FieldTerm)):
        warn(
            "A quadratic or linear part of the energy has coefficients whose shape changes in "
            "time. It stays exact, so a reduced step costs about as much as a full one. If you "
            f"can, write it as fixed shapes times functions of t; {keep_exact()} accepts the cost."
        )
