"""Which steps made the data: those of the midpoint rule, or finer ones.

A step of the midpoint or trapezoidal rule lowers a frequency `ω` by `(ω dt)² / 12` of itself. A fit
must know whether the data have that error in them, or it puts the error into the energy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import make_interp_spline

from symjax.integration.integrators import GaussLegendre4, ImplicitMidpoint
from symjax.integration.trajectory import Trajectory
from symjax.learning.collocation import Scheme
from symjax.learning.recording import Recording

MIDPOINT, FLOW = Scheme(1), Scheme(2)
# A trajectory that saved fewer of its steps than one in so many counts as exact.
MOST_SUBSTEPS = 5
# The samples and entries on which the two are told apart, at most.
SAMPLES, ENTRIES = 500, 200


def given_scheme(integrator: Any) -> Scheme:
    if not isinstance(integrator, ImplicitMidpoint | GaussLegendre4):
        raise TypeError(
            "integrator must be ImplicitMidpoint(), for data with one midpoint or trapezoidal step "
            f"between samples, or GaussLegendre4(), for finer steps. It is {integrator!r}."
        )
    return MIDPOINT if isinstance(integrator, ImplicitMidpoint) else FLOW


def evident_scheme(
    data: Sequence[Any], recordings: Sequence[Recording], mass: sp.csr_array | None
) -> Scheme | None:
    """Return the scheme that trajectories record, or that velocities show; `None` if neither do."""
    if len(known := set(map(_recorded_scheme, data))) == 1 and None not in known:
        return known.pop()
    if recordings[0].second is None:
        return None
    trapezoidal, exact = np.sqrt(sum(_misfits(x, mass) for x in recordings))
    return FLOW if exact < 0.8 * trapezoidal else MIDPOINT if trapezoidal < 0.5 * exact else None


def _recorded_scheme(run: Any) -> Scheme | None:
    if not isinstance(run, Trajectory) or not isinstance(run.integrator, ImplicitMidpoint):
        return None
    substeps = round(float(run.ts[1] - run.ts[0]) / run.dt)
    return Scheme(1, substeps) if substeps <= MOST_SUBSTEPS else FLOW


def _misfits(recording: Recording, mass: sp.csr_array | None) -> np.ndarray:
    """Return how far the changes of `q` lie from the trapezoidal and from the exact integral."""
    assert recording.second is not None
    ts, changes = recording.ts[:SAMPLES], np.diff(recording.q[:SAMPLES], axis=0)
    if recording.p is not None and mass is not None:
        changes = changes @ mass
    entries = np.argsort(-np.sum(changes**2, axis=0))[:ENTRIES]
    changes, rates = changes[:, entries], recording.second[:SAMPLES, entries]
    trapezoidal = np.diff(ts)[:, None] * (rates[1:] + rates[:-1]) / 2
    exact = np.diff(make_interp_spline(ts, rates, k=7).antiderivative()(ts), axis=0)

    def misfit(integrals: np.ndarray) -> float:
        if recording.p is not None and mass is None:
            # An unknown mass shows the scheme only if it is lumped.
            squares = np.sum(integrals**2, axis=0)
            integrals = integrals * np.sum(integrals * changes, axis=0) / (squares + (squares == 0))
        return float(np.sum((changes - integrals) ** 2))

    return np.array([misfit(trapezoidal), misfit(exact)])
