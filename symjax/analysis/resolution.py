"""How much of a run's motion is due to its time step. A full and a reduced run share that error."""

import dataclasses

import numpy as np

from symjax.integration.scenario import Scenario, attempt, prepare
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import origin
from symjax.reduction.training.trials import trial


def step_error(
    rom: ReducedSystem, scenario: Scenario, run: Trajectory | None = None
) -> float | None:
    """Return the relative error of `q` by Richardson's estimate; `None` if a run failed.

    It takes one more run of the model, with half the step. That shares the compiled program of a
    given `run`. Without one, both are trials, which mostly compile nothing.
    """
    halved = dataclasses.replace(scenario, dt=scenario.dt / 2, save_every=2 * scenario.save_every)
    coarse = trial(scenario, rom) if run is None else _states(run)
    if coarse is None:
        return None
    if run is None:
        finer = trial(halved, rom)
    else:
        finer = _states(attempt(halved, rom.recording(monitor=None))[0])
    if finer is None:
        return None
    basis = rom.basis_for(prepare(scenario, rom).x0)
    columns = np.column_stack([basis.matrix, origin(basis)])[: rom.n].astype(float)
    gram, zs = columns.T @ columns, np.column_stack([finer, np.ones(len(finer))])
    changes = np.pad(coarse.astype(float) - finer, ((0, 0), (0, 1)))
    change, size = (max(float(np.sum(x @ gram * x)), 0) for x in (changes, zs))
    gain = 2.0 ** getattr(scenario.integrator, "accuracy", 2)
    return gain / (gain - 1) * (change / size) ** 0.5 if size else 0.0


def _states(run: Trajectory) -> np.ndarray | None:
    return np.asarray(run.zs) if run.ok else None
