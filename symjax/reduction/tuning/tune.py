"""Fitting a reduced model through its own simulation."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import check_dim
from symjax.bases.nlp import OptimizedBasis
from symjax.compiling import is_transforming, run_compiled, setup_jit
from symjax.errors import warn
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
from symjax.reduction.validity.calibration import recorded

# On the examples the error has stopped falling fast after this many steps.
STEPS = 100
# The loss reads at most this many states of a run.
MOST_ROWS = 400
# Exact local terms are sampled while training, at this many points for each dimension searched.
POINTS_PER_DIM = 3
# Modes are scaled by their amplitudes down to this fraction of the largest.
FLOOR = 1e-2


def tune(
    rom: ReducedSystem,
    trajectories: Any,
    *,
    steps: int = STEPS,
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
        trajectories: One or more runs of the full model, as `simulate` returns them.
        steps: The most steps to take. Each costs about one gradient through each run.
        validation: Further runs, or how many of the last `trajectories` to hold back. They are not
            trained on, and the model that does best on them is returned.
        search_dim: The dimension of the space that is searched: the basis, and the directions
            that hold the most of what it misses. By default twice `rom.dim`, and at least 20 more.
        norm: As for `reduce`; by default that of `rom`.
        progress: Whether to show a bar; by default on a terminal.
    """
    _check_request(rom, steps)
    training, held = _split(rom, trajectories, validation, rom.criterion(norm))
    pairs = spare_pairs(rom, search_dim)
    judges = [training] if held is None else [training, held]
    before = [judge.errors(rom).overall for judge in judges]
    if not pairs or not steps or not before[0]:
        return rom
    if math.isinf(before[0]):
        raise ValueError(
            "The model fails on these runs, so there is no error to lower. Reduce again with a "
            "larger dim, or simulate with a smaller dt."
        )
    tuned = descended(rom, judges, before[0], pairs=pairs, steps=steps, progress=progress)
    errors = [judge.errors(tuned) for judge in judges]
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
        return recorded(tuned, training, errors[0], rom.provenance.tolerance)


def descended(
    rom: ReducedSystem,
    judges: list[Training],
    error: float,
    *,
    pairs: int,
    steps: int,
    progress: bool | None,
) -> ReducedSystem:
    """Descend on the first of `judges`, where `rom` has this `error`; a second picks the best."""
    training = judges[0]
    with training.on_device():
        large = enlarged(rom, training, pairs)
        if large.hamiltonian.local_terms and not large.hamiltonian.of_kind(SampledTerm):
            large = large.replacing(Quadrature(POINTS_PER_DIM * large.dim).fit(large, training))
        targets = [
            [Target.of(large, run, judge.norm, MOST_ROWS) for run in judge.runs] for judge in judges
        ]
        chart = _chart(rom, large, training, error)
        search = _Search(chart, *targets)
        search.run(sum(x.points for x in large.hamiltonian.of_kind(SampledTerm)), steps, progress)
        return _model(rom, large, chart, search)


class _Search:
    """L-BFGS on the logarithm of the error, remembering the best point."""

    def __init__(
        self, chart: Coordinates, targets: list[Target], held: list[Target] | None = None
    ) -> None:
        self.chart, self.targets, self.held = chart, targets, held
        self.newton_fallback = self.converged = False
        self.history: list[float] = []
        self.lowest, self.best = math.inf, np.zeros(0)

    def evaluate(self, function: Any, point: np.ndarray, target: Target) -> Any:
        given = point.astype(self.chart.start.dtype)
        return run_compiled(function, given, self.chart, target, self.newton_fallback)

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        results = [self.evaluate(squared_error_and_gradient, point, x) for x in self.targets]
        square, gradient = (np.mean(x, axis=0, dtype=float) for x in zip(*results, strict=True))
        if not (square > 0 and np.isfinite(square) and np.isfinite(gradient).all()):
            # A value a little above the last makes the line search step back.
            return (math.log(self.history[-1]) + 1 if self.history else math.inf), 0 * point
        return math.log(square) / 2, gradient / (2 * square)

    def record(self, point: np.ndarray, value: float) -> None:
        self.history.append(math.exp(value))
        if self.held is not None:
            value = math.fsum(self.evaluate(squared_error, point, x) for x in self.held)
        if value < self.lowest or not len(self.best):
            self.lowest, self.best = np.nan_to_num(value, nan=math.inf), point.copy()

    def run(self, weights: int, steps: int, progress: bool | None) -> None:
        from scipy.optimize import minimize

        point = np.zeros(self.chart.free.size + weights)
        value = self.loss(point)[0]
        if math.isinf(value):
            self.newton_fallback = True
            value = self.loss(point)[0]
        self.record(point, value)
        with progress_bar("tuning", steps, progress) as bar:

            def after_step(intermediate_result: Any) -> None:
                self.record(intermediate_result.x, intermediate_result.fun)
                bar.set_postfix_str(f"error {self.history[-1]:.3e}", refresh=False)
                bar.update()

            # A line search that fails ends L-BFGS, which can often go on with a fresh memory.
            while math.isfinite(value) and (left := steps + 1 - len(self.history)) > 0:
                options = {"maxiter": left, "maxcor": 50, "ftol": 1e-6}
                result = minimize(
                    self.loss,
                    point,
                    jac=True,
                    method="L-BFGS-B",
                    callback=after_step,
                    options=options,
                )
                if not result.fun < value - 1e-4:
                    self.converged = len(self.history) <= steps
                    break
                point, value = result.x, result.fun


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
    runs, held, norm = given.runs, [], given.norm
    if isinstance(validation, numbers.Number):
        if not isinstance(validation, numbers.Integral) or not 0 <= int(validation) < len(runs):
            raise ValueError(
                f"validation={validation!r} must be a number of trajectories that leaves at least "
                f"one of the {len(runs)} to train on, or further trajectories."
            )
        cut = len(runs) - int(validation)
        runs, held = runs[:cut], runs[cut:]
    elif validation is not None:
        held = Training.of(system, validation).runs
    Training(runs + held, norm).require_times("tune")
    return Training(runs, norm), Training(held, norm) if held else None


def spare_pairs(rom: ReducedSystem, search_dim: int | None) -> int:
    """Return how many pairs the space that is searched has beyond those of the model."""
    room = rom.state_size - rom.structure.casimirs.shape[1]
    if search_dim is None:
        search_dim = min(room, rom.dim + max(rom.dim, 20))
    elif check_dim(search_dim, room, "search_dim") <= rom.dim:
        raise ValueError(f"search_dim={search_dim} must be larger than the model's {rom.dim}.")
    return (search_dim - rom.dim) // 2


def _chart(
    rom: ReducedSystem, large: ReducedSystem, training: Training, error: float
) -> Coordinates:
    k, pairs = rom.dim // 2, large.dim // 2
    start = np.kron(np.eye(2), np.eye(pairs, k))
    free = np.kron(np.eye(2) if rom.basis.block_diagonal else np.ones((2, 2)), np.ones((pairs, k)))
    free[start.any(axis=1)] = 0
    blocks = []
    for half in np.split(np.asarray(rom.basis.project(training.states), float), 2, axis=1):
        squares, vectors = np.linalg.eigh(half.T @ half)
        amplitudes = np.sqrt(np.abs(squares) / (squares[-1] or 1))
        blocks.append(vectors * (FLOOR / np.maximum(amplitudes, FLOOR)) @ vectors.T)
    zero, size = np.zeros((k, k)), min(0.1, error**0.5)
    scaling = size * np.block([[blocks[0], zero], [zero, blocks[1]]])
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
