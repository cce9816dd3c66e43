"""The sharp spectral peaks of a load history, whether they last the whole run or a part of it."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The main lobe of a Hann window reaches this many bins to each side.
LOBE = 2


class Peak(NamedTuple):
    """An oscillation of so many `periods` in a `window` of so many samples.

    Attributes:
        amplitudes: The Fourier coefficient of each input.
    """

    periods: int
    window: int
    amplitudes: np.ndarray

    @property
    def frequency(self) -> float:
        """In periods for each sample."""
        return self.periods / self.window

    def overlaps(self, other: "Peak") -> bool:
        return abs(self.frequency - other.frequency) <= LOBE / min(self.window, other.window)


@dataclasses.dataclass(frozen=True)
class PeakFinder:
    """Finds spectral peaks by short-time Fourier transforms.

    Attributes:
        reach, sharpness: A peak is the largest of the bins within this reach, and this many times
            their median. White noise passes ten times its median once in 10³⁰ bins.
        faint: One below this share of the largest amplitude is left out.
        shortest, fewest_periods: The shortest window has at least so many samples, and a burst so
            many periods in its window.
    """

    reach: int = 8
    sharpness: float = 10.0
    faint: float = 1e-3
    shortest: int = 64
    fewest_periods: int = 3

    def spectral_peaks(self, inputs: np.ndarray, weights: np.ndarray) -> Iterator[Peak]:
        """Yield the peaks of `(samples, inputs)`, from the largest down, by the inputs' `weights`.

        A Hann window over the whole run shows a faint steady oscillation beside a strong one, but
        it blurs a burst, and erases one near either end. So the window is halved again and again,
        as in a short-time Fourier transform of many resolutions.
        """
        found, largest, samples = list[tuple[float, Peak]](), 0.0, len(inputs)
        for halvings in range(max((samples // self.shortest).bit_length(), 1)):
            window = samples >> halvings
            starts = np.linspace(0, samples - window, -(-2 * samples // window) - 1).astype(int)
            pieces = sliding_window_view(inputs, window, axis=0)[starts]
            spectra = np.fft.rfft(pieces * np.hanning(window))
            sizes = np.linalg.norm(spectra * weights[:, None], axis=1)
            largest = max(largest, sizes.max())
            padded = np.pad(sizes, ((0, 0), (self.reach, self.reach)), "edge")
            around = sliding_window_view(padded, 2 * self.reach + 1, axis=1)
            tops = (sizes == around.max(axis=2)) & (sizes > self.faint * largest)
            tops[:, (window - 1) // 2 :] = False
            tops[:, : self.fewest_periods if window < samples else 0] = False
            tops[tops] = sizes[tops] > self.sharpness * np.median(around[tops], axis=1)
            found += [
                (sizes[i, j], Peak(j, window, spectra[i, :, j])) for i, j in np.argwhere(tops)
            ]
        distinct: list[Peak] = []
        for _, peak in sorted(found, key=lambda pair: -pair[0]):
            if not any(map(peak.overlaps, distinct)):
                distinct.append(peak)
                yield peak
