"""How much of a run's motion is due to its time step. A full and a reduced run share that error."""

import dataclasses

import numpy as np

from symjax.integration.scenario import Scenario, attempt
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model.reduced_system import ReducedSystem


def step_error(rom: ReducedSystem, scenario: Scenario, run: Trajectory) -> float | None:
    """Return the relative error of `q` by Richardson's estimate; `None` if a run failed.

    It takes one more run of the model, with half the step.
    """
    if not run.ok:
        return None
    halved = dataclasses.replace(scenario, dt=scenario.dt / 2, save_every=2 * scenario.save_every)
    finer = attempt(halved, rom.recording(monitor=None))[0]
    gain = 2.0 ** getattr(scenario.integrator, "accuracy", 2)
    if not finer.ok:
        return None
    origin = np.asarray(run.basis.lift(np.zeros(rom.dim, run.zs.dtype)), float)
    columns = np.column_stack([np.asarray(run.basis.matrix, float), origin])[: rom.n]
    gram, zs = columns.T @ columns, np.column_stack([finer.zs, np.ones(len(finer.zs))])
    changes = np.pad(np.asarray(run.zs, float) - np.asarray(finer.zs), ((0, 0), (0, 1)))
    change, size = (max(float(np.sum(x @ gram * x)), 0) for x in (changes, zs))
    return gain / (gain - 1) * (change / size) ** 0.5 if size else 0.0
