"""Judging a reduced run by its residual, without running the full model."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_transforming, over_rows, setup_jit
from symjax.integration.dynamics import Forcing, FullDynamics
from symjax.integration.implicit import Plan, full_step, planned
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.simulate import integrate
from symjax.integration.stepper import BACKWARD_EULER
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model import ReducedSystem, origin
from symjax.reduction.training import Training, half_sums, mass_weights
from symjax.systems.equations import Equations, Leaves
from symjax.systems.parameters import array_leaves

# A run has left the training when its indicator is this many times the largest seen there.
MARGIN = 3.0
# The residual is taken at up to this many of the saved states.
STATES = 128


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """What the residual says about one reduced run.

    Attributes:
        indicator: The largest of `indicators`; infinite if the run failed. It rises and
            falls with the error, but leaves out how errors build up, so it is often smaller.
        ts: Up to 128 of the saved times.
        indicators: At each, how far the residual of the full equations would move `q` in
            a quarter of its typical time, joined with the part of `x0` that the basis misses. Both
            are relative to the variation of `q`.
        training_level: The largest such value along the training runs, if `reduce` ran them.
        bounds: For a linear system and the midpoint rule, a bound on `sqrt(eᵀ ∇²H e)` for the
            error `e` at each saved time; otherwise `None`. It assumes that `H` is bounded below.
        bound: The bound on `Report.energy_norm_error` that follows, or `None`.
        trajectory: The reduced run.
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
        """The first of `ts` at which the run is unlike the training, if that is known."""
        if self.training_level is None:
            return None
        unlike = np.flatnonzero(~(self.indicators <= MARGIN * self.training_level))
        return float(self.ts[unlike[0]]) if len(unlike) else None

    def __repr__(self) -> str:
        text = f"Residual indicator {self.indicator:.2g}"
        if self.training_level is not None:
            text += f", against at most {self.training_level:.2g} in training: the run "
            if self.left_at is None:
                text += "stays within what the model was trained on"
            else:
                text += f"leaves what the model was trained on at t = {self.left_at:.6g}"
        if self.bound is not None and self.bound < math.inf:
            text += f". The relative error in the energy norm is at most {self.bound:.2g}"
        return text + "."


def estimate_error(
    rom: ReducedSystem,
    x0: Any,
    *,
    dt: float,
    t_end: float,
    save_every: int = 1,
    integrator: Any = ImplicitMidpoint(),  # noqa: B008
    args: Any = None,
    forcing: Forcing | None = None,
) -> ErrorEstimate:
    """Run a reduced model, with the arguments of `simulate`, and judge the run by its residual.

    Beside the reduced run, this costs about as much as 128 steps of the full model.
    """
    if not isinstance(rom, ReducedSystem) or is_transforming():
        raise TypeError("estimate_error takes a reduced model and x0, outside jit, grad and vmap.")
    system = rom.full_model("estimate_error")
    x0, settings = rom.as_start(x0), {"dt": dt, "t_end": t_end, "args": args, "forcing": forcing}
    run = integrate(rom, x0, save_every=save_every, integrator=integrator, **settings)
    leaves = array_leaves(run.args)
    given, rows = (system.equations, rom.bare(), leaves, forcing, x0), _spread(len(run.ts))
    ts, zs = (np.asarray(x)[rows] for x in (run.ts, run.states))
    indicators = _indicators(_Case(*given, ts, zs), mass_weights(system, leaves))
    indicator = math.inf if int(run.status) else float(np.nan_to_num(indicators, nan=np.inf).max())
    bounds = bound = None
    if system.is_linear and isinstance(integrator, ImplicitMidpoint) and not int(run.status):
        every = integrate(rom, x0, save_every=1, integrator=integrator, **settings)
        bounds, sizes, is_norm = map(np.asarray, _bounds(_Case(*given, every.ts, every.states)))
        saved = np.minimum(np.arange(len(run.ts)) * save_every, len(bounds) - 1)
        bounds, least = bounds[saved], np.linalg.norm(np.maximum(sizes - bounds, 0)[saved])
        bound = float(np.linalg.norm(bounds) / least) if least else math.inf
        if not is_norm:
            bounds = bound = None
    return ErrorEstimate(indicator, ts, indicators, rom.training_residual, bounds, bound, run)


def with_training_residual(rom: ReducedSystem, training: Training) -> ReducedSystem:
    """Record the largest indicator along the projected training runs, which must have times."""
    levels = []
    for run in training.runs:
        assert run.settings is not None
        dt, t_end, every = (run.settings[name] for name in ("dt", "t_end", "save_every"))
        rows = _spread(len(run.xs))
        zs, ts = rom.basis.project(np.asarray(run.xs)[rows]), np.minimum(rows * every * dt, t_end)
        given = training.system.equations, rom.bare(), array_leaves(run.args)
        case = _Case(
            *given, run.settings["forcing"], jax.device_put(run.x0), ts.astype(zs.dtype), zs
        )
        levels.append(_indicators(case, training.weights).max())
    level = max(float(np.max(levels)), float(np.finfo(zs.dtype).eps) ** 0.5)
    return dataclasses.replace(rom, training_residual=level if math.isfinite(level) else None)


class _Case(NamedTuple):
    """Some states of a reduced run, with all that their residual depends on."""

    equations: Equations
    rom: ReducedSystem
    args: Leaves
    forcing: Forcing | None
    x0: Array
    ts: Any
    zs: Any


