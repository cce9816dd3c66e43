"""`*STEADY STATE DYNAMICS`."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from symjax.analysis.response import Response, unbounded
from symjax.decks.modal import ModalProcedure
from symjax.decks.steps import StaticStep
from symjax.systems.mechanical import Rayleigh

# CalculiX's defaults: the points between two frequencies, their bias, and the Fourier terms.
POINTS, BIAS, TERMS = 20, 3.0, 20
# A periodic load is sampled so many times for each of its terms, and a motion so many.
LOAD_SAMPLES, MOTION_SAMPLES = 256, 16
MOST_SOLVES = 100_000


class HarmonicStep(ModalProcedure):
    """The response of `q` to loads `u sin(2π f t)`, or to periodic ones with `HARMONIC=NO`."""

    kind = "harmonic"

    def _read(self) -> None:
        card, self.direct = self.procedure, "DIRECT" in self.procedure.options
        self.periodic = card.options.get("HARMONIC") == "NO"
        self.ranges = [card.reals(line, 7) for line in card.lines or [card.line()]]
        for lowest, highest, points, _, terms, *_ in self.ranges:
            if lowest < 0 or 0 < highest < lowest or max(points, 1) * max(terms, 1) > MOST_SOLVES:
                raise card.fault(f"needs a rising range, and at most {MOST_SOLVES:,} points.")
        if not self.direct:
            self.check_source()

    @property
    def preload(self) -> StaticStep | None:
        return self.setting.base if self.direct else self.source.preload

    @property
    def frequencies(self) -> np.ndarray:
        """Those that the deck asks for. They crowd towards the natural ones among them."""
        options, found = self.procedure.options, []
        natural = np.zeros(0)
        if options.get("INTERVAL", "RANGE" if self.direct else "") != "RANGE":
            natural = self.source.solve().frequencies
        for lowest, highest, points, bias, *_ in self.ranges:
            scale = options.get("FREQUENCYSCALE", "LOGARITHMIC" if self.model.abaqus else "")
            to, back = (np.log, np.exp) if scale == "LOGARITHMIC" and lowest else (np.array,) * 2
            within = natural[(lowest < natural) & (natural < highest)]
            ends = to(np.r_[lowest, within, highest or lowest])
            even = np.linspace(-1, 1, int(points) if points >= 2 else POINTS)
            power = 1 / (bias if bias >= 1 else BIAS if len(natural) else 1)
            shares = (1 + np.sign(even) * np.abs(even) ** power) / 2
            inner = back(ends[:-1, None] + np.diff(ends)[:, None] * shares[:-1]).ravel()
            found += [*inner, highest or lowest]
        rising = np.sort(found)
        return rising[np.diff(rising, prepend=-1) > 1e-12 * rising]

    def _damping(self) -> Rayleigh | None:
        return self.setting.rayleigh if self.direct else super()._damping()

    def _typical(self, solution: Response) -> np.ndarray:
        largest = solution.harmonics[solution.amplitudes.max(axis=1).argmax()]
        return largest.real + largest.imag

    def _solve(self) -> Response:
        respond, frequencies = self._responder(), self.frequencies
        if self.periodic:
            spectrum = self._spectrum()
            turns = np.arange(MOTION_SAMPLES * len(spectrum)) / (MOTION_SAMPLES * len(spectrum))
            waves = np.exp(2j * np.pi * np.outer(turns, range(len(spectrum))))
            harmonics, amplitudes = [], []
            for f in frequencies:
                series = np.array([respond(k * f, u) for k, u in enumerate(spectrum)])
                harmonics.append(series[1])
                amplitudes.append(np.ptp((waves @ series).imag, axis=0) / 2)
        else:
            harmonics = [respond(f, self._inputs(f)) for f in frequencies]
            amplitudes = list(np.abs(harmonics))
        every = np.ones(len(frequencies), bool)
        return Response(
            frequencies, np.array(amplitudes), np.array(harmonics), every, 0 * every, ~every
        )

    def _inputs(self, at: float) -> np.ndarray:
        """Return the complex inputs. An amplitude is a function of frequency, or of time."""
        inputs = self.loading.inputs
        return np.array([(1 if x is None else x.at(at, 0)) * 1j**turned for x, turned in inputs])

    def _spectrum(self) -> np.ndarray:
        """Return the `c` for which the inputs over a period are `Im Σ cₖ exp(2πi k f t)`."""
        terms, first, last = self.ranges[0][4:]
        count = max(int(terms) or TERMS, 2)
        turns = (np.arange(LOAD_SAMPLES * count) + 0.5) / (LOAD_SAMPLES * count)
        samples = np.array([self._inputs(first + x * ((last or 1) - first)).real for x in turns])
        spectrum = 2j * np.exp(-2j * np.pi * np.outer(range(count), turns)) @ samples / len(turns)
        spectrum[0] /= 2
        return spectrum

    def _responder(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """Return what gives the complex positions, for a frequency and complex inputs."""
        system, body = self.system, self.system.geometry.body
        if self.direct:
            equations, drive = system.equations, body.drive()
            driven = np.zeros(0, int) if drive is None else drive.unknowns
            shapes = equations.projection[:, np.r_[np.flatnonzero(equations.free), driven]]
            damping = body.damping(self._damping())
            stiffness = system.linear_stiffness
            given = stiffness, 0 * stiffness if damping is None else damping, body.mass()
            K, D, M = (shapes.T @ x @ shapes for x in given)
            loads = shapes.T @ (np.zeros((system.n, 0)) if body.loads() is None else body.loads())
            gains = np.zeros((0, body.inputs)) if drive is None else drive.gains
        else:
            shapes, damping, stiffness, loads, gains = self.superposition
            K, D, M = map(sp.csr_array, (stiffness, damping, np.eye(len(loads))))
        count = len(loads) - len(gains)
        # The system has each of these dashpots at its lowest frequency.
        dashpots = [
            (sp.csr_array(shapes.T @ (unit.matrix(body) @ shapes)), *table)
            for unit, table in self.model.dashpot_tables
        ]

        def respond(frequency: float, u: np.ndarray) -> np.ndarray:
            s, moved = 2j * np.pi * frequency, gains @ u
            changes = (x * (np.interp(frequency, fs, cs) - cs[0]) for x, fs, cs in dashpots)
            matrix = sp.csc_array(K + s * sum(changes, D) + s**2 * M)[:count]
            force = (loads[:count] @ u - matrix[:, count:] @ moved).astype(complex)
            try:
                return shapes @ np.r_[splu(matrix[:, :count], "MMD_AT_PLUS_A").solve(force), moved]
            except RuntimeError:
                raise unbounded(frequency) from None

        return respond
