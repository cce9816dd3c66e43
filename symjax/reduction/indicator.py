"""Judging a reduced run by its residual, without running the full model."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import is_transforming, over_rows
from symjax.integration.dynamics import Forcing, FullDynamics
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.simulate import integrate
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model import ReducedSystem, origin
from symjax.reduction.training import Training, half_sums, mass_weights
from symjax.systems.equations import Equations, Leaves
from symjax.systems.parameters import array_leaves

# A run has left the training when its residual is this many times the largest seen there.
MARGIN = 3.0
# How many states of each training run that largest residual is taken from.
TRAINING_STATES = 64


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """What the residual says about one reduced run.

    Attributes:
        indicator: The root mean square of `indicators`; infinite if the run failed. It rises and
            falls with the error, but is not the error.
        indicators: At each saved time, how far the full equations are from holding, relative to
            the typical rate of the motion, joined with the share of `x0` that the basis misses.
        training_level: The largest such value along the training runs, if `reduce` ran them.
        bounds: For a linear system and the midpoint rule, a bound on `sqrt(eᵀ ∇²H e)` for the
            error `e` at each saved time; otherwise `None`. It assumes that `H` is bounded below.
        bound: The bound on `Report.energy_norm_error` that follows, or `None`.
        trajectory: The reduced run.
    """

    indicator: float
    indicators: np.ndarray
    training_level: float | None
    bounds: np.ndarray | None
    bound: float | None
    trajectory: Trajectory

    @property
    def left_at(self) -> float | None:
        """The first saved time at which the run is unlike the training, if that is known."""
        if self.training_level is None:
            return None
        unlike = np.flatnonzero(~(self.indicators <= MARGIN * self.training_level))
        return float(np.asarray(self.trajectory.ts)[unlike[0]]) if len(unlike) else None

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

    This evaluates the full vector field once for each saved step, and solves nothing of full size.
    """
    if not isinstance(rom, ReducedSystem) or is_transforming():
        raise TypeError("estimate_error takes a reduced model and x0, outside jit, grad and vmap.")
    system = rom.full_model("estimate_error")
    x0, settings = rom.as_start(x0), {"dt": dt, "t_end": t_end, "args": args, "forcing": forcing}
    run = integrate(rom, x0, save_every=save_every, integrator=integrator, **settings)
    leaves = array_leaves(run.args)
    given = system.equations, rom.bare(), leaves, forcing, x0
    weights = mass_weights(system, leaves)
    indicators = np.asarray(_indicators(*given, weights, run.ts, run.states))
    indicator = math.inf if int(run.status) else float(np.sqrt(np.mean(indicators**2)))
    bounds = bound = None
    if system.is_linear and isinstance(integrator, ImplicitMidpoint) and not int(run.status):
        every = integrate(rom, x0, save_every=1, integrator=integrator, **settings)
        bounds, sizes, is_norm = map(np.asarray, _bounds(*given, every.ts, every.states))
        saved = np.minimum(np.arange(len(indicators)) * save_every, len(bounds) - 1)
        bounds, least = bounds[saved], np.linalg.norm(np.maximum(sizes - bounds, 0)[saved])
        bound = float(np.linalg.norm(bounds) / least) if least else math.inf
        if not is_norm:
            bounds = bound = None
    return ErrorEstimate(indicator, indicators, rom.training_residual, bounds, bound, run)


def with_training_residual(rom: ReducedSystem, training: Training) -> ReducedSystem:
    """Record the largest indicator along the projected training runs, which must have times."""
    levels = []
    for run in training.runs:
        assert run.settings is not None
        dt, t_end, every = (run.settings[name] for name in ("dt", "t_end", "save_every"))
        rows = np.linspace(0, len(run.xs) - 1, TRAINING_STATES).round().astype(int)
        zs, ts = rom.basis.project(np.asarray(run.xs)[rows]), np.minimum(rows * every * dt, t_end)
        given = training.system.equations, rom.bare(), array_leaves(run.args)
        found = _indicators(
            *given, run.settings["forcing"], run.x0, training.weights, ts.astype(zs.dtype), zs
        )
        levels.append(np.asarray(found).max())
    level = max(float(np.max(levels)), float(np.finfo(zs.dtype).eps) ** 0.5)
    return dataclasses.replace(rom, training_residual=level if math.isfinite(level) else None)


@eqx.filter_jit
def _indicators(
    equations: Equations,
    rom: ReducedSystem,
    args: Leaves,
    forcing: Forcing | None,
    x0: Any,
    weights: Any,
    ts: Array,
    zs: Array,
) -> Array:
    rom = rom.through(x0)
    full, reduced = FullDynamics(equations, args, forcing), rom.dynamics(args, forcing)
    basis, mean = rom.basis, jnp.nanmean(zs, axis=0)

    def squares(x: Array) -> Array:
        return half_sums((weights * x) ** 2, equations.n)

    def row(pair: tuple[Array, Array]) -> list[Array]:
        t, z = pair
        x, rate = basis.lift(z), basis.matrix @ reduced.field(z, t)
        return list(map(squares, (full.field(x, t) - rate, rate, basis.matrix @ (z - mean), x)))

    residuals, *others = over_rows(row, (ts, zs), len(x0))
    rate, variation, size = (jnp.nanmean(each, axis=0) for each in others)
    # Each half is measured against its own variation, so that units do not matter.
    scale = jnp.maximum(variation, jnp.finfo(zs.dtype).eps ** 0.5 * (size + squares(x0)))
    scale = jnp.where(scale > 0, 1 / scale, 0)
    missed = squares(x0 - basis.lift(zs[0])) @ scale / 2
    residuals = residuals @ scale
    return jnp.sqrt(missed + jnp.where(residuals == 0, 0, residuals / (rate @ scale)))


@eqx.filter_jit
def _bounds(
    equations: Equations,
    rom: ReducedSystem,
    args: Leaves,
    forcing: Forcing | None,
    x0: Array,
    ts: Array,
    zs: Array,
) -> tuple[Array, Array, Array]:
    """Return the bound and the size of the state at every step, and whether the norm is one.

    The midpoint rule never lengthens an error in the energy norm, so after `m` steps it is at most
    `‖e₀‖ + dt Σ ‖r‖`, with the residuals `r` at the midpoints. Those are affine in `z` and `u`.
    """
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
