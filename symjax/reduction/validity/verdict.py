"""Stage 5 of `reduce`: the model's error, its monitor, and whether it is good enough."""

import math

import numpy as np

from symjax.errors import ToleranceError, warn
from symjax.reduction.model.monitor import tolerance_for
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors, Measured
from symjax.reduction.validity.calibration import Calibration
from symjax.spelling import argument, either

# A model this far from its own training runs has not captured them.
HOPELESS = 0.5


def validated(model: Measured, request: Request, training: Training) -> ReducedSystem:
    """Return the finished model; or raise `ToleranceError`, with that model as its `best`."""
    (rom, errors), tol, uncertainty = model, request.tol, training.uncertainty
    assert errors is not None
    errors = errors._replace(
        overall=errors.overall + uncertainty, drift=errors.drift + np.array([uncertainty**2, 0])
    )
    met = tol is None or errors.overall <= tol
    rom = rom.noting(*training.system.notes, *[_error_note(errors, training)] * training.timed)
    rom = Calibration().monitored(rom, training, errors, tolerance_for(tol if met else None))
    rom = rom.recording(ran_full_model=training.simulated)
    if not met:
        raise ToleranceError(
            f"No model meets {argument('tol', tol)}. The best reached is an error of "
            f"{errors.overall:.3g} at dim {rom.dim}. Loosen tol, save more snapshots, or allow any "
            "given number of points to rise" + either("; that model is this error's `best`.", "."),
            rom,
            errors.overall,
        )
    # A given basis that is poor is news only where the user left its evaluation to `reduce`.
    evaluated = training.timed and request.hyper is not None and rom.is_hamiltonian
    default = request.basis is None and not (request.hyper and request.hyper.chooses_basis)
    return _flagged_if_poor(rom, errors, training, default) if default or evaluated else rom


def _error_note(errors: Errors, training: Training) -> str:
    norm = "" if training.norm.by_parts else f', in the norm "{training.norm.criterion.name}"'
    if training.uncertainty:
        return f"estimated error {errors.overall:.2g} on its scenarios{norm}"
    return f"error {errors.overall:.2g} on the training runs{norm}"


def _flagged_if_poor(
    rom: ReducedSystem, errors: Errors, training: Training, default: bool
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
        f"{found}. This model is poor. Raise dim{'' if default else ' or use the default basis'}; "
        "if that does not help, the motion has no small linear model."
    )
    return rom.recording(poor=True).noting("poor: it does not follow its training runs")
