"""What a finished model keeps of its training, to judge later runs by."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, over_rows, setup_jit
from symjax.integration.full import FullDynamics, planned
from symjax.integration.stepper import Plan, Start
from symjax.integration.tableau import BACKWARD_EULER
from symjax.reduction.indicator import training_residual
from symjax.reduction.model import ReducedSystem
from symjax.reduction.monitor import Drift, MissedLoad, MissedStart, Monitor, Signal, Tail
from symjax.reduction.norm import Norm
from symjax.reduction.structure import origin
from symjax.reduction.training import Errors, Training
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.terms.analysis import generic_args

# The least used third of the directions may hold this share of the state. On the calibration
# runs, every value from 0.03 to 0.07 keeps both misses and false alarms under 5%.
TAIL_SHARE = 0.05
# Or this multiple of what they hold in training or at the start. All from 1.5 to 3 pass.
TAIL_GROWTH = 2.0
# A basis that leaks less than this is invariant, up to the accuracy of an eigensolver.
LEAK = 1e-6


def recorded(
    rom: ReducedSystem, training: Training, errors: Errors, tolerance: float
) -> ReducedSystem:
    """Return the model with its monitor. `errors` are of runs or, without times, projections."""
    equations = rom.full_model("Training").equations
    signals: list[Signal] = [MissedStart()]
    if rom.dim + rom.structure.casimirs.shape[1] < rom.state_size:
        if equations.loads is not None:
            signals += _missed_load(
                equations, rom.basis.plain(), training, equations.loads.shape[1]
            )
        if rom.dim > 2:
            signals.append(_tail(equations, rom, training))
    signals.append(Drift(*_arrays(*errors.drift)))
    return rom.recording(
        monitor=Monitor.of(rom.frame, tuple(signals), tolerance),
        training_residual=training_residual(rom, training) if training.timed else None,
    )


def _arrays(*values: object) -> list[Array]:
    return [jax.device_put(np.asarray(value, float_dtype())) for value in values]


def _root(gram: np.ndarray) -> np.ndarray:
    """Return `R` with `RᵀR = gram`, which may be singular."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares, 0))[:, None] * vectors.T


def _unit_free_weights(training: Training) -> np.ndarray:
    """Return the weights of the training's norm, divided by the variation of each part."""
    layout, states = training.norm.layout, np.asarray(training.states)
    weights, mean = np.asarray(training.norm.weights, float), states.mean(axis=0, dtype=float)
    spread = np.sqrt(sum((x - mean) ** 2 for x in states) / len(states))
    size = layout.squares(weights * mean)
    variation = np.maximum(
        layout.squares(weights * spread), np.finfo(states.dtype).eps ** 0.5 * size
    )
    return weights / np.repeat(np.sqrt(np.where(variation > 0, variation, 1)), layout.n)


def _tail(equations: Equations, rom: ReducedSystem, training: Training) -> Tail:
    matrix, weights = np.asarray(rom.basis.matrix, float), _unit_free_weights(training)
    # In the coordinates `root @ z` all directions are equally long, whatever the units.
    root: Any = np.linalg.qr(weights[:, None] * matrix, mode="r")
    projected = [np.asarray(rom.basis.project(run.xs), float) for run in training.runs]
    directions = np.linalg.svd(np.linalg.qr(np.vstack(projected) @ root.T, mode="r"))[2]
    least = directions[rom.dim - rom.dim // 3 :]
    columns = matrix @ np.linalg.solve(root, least.T)
    measure = _root(columns.T @ columns) @ least @ root
    peaks = [
        np.sqrt(np.einsum("ti,ti->t", *[np.asarray(run.xs)] * 2).max()) for run in training.runs
    ]
    shares = [
        np.linalg.norm(zs @ measure.T, axis=1).max() / (peak or 1)
        for zs, peak in zip(projected, peaks, strict=True)
    ]
    invariant = False
    if equations.constant_jacobian:
        # At generic parameters, so that a leak through any one of them shows.
        given = generic_args(training.typical.args), *_arrays(weights, np.linalg.inv(root))
        invariant = bool(_leak(equations, rom.basis.plain(), *given) <= LEAK)
    share = max(TAIL_SHARE, TAIL_GROWTH * max(shares))
    fields = [*_arrays(measure, share, TAIL_GROWTH), jax.device_put(invariant)]
    return Tail(*fields)


@setup_jit
def _leak(
    equations: Equations, basis: Basis, args: Leaves, weights: Array, scaling: Array
) -> Array:
    """Return the share of the field on a linear system's basis that lies outside the basis."""
    drift, slope = jax.linearize(lambda x: equations.field(x, jnp.zeros(()), args), origin(basis))
    image = jnp.column_stack([jax.lax.map(slope, (basis.matrix @ scaling).T).T, drift])
    outside, whole = (weights[:, None] * x for x in (basis.complement(image), image))
    return jnp.linalg.norm(outside) / jnp.linalg.norm(whole)


def _missed_load(
    equations: Equations, basis: Basis, training: Training, inputs: int
) -> list[Signal]:
    """Take the static correction of the mode-acceleration method, allowing rigid-body modes.

    It is one backward Euler step, of a quarter of the typical time of the training's motion.
    Snapshots that do not move have no such time, and give no signal.
    """
    run = training.typical
    mean, rate = _mean_and_rate(equations, run.args, training.norm, run.xs, run.ts)
    if not 0 < float(rate) < np.inf:
        return []
    time = 1 / (4 * float(rate))
    with planned(equations, 2 * time, inputs, mean) as plan:
        start = Start(mean, *_arrays(run.ts[0], time))
        gram = np.asarray(_response_gram(equations, run.args, basis, start, plan), float)
    return [MissedLoad(*_arrays(_root(gram)))] if np.isfinite(gram).all() else []


@setup_jit
def _mean_and_rate(
    equations: Equations, args: Leaves, norm: Norm, xs: Array, ts: Array
) -> tuple[Array, Array]:
    mean = xs.mean(axis=0)

    def row(pair: tuple[Array, Array]) -> Array:
        return norm.squares(jnp.stack([equations.field(*pair, args), pair[0] - mean]))[:, 0]

    speed, spread = over_rows(row, (xs, ts), len(mean)).sum(axis=0)
    return mean, jnp.sqrt(speed / spread)


@setup_jit
def _response_gram(
    equations: Equations, args: Leaves, basis: Basis, start: Start, plan: Plan
) -> Array:
    assert equations.loads is not None
    stepper = FullDynamics(equations, args, None).runge_kutta(BACKWARD_EULER, start, plan)
    missed = basis.complement(jax.vmap(equations.impulse, 1, 1)(equations.loads))
    responses = jax.lax.map(lambda x: stepper.respond(start.dt * x, start.x, start.t), missed.T)
    return responses @ responses.T
