"""How the warning of extrapolation is calibrated, from the training data of a model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.host_pod import host_pod
from symjax.compiling import float_dtype, on_device, run_once, setup_jit
from symjax.reduction.model.monitor import MissedStart, Monitor, Signal, steps_between_saves
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import origin
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors
from symjax.reduction.validity.indicator import training_residual
from symjax.reduction.validity.missed_forces import MissedForces
from symjax.reduction.validity.signals import Drift, MissedLoad, Tail
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.terms.analysis import generic_args


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Gives a model the `Monitor` that sets `left_at`, and warns, in its later runs.

    The `tolerance` is the larger of 3%, which is `monitor.TOLERANCE`, and 1.5 times a `tol` that
    was met. A run is flagged once any of the first four signals, each a relative error, is above
    it.

    - `MissedStart`: the part of `x0` outside the basis.
    - `MissedLoad` and `NewParameters`: the linearised response of the full model to the forces that
      the basis misses. `MissedForces` finds that by solves, with no full run.
    - `Drift`: the training error, whose square is fitted as `a + b t²` and continued in time.
    - `Tail`: the share of the state in the third of the basis that the training used least. It is
      raised above `tail_share`, and `tail_growth` times its share in training and at the start.

    If the training runs are accurate, `MissedLoad` is then weakened until none of them raises it.
    So is `MissedStart`, unless the errors are in the norm of the state, where a missed start shows.
    The fields were chosen on the fourteen systems of `benchmarks/departures/calibration.py`.

    Attributes:
        tail_share: What the tail may take of the state. Every value from 0.03 to 0.07 keeps both
            the misses and the false alarms under 5%.
        tail_growth: Or this multiple of its share in training or at the start. Every value from
            1.5 to 3 does so too.
        leak: A linear system's basis that leaks less is invariant, to an eigensolver's accuracy.
        margin: A run's size is known to about 5%, so a training run stays this factor below a
            limit.
    """

    tail_share: float = 0.05
    tail_growth: float = 2.0
    leak: float = 1e-6
    margin: float = 1.25

    def monitored(
        self, rom: ReducedSystem, training: Training, errors: Errors, tolerance: float
    ) -> ReducedSystem:
        """Return the model with its monitor. Without times, `errors` are of projection."""
        equations = training.system.equations
        signals: list[Signal] = [MissedStart()]
        if rom.dim + rom.structure.casimirs.shape[1] < rom.state_size:
            signals += MissedForces().signals(rom.basis.plain(), training)
            if training.timed and errors.overall < tolerance:
                signals = [self._weakened(x, rom, training, tolerance) for x in signals]
            if rom.dim > 2:
                signals.append(self._tail(rom, training))
        signals.append(Drift(*on_device(tuple(errors.drift))))
        residual = training.timed and equations.drive is None
        return rom.recording(
            criterion=training.norm.criterion,
            monitor=Monitor.of(rom.frame, tuple(signals), tolerance),
            training_residual=training_residual(rom, training) if residual else None,
            estimated_error=errors.overall if training.timed else None,
        )

    def _weakened(
        self, signal: Signal, rom: ReducedSystem, training: Training, tolerance: float
    ) -> Signal:
        """Weaken the signals of the start and of loads, so that no training run raises them."""
        if isinstance(signal, MissedStart) and not training.norm.by_parts:
            starts = [(run.x0, run.peak or 1) for run in training.runs]
            gaps = [
                (x0 - np.asarray(rom.basis_for(x0).lift(rom.basis.project(x0)))) / peak
                for x0, peak in starts
            ]
            return MissedStart(on_device(self.margin * max(map(np.linalg.norm, gaps))))
        if not isinstance(signal, MissedLoad):
            return signal
        excess = np.ones(len(signal.times))
        for run in training.runs:
            if run.scenario is not None and run.scenario.forcing is not None and run.peak:
                steps = steps_between_saves(run.scenario.grid)
                moves = run_once(MissedLoad.moves, signal, run.scenario.forcing, run.ts, steps)
                excess = np.maximum(
                    excess, self.margin * np.max(np.asarray(moves), 0) / (tolerance * run.peak)
                )
        return MissedLoad(
            signal.times, on_device(np.asarray(signal.responses) / excess[:, None, None])
        )

    def _tail(self, rom: ReducedSystem, training: Training) -> Tail:
        """Return the signal of the last third of the POD modes of the reduced training states."""
        matrix, weights = np.asarray(rom.basis.matrix, float), _unit_free_weights(training)
        # In the coordinates `root @ z` all directions are equally long, whatever the units.
        root: Any = np.linalg.qr(weights[:, None] * matrix, mode="r")
        projected = [run.coordinates(rom.basis).astype(float) for run in training.runs]
        directions = host_pod(np.vstack(projected) @ root.T)[0].T
        least = directions[rom.dim - rom.dim // 3 :]
        columns = matrix @ np.linalg.solve(root, least.T)
        measure = np.linalg.qr(columns, mode="r") @ least @ root
        shares = [
            np.linalg.norm(zs @ measure.T, axis=1).max() / (run.peak or 1)
            for zs, run in zip(projected, training.runs, strict=True)
        ]
        equations, invariant = training.system.equations, False
        if equations.constant_jacobian:
            # At generic parameters, so that a leak through any one of them shows.
            given = generic_args(training.typical.args), *on_device((weights, np.linalg.inv(root)))
            invariant = bool(_leak(equations, rom.basis.plain(), *given) <= self.leak)
        share = max(self.tail_share, self.tail_growth * max(shares))
        fields = [*on_device((measure, share, self.tail_growth)), jax.device_put(invariant)]
        return Tail(*fields)


def _unit_free_weights(training: Training) -> np.ndarray:
    """Return the weights of the training's norm, divided by the variation of each part."""
    layout, weights = training.norm.layout, np.asarray(training.norm.weights, float)
    means, variances = map(np.array, zip(*(run.moments() for run in training.runs), strict=True))
    counts = [len(run.ts) for run in training.runs]
    mean = np.average(means, axis=0, weights=counts)
    spread = np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=counts))
    size = np.finfo(float_dtype()).eps ** 0.5 * layout.squares(weights * mean)
    variation = np.maximum(layout.squares(weights * spread), size)
    return weights / np.repeat(np.sqrt(np.where(variation > 0, variation, 1)), layout.n)


@setup_jit
def _leak(
    equations: Equations, basis: Basis, args: Leaves, weights: Array, scaling: Array
) -> Array:
    """Return the share of the field on a linear system's basis that lies outside the basis."""
    constant, jacobian = jax.linearize(
        lambda x: equations.field(x, jnp.zeros(()), args), origin(basis)
    )
    image = jnp.column_stack([jax.lax.map(jacobian, (basis.matrix @ scaling).T).T, constant])
    outside, whole = (weights[:, None] * x for x in (basis.complement(image), image))
    return jnp.linalg.norm(outside) / jnp.linalg.norm(whole)