def _spread(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, STATES)).round().astype(int)


def _indicators(case: _Case, weights: Any) -> np.ndarray:
    scale, rate = map(np.asarray, _scales(case, weights))
    duration = case.ts[-1] or 1.0
    time = np.asarray((1 / rate if rate * duration > 1 else duration) / 4, scale.dtype)
    with planned(case.equations, 2 * float(time), len(case.ts), case.x0) as plan:
        return np.asarray(_responses(case, weights, scale, time, plan))


@setup_jit
def _scales(case: _Case, weights: Any) -> tuple[Array, Array]:
    """Return one over the squared variation of each half, and the typical rate of the motion."""
    rom, zs = case.rom.through(case.x0), case.zs
    dynamics, mean = rom.dynamics(case.args, case.forcing), jnp.nanmean(zs, axis=0)

    def squares(x: Array) -> Array:
        return half_sums((weights * x) ** 2, rom.n)

    def row(pair: tuple[Array, Array]) -> list[Array]:
        return [squares(rom.basis.matrix @ z) for z in (dynamics.field(*pair), pair[0] - mean)]

    rate, variation = (jnp.nanmean(x, axis=0) for x in over_rows(row, (zs, case.ts), len(weights)))
    size = squares(case.x0) + squares(rom.basis.lift(mean))
    scale = jnp.maximum(variation, jnp.finfo(zs.dtype).eps ** 0.5 * size)
    scale = jnp.where(scale > 0, 1 / scale, 0)
    return scale, jnp.sqrt(rate @ scale / 2)


@setup_jit
def _responses(case: _Case, weights: Any, scale: Any, time: Any, plan: Plan) -> Array:
    # The residual itself is largest along stiff directions, in which it hardly moves the state.
    # One long implicit step of the error's equation gives each direction its due.
    rom, x0 = case.rom.through(case.x0), case.x0
    full = FullDynamics(case.equations, case.args, case.forcing)
    reduced, basis = rom.dynamics(case.args, case.forcing), rom.basis
    stepper, _ = full_step(full, BACKWARD_EULER, time, x0, plan)

    def size(x: Array) -> Array:
        return half_sums((weights * x) ** 2, rom.n)[0] * scale[0]

    def row(pair: tuple[Array, Array]) -> Array:
        residual = full.field(basis.lift(pair[0]), pair[1]) - basis.matrix @ reduced.field(*pair)
        return size(stepper.respond(time * residual, x0, 0 * time))

    missed = x0 - basis.lift(case.zs[0])
    start = jnp.maximum(size(missed), size(stepper.respond(missed, x0, 0 * time)))
    return jnp.sqrt(start + jax.lax.map(row, (case.zs, case.ts)))


@setup_jit
def _bounds(case: _Case) -> tuple[Array, Array, Array]:
    """Return the bound and the size of the state at every step, and whether the norm is one.

    The midpoint rule never lengthens an error in the energy norm, so after `m` steps it is at most
    `‖e₀‖ + dt Σ ‖r‖`, with the residuals `r` at the midpoints. Those are affine in `z` and `u`.
    """
    equations, rom, args, forcing, x0, ts, zs = case
    rom = rom.through(x0)
    reduced, basis, dim = rom.dynamics(args, forcing), rom.basis, rom.dim
    _, curvature = jax.linearize(lambda x: equations.gradient(x, args), origin(basis))
    middle = jnp.hstack([(zs[1:] + zs[:-1]) / 2, jnp.ones_like(zs[1:, :1])])
    if forcing is not None:
        middle = jnp.hstack([middle, jax.vmap(reduced.inputs)((ts[1:] + ts[:-1]) / 2)])

    def residual(w: Array) -> Array:
        z, u = w[:dim], None if forcing is None else w[dim + 1 :]
        rate = reduced.matrix @ z + reduced.drift
        if u is not None and reduced.loads is not None:
            rate += reduced.loads @ u
        return equations.field(basis.lift(z), args, u) - basis.matrix @ rate

    def norms(columns: Array, coefficients: Array) -> tuple[Array, Array]:
        gram = jax.lax.map(curvature, columns) @ columns.T
        squares = jnp.sum(coefficients @ gram * coefficients, axis=1)
        rounding = (jnp.abs(coefficients) @ jnp.sqrt(jnp.abs(jnp.diag(gram)))) ** 2 * eps
        is_norm = jnp.all(squares >= -rounding / eps**0.5 - eps * scale)
        return jnp.sqrt(jnp.maximum(squares, 0) + dim * rounding), is_norm

    eps, scale = jnp.finfo(zs.dtype).eps, jnp.abs(x0 @ curvature(x0))
    constant, slope = jax.linearize(residual, jnp.zeros(middle.shape[1]))
    columns = jax.lax.map(slope, jnp.eye(middle.shape[1])).at[dim].set(constant)
    kicks, first = norms(columns, middle)
    start, second = norms((x0 - basis.lift(zs[0]))[None], jnp.ones((1, 1)))
    states = jnp.hstack([zs, jnp.ones_like(zs[:, :1])])
    sizes, third = norms(jnp.vstack([basis.matrix.T, origin(basis)]), states)
    bounds = jnp.cumsum(jnp.concatenate([start, jnp.diff(ts) * kicks]))
    # Both runs carry rounding errors, which the theory leaves out.
    return bounds + eps**0.5 * jnp.max(sizes), sizes, first & second & third
