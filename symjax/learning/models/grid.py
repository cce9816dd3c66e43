"""The steps that join the samples of a run: Gauss collocation, of which midpoint is one stage."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from symjax.integration.steps.collocation import GaussStep
from symjax.learning.models.ansatz import Ansatz, Operators, Points


class Run(NamedTuple):
    """A recording in scaled, reduced coordinates.

    Attributes:
        samples: `a`, followed by `b` if that was recorded.
        forcing: Gives the inputs at an array of times.
        spline: Runs through the samples.
    """

    ts: np.ndarray
    samples: np.ndarray
    forcing: Callable[[np.ndarray], np.ndarray]
    parameters: np.ndarray
    spline: BSpline

    def part(self, start: int, stop: int) -> "Run":
        return self._replace(ts=self.ts[start:stop], samples=self.samples[start:stop])


@dataclasses.dataclass(frozen=True)
class Scheme(GaussStep):
    """So many `substeps` of a Gauss method from one sample to the next."""

    substeps: int = 1

    def steps(self, gaps: np.ndarray) -> np.ndarray:
        """Return how many bridge each gap between samples: more where samples are missing."""
        return np.maximum(1, np.round(self.substeps * gaps / np.median(gaps) - 1e-6)).astype(int)


class Grid:
    """The steps of several runs, one after the other, and the nodes that hold their states.

    Attributes:
        nodes: `(steps, stages + 1)`, those of each step.
        firsts: The first step of each run, and last the number of steps.
        sampled: The nodes that have a sample.
        guess: The states at all nodes, by splines through the samples.
    """

    def __init__(
        self, runs: Sequence[Run], weights: Sequence[np.ndarray], scheme: Scheme, dim: int
    ) -> None:
        self.scheme, stages = scheme, scheme.stages
        places = [np.cumsum(np.r_[0, stages * scheme.steps(np.diff(run.ts))]) for run in runs]
        times = [
            np.interp(np.arange(x[-1] + 1), x, run.ts) for x, run in zip(places, runs, strict=True)
        ]
        offsets = np.cumsum([0, *map(len, times)])
        starts = [np.arange(a, b - 1, stages) for a, b in zip(offsets, offsets[1:], strict=False)]
        self.nodes = np.concatenate(starts)[:, None] + np.arange(stages + 1)
        self.firsts = np.cumsum([0, *map(len, starts)])
        self.sampled = np.concatenate(
            [x + start for x, start in zip(places, offsets, strict=False)]
        )
        self.samples = np.vstack([run.samples for run in runs])
        begin, end = np.concatenate(times)[self.nodes[:, [0, -1]].T]
        self.dt = end - begin
        at_stages = np.split(begin[:, None] + self.dt[:, None] * scheme.points, self.firsts[1:-1])
        inputs = np.vstack([x.forcing(t.ravel()) for x, t in zip(runs, at_stages, strict=True)])
        self.inputs = inputs.reshape(len(self.dt), stages, inputs.shape[1])
        self.weights = np.repeat(weights, np.diff(self.firsts), axis=0)
        self.guess = np.vstack(list(map(_splined, runs, times, [dim] * len(runs))))

    def points(self, states: np.ndarray, steps: np.ndarray | slice = slice(None)) -> Points:
        """Return the stages of some steps, given `(steps, stages + 1, dim)` at their nodes."""
        scheme, stages = self.scheme, self.scheme.stages
        count = len(states) * stages
        rates = scheme.derivatives @ states / self.dt[steps, None, None]
        return Points(
            (scheme.values @ states).reshape(count, -1),
            rates.reshape(count, -1),
            self.inputs[steps].reshape(count, self.inputs.shape[2]),
            np.repeat(self.weights[steps], stages, axis=0),
        )

    def defects(
        self, ansatz: Ansatz, model: Operators, at: Points, steps: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return by how much each step misses the equations."""
        dt = self.dt[steps, None]
        return dt * ansatz.residual(model, at).reshape(len(dt), -1)

    def jacobian(
        self, ansatz: Ansatz, model: Operators, at: Points, steps: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return that of each step's defects in the states at its nodes."""
        in_state, in_rates = ansatz.jacobians(model, at)
        dt, dim = self.dt[steps], len(in_rates)
        in_state = dt[:, None, None, None] * in_state.reshape(len(dt), -1, dim, dim)
        return self.scheme.jacobian(in_state, in_rates)


def _splined(run: Run, ts: np.ndarray, dim: int) -> np.ndarray:
    values = run.spline(ts)
    return values if values.shape[1] == dim else np.hstack([values, run.spline(ts, 1)])
