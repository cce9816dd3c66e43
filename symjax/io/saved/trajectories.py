"""A trajectory as data."""

import dataclasses
from typing import Any

import numpy as np

import symjax
from symjax.integration import integrators
from symjax.integration.conserving import EnergyConserving
from symjax.integration.trajectory import Cause, Status, Trajectory
from symjax.io.saved.bases import decode_basis, encode_basis
from symjax.io.saved.entries import Entry
from symjax.io.saved.forcings import decode_forcing, encode_forcing
from symjax.io.saved.parameters import decode_args, encode_args

# Any other integrator that symjax exports, and that has no options, goes by its class's name.
INTEGRATORS: dict[str, Any] = {
    "midpoint": integrators.ImplicitMidpoint,
    "verlet": integrators.StormerVerlet,
    "euler": integrators.SymplecticEuler,
    "gauss4": integrators.GaussLegendre4,
    "conserving": EnergyConserving,
}
STATUSES = (Status.OK, Status.NOT_CONVERGED, Status.BLEW_UP)


def integrator_kind(name: str) -> Any:
    """Return the class with this name in the format; `None` if this release has none."""
    kind = INTEGRATORS.get(name) or (getattr(symjax, name) if name in dir(symjax) else None)
    return kind if isinstance(kind, type) and issubclass(kind, integrators.Integrator) else None


def integrator_name(integrator: Any) -> str | None:
    """Return the format's name for an integrator that symjax exports, and `None` for any other."""
    names = [*INTEGRATORS, type(integrator).__name__]
    name = next((name for name in names if type(integrator) is integrator_kind(name)), None)
    return None if name is None or dataclasses.fields(integrator) else name


def left_out(trajectory: Trajectory) -> list[str]:
    """Name the parts of a trajectory that are code, and so cannot be saved."""
    parts = ["forcing function"] * (trajectory.forcing is not None and _forcing(trajectory) is None)
    if trajectory.integrator is not None and integrator_name(trajectory.integrator) is None:
        parts.append(f"solver {type(trajectory.integrator).__name__}")
    return parts


def _forcing(trajectory: Trajectory) -> dict[str, Any] | None:
    """Return the forcing of a single run. A batch has one for each member, and saves none."""
    return None if np.ndim(trajectory.status) else encode_forcing(trajectory.forcing)


def encode_trajectory(trajectory: Trajectory) -> dict[str, Any]:
    return {
        "times": trajectory.ts,
        "states": trajectory.states,
        "energies": trajectory.energy,
        "dt": float(trajectory.dt),
        "args": encode_args(trajectory.args),
        "integrator": integrator_name(trajectory.integrator),
        "basis": None if trajectory.basis is None else encode_basis(trajectory.basis),
        "status": np.asarray(trajectory.status),
        "failure_time": np.asarray(trajectory.failure_time),
        "canonical": bool(trajectory.canonical),
        "forced": bool(trajectory.forced),
        "forcing": _forcing(trajectory),
        "cause": np.asarray(trajectory.cause),
        "violation": trajectory.violation,
        "left_at": np.asarray(trajectory.departure),
    }


def decode_trajectory(entry: Entry) -> Trajectory:
    status = entry["status"].array(None, "iu")
    if not np.isin(np.asarray(status), STATUSES).all():
        raise entry["status"].fault("holds an unknown status")
    batch = status.shape
    ts = entry["times"].array((*batch, None))
    basis = entry["basis"].maybe(decode_basis, batch)
    # An integrator of a later release is as unknown as another library's solver.
    integrator = integrator_kind(entry["integrator"].maybe(Entry.text) or "")
    cause = entry.optional("cause").maybe(Entry.array, batch, "iu")
    if cause is not None and not np.isin(np.asarray(cause), list(Cause)).all():
        raise entry["cause"].fault("holds an unknown cause")
    departure = entry.optional("left_at").maybe(Entry.array, batch)
    return Trajectory(
        ts=ts,
        states=entry["states"].array((*ts.shape, None if basis is None else basis.dim)),
        energies=entry["energies"].array(ts.shape),
        dt=entry["dt"].number(),
        args=decode_args(entry["args"]),
        integrator=None if integrator is None else integrator(),
        basis=basis,
        status=status,
        failure_time=entry["failure_time"].array(batch),
        canonical=entry["canonical"].flag(),
        forced=entry["forced"].flag(),
        forcing=entry.optional("forcing").maybe(decode_forcing),
        cause=np.zeros(batch, status.dtype) if cause is None else cause,
        violation=entry.optional("violation").maybe(Entry.text) or "",
        departure=np.full(batch, np.inf, ts.dtype) if departure is None else departure,
    )
