"""A scenario that saves more of its states, so that no brief event escapes the enrichment."""

import dataclasses
from typing import NamedTuple

import numpy as np

from symjax.compiling import float_dtype
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import Scenario
from symjax.reduction.sampling import load_duration, load_history


class DenseScenario(NamedTuple):
    """A user's `scenario`, and a `dense` one with more saved states, of which `rows` are theirs.

    Attributes:
        run: The user's, checked against the system.
        inputs: The loads that lead up to each state of the dense one.
    """

    scenario: Scenario
    dense: Scenario
    run: PreparedRun
    rows: np.ndarray
    inputs: np.ndarray

    @staticmethod
    def of(
        scenario: Scenario, run: PreparedRun, linear: bool, max_states: int, states_in_load: int
    ) -> "DenseScenario":
        """Save every step, up to `max_states`; if `linear`, `states_in_load` in each event."""
        steps, every = scenario.grid.steps, scenario.save_every
        longest = -(-steps // max_states)
        if linear:
            # A steady sine changes for half of the run, and no run is saved less often than that.
            longest = max(longest, min(load_duration(run), steps // 2) // states_in_load)
        finer = next(x for x in range(max(min(every, longest), 1), 0, -1) if not every % x)
        dense = dataclasses.replace(scenario, save_every=finer)
        last = dense.grid.saved - 1
        rows = np.unique(np.r_[0 : last : every // finer, last])
        return DenseScenario(
            scenario, dense, run, rows, load_history(run, dense.grid.saved_steps())
        )

    @property
    def ts(self) -> np.ndarray:
        grid = self.dense.grid
        return np.asarray(grid.time(grid.saved_steps()), float_dtype())
