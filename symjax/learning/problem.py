"""Recordings in scaled, reduced coordinates, with some held back to judge a fit by."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from symjax.learning.ansatz import Inertia
from symjax.learning.checks import check_inputs, check_oscillates, main_frequency
from symjax.learning.collocation import Run, Scheme
from symjax.learning.dependence import Dependence
from symjax.learning.recording import Recording
from symjax.learning.subspace import Subspace

# This share of each run, at its end, is held back.
HELD_BACK = 0.2
# A fit is judged by runs of at most so many samples.
LONGEST = 1500
# The start of such a run is fitted to the samples of about this angle of the main motion.
RUN_UP = 3.0
# A run that is held back whole has at most this many times the mean square of the others.
COVER = 10.0


class Units(NamedTuple):
    """The sizes of `a`, `b`, a rate and each input that count as 1 in a fit."""

    first: float
    second: float
    frequency: float
    inputs: np.ndarray


class Stretch(NamedTuple):
    """The samples `start:stop` of a run. Those from `held` on were not fitted."""

    run: int
    start: int
    held: int
    stop: int


class Verdict(NamedTuple):
    """The relative errors of a fit, each in the worse half of the state.

    Attributes:
        error: Of whole runs, or of their held-back samples if that is larger.
        motion: The same without the noise of the data.
        score: What ranks fits. Short runs into the held-back samples count too, so that it tells
            models apart even where chaos takes all long runs astray.
    """

    error: float = math.inf
    motion: float = math.inf
    score: float = math.inf


@dataclasses.dataclass(frozen=True)
class Problem:
    """What there is to fit, on one subspace."""

    recordings: Sequence[Recording]
    subspace: Subspace
    dependence: Dependence
    inertia: Inertia
    scheme: Scheme

    @property
    def pairs(self) -> int:
        return self.subspace.pairs

    @functools.cached_property
    def units(self) -> Units:
        first, second = self.subspace.first.samples, self.subspace.second.samples
        assert first is not None
        frequency, size = main_frequency([x.ts for x in self.recordings], first), _size(first)
        inputs = np.vstack([u for x in self.recordings if (u := x.inputs_at(x.ts)).size] or [[]])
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

        runs = list(map(run, self.recordings, self.dependence.values, *halves))
        check_oscillates(runs, self.pairs)
        return runs

    @functools.cached_property
    def dt(self) -> float:
        """The typical angle between two samples."""
        return float(np.median(np.concatenate([np.diff(run.ts) for run in self.runs])))

    @functools.cached_property
    def kept(self) -> list[int]:
        """How many samples of each run may be fitted while the form is chosen."""
        spare = self.dependence.spare_run() if len(self.dependence.varying) else self._spare_run()
        return [round((1 - HELD_BACK) * len(x.ts)) * (i != spare) for i, x in enumerate(self.runs)]

    def _spare_run(self) -> int | None:
        """Return the run of median size, if the others cover its motion and its inputs."""
        if len(self.runs) < 3:
            return None
        rows = [np.hstack([x.samples[:, : self.pairs], x.forcing(x.ts)]) for x in self.runs]
        spare = int(np.argsort([_size([x.samples]) for x in self.runs])[len(rows) // 2])
        others = np.vstack(rows[:spare] + rows[spare + 1 :])
        moments = [x.T @ x / len(x) for x in (rows[spare], others)]
        # In no direction may it reach much further than they do.
        excess = np.linalg.eigvalsh(moments[0] - COVER * moments[1])[-1]
        return spare if excess < 1e-6 else None

    @property
    def training(self) -> list[Run]:
        return [
            run.part(0, count) for run, count in zip(self.runs, self.kept, strict=True) if count
        ]

    @functools.cached_property
    def stretches(self) -> list[Stretch]:
        """The runs that judge a fit: first a long one of each recording, then the short ones."""
        long, short = [], []
        for i, (run, kept) in enumerate(zip(self.runs, self.kept, strict=True)):
            stop = min(len(run.ts), kept + (LONGEST // 2 if kept else LONGEST))
            long.append(Stretch(i, max(0, stop - LONGEST), kept or self.run_up(run), stop))
            short += [Stretch(i, max(0, kept - self.run_up(run)), kept, stop)] * bool(kept)
        return long + short

    @property
    def trial_runs(self) -> list[Run]:
        return [self.runs[x.run].part(x.start, x.stop) for x in self.stretches]

    @property
    def run_ups(self) -> list[Run]:
        """The first samples of each of those, to which its start is fitted."""
        runs = [(self.runs[x.run], x.start) for x in self.stretches]
        return [run.part(start, start + self.run_up(run)) for run, start in runs]

    def run_up(self, run: Run) -> int:
        return int(np.clip(RUN_UP / self.dt, 4, max(4, min(100, len(run.ts) // 4))))

    @property
    def floor(self) -> float:
        """The `score` of a perfect model, which the shapes and the noise leave."""
        return max(x.missed_motion + x.noise_within for x in self.subspace.recorded) ** 0.5

    def verdict(self, simulated: Sequence[np.ndarray]) -> Verdict:
        """Judge a model by its states at the samples of each of the `stretches`."""
        count, offsets = len(self.runs), np.cumsum([0, *(len(run.ts) for run in self.runs)])
        verdicts = []
        for half, part in enumerate(self.subspace.recorded):
            columns, squares = slice(half * self.pairs, (half + 1) * self.pairs), []
            for (run, start, _, stop), states in zip(self.stretches, simulated, strict=True):
                wrong = states[:, columns] - self.runs[run].samples[start:stop, columns]
                wrong = np.sum(wrong @ part.metric * wrong, axis=1) * self.units[half] ** 2
                squares.append(wrong + part.missed[offsets[run] :][start:stop])
            held = [x[s.held - s.start :] for x, s in zip(squares, self.stretches, strict=True)]
            whole, late, short = (
                np.concatenate(x).mean() for x in (squares[:count], held[:count], held[count:])
            )
            if not np.isfinite(whole + short):
                return Verdict()
            long, outside = max(whole, late), part.missed.mean() - part.missed_motion
            score = math.prod(max(x - outside, self.floor**2 / 4) for x in (long, short)) ** 0.5
            verdicts.append(np.sqrt([long, max(long - part.noise, 0), score]))
        return Verdict(*np.max(verdicts, axis=0).tolist())


def _size(samples: Sequence[np.ndarray] | None) -> float:
    assert samples is not None
    return float(np.sqrt(np.mean(np.sum(np.vstack(samples) ** 2, axis=1))))
