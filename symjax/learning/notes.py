"""What a learned model says of itself."""

import numpy as np

from symjax.errors import warn
from symjax.learning.data.checks import pace
from symjax.learning.data.problem import FitErrors, Problem
from symjax.learning.data.schemes import FLOW
from symjax.learning.fitting.candidates import Candidate
from symjax.learning.models.ansatz import Inertia
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.spelling import either

# A model this far from its validation data, beyond their noise, has not captured them.
POOR = 0.1
# An assumed scheme is worth a warning if it may shift a main frequency by this share.
SHIFT = 0.01
HALVED = (
    "Each snapshot was taken as [q; p]; if they are positions alone, pass "
    "Recording(snapshots.ts, snapshots)."
)


def form_note(candidate: Candidate) -> str:
    problem = candidate.problem
    traits = [
        str(candidate.form),
        "with the given mass" if problem.inertia is Inertia.KNOWN else "with its mass",
    ]
    if len(problem.dependence.varying):
        traits.append(f"of degree {candidate.form.degree} in the parameters")
    how = "through the simulation" if candidate.simulated else "by least squares"
    return f"learned {how}, at regularisation {candidate.regularisation:g}: {', '.join(traits)}"


def parameter_notes(candidate: Candidate, tol: float | None) -> list[str]:
    """Say so if no run checks the energy between the recorded parameters."""
    dependence, degree = candidate.problem.dependence, candidate.form.degree
    if (
        not len(dependence.varying)
        or not all(candidate.problem.kept)
        or dependence.is_checked(degree)
    ):
        return []
    if tol is not None:
        warn(
            "tol is shown only at the recorded parameters, since no run is left over to check the "
            "energy between them. Record more values, and combinations of several parameters."
        )
    return ["between the recorded parameters its energy is interpolated, which no run checks"]


def scheme_note(problem: Problem) -> str:
    if problem.scheme == FLOW:
        return "it follows the data at fine steps, or by GaussLegendre4 at their spacing"
    dt = problem.dt / problem.units.frequency / problem.scheme.substeps
    note = f"it follows the data by ImplicitMidpoint at dt = {dt:.6g}"
    if not problem.assumed:
        return note
    spreads = np.vstack([run.samples for run in problem.runs])[:, : problem.half_dim].std(axis=0)
    large = np.flatnonzero(spreads >= spreads.max() / 10)
    shift = max(pace([run.samples[:, [i]] for run in problem.runs]) for i in large) ** 2 / 12
    doubt = f"if finer steps made them, its main frequencies are up to {100 * shift:.1g}% too high"
    if shift > SHIFT:
        finer = either("integrator=GaussLegendre4()", "--integrator gauss4")
        midpoint = either("integrator=ImplicitMidpoint()", "--integrator midpoint")
        warn(
            "The data do not show how they were integrated, so the model assumes one midpoint "
            f"step between samples; {doubt}. In that case pass {finer}, and otherwise {midpoint}."
        )
    return f"{note}; {doubt}"


def error_note(problem: Problem, errors: FitErrors) -> str:
    validation = "the end of each run" + (
        "" if all(problem.kept) else f" and all of run {np.argmin(problem.kept)}"
    )
    noise = max(part.noise for part in problem.subspace.recorded) ** 0.5
    of_noise = f", where the noise is about {noise:.2g}" * (noise > errors.error / 3)
    return f"error {errors.error:.2g} in validation, on {validation}{of_noise}"


def warned_if_poor(
    rom: ReducedSystem, errors: FitErrors, tol: float | None, halved: bool
) -> ReducedSystem:
    """`halved` says that the snapshots did not tell what they hold, and were split in two."""
    if errors.motion <= max(POOR, tol or 0):
        return rom
    if errors.short < errors.error / 10 < np.inf:
        warn(
            f"The learned model follows its validation data to {errors.short:.1g} for about a "
            f"period, but misses whole runs by {errors.error:.0%}. If the motion is chaotic, no "
            "model does better; otherwise record for longer, or raise dim."
        )
        return rom.recording(poor=True).noting(
            "poor over long runs: it follows its data only for a while"
        )
    found = f"misses them by {errors.error:.0%}" if np.isfinite(errors.error) else "fails on them"
    warn(
        f"The learned model is poor: run on the data, with some kept for validation, it {found}. "
        "They may not be Hamiltonian, as when a load or a parameter acts that was not recorded; or "
        "be chaotic, or too short; or have entries in very unlike units; or need a larger dim; or "
        f"have an energy that softens, as no bounded quartic can{either(' (energy=)')}."
        + f" {HALVED}"
        * halved
    )
    return rom.recording(poor=True).noting("poor: it does not follow its data")
