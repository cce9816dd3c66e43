"""Running a reduced model as a recording ran, and measuring it against that."""

import math
from typing import Any

import numpy as np

from symjax.analysis.linearisation.reduced import reduced_mass
from symjax.analysis.report import Report
from symjax.analysis.timing import timed_attempt
from symjax.errors import warn
from symjax.integration.integrators import GaussLegendre4, ImplicitMidpoint
from symjax.integration.scenario import Scenario, attempt
from symjax.integration.trajectory import Trajectory
from symjax.learning.data.recording import Recording, as_recording, is_far, starts_undeformed
from symjax.reduction.model.criterion import Sensors, relative_error
from symjax.reduction.model.provenance import Learned
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.validity.data_range import follows_parameters
from symjax.systems.parameters import array_leaves, override

# Velocities that were not recorded are fitted to so many of the first samples.
INITIAL_WINDOW = 10
# Of those, what moves the positions less than this share of the most is left as guessed.
LEAST_SENSITIVITY = 0.01
GAUSS_METHODS = {1: ImplicitMidpoint, 2: GaussLegendre4}
PROJECTED = Learned(velocities=False, stages=1, substeps=1)


def scenario_of(
    recording: Any,
    rom: ReducedSystem,
    x0: Any = None,
    dt: float | None = None,
    integrator: Any = None,
) -> Scenario:
    """Return the run that repeats a recording, with the steps that the model was learned for."""
    own = Scenario.of(recording) if isinstance(recording, Trajectory) else None
    recording, learned = as_recording(recording), rom.provenance.learned or PROJECTED
    if not rom.layout.canonical or rom.n != recording.q.shape[1]:
        raise ValueError(
            f"The recording has {recording.q.shape[1]} positions, but the model's state has "
            f"{rom.state_size} entries. Record the unknowns that the model was made for."
        )
    if recording.inputs is not None and rom.loads is None:
        raise ValueError("The recording has inputs, but the model was made without any loads.")
    if recording.args is None and follows_parameters(rom.provenance.monitor):
        warn("The recording has no args, so the model runs with its defaults. Give it its own.")
    ts, second = recording.ts, _second(recording, rom)
    if own is not None and _shares_steps(rom, own):
        dt, integrator = dt or own.dt, integrator or own.integrator
    steps = max(1, round(np.ptp(ts) / (dt or np.median(np.diff(ts)) / learned.substeps)))
    if integrator is None and learned.stages == 2:
        integrator = GaussLegendre4()
    settings = {
        "dt": np.ptp(ts) / steps,
        "t0": ts[0],
        "forcing": recording.forcing,
        "args": recording.args,
        "integrator": integrator,
    }
    if x0 is None:
        x0 = (
            _start(recording, rom, settings) if second is None else np.r_[recording.q[0], second[0]]
        )
    return Scenario(x0, t_end=ts[-1], **settings)


def _shares_steps(rom: ReducedSystem, run: Scenario) -> bool:
    """Return whether a run's integrator suits a model. A fit by another has absorbed its error."""
    learned = rom.provenance.learned
    return learned is None or isinstance(run.integrator, GAUSS_METHODS[learned.stages])


def _second(recording: Recording, rom: ReducedSystem) -> np.ndarray | None:
    """Return the second half of the model's state, if that was recorded."""
    return recording.v if (rom.provenance.learned or PROJECTED).velocities else recording.p


def replay(recording: Recording, rom: ReducedSystem, scenario: Scenario, norm: Any) -> Report:
    """Return the report of `compare` on a recording."""
    (run, seconds, compiling), failure = timed_attempt(scenario, rom)
    ts, second = recording.ts, _second(recording, rom)
    recorded = np.hstack([recording.q, 0 * recording.q if second is None else second])
    zs = _at(ts, run) if failure is None else np.zeros((len(ts), rom.dim))
    wrong, missed = (
        np.asarray(rom.basis.lift(z)) - recorded for z in (zs, rom.basis.project(recorded))
    )
    if is_far(recording.q) and not starts_undeformed(recording.q):
        # Beside coordinates, any error of the motion would look small.
        recorded[:, : rom.n] -= recording.q.mean(axis=0)
    name, squares = _norm(rom, norm, second is not None)
    whole, energies = squares(recorded), np.asarray(run.energy, float)

    def error(entries: slice) -> float:
        sums = (np.sum(x[:, entries] ** 2, axis=1) for x in (wrong, recorded))
        return math.inf if failure else relative_error(*sums)

    conservative = not (run.forced or rom.structure.damped or rom.hamiltonian.time_dependent)
    return Report(
        error=math.inf if failure else relative_error(squares(wrong), whole),
        norm=name,
        q_error=error(slice(rom.n)),
        p_error=None if second is None else error(slice(rom.n, None)),
        energy_norm_error=None,
        projection_error=relative_error(squares(missed), whole),
        energy_drift=np.ptp(energies) / (np.abs(energies).max() or 1) if conservative else math.nan,
        initial_energy_error=math.nan,
        symplectic_defect=None,
        speedup=math.nan,
        full_time=math.nan,
        reduced_time=seconds,
        full_compile_time=0.0,
        reduced_compile_time=compiling,
        state_size=rom.state_size,
        dim=rom.dim,
        num_points=rom.num_points,
        basis=rom.basis.method,
        failure=failure,
        left_at=run.left_at,
        ts=ts,
        errors=np.sqrt(squares(wrong) / (whole.mean() or 1)),
        full_energies=np.full(len(ts), np.nan),
        reduced_energies=np.interp(ts, run.ts, energies),
    )


