"""The few shapes that span recorded motion, and the coordinates of the data in them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from symjax.bases.dim_search import DimSearch
from symjax.bases.host_pod import host_pod
from symjax.learning.data.checks import LEADING, noise
from symjax.learning.data.recording import Recording, is_far, starts_undeformed

# A shape that carries less than this share of the data's length is rounding.
RANK_TOLERANCE = 1e-7
# So many shapes are found beyond those that a model may have.
SPARE = 10


class StateHalf(NamedTuple):
    """One half of the state, `reference + lift @ y` for `y = dualᵀ (x − reference)`.

    Attributes:
        samples: The coordinates of each recording; `None` if that half was not recorded.
        metric: `y · metric y` is the squared length of `lift @ y`, relative to that of the data.
        missed: The relative square of what the shapes miss at each sample.
        noise: The relative mean square of the data's noise.
        noise_within: The part of that which lies within the shapes.
    """

    lift: np.ndarray
    dual: np.ndarray
    samples: list[np.ndarray] | None = None
    metric: np.ndarray = np.zeros((0, 0))
    missed: np.ndarray = np.zeros(1)
    noise: float = 0.0
    noise_within: float = 0.0

    @property
    def missed_motion(self) -> float:
        """The mean of `missed`, without the noise."""
        return max(0.0, self.missed.mean() - (self.noise - self.noise_within))


class Subspace(NamedTuple):
    """Coordinates `(a, b)` for the positions, and for the momenta or else the velocities."""

    reference: np.ndarray
    first: StateHalf
    second: StateHalf
    singular_values: np.ndarray

    @property
    def half_dim(self) -> int:
        return self.first.lift.shape[1]

    @property
    def recorded(self) -> list[StateHalf]:
        return [part for part in (self.first, self.second) if part.samples is not None]

    @property
    def error(self) -> float:
        """That of projecting the motion, in the worse half."""
        return max(part.missed_motion for part in self.recorded) ** 0.5


class Shapes:
    """Proper orthogonal decompositions of some recordings, to offer a subspace of any size.

    Lengths are weighted by any mass. Positions and velocities count equally, whatever their units.

    Attributes:
        rank: How many shapes the data have.
        clear: How many of them stand out from the noise.
    """

    def __init__(
        self, recordings: Sequence[Recording], mass: sp.csr_array | None, most: int
    ) -> None:
        self.mass, self.most, self.times = mass, most, [x.ts for x in recordings]
        self.ends = np.cumsum([len(ts) for ts in self.times])[:-1]
        q = np.vstack([x.q for x in recordings])
        self.momenta = recordings[0].p is not None
        seconds = [x.second for x in recordings if x.second is not None]
        self.second = np.vstack(seconds) if seconds else None
        diagonal = np.ones(q.shape[1]) if mass is None else mass.diagonal()
        self.weights = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.mean()))
        undeformed = any(starts_undeformed(x.q) for x in recordings)
        mean = q.mean(axis=0)
        self.far = is_far(q) and not undeformed
        self.centre = 0 * mean if undeformed else mean
        self.q = q - self.centre
        self.size = float(
            np.mean(np.sum((self.weights * (self.q if self.far else q)) ** 2, axis=1))
        )
        self.decompositions = [self._decomposed(rows) for rows in self._blends()]
        self.rank = max(len(values) for _, values in self.decompositions)
        coordinates = self.q @ self._weighed(self.decompositions[0][0])
        clear = np.mean(coordinates**2, axis=0) > 4 * self._noise(coordinates)
        self.clear = self.rank if clear.all() else int(np.flatnonzero(clear).max(initial=0)) + 1

    def subspace(self, half_dim: int) -> Subspace:
        """Return the one of `half_dim` shapes that misses the least."""
        found = []
        for shapes, values in self.decompositions:
            if len(values) >= half_dim:
                found += [
                    self._subspace_of(shapes[:, :half_dim], x, values)
                    for x in self._lifts(shapes[:, :half_dim])
                ]
        # Errors that differ by rounding must not decide, or units would.
        return min(found, key=lambda each: round(np.log(max(each.error, RANK_TOLERANCE)), 2))

    def fewest(self, error: float, most: int) -> int:
        """Return the fewest modes, up to `most`, whose shapes miss no more than an `error`."""
        return (
            DimSearch(resolution=0).bisected(self.subspace, 0, self.subspace(most), error).half_dim
        )

    def _blends(self) -> list[np.ndarray]:
        """Return the sets of rows whose shapes are tried."""
        rows = self.q
        companions = (
            [] if self.second is None or (self.momenta and self.mass is not None) else [self.second]
        )
        if self.momenta:
            runs = zip(np.split(rows, self.ends), self.times, strict=True)
            companions.append(
                np.vstack([np.diff(q, axis=0) / np.diff(ts)[:, None] for q, ts in runs])
            )
        length = np.sqrt(self.size * len(rows))
        scaled = [x * length / np.linalg.norm(x * self.weights) for x in companions if x.any()]
        return [rows, *(np.vstack([rows, x]) for x in scaled)]

    def _decomposed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return shapes that are orthonormal in the mass, and their singular values."""
        vectors, values = host_pod(rows * self.weights, max(LEADING, self.most + SPARE))
        span = vectors[:, values > RANK_TOLERANCE * values[0]] / self.weights[:, None]
        inertias, turn = np.linalg.eigh(span.T @ self._weighed(span))
        moving = inertias > RANK_TOLERANCE * inertias[-1]
        span = span @ turn[:, moving] / np.sqrt(inertias[moving])
        turn, values = host_pod(rows @ self._weighed(span))
        shapes = span @ turn
        signs = np.sign(np.sum(shapes**3, axis=0) + 1e-9 * np.abs(shapes).max() ** 3)
        return shapes * signs, values

    def _weighed(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.mass is None else self.mass @ columns

    def _lifts(self, shapes: np.ndarray) -> list[np.ndarray]:
        """Return columns `Ψ` for the second half, each with `shapesᵀΨ = I`."""
        if not self.momenta or self.mass is not None:
            return [self._weighed(shapes)]
        # The momenta of these shapes, by regression, hold all that is needed of an unknown mass.
        assert self.second is not None
        b = self.second @ shapes
        rest = self.second - b @ shapes.T
        # A ridge of the size of the misfit keeps shapes that hardly move from fitting that.
        misfit = np.linalg.norm(rest - b @ np.linalg.lstsq(b, rest)[0], ord="fro")
        ridge = max(misfit / 3, RANK_TOLERANCE * np.linalg.norm(b)) ** 2 * np.eye(b.shape[1])
        return [shapes, shapes + np.linalg.solve(b.T @ b + ridge, b.T @ rest).T]

    def _subspace_of(self, shapes: np.ndarray, duals: np.ndarray, values: np.ndarray) -> Subspace:
        """Return the subspace of these POD modes, with the data in it; `shapesᵀ duals = I`."""
        # The origin is the projection of q = 0, or the mean if the data lie far from zero.
        shift = 0 * shapes[0] if self.far else self.centre @ duals
        first = self._part(self.q, shapes, duals, self.weights, self.size, self._noises[0])
        assert first.samples is not None
        first = first._replace(samples=[a + shift for a in first.samples])
        second = StateHalf(duals, shapes)
        if self.second is not None:
            columns = (duals, shapes) if self.momenta else (shapes, duals)
            measured = self._part(self.second, *columns, *self._second_norm, self._noises[1])
            second = measured._replace(lift=duals, dual=shapes)
        return Subspace(self.centre - shapes @ shift, first, second, values)

    def _part(
        self,
        rows: np.ndarray,
        lift: np.ndarray,
        dual: np.ndarray,
        weights: np.ndarray,
        size: float,
        noise: float,
    ) -> StateHalf:
        ys, columns = rows @ dual, weights[:, None] * lift
        missed = np.sum((rows * weights - ys @ columns.T) ** 2, axis=1) / size
        metric = columns.T @ columns / size
        within = float(self._noise(ys @ np.linalg.cholesky(metric)).sum())
        return StateHalf(lift, dual, np.split(ys, self.ends), metric, missed, noise / size, within)

    @functools.cached_property
    def _second_norm(self) -> tuple[np.ndarray, float]:
        assert self.second is not None
        weights = 1 / self.weights if self.momenta else self.weights
        size = float(np.mean(np.sum((self.second * weights) ** 2, axis=1)))
        if not size:
            raise ValueError("The momenta or velocities are zero, though q moves. Leave them out.")
        return weights, size

    @functools.cached_property
    def _noises(self) -> list[float]:
        halves = [(self.q, self.weights)]
        halves += [] if self.second is None else [(self.second, self._second_norm[0])]
        return [float(self._noise(rows) @ weights**2) for rows, weights in halves]

    def _noise(self, rows: np.ndarray) -> np.ndarray:
        variances = list(map(noise, self.times, np.split(rows, self.ends)))
        return np.average(variances, axis=0, weights=list(map(len, self.times)))
