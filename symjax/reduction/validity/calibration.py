"""What a finished model keeps of its training, to judge later runs by."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import on_device, run_once, setup_jit
from symjax.reduction.model.monitor import (
    Drift,
    MissedLoad,
    MissedStart,
    Monitor,
    Signal,
    Tail,
    steps_between_saves,
)
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import origin
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.validity.indicator import training_residual
from symjax.reduction.validity.missed_forces import missed_forces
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
# A run's size is known to about 5%, so a training run stays this many times below the limit.
MARGIN = 1.25


def recorded(
    rom: ReducedSystem, training: Training, errors: Errors, tolerance: float
) -> ReducedSystem:
    """Return the model with its monitor. `errors` are of runs or, without times, projections."""
    equations = rom.full_model("Training").equations
    signals: list[Signal] = [MissedStart()]
    if rom.dim + rom.structure.casimirs.shape[1] < rom.state_size:
        signals += missed_forces(equations, rom.basis.plain(), training)
        if training.timed and errors.overall < tolerance:
            signals = [_allowing(signal, rom, training, tolerance) for signal in signals]
        if rom.dim > 2:
            signals.append(_tail(equations, rom, training))
    signals.append(Drift(*on_device(tuple(errors.drift))))
    residual = training.timed and equations.drive is None
    return rom.recording(
        criterion=training.norm.criterion,
        monitor=Monitor.of(rom.frame, tuple(signals), tolerance),
        training_residual=training_residual(rom, training) if residual else None,
        estimated_error=errors.overall if training.timed else None,
    )


def _allowing(signal: Signal, rom: ReducedSystem, training: Training, tolerance: float) -> Signal:
    """Weaken the signals of the start and of loads, so that no good training run raises them."""
    if isinstance(signal, MissedStart) and not training.norm.by_parts:
        starts = [(run.x0, run.peak or 1) for run in training.runs]
        gaps = [
            (x0 - np.asarray(rom.basis_for(x0).lift(rom.basis.project(x0)))) / peak
            for x0, peak in starts
        ]
        return MissedStart(on_device(MARGIN * max(map(np.linalg.norm, gaps))))
    if not isinstance(signal, MissedLoad):
        return signal
    excess = np.ones(len(signal.times))
    for run in training.runs:
        if run.scenario is not None and run.scenario.forcing is not None and run.peak:
            steps = steps_between_saves(run.scenario.grid)
            moves = run_once(MissedLoad.moves, signal, run.scenario.forcing, run.ts, steps)
            excess = np.maximum(
                excess, MARGIN * np.max(np.asarray(moves), 0) / (tolerance * run.peak)
            )
    return MissedLoad(signal.times, on_device(np.asarray(signal.responses) / excess[:, None, None]))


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
    shares = [
        np.linalg.norm(zs @ measure.T, axis=1).max() / (run.peak or 1)
        for zs, run in zip(projected, training.runs, strict=True)
    ]
    invariant = False
    if equations.constant_jacobian:
        # At generic parameters, so that a leak through any one of them shows.
        given = generic_args(training.typical.args), *on_device((weights, np.linalg.inv(root)))
        invariant = bool(_leak(equations, rom.basis.plain(), *given) <= LEAK)
    share = max(TAIL_SHARE, TAIL_GROWTH * max(shares))
    fields = [*on_device((measure, share, TAIL_GROWTH)), jax.device_put(invariant)]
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
