"""Recordings in scaled, reduced coordinates, with some kept for validation."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from symjax.learning.data.checks import check_inputs, check_pace, pace
from symjax.learning.data.dependence import ParameterDependence
from symjax.learning.data.recording import Recording
from symjax.learning.data.subspace import Subspace
from symjax.learning.models.ansatz import Inertia
from symjax.learning.models.grid import Run, Scheme


class Units(NamedTuple):
    """The sizes of `a`, `b`, a rate and each input that count as 1 in a fit."""

    first: float
    second: float
    frequency: float
    inputs: np.ndarray


class Segment(NamedTuple):
    """The samples `start:stop` of a run. Those from `validation` on were not fitted."""

    run: int
    start: int
    validation: int
    stop: int


class FitErrors(NamedTuple):
    """The relative errors of a fit, each in the worse half of the state.

    Attributes:
        error: Of whole runs, or of their validation samples if that is larger.
        motion: The same without the noise of the data.
        short: That of short runs, of about a period.
        score: What ranks fits: the geometric mean of long and short runs' errors.
    """

    error: float = math.inf
    motion: float = math.inf
    short: float = math.inf
    score: float = math.inf


@dataclasses.dataclass(frozen=True)
class Problem:
    """What there is to fit, on one subspace. The `scheme` is `assumed` if no data show it.

    Attributes:
        longest: While the form is chosen, a fit is evaluated on runs of at most so many samples.
        validation_share: The part of each run, at its end, that is kept for validation.
        window_angle: The start of a trial run is fitted to the samples of about half a period of
            the main motion.
        short_runs, diverged: So many short runs into the validation samples count too. Long ones
            count only up to this error, so that they do not decide at random where chaos makes them
            all diverge.
        cover: A run that is kept whole for validation has at most this many times the mean square
            of the others.
        noise_margin: The noise is known only roughly, so an error within this factor of its square
            is put down to it.
    """

    recordings: Sequence[Recording]
    subspace: Subspace
    dependence: ParameterDependence
    inertia: Inertia
    scheme: Scheme
    assumed: bool
    longest: float = 1500
    validation_share: float = 0.2
    window_angle: float = 3.0
    short_runs: int = 3
    diverged: float = 0.3
    cover: float = 10.0
    noise_margin: float = 1.5

    @property
    def half_dim(self) -> int:
        return self.subspace.half_dim

    @functools.cached_property
    def units(self) -> Units:
        first, second = self.subspace.first.samples, self.subspace.second.samples
        assert first is not None
        check_pace(angle := pace(first))
        frequency = angle / float(np.concatenate([np.diff(x.ts) for x in self.recordings]).mean())
        size = _size(first)
        given = [x.inputs_at(x.ts) for x in self.recordings if x.inputs is not None]
        inputs = np.vstack(given) if given else np.zeros((1, 0))
        check_inputs(inputs)
        own = second is not None and self.inertia is Inertia.FROM_MOMENTA
        return Units(
            size, _size(second) if own else size * frequency, frequency, np.abs(inputs).max(axis=0)
        )

    @functools.cached_property
    def runs(self) -> list[Run]:
        units, halves = self.units, [part.samples for part in self.subspace.recorded]

        def run(recording: Recording, parameters: np.ndarray, *halves: np.ndarray) -> Run:
            def forcing(ts: np.ndarray) -> np.ndarray:
                if recording.inputs is None:
                    return np.zeros((len(ts), len(units.inputs)))
                return recording.inputs_at(recording.ts[0] + ts / units.frequency) / units.inputs

            samples = np.hstack([x / unit for x, unit in zip(halves, units, strict=False)])
            ts = (recording.ts - recording.ts[0]) * units.frequency
            return Run(ts, samples, forcing, parameters, make_interp_spline(ts, samples, k=5))

        return list(map(run, self.recordings, self.dependence.values, *halves))

    @functools.cached_property
    def dt(self) -> float:
        """The typical angle between two samples."""
        return float(np.median(np.concatenate([np.diff(run.ts) for run in self.runs])))

    @functools.cached_property
    def kept(self) -> list[int]:
        """How many samples of each run may be fitted while the form is chosen."""
        spare = self.dependence.spare_run() if len(self.dependence.varying) else self._spare_run()
        return [
            round((1 - self.validation_share) * len(x.ts)) * (i != spare)
            for i, x in enumerate(self.runs)
        ]

    def _spare_run(self) -> int | None:
        """Return the run of median size, if the others cover its motion and its inputs."""
        if len(self.runs) < 3:
            return None
        rows = [np.hstack([x.samples[:, : self.half_dim], x.forcing(x.ts)]) for x in self.runs]
        spare = int(np.argsort([_size([x.samples]) for x in self.runs])[len(rows) // 2])
        others = np.vstack(rows[:spare] + rows[spare + 1 :])
        moments = [x.T @ x / len(x) for x in (rows[spare], others)]
        # In no direction may it reach much further than they do.
        excess = np.linalg.eigvalsh(moments[0] - self.cover * moments[1])[-1]
        return spare if excess < 1e-6 else None

    @property
    def training(self) -> list[Run]:
        return [
            run.part(0, count) for run, count in zip(self.runs, self.kept, strict=True) if count
        ]

    @property
    def whole(self) -> "Problem":
        """The same problem, evaluated on whole runs however long they are."""
        fits = all(len(x.ts) <= self.longest for x in self.recordings)
        return self if fits else dataclasses.replace(self, longest=math.inf)

    @functools.cached_property
    def long_segments(self) -> list[Segment]:
        """Each run; or of one that is too long, its start and the way into its validation part."""
        found = []
        for i, (run, kept) in enumerate(zip(self.runs, self.kept, strict=True)):
            length = int(min(len(run.ts), self.longest))
            found.append(Segment(i, 0, min(kept, length) or self.initial_window(run), length))
            if kept and length < len(run.ts):
                stop = min(len(run.ts), kept + length // 2)
                found.append(Segment(i, max(0, stop - length), kept, stop))
        return found

    @functools.cached_property
    def segments(self) -> list[Segment]:
        """The runs that evaluate a fit: the long ones, then the short ones."""
        short = []
        for i, (run, kept) in enumerate(zip(self.runs, self.kept, strict=True)):
            window = self.initial_window(run)
            starts = range(max(kept, window), len(run.ts) - 1, 2 * window)[: self.short_runs]
            short += [Segment(i, x - window, x, min(x + 2 * window, len(run.ts))) for x in starts]
        return self.long_segments + short

    @property
    def trial_runs(self) -> list[Run]:
        return [self.runs[x.run].part(x.start, x.stop) for x in self.segments]

    @property
    def initial_windows(self) -> list[Run]:
        """The first samples of each of those, to which its start is fitted."""
        runs = [(self.runs[x.run], x.start) for x in self.segments]
        return [run.part(start, start + self.initial_window(run)) for run, start in runs]

    def initial_window(self, run: Run) -> int:
        return int(np.clip(self.window_angle / self.dt, 4, max(4, min(100, len(run.ts) // 4))))

    @functools.cached_property
    def floor(self) -> float:
        """The `score` of a perfect model, which the shapes and the noise leave."""
        noise = max(part.noise_within for part in self.subspace.recorded) ** 0.5
        return math.hypot(
            self.errors(np.vstack([run.samples for run in self.trial_runs])).score, noise
        )

    def errors(self, states: np.ndarray) -> FitErrors:
        """Evaluate a model by its states at the samples of all `segments`, in rows."""
        if not np.isfinite(states).all():
            return FitErrors()
        halves = [self._errors_in(states, half) for half in range(len(self.subspace.recorded))]
        return FitErrors(*np.max(halves, axis=0).tolist())

    def _errors_in(self, states: np.ndarray, half: int) -> FitErrors:
        part, count = self.subspace.recorded[half], len(self.long_segments)
        squares = self._squared_errors(states, half)
        validation = [
            x[s.validation - s.start :] for x, s in zip(squares, self.segments, strict=True)
        ]
        whole, late, short = (
            np.concatenate(x).mean()
            for x in (squares[:count], validation[:count], validation[count:])
        )
        long = max(whole, late)
        # The noise outside the shapes is the same for every fit, and would only blur their ranks.
        outside, least = part.missed.mean() - part.missed_motion, part.missed_motion / 4
        score = max(min(long - outside, self.diverged**2), least) * max(short - outside, least)
        return FitErrors(
            *np.sqrt([long, max(long - self.noise_margin * part.noise, 0), short, score**0.5])
        )

    def _squared_errors(self, states: np.ndarray, half: int) -> list[np.ndarray]:
        """Return the relative ones at the samples of each segment, with what the shapes miss."""
        part, unit = self.subspace.recorded[half], self.units[half]
        columns = slice(half * self.half_dim, (half + 1) * self.half_dim)
        missed = np.split(part.missed, np.cumsum([len(run.ts) for run in self.runs])[:-1])
        simulated = np.split(states, np.cumsum([x.stop - x.start for x in self.segments])[:-1])
        squares = []
        for (run, start, _, stop), found in zip(self.segments, simulated, strict=True):
            wrong = (found[:, columns] - self.runs[run].samples[start:stop, columns]) * unit
            squares.append(np.sum(wrong @ part.metric * wrong, axis=1) + missed[run][start:stop])
        return squares


def _size(samples: Sequence[np.ndarray] | None) -> float:
    assert samples is not None
    return float(np.sqrt(np.mean(np.sum(np.vstack(samples) ** 2, axis=1))))
