"""Running a reduced model as a recording ran, and measuring it against that."""

import math
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from symjax.analysis.report import Report
from symjax.analysis.timing import timed_attempt
from symjax.errors import warn
from symjax.integration.integrators import GaussLegendre4
from symjax.integration.scenario import Scenario, attempt
from symjax.integration.trajectory import Trajectory
from symjax.learning.recording import Recording, as_recording, is_far
from symjax.reduction.criterion import Sensors, relative_error
from symjax.reduction.extent import follows_parameters
from symjax.reduction.model import ReducedSystem
from symjax.reduction.provenance import Learned

# Velocities that were not recorded are fitted to so many of the first samples.
RUN_UP = 10
# Of those, what moves the positions less than this share of the most is left as guessed.
FAINT = 0.01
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
    if own is not None:
        dt, integrator = dt or own.dt, integrator or own.integrator
    steps = max(1, round(np.ptp(ts) / (dt or np.median(np.diff(ts)) / learned.substeps)))
    settings = {
        "dt": np.ptp(ts) / steps,
        "t0": ts[0],
        "forcing": recording.forcing,
        "args": recording.args,
        "integrator": GaussLegendre4()
        if integrator is None and learned.stages == 2
        else integrator,
    }
    if x0 is None:
        x0 = (
            _start(recording, rom, settings) if second is None else np.r_[recording.q[0], second[0]]
        )
    return Scenario(x0, t_end=ts[-1], **settings)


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
    if is_far(recording.q):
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
    return make_interp_spline(run.ts, run.zs, k=5 if len(run.ts) > 5 else 1)(ts)


def _start(recording: Recording, rom: ReducedSystem, settings: dict[str, Any]) -> np.ndarray:
    """Return the state at the first positions that leads the model closest to the next ones."""
    if not rom.basis.block_diagonal:
        raise ValueError(
            "The recording lacks the momenta, and this model's basis mixes them with the "
            "positions. Record p, or give the initial state: compare(recording, rom, x0)."
        )
    k, ts, q = rom.dim // 2, recording.ts[:RUN_UP], recording.q[:RUN_UP]
    zs = np.array(rom.basis.project(np.hstack([q, 0 * q])), float)
    steps = max(1, math.ceil((ts[-1] - ts[0]) / settings["dt"] - 1e-6))
    lengths: Any = np.linalg.qr(np.asarray(rom.basis.matrix)[: rom.n, :k], mode="r")

    def misses(b: np.ndarray) -> np.ndarray:
        x0 = rom.basis.lift(np.r_[zs[0, :k], b])
        run = attempt(Scenario(x0, t_end=ts[0] + steps * settings["dt"], **settings), rom)[0]
        return (
            np.ravel((_at(ts, run) - zs)[:, :k] @ lengths.T) if run.ok else np.zeros(zs.size // 2)
        )

    # The momenta that give a unit of velocity, at the size of the data, along each shape.
    speed = np.abs(np.diff(zs[:, :k], axis=0) @ lengths.T / np.diff(ts)[:, None]).max()
    rates = [
        np.asarray(rom.vector_field(np.r_[0 * b, b], recording.args))[:k] for b in np.eye(k + 1, k)
    ]
    units = speed * np.linalg.pinv(lengths @ (rates[:-1] - rates[-1]).T)
    b = units @ lengths @ (zs[1] - zs[0])[:k] / (ts[1] - ts[0]) / (speed or 1)
    for _ in range(2):
        now = misses(b)
        slopes = np.column_stack([(misses(b + 1e-3 * unit) - now) / 1e-3 for unit in units.T])
        b -= units @ np.linalg.lstsq(slopes, now, rcond=FAINT)[0]
    return np.asarray(rom.basis.lift(np.r_[zs[0, :k], b]))
