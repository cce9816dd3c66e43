"""Bases for `ẋ = J ∇H(x)` with a constant, possibly singular `J`.

The motion stays in `x₀ + range(J)`. On a basis `V` of that range with `Vᵀ J⁺ᵀ V = J₂ₖ`, the reduced
model is canonical, with the Hamiltonian `H(reference + V z)`. The Casimirs are the components
along the kernel of `J`, which no column of `V` can change.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.closed_form import numerical_rank
from symjax.bases.svd import truncated_svd
from symjax.geometry.symplectic import join_pairs
from symjax.reduction.training.data import Training
from symjax.systems.phase_space import Noncanonical


class PoissonGeometry:
    """How bases are found and checked where `J` is not canonical."""

    notes: tuple[str, ...] = ()

    def __init__(self, space: Noncanonical) -> None:
        self.left, self.values, self.right, self.kernel = space.decomposition()
        self.casimirs: Array | None = jax.device_put(self.kernel)

    def span(
        self, training: Training, reference: Array | None, count: int, least: int
    ) -> "PoissonSpan":
        return PoissonSpan(self, training, reference, count)

    def extended(self, basis: Basis, missed: Training, count: int) -> Basis:
        """Return a basis with up to `count` more modes, which span most of what it `missed`."""
        span = self.span(missed, None, count, 1)
        columns = next(span.candidates(2 * max(min(count, span.rank), 1))).matrix
        extra = self.adapt(Basis(basis.complement(columns)), missed)
        assert basis.dual is not None and extra.dual is not None
        matrix, dual = join_pairs(basis.matrix, extra.matrix), join_pairs(basis.dual, extra.dual)
        return dataclasses.replace(basis, matrix=matrix, dual=dual)

    def without_kernel(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.kernel @ (self.kernel.T @ columns)

    def turn(self, columns: np.ndarray) -> np.ndarray:
        """Apply the orthogonal polar factor of `J`, a quarter turn on its range."""
        return self.left @ (self.right @ columns)

    def basis(self, columns: np.ndarray, reference: np.ndarray, method: str) -> Basis | None:
        """Return a canonical basis of the columns' span, or `None` if `J` is degenerate on it."""
        columns = self.without_kernel(columns)
        tests = self.right.T @ (self.left.T @ columns / self.values[:, None])
        k = columns.shape[1] // 2
        areas, vectors = (x[..., k:] for x in np.linalg.eigh(1j * tests.T @ columns))
        if not areas[0] > np.finfo(areas.dtype).eps ** 0.5 * areas[-1]:
            return None
        vectors = vectors * np.sqrt(2 / areas)
        matrix = columns @ np.hstack([vectors.imag, vectors.real])
        dual = tests @ np.hstack([-vectors.real, vectors.imag])
        matrix, reference, dual = (x.astype(self.values.dtype) for x in (matrix, reference, dual))
        return Basis(
            jax.device_put(matrix), jax.device_put(reference), jax.device_put(dual), method=method
        )

    def anchor(self, reference: Array | None, training: Training) -> np.ndarray:
        """Move a reference state to the Casimirs of the first run."""
        x0 = training.runs[0].x0
        return x0 + self.without_kernel((0 if reference is None else np.asarray(reference)) - x0)

    def adapt(self, basis: Basis, training: Training) -> Basis:
        """Return the canonical basis of the span of a user's basis."""
        reference = self.anchor(basis.reference, training)
        adapted = self.basis(np.asarray(basis.matrix), reference, basis.method)
        if adapted is None:
            raise ValueError(
                "The Poisson structure is degenerate on this basis: some direction of it has no "
                "conjugate in it, or is a Casimir. Pass dim= to have a suitable basis fitted."
            )
        return adapted


class PoissonSpan:
    """The candidates for a Poisson system, as `Span` gives them for a canonical one."""

    def __init__(
        self, geometry: PoissonGeometry, training: Training, reference: Array | None, count: int
    ) -> None:
        self.geometry, self.reference = geometry, geometry.anchor(reference, training)
        rows = geometry.without_kernel((np.asarray(training.states) - self.reference).T).T
        both = np.vstack([rows, geometry.turn(rows.T).T])
        limit = len(geometry.values)
        # The SVD works in the coordinates of the range, so that it completes a basis there.
        self.fits = []
        for data, method in ((rows, "POD"), (both, "complex SVD")):
            vectors, values = truncated_svd(data @ geometry.left, min(2 * count, len(data), limit))
            self.fits.append((geometry.left @ np.asarray(vectors), f"Poisson {method}"))
        self.max_dim = vectors.shape[1]
        self.rank = min(numerical_rank(values), self.max_dim) // 2

    def mixing_candidates(self, dim: int) -> Iterator[Basis]:
        return iter(())

    def candidates(self, dim: int) -> Iterator[Basis]:
        for vectors, method in self.fits:
            if dim <= vectors.shape[1]:
                basis = self.geometry.basis(vectors[:, :dim], self.reference, method)
                if basis is not None:
                    yield basis
        if basis is None:
            yield from self._completed(vectors[:, :dim], method)

    def _completed(self, vectors: np.ndarray, method: str) -> Iterator[Basis]:
        """Pair each new direction with its quarter turn, where the data have too few pairs."""
        columns = vectors[:, :0]
        for vector in vectors.T:
            rest = vector - columns @ (columns.T @ vector)
            if columns.shape[1] < vectors.shape[1] and np.linalg.norm(rest) > 0.1:
                rest /= np.linalg.norm(rest)
                columns = np.column_stack([columns, rest, self.geometry.turn(rest)])
        basis = self.geometry.basis(columns, self.reference, method)
        if basis is not None:
            yield basis