def _norm(rom: ReducedSystem, norm: Any, whole: bool) -> tuple[str, Any]:
    """Return the name of a norm, and what gives its square for each row of states."""
    criterion = rom.criterion(norm)
    if isinstance(criterion, Sensors) and (whole or np.max(criterion.entries) < rom.n):
        entries, matrix = np.asarray(criterion.entries), criterion.matrix
        outputs = np.eye(len(entries)) if matrix is None else np.asarray(matrix)
        return criterion.name, lambda xs: np.sum((xs[:, entries] @ outputs.T) ** 2, axis=1)
    if criterion.name == "state" and whole:
        return "state", lambda xs: np.sum(xs**2, axis=1)
    if norm is not None and criterion.name != "q":
        raise ValueError(
            f'The norm "{criterion.name}" needs more than this recording holds. Use norm="q", or '
            "sensors of the positions."
        )
    return "q", lambda xs: np.sum(xs[:, : rom.n] ** 2, axis=1)


def _at(ts: np.ndarray, run: Trajectory) -> np.ndarray:
    """Return the reduced states of a run at other times."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(run.ts, run.zs, k=5 if len(run.ts) > 5 else 1)(ts)


def _start(recording: Recording, rom: ReducedSystem, settings: dict[str, Any]) -> np.ndarray:
    """Return the first state of a recording that lacks the second half of the model's state.

    Its velocities are those recorded, or else those that lead closest to the next positions.
    """
    if not rom.basis.block_diagonal:
        raise ValueError(
            "The recording lacks the momenta, and this model's basis mixes them with the "
            "positions. Record p, or give the initial state: compare(recording, rom, x0)."
        )
    k, ts = rom.dim // 2, recording.ts[:INITIAL_WINDOW]
    # In the coordinates `lengths @ a`, all shapes are equally long.
    lengths: Any = np.linalg.qr(np.asarray(rom.basis.matrix)[: rom.n, :k], mode="r")

    def coordinates(q: np.ndarray) -> np.ndarray:
        return np.asarray(rom.basis.project(np.hstack([q, 0 * q])), float)[..., :k]

    a = coordinates(recording.q[:INITIAL_WINDOW])
    mass, drift = reduced_mass(rom, array_leaves(override(rom.args, recording.args)))

    def state(velocity: np.ndarray) -> np.ndarray:
        return np.asarray(rom.basis.lift(np.r_[a[0], mass @ (velocity - drift)]))

    if recording.v is not None:
        return state(coordinates(recording.v[0]) - coordinates(0 * recording.v[0]))
    t_end = ts[0] + settings["dt"] * max(1, math.ceil(np.ptp(ts) / settings["dt"] - 1e-6))

    def misses(velocity: np.ndarray) -> np.ndarray:
        run = attempt(Scenario(state(velocity), t_end=t_end, **settings), rom)[0]
        return np.ravel(((_at(ts, run)[:, :k] if run.ok else np.nan) - a) @ lengths.T)

    velocities = np.diff(a, axis=0) / np.diff(ts)[:, None]
    velocity = velocities[0]
    nudges = 1e-3 * np.abs(velocities @ lengths.T).max() * np.linalg.inv(lengths)
    for _ in range(2):
        now = misses(velocity)
        jacobian = np.column_stack([misses(velocity + nudge) - now for nudge in nudges.T])
        if not np.isfinite(jacobian).all():
            break
        velocity = velocity - nudges @ np.linalg.lstsq(jacobian, now, rcond=LEAST_SENSITIVITY)[0]
    return state(velocity)
