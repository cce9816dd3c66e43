"""The ways to measure a candidate basis against the training runs."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import over_rows, setup_jit
from symjax.geometry.symplectic import host_symplectic_inverse
from symjax.reduction.model.criterion import Criterion, Origin, relative_error
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.training.linear_trials import LinearRun, host_tableau


class ModelJudge:
    """Projects the system on a basis, and runs that model or its `stand_in`."""

    def __init__(
        self, rom: ReducedSystem, training: Training, stand_in: Callable[..., ReducedSystem]
    ) -> None:
        self.rom, self.training, self.stand_in = rom, training, stand_in

    def projection(self) -> Errors:
        return self.training.projection_errors(self.rom)

    def run(self) -> Errors:
        return self.training.errors(self.stand_in(self.rom, self.training))


class LinearSpan:
    """The runs of a linear system in the coordinates of a large basis that holds all candidates."""

    def __init__(self, rom: ReducedSystem, training: Training) -> None:
        self.inverse = host_symplectic_inverse(np.asarray(rom.basis.matrix, float))
        self.runs, self.products = [], []
        for run in training.runs:
            assert run.scenario is not None and (tableau := host_tableau(run.scenario))
            self.runs.append(LinearRun.of(rom, run.scenario, tableau))
            origin = training.norm.origin(run.args, run.x0, run.ts[0])
            found = _products(training.norm.criterion, origin, rom.basis.plain(), run.xs)
            self.products.append([np.asarray(x, float) for x in found])

    @staticmethod
    def suits(training: Training) -> bool:
        return all(run.scenario is not None and host_tableau(run.scenario) for run in training.runs)


class SpanJudge:
    """Works inside such a span, in NumPy. Of the errors it gives `overall` alone."""

    def __init__(self, span: LinearSpan, basis: Basis) -> None:
        self.span, self.matrix = span, span.inverse @ np.asarray(basis.matrix, float)
        self.inverse = host_symplectic_inverse(self.matrix)

    def projection(self) -> Errors:
        return self._errors([x[1] @ self.inverse.T for x in self.span.products])

    def run(self) -> Errors:
        return self._errors(
            [x.restricted(self.matrix, self.inverse).states() for x in self.span.runs]
        )

    def _errors(self, runs: list) -> Errors:
        worst = 0.0
        for zs, (gram, inside, overlaps, rest, sizes) in zip(runs, self.span.products, strict=True):
            gap = inside * math.nan if zs is None else inside - zs @ self.matrix.T
            squares = rest + np.sum((gap @ gram + 2 * overlaps) * gap, axis=1)
            worst = max(worst, relative_error(squares, sizes))
        return Errors(worst, np.zeros(0), worst, np.zeros(0))


@setup_jit
def _products(criterion: Criterion, at: Origin, basis: Basis, xs: Array) -> list[Array]:
    """Return the basis's Gram matrix, the states in it, and the inner products of their rests."""
    weighed = criterion.duals(basis.matrix, at)
    inside = basis.project(xs)
    rests = xs - basis.lift(inside)
    squares = over_rows(
        lambda row: [criterion.square(x, at) for x in row], (rests, xs), xs.shape[1]
    )
    return [weighed @ basis.matrix, inside, rests @ weighed.T, *squares]
