"""Estimating a reduced run's error by its residual, without running the full model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import is_transforming, over_rows, setup_jit
from symjax.integration.forcing import inputs_at
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import as_scenario, attempt, prepare
from symjax.integration.steps.dynamics import Dynamics
from symjax.integration.steps.full import FullDynamics, plan_for
from symjax.integration.steps.stepper import Plan, Start
from symjax.integration.tableau import BACKWARD_EULER
from symjax.integration.trajectory import Trajectory
from symjax.linalg.direct import Factors
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.provenance import Deferred
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import origin
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Training
from symjax.reduction.training.norm import Norm, norm_of
from symjax.reduction.validity.bound import error_bounds
from symjax.systems.drive import refuse_drive
from symjax.systems.equations import Equations
from symjax.systems.stiffness import Stiffness
from symjax.systems.system import System

# A run extrapolates when its indicator is this many times the largest seen there.
MARGIN = 3.0
# The residual is taken at up to this many of the saved states, and on the host at so many at once.
STATES, AT_ONCE = 128, 32


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """What the residual says about one reduced run.

    Attributes:
        indicator: The largest of `indicators`; infinite if the run failed. It rises and
            falls with the error, but leaves out how errors build up, so it is often smaller.
        ts: Up to 128 of the saved times, most where the motion and the loads are active.
        indicators: At each, `√(a² + b²)` relative to the variation of `q`. Here `a` is how far the
            residual of the full equations would move `q` in a quarter of the motion's typical
            time, and `b` is the part of `x0` that the basis misses.
        training_level: The largest such value along the training runs, if those had times.
        bounds: For a linear system and the midpoint rule, a bound on `sqrt(eᵀ ∇²H e)` for the
            error `e` at each saved time; otherwise `None`. It assumes that `H` is bounded below.
        bound: The bound on `Report.energy_norm_error` that follows, or `None`.
        trajectory: The reduced run.

    Example:
        A mode spans an invariant subspace, so it leaves no residual.

        >>> rom = sj.reduce(sj.structural_system(np.eye(2)), None, basis=np.eye(4)[:, [0, 2]])
        >>> estimate = sj.estimate_error(rom, [1, 0, 0, 0], dt=0.1, t_end=1.0)
        >>> print(estimate.indicator < 1e-12, estimate.left_at)
        True None
    """

    indicator: float
    ts: np.ndarray
    indicators: np.ndarray
    training_level: float | None
    bounds: np.ndarray | None
    bound: float | None
    trajectory: Trajectory

    @property
    def left_at(self) -> float | None:
        """The first of `ts` at which the indicator passes three times `training_level`.

        It is a second opinion to `Trajectory.left_at`, which does without the full model.
        """
        if self.training_level is None:
            return None
        unlike = np.flatnonzero(~(self.indicators <= MARGIN * self.training_level))
        return float(self.ts[unlike[0]]) if len(unlike) else None

    def __repr__(self) -> str:
        text = f"Residual indicator {self.indicator:.2g}"
        if self.training_level is not None:
            text += f", against at most {self.training_level:.2g} in training: the run "
            if self.left_at is None:
                text += "stays within the training data"
            else:
                text += f"goes beyond the training data at t = {self.left_at:.6g}"
        if self.bound is not None and self.bound < math.inf:
            text += f". The relative error in the energy norm is at most {self.bound:.2g}"
        return text + "."


def estimate_error(
    rom: ReducedSystem,
    x0: Any,
    *,
    dt: float | None = None,
    t_end: float | None = None,
    t0: float | None = None,
    save_every: int | None = None,
    integrator: Any = None,
    args: Any = None,
    forcing: Callable[[Array], Any] | None = None,
) -> ErrorEstimate:
    """Run a reduced model, on a `Scenario` or as `simulate` does, and estimate its error.

    The estimate comes from the residual `dx̃/dt - J ∇H(x̃)` of the lifted run `x̃`. Beside the
    reduced run, it costs about as much as 128 steps of the full model.

    Args:
        rom: A reduced model that has its `system`.
        x0, dt, t_end, t0, save_every, integrator, args, forcing: As for `simulate`.

    Returns:
        An `ErrorEstimate`: an indicator of the error, and for a linear system a bound.

    Example:
        >>> chain = sj.structural_system(np.array([[2.0, -0.1], [-0.1, 9]]))
        >>> rom = sj.reduce(chain, None, basis=np.eye(4)[:, [0, 2]])
        >>> release = sj.Scenario([1, 0, 0, 0], dt=0.05, t_end=2.0)
        >>> true = sj.compare(chain, rom, release).energy_norm_error
        >>> print(true <= sj.estimate_error(rom, release).bound)
        True
    """
    if not isinstance(rom, ReducedSystem) or is_transforming():
        raise TypeError("estimate_error takes a reduced model and x0, outside jit, grad and vmap.")
    equations = rom.full_model("estimate_error").equations
    refuse_drive(equations.drive, "estimate_error")
    times = {"dt": dt, "t_end": t_end, "t0": t0, "save_every": save_every}
    scenario = as_scenario(x0, **times, integrator=integrator, args=args, forcing=forcing)
    prepared = prepare(scenario, rom)
    scenario = dataclasses.replace(scenario, x0=prepared.x0)
    run = attempt(scenario, rom)[0]
    case = _Case.of(rom, prepared, run.ts, run.states)
    indicators = _indicators(
        rom.full_model("estimate_error"), case, norm_of(equations, prepared.args)
    )
    indicator = math.inf if int(run.status) else float(np.nan_to_num(indicators, nan=np.inf).max())
    bounds = bound = None
    midpoint = isinstance(scenario.integrator, ImplicitMidpoint)
    if equations.constant_jacobian and midpoint and not int(run.status):
        bounds, bound = error_bounds(rom, scenario)
    level = rom.provenance.training_level
    return ErrorEstimate(indicator, case.ts, indicators, level, bounds, bound, run)


def training_residual(rom: ReducedSystem, training: Training) -> Deferred:
    """Return the largest indicator along the projected training runs, which must have times."""
    cases = []
    for run in training.runs:
        assert run.scenario is not None
        cases.append(_Case.of(rom, prepare(run.scenario, rom), run.ts, run.coordinates(rom.basis)))
    return Deferred(functools.partial(_level, training.system, cases, training.norm))


def _level(system: System, cases: list["_Case"], norm: Norm) -> float | None:
    level = float(np.max([_indicators(system, case, norm).max() for case in cases]))
    return max(level, float(np.finfo(cases[0].zs.dtype).eps) ** 0.5) if level < math.inf else None


class _Case(NamedTuple):
    """Some states of a reduced run, with all that their residual depends on.

    Attributes:
        shares: The part of the run that each state stands for.
    """

    reduced: ReducedEquations
    run: PreparedRun
    ts: Any
    zs: Any
    shares: Any

    @staticmethod
    def of(rom: ReducedSystem, run: PreparedRun, ts: Any, zs: Any) -> "_Case":
        """Choose among the saved states of a run."""
        ts, zs = np.asarray(ts), np.asarray(zs)
        inputs = [] if run.forcing is None else [inputs_at(run.forcing, ts)]
        rows, weights = sample_times([zs, *inputs], STATES, required=[0, len(ts) - 1])
        weights = weights * np.isfinite(zs[rows]).all(axis=1)
        shares = (weights / (weights.sum() or 1)).astype(zs.dtype)
        return _Case(rom.equations, run, ts[rows], zs[rows], shares)

    def bound(self) -> tuple[Dynamics, Basis]:
        equations = self.reduced.with_casimirs_of(self.run.x0)
        return equations.dynamics(self.run.args, self.run.forcing), equations.basis


def _indicators(system: System, case: _Case, norm: Norm) -> np.ndarray:
    scale, rate, rates = map(np.asarray, _scales(case, norm))
    duration = case.ts[-1] - case.ts[0] or 1.0
    time = np.asarray((1 / rate if rate * duration > 1 else duration) / 4, scale.dtype)
    if system.equations.band is None:
        weights = np.asarray(norm.weights) * scale[0] ** 0.5
        return _assembled_responses(system.equations, case, rates, weights, float(time))
    plan = plan_for(full := system.for_steps(), 2 * float(time), len(case.ts), case.run.x0)
    return np.asarray(_responses(full, case, norm, scale, time, plan))


@setup_jit
def _scales(case: _Case, norm: Norm) -> tuple[Array, Array, Array]:
    """Return one over the squared variation of each part, the motion's typical rate, and `ż`."""
    (dynamics, basis), zs = case.bound(), case.zs
    mean = jnp.nansum(case.shares[:, None] * zs, axis=0)

    def row(pair: tuple[Array, Array]) -> list[Array]:
        field = dynamics.field(*pair)
        return [field, *(norm.squares(basis.matrix @ z) for z in (field, pair[0] - mean))]

    fields, *rows = over_rows(row, (zs, case.ts), norm.layout.size)
    rate, variation = (jnp.nansum(case.shares[:, None] * x, axis=0) for x in rows)
    size = norm.squares(case.run.x0) + norm.squares(basis.lift(mean))
    scale = jnp.maximum(variation, jnp.finfo(zs.dtype).eps ** 0.5 * size)
    scale = jnp.where(scale > 0, 1 / scale, 0)
    return scale, jnp.sqrt(rate @ scale / 2), fields


