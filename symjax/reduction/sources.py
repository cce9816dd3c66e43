"""Stage 2 of `reduce`: where the training data come from.

This is the one place that decides whether `reduce` runs the full model.

- Trajectories or snapshots are taken as they are, and nothing is run.
- Scenarios are run by a proxy model, which `enrichment` builds with no full run.
- They are run by the full model if `reason_for_full_runs` gives a reason, or if the enrichment
  stalls. The model's notes then name that reason.
- They are also run by the full model if a `basis` is given, which leaves nothing to enrich, or if
  trajectories are among them.
"""

import dataclasses
from typing import Any

import numpy as np

from symjax.errors import warn
from symjax.integration.scenario import Scenario
from symjax.progress import SearchLog
from symjax.reduction.enrichment.rounds import Enrichment, Stalled
from symjax.reduction.request import Request
from symjax.reduction.training.data import Training
from symjax.reduction.training.reference import is_automatic
from symjax.reduction.training.verification import verified
from symjax.systems.system import System


def training_data(request: Request, snapshots: Any, log: SearchLog) -> Training:
    """Return the motions that the model is fitted to and measured on."""
    given = list(snapshots) if isinstance(snapshots, list | tuple) else [snapshots]
    notes: tuple[str, ...] = ()
    if request.basis is None and given and all(isinstance(x, Scenario) for x in given):
        if (reason := reason_for_full_runs(request, given)) is None:
            try:
                return verified(Enrichment().training(request, given, log))
            except Stalled as stall:
                reason = str(stall)
                warn(f"The full model has to be run, since {reason}. That may take long.")
        notes = (f"ran the full model, since {reason}",)
    training = Training.of(request.system, _simulated(request, snapshots), request.criterion)
    training.simulated, training.notes = any(isinstance(x, Scenario) for x in given), notes
    if request.tol is not None or request.optimise:
        training.require_times("optimise" if request.tol is None else "tol")
    return verified(training)


def reason_for_full_runs(request: Request, scenarios: list[Scenario]) -> str | None:
    """Say why these scenarios should be run by the full model; `None` if they need not be."""
    system, equations, method = request.system, request.system.equations, request.hyper
    if request.optimise or not is_automatic(request.reference):
        return f"{'optimise' if request.optimise else 'reference'}= needs its states"
    if request.dim is not None and method is not None and method.chooses_basis:
        return f"{type(method).__name__} fits its own basis to the states"
    if not equations.mechanical:
        return "only a mechanical system can be reduced without a full run"
    if equations.time_dependent:
        return "the energy depends on time, so that a brief event in it could be overlooked"
    if BreakEven().favours_full_runs(system, scenarios):
        return "that takes less time than enriching a basis"
    if equations.pattern is None and equations.band and not equations.band.affordable:
        return "the stiffness is too dense to factorise"
    if _masses_differ(system, scenarios):
        return "the runs differ in how their mass is spread"
    return None


@dataclasses.dataclass(frozen=True)
class BreakEven:
    """When full runs take less time than the enrichment.

    Attributes:
        few_unknowns: Up to this size, three rounds of enrichment would span the whole system.
        steps: The enrichment of a nonlinear lattice takes as long as so many full steps.
        compiling: Compiling it takes as long as so many unknowns × steps of the full model.
    """

    few_unknowns: int = 24
    steps: int = 5000
    compiling: float = 1e8

    def favours_full_runs(self, system: System, scenarios: list[Scenario]) -> bool:
        steps = [x.grid.steps for x in scenarios]
        if system.n <= self.few_unknowns or min(steps) == 0:
            return True
        # The free motion of a nonlinear field or lattice is travelling waves, which take many
        # rounds.
        structure = system.is_linear or system.equations.geometrically_nonlinear
        travels = not structure and all(x.forcing is None for x in scenarios)
        return travels and system.n * (sum(steps) - self.steps) < self.compiling


def _masses_differ(system: System, scenarios: list[Scenario]) -> bool:
    """Return whether the parameters change the mass by more than a common factor."""
    if system.args is None or len(scenarios) == 1:
        return False
    masses = (system.equations.known_mass(system.leaves(x.args)) for x in scenarios)
    first, *others = (x.sparse() / np.asarray(x.diagonal).max() for x in masses)
    return any((abs(x - first) > 1e-6 * abs(first)).nnz for x in others)


def _simulated(request: Request, given: Any) -> Any:
    """Return the snapshots with each scenario among them replaced by its full run."""
    if isinstance(given, Scenario):
        return given.run(request.system, progress=request.progress)
    if isinstance(given, list | tuple) and any(isinstance(each, Scenario) for each in given):
        return [_simulated(request, each) for each in given]
    return given
