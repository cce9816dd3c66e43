"""A scenario as data, which a saved model may carry as its default run."""

from typing import Any

import numpy as np

from symjax.formats.limits import memory
from symjax.integration.scenario import Scenario
from symjax.io.saved.entries import Entry
from symjax.io.saved.forcings import decode_forcing, encode_forcing
from symjax.io.saved.trajectories import INTEGRATORS, integrator_name
from symjax.reduction.model.reduced_system import ReducedSystem

# A run that only a file asks for may take so many steps, and so many operations in all of them.
MOST_STEPS, MOST_OPERATIONS = 10**7, 10**14
# The states of a run are held several times over while it is made and written.
COPIES = 4


def is_excessive(run: Scenario, width: int, operations: int) -> bool:
    """Tell whether a run takes too long, or keeps too many states of `width` entries.

    Args:
        operations: Those of one evaluation of the model.
    """
    grid = run.grid
    slow = grid.steps > MOST_STEPS or grid.steps * operations > MOST_OPERATIONS
    return slow or COPIES * 8 * grid.saved * width > memory()


def is_savable(scenario: Scenario) -> bool:
    lost = scenario.forcing is not None and encode_forcing(scenario.forcing) is None
    return integrator_name(scenario.integrator) in INTEGRATORS and not lost


def encode_scenario(scenario: Scenario) -> dict[str, Any]:
    return {
        "x0": np.asarray(scenario.x0),
        "dt": scenario.dt,
        "t0": scenario.t0,
        "t_end": scenario.t_end,
        "save_every": scenario.save_every,
        "integrator": integrator_name(scenario.integrator),
        "forcing": encode_forcing(scenario.forcing),
    }


def decode_scenario(entry: Entry, rom: ReducedSystem) -> Scenario:
    forcing = entry["forcing"].maybe(decode_forcing)
    if forcing is not None and (rom.loads is None or forcing.size != rom.loads.shape[1]):
        raise entry["forcing"].fault("does not fit the loads of the model")
    try:
        return Scenario(
            entry["x0"].host_array((rom.state_size,)),
            dt=entry["dt"].number(),
            t0=entry.optional("t0").maybe(Entry.real) or 0.0,
            t_end=entry["t_end"].real(),
            save_every=entry["save_every"].integer(1),
            integrator=INTEGRATORS[entry["integrator"].choice(INTEGRATORS)](),
            forcing=forcing,
        )
    except (ValueError, OverflowError) as error:
        raise entry.fault("has times that do not fit its step") from error
