"""Fitting a reduced model through its own simulation."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.bases.basis import check_dim
from symjax.bases.host_pod import host_pod
from symjax.bases.nlp import OptimizedBasis
from symjax.compiling import is_transforming, run_compiled, setup_jit
from symjax.errors import warn
from symjax.linalg.lbfgs import lbfgs
from symjax.progress import progress_bar
from symjax.reduction.hyper.quadrature import Quadrature
from symjax.reduction.model.criterion import Criterion
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import SampledTerm
from symjax.reduction.training.data import Training
from symjax.reduction.tuning.search_space import (
    Coordinates,
    Target,
    enlarged,
    restricted_basis,
    squared_error,
    squared_error_and_gradient,
    with_weights,
)
from symjax.reduction.validity.calibration import Calibration


@dataclasses.dataclass(frozen=True)
class Tuning:
    """L-BFGS on the logarithm of the trajectory error, inside a larger reduced model.

    Attributes:
        steps: On the examples the error has stopped falling fast after so many.
        max_states: A cap on the states of a run that the loss reads.
        points_per_dim: Exact local terms are sampled during the descent, at so many points for
            each dimension of the larger model.
        least_amplitude: Modes are scaled by their amplitudes, down to this share of the largest.
    """

    steps: int = 100
    max_states: int = 400
    points_per_dim: int = 3
    least_amplitude: float = 1e-2

    def run(
        self,
        rom: ReducedSystem,
        data: list[Training],
        error: float,
        spare: int,
        progress: bool | None,
    ) -> ReducedSystem:
        """Return the best model on the way, with `spare` more modes to choose from.

        Args:
            data: The training runs, on which `rom` has this `error`, and any validation runs.
        """
        training = data[0]
        with training.on_device():
            large = enlarged(rom, training, spare)
            if large.hamiltonian.local_terms and not large.hamiltonian.of_kind(SampledTerm):
                quadrature = Quadrature(self.points_per_dim * large.dim)
                large = large.replacing(quadrature.fit(large, training))
            targets = [
                [Target.of(large, run, each.norm, self.max_states) for run in each.runs]
                for each in data
            ]
            chart = _chart(rom, large, training, error, self.least_amplitude)
            search = _Search(chart, *targets)
            weights = sum(x.points for x in large.hamiltonian.of_kind(SampledTerm))
            search.run(weights, self.steps, progress)
            return _model(rom, large, chart, search)


def tune(
    rom: ReducedSystem,
    trajectories: Any,
    *,
    steps: int = Tuning.steps,
    validation: Any = None,
    search_dim: int | None = None,
    norm: Any = None,
    progress: bool | None = None,
) -> ReducedSystem:
    """Return a model of the same size whose runs lie closer to the given ones.

    L-BFGS moves the basis on the symplectic Stiefel manifold, and the quadrature weights with it,
    to lower the relative error in `norm`. The result is never worse than `rom`, and its
    `basis.history` holds the error after each step.

    Args:
        rom: A Hamiltonian reduced model that has its `system`.
        trajectories: One or more runs of the full model, as `simulate` returns them.
        steps: The most steps to take. Each costs about one gradient through each run.
        validation: Further runs, or how many of the last `trajectories` to keep for validation.
            They are not trained on, and the model that does best on them is returned.
        search_dim: The dimension of the space that is searched: the basis, and the directions
            that span the most of what it misses. By default twice `rom.dim`, and at least 20 more.
        norm: As for `reduce`; by default that of `rom`.
        progress: Whether to show a bar; by default on a terminal.

    Returns:
        A new `ReducedSystem`.

    Example:
        >>> wave = sj.examples.linear_wave(32)
        >>> run = sj.simulate(*wave, dt=0.05, t_end=2.0)
        >>> rom = sj.reduce(wave.system, run, dim=4)
        >>> tuned = sj.tune(rom, run, steps=5)
        >>> print(tuned.estimated_error <= rom.estimated_error)
        True
    """
    _check_request(rom, steps)
    training, validating = _split(rom, trajectories, validation, rom.criterion(norm))
    spare = spare_modes(rom, search_dim)
    data = [training] if validating is None else [training, validating]
    before = [each.errors(rom).overall for each in data]
    if not spare or not steps or not before[0]:
        return rom
    if math.isinf(before[0]):
        raise ValueError(
            "The model fails on these runs, so there is no error to lower. Reduce again with a "
            "larger dim, or simulate with a smaller dt."
        )
    tuned = Tuning(int(steps)).run(rom, data, before[0], spare, progress)
    errors = [each.errors(tuned) for each in data]
    after = [each.overall for each in errors]
    if not all(new < old for new, old in zip(after, before, strict=True)):
        warn(
            f"tune found no model better than the given one, whose error is {before[-1]:.3g}, and "
            "returns that. Try more steps, more trajectories or a larger search_dim."
        )
        return rom
    changes = zip(before, after, ("training", "validation"), strict=False)
    note = ", ".join(f"from {a:.2g} to {b:.2g} on the {name} runs" for a, b, name in changes)
    tuned = tuned.noting(f"tuned the {rom.basis.method} basis: the error went {note}")
    with training.on_device():
        return Calibration().monitored(tuned, training, errors[0], rom.provenance.tolerance)


class _Search:
    """One descent, which keeps the point with the least error on any validation runs."""

    def __init__(
        self, chart: Coordinates, targets: list[Target], validating: list[Target] | None = None
    ) -> None:
        self.chart, self.targets, self.validating = chart, targets, validating
        self.newton_fallback = self.converged = False
        self.history: list[float] = []
        self.lowest, self.best = math.inf, np.zeros(0)

    def evaluate(self, function: Any, point: np.ndarray, target: Target) -> Any:
        given = point.astype(self.chart.start.dtype)
        return run_compiled(function, given, self.chart, target, self.newton_fallback)

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        results = [self.evaluate(squared_error_and_gradient, point, x) for x in self.targets]
        square, gradient = (np.mean(x, axis=0, dtype=float) for x in zip(*results, strict=True))
        if not 0 < square < math.inf or not np.isfinite(gradient).all():
            return math.inf, 0 * point
        return math.log(square) / 2, gradient / (2 * square)

    def run(self, weights: int, steps: int, progress: bool | None) -> None:
        start = np.zeros(self.chart.free.size + weights)
        self.newton_fallback = math.isinf(self.loss(start)[0])
        with progress_bar("tuning", steps, progress) as bar:

            def accept(point: np.ndarray, value: float) -> None:
                self.history.append(math.exp(value))
                bar.set_postfix_str(f"error {self.history[-1]:.3e}", refresh=False)
                bar.update(len(self.history) > 1)
                if self.validating is not None:
                    value = math.fsum(
                        self.evaluate(squared_error, point, x) for x in self.validating
                    )
                if value < self.lowest or not len(self.best):
                    self.lowest, self.best = np.nan_to_num(value, nan=math.inf), point

            self.converged = lbfgs(self.loss, start, steps, accept)[1]


def _check_request(rom: Any, steps: Any) -> None:
    if not isinstance(rom, ReducedSystem) or is_transforming():
        raise TypeError("tune takes a reduced model and trajectories, outside jit, grad and vmap.")
    if not rom.is_hamiltonian:
        raise ValueError(
            "tune needs a Hamiltonian model, and one with DEIM, SDEIM or a POD basis is not. "
            'Reduce with a symplectic basis and hyper="auto".'
        )
    if not isinstance(steps, numbers.Integral) or int(steps) < 0:
        raise ValueError(f"steps must be a whole number that is not negative, not {steps!r}.")


def _split(
    rom: ReducedSystem, trajectories: Any, validation: Any, criterion: Criterion
) -> tuple[Training, Training | None]:
    system = rom.full_model("tune")
    given = Training.of(system, trajectories, criterion)
    runs, validating = given.runs, []
    if isinstance(validation, numbers.Number):
        if not isinstance(validation, numbers.Integral) or not 0 <= int(validation) < len(runs):
            raise ValueError(
                f"validation={validation!r} must be a number of trajectories that leaves at least "
                f"one of the {len(runs)} to train on, or further trajectories."
            )
        cut = len(runs) - int(validation)
        runs, validating = runs[:cut], runs[cut:]
    elif validation is not None:
        validating = Training.of(system, validation).runs
    given.with_runs(runs + validating).require_times("tune")
    return given.with_runs(runs), given.with_runs(validating) if validating else None


def spare_modes(rom: ReducedSystem, search_dim: int | None) -> int:
    """Return how many modes the space that is searched has beyond those of the model."""
    room = rom.state_size - rom.structure.casimirs.shape[1]
    if search_dim is None:
        search_dim = min(room, rom.dim + max(rom.dim, 20))
    elif check_dim(search_dim, room, "search_dim") <= rom.dim:
        raise ValueError(f"search_dim={search_dim} must be larger than the model's {rom.dim}.")
    return (search_dim - rom.dim) // 2


def _chart(
    rom: ReducedSystem, large: ReducedSystem, training: Training, error: float, floor: float
) -> Coordinates:
    """Return coordinates in which all entries of a step move the snapshots about equally."""
    k, spare = rom.dim // 2, large.dim // 2
    start = np.kron(np.eye(2), np.eye(spare, k))
    free = np.kron(np.eye(2) if rom.basis.block_diagonal else np.ones((2, 2)), np.ones((spare, k)))
    free[start.any(axis=1)] = 0
    blocks = []
    for half in np.split(np.asarray(rom.basis.project(training.states), float), 2, axis=1):
        vectors, values = host_pod(half)
        amplitudes = np.pad(values, (0, k - len(values))) / (values[0] or 1)
        blocks.append(vectors * (floor / np.maximum(amplitudes, floor)) @ vectors.T)
    size = min(0.1, error**0.5)
    scaling = size * scipy.linalg.block_diag(*blocks)
    arrays = (
        np.asarray(x, large.structure.matrix.dtype) for x in (start, scaling, free, size * 0.1)
    )
    return Coordinates(*map(jax.device_put, arrays))


def _model(
    rom: ReducedSystem, large: ReducedSystem, chart: Coordinates, search: _Search
) -> ReducedSystem:
    """Project the system on the best basis, and sample it as `rom` is sampled."""
    basis, weights = _decode(large.equations, chart, search.best.astype(chart.start.dtype))
    optimised = OptimizedBasis(
        basis.matrix,
        basis.reference,
        basis.dual,
        method="tuned",
        block_diagonal=basis.block_diagonal,
        history=jax.device_put(np.array(search.history, chart.start.dtype)),
        converged=jax.device_put(search.converged),
    )
    tuned = rom.reprojected(optimised)
    return dataclasses.replace(tuned, hamiltonian=with_weights(tuned.hamiltonian, weights))


@setup_jit
def _decode(large: ReducedEquations, chart: Coordinates, point: Array) -> tuple[Any, list[Array]]:
    basis = restricted_basis(large.basis, chart.matrix(point))
    return basis, chart.weights(large.hamiltonian, point)