def _assembled_responses(
    equations: Equations, case: _Case, rates: np.ndarray, weights: np.ndarray, time: float
) -> np.ndarray:
    """Return what `_responses` does, on the host, so that a solid need not prepare a full run."""
    run, n, basis = case.run, equations.layout.n, case.reduced.basis
    matrix, zero, x0 = (np.asarray(x, float) for x in (basis.matrix, origin(basis), run.x0))
    stiffness, mass = Stiffness(equations, run.args), equations.known_mass(run.args).sparse()
    damped = mass if equations.damping is None else mass + time * equations.damping.sparse()
    step = sp.csr_array(damped + time**2 * stiffness.at(x0[:n])).sorted_indices()
    factors, found = Factors(step, not equations.gyroscopic), []

    def sizes(positions: np.ndarray) -> np.ndarray:
        return np.sum((positions.T * weights[:n]) ** 2, axis=-1)

    for rows in np.array_split(np.arange(len(rates)), -(-len(rates) // AT_ONCE)):
        q, p = np.split(matrix @ case.zs[rows].T + zero[:, None], 2)
        velocities, changes = np.split(matrix @ rates[rows].T, 2)
        forces = stiffness.forces(q) - changes
        if run.forcing is not None:
            forces += np.asarray(equations.loads) @ inputs_at(run.forcing, case.ts[rows]).T
        found.append(sizes(factors.solve(time * (time * forces + p - damped @ velocities), False)))
    q, p = np.split(x0 - zero - matrix @ case.zs[0], 2)
    start = max(sizes(q), sizes(factors.solve(time * p + damped @ q, False)))
    return np.sqrt(start + np.concatenate(found))


@setup_jit
def _responses(
    equations: Equations, case: _Case, norm: Norm, scale: Any, time: Any, plan: Plan
) -> Array:
    # The residual itself is largest along stiff directions, in which it hardly moves the state.
    # One long implicit step of the error's equation gives each direction its due.
    (reduced, basis), x0, t0 = case.bound(), case.run.x0, case.ts[0]
    full = FullDynamics(equations, case.run.args, case.run.forcing)
    stepper = full.runge_kutta(BACKWARD_EULER, Start(x0, t0, time), plan)

    def size(x: Array) -> Array:
        return norm.squares(x)[0] * scale[0]

    def row(pair: tuple[Array, Array]) -> Array:
        residual = full.field(basis.lift(pair[0]), pair[1]) - basis.matrix @ reduced.field(*pair)
        return size(stepper.respond(time * residual, x0, t0))

    missed = x0 - basis.lift(case.zs[0])
    start = jnp.maximum(size(missed), size(stepper.respond(missed, x0, t0)))
    return jnp.sqrt(start + jax.lax.map(row, (case.zs, case.ts)))
