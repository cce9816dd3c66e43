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
from symjax.learning.data.recording import Recording
from symjax.learning.models.grid import Scheme

MIDPOINT, FLOW = Scheme(1), Scheme(2)
# A trajectory that saved fewer of its steps than one in so many counts as exact.
MOST_SUBSTEPS = 5
# The samples and entries on which the two are told apart, at most.
SAMPLES, ENTRIES = 500, 200
# Samples so many usual spacings apart have a gap between them.
GAP = 4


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
    integrals = [_integrals(x, mass) for x in recordings]
    if recordings[0].p is not None and mass is None:
        return _of_lumped_masses(integrals)
    return _of_velocities(integrals)


def _recorded_scheme(run: Any) -> Scheme | None:
    integrator = run.integrator if isinstance(run, Trajectory) else None
    if not isinstance(integrator, ImplicitMidpoint):
        return FLOW if isinstance(integrator, GaussLegendre4) else None
    substeps = round(float(run.ts[1] - run.ts[0]) / run.dt)
    return Scheme(1, substeps) if substeps <= MOST_SUBSTEPS else FLOW


def _unbroken(ts: np.ndarray) -> slice:
    """Return the longest stretch of samples that has no gap, over which a spline would stray."""
    gaps = np.diff(ts)
    ends = np.r_[0, np.flatnonzero(gaps > GAP * np.median(gaps)) + 1, len(ts)]
    start, stop = ends[np.argmax(np.diff(ends)) :][:2]
    return slice(start, min(stop, start + SAMPLES)) if stop - start > 8 else slice(SAMPLES)


def _integrals(recording: Recording, mass: sp.csr_array | None) -> np.ndarray:
    """Return the changes of `q`, and the trapezoidal and the exact integrals of its rate."""
    assert recording.second is not None
    rows = _unbroken(recording.ts)
    ts, changes = recording.ts[rows], np.diff(recording.q[rows], axis=0)
    if recording.p is not None and mass is not None:
        changes = changes @ mass
    entries = np.argsort(-np.sum(changes**2, axis=0))[:ENTRIES]
    rates = recording.second[rows, entries]
    trapezoidal = np.diff(ts)[:, None] * (rates[1:] + rates[:-1]) / 2
    exact = np.diff(make_interp_spline(ts, rates, k=5).antiderivative()(ts), axis=0)
    return np.array([changes[:, entries], trapezoidal, exact])


def _of_velocities(integrals: list[np.ndarray]) -> Scheme | None:
    """Estimate where the changes lie, from 0 at the trapezoidal integrals to 1 at the exact ones.

    The weights are changes between other samples, so that noise averages out.
    """
    found, expected = [], 0.0
    for changes, trapezoidal, exact in integrals:
        weights = changes[:-2] + changes[1:-1] + changes[2:]
        found.append(np.ravel(weights * (changes - trapezoidal)[1:-1]))
        expected += np.sum(weights * (exact - trapezoidal)[1:-1])
    terms = np.concatenate(found)
    if np.linalg.norm(terms) >= abs(expected) / 2:
        return None
    return FLOW if abs(terms.sum() / expected) > 0.5 else MIDPOINT


def _of_lumped_masses(integrals: list[np.ndarray]) -> Scheme | None:
    """Return the scheme for which each position's change is in proportion to its own integral."""
    misfits = np.zeros(2)
    for changes, *rules in integrals:
        squares, products = np.sum(np.square(rules), axis=1), np.sum(rules * changes[None], axis=1)
        factors = products / (squares + (squares == 0))
        misfits += np.sum((changes - factors[:, None] * rules) ** 2, axis=(1, 2))
    trapezoidal, exact = np.sqrt(misfits)
    return FLOW if exact < 0.8 * trapezoidal else MIDPOINT if trapezoidal < 0.5 * exact else None
