"""Bases that do not depend on the user's units, from which `reduce` picks its default.

All lie in one large basis `diag(Φ, MΦ)`, `ΦᵀMΦ = I`, that spans the positions and velocities of the
snapshots. In its coordinates the mass is the identity, as the paper's bases assume, and the data
are small enough for each candidate to be fitted on the host.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.closed_form import numerical_rank
from symjax.bases.svd import truncated_svd
from symjax.bases.svd_like import svd_like
from symjax.compiling import over_rows, setup_jit
from symjax.reduction.training.data import Training
from symjax.systems.equations import Equations
from symjax.systems.mass import Mass
from symjax.systems.parameters import Leaves
from symjax.systems.system import System

# Errors in positions are amplified by the stiffness, and momenta are often the noisier half. So
# the second cotangent lift, and the span of a nonlinear system, give the momenta these weights.
LIGHT, FAINT = 0.1, 0.01
# An SVD of this many operations takes as long as compiling one.
HOST_WORK = 1.5e9


class Span:
    """The span of the snapshots about `reference`, in `least` to `pairs` directions."""

    def __init__(
        self,
        system: System,
        mass: Mass,
        training: Training,
        reference: Array | None,
        pairs: int,
        least: int,
    ) -> None:
        states, run = training.states, training.typical
        self.reference, self.linear = reference, system.is_linear
        self.separable, self.constrained = system.is_separable, mass.constrains
        self.stiffening = system.equations.stiffening
        weights = np.asarray(training.norm.weights)[: system.n]
        rows = _rows(mass, states, reference, weights, 1.0 if self.linear else FAINT)
        vectors, values = quick_svd(rows, min(pairs, *rows.shape), least)
        self.singular_values = values
        self.rank = min(numerical_rank(values), vectors.shape[1])
        kept = np.asarray(vectors)[:, : max(self.rank, least)] / weights[:, None]
        modes, momenta = map(np.asarray, _with_momenta(mass, kept))
        lower = np.linalg.cholesky(modes.T @ momenta)
        self.modes, self.momenta = (
            scipy.linalg.solve_triangular(lower, x.T, lower=True).T for x in (modes, momenta)
        )
        given = run.args, run.ts[0], states, reference, self.modes, self.momenta
        self.coordinates, self.hessian = map(np.asarray, _project(system.equations, *given))
        self.q, self.p = np.split(self.coordinates, 2, axis=1)
        self.gamma, self._directions = balance(self.q, self.p), dict[complex, np.ndarray]()

    @property
    def max_dim(self) -> int:
        return 2 * self.modes.shape[1]

    def whole(self) -> Basis:
        return self._block(np.eye(self.modes.shape[1]), "span")

    def candidates(self, dim: int, unsatisfied: Callable[[], bool]) -> Iterator[Basis]:
        """Yield bases of one dimension, the likeliest first.

        The last resorts, such as those that mix `q` and `p`, come only while `unsatisfied()` holds.
        """
        k = dim // 2
        if self.stiffening:
            # Errors in positions meet the stiffness of stretching, so those must have the columns.
            yield self._block(self._leading(0, k), "mass-weighted tangent lift")
            yield self._block(self._leading(LIGHT, k), "position-weighted cotangent lift")
            return
        modal = np.isfinite(self.hessian).all()
        if modal and self.linear and self.separable:
            yield from self._vibration_modes(k)
        elif modal and self.linear:
            yield from self._normal_modes(k)
        yield self._block(self._leading(1, k), "mass-weighted cotangent lift")
        yield self._block(self._leading(LIGHT, k), "position-weighted cotangent lift")
        if not self.linear and self.separable and unsatisfied():
            yield self._block(self._leading(0, k), "mass-weighted tangent lift")
        if modal and not self.linear and self.separable:
            yield next(self._vibration_modes(k))
        if not self.constrained and unsatisfied():
            modes = self._leading(1j, k)
            real = np.block([[modes.real, -modes.imag], [modes.imag, modes.real]])
            yield self._general(real, "mass-weighted complex SVD")
            if not self.linear:
                yield from self._svd_like(dim)

    def _leading(self, weight: complex, k: int) -> np.ndarray:
        """Return the leading directions of `q` and `weight γ p`; for `1j`, of their sum."""
        if weight not in self._directions:
            p = weight * self.gamma * self.p
            rows = self.q + p if weight in (0, 1j) else np.vstack([self.q, p])
            self._directions[weight] = leading(rows, rows.shape[1])
        return self._directions[weight][:, :k]

    def _vibration_modes(self, k: int) -> Iterator[Basis]:
        size = self.modes.shape[1]
        found = ritz_modes(self.hessian[:size, :size], self.q, self.p, self.gamma, k)
        return (self._block(*each) for each in found)

    def _normal_modes(self, k: int) -> Iterator[Basis]:
        """Yield the most energetic normal modes of a positive definite energy (Williamson)."""
        size = self.modes.shape[1]
        scale = np.repeat([self.gamma**-0.5, self.gamma**0.5], size)
        try:
            lower = np.linalg.cholesky(self.hessian / scale / scale[:, None])
        except np.linalg.LinAlgError:
            return
        form = lower[:size].T @ lower[size:]
        frequencies, vectors = (x[..., size:] for x in np.linalg.eigh(1j * (form - form.T)))
        energy = (np.abs((self.coordinates * scale) @ lower @ vectors) ** 2).sum(axis=0)
        best = np.argsort(-energy, kind="stable")[:k]
        modes = np.linalg.solve(lower.T, vectors[:, best] * np.sqrt(2 * frequencies[best]))
        yield self._general(np.hstack([modes.real, modes.imag]), "normal-mode")

    def _svd_like(self, dim: int) -> Iterator[Basis]:
        if dim <= min(len(self.q), self.rank):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                basis = svd_like(np.hstack([self.q, self.gamma * self.p]), dim)
            yield self._general(np.asarray(basis.matrix), "mass-weighted SVD-like")

    def _block(self, modes: np.ndarray, method: str) -> Basis:
        matrix = scipy.linalg.block_diag(self.modes @ modes, self.momenta @ modes)
        return dataclasses.replace(self._basis(matrix, method), block_diagonal=True)

    def _general(self, fitted: np.ndarray, method: str) -> Basis:
        """Return a basis that was fitted to `[q; γp]` in the coordinates of the span."""
        top, bottom = np.split(fitted, 2)
        root = self.gamma**0.5
        return self._basis(
            np.vstack([self.modes @ top * root, self.momenta @ bottom / root]), method
        )

    def _basis(self, matrix: np.ndarray, method: str) -> Basis:
        return Basis(
            jax.device_put(matrix.astype(self.modes.dtype)),
            self.reference,
            singular_values=self.singular_values,
            method=method,
        )


def quick_svd(rows: Array, rank: int, least: int = 0) -> tuple[Any, Array]:
    """Do as `truncated_svd`; in NumPy if the data are small, and span `least` directions."""
    if rows.size * min(rows.shape) <= HOST_WORK:
        _, values, vectors = scipy.linalg.svd(np.asarray(rows), full_matrices=False)
        if numerical_rank(values[:rank]) >= least:
            return vectors[:rank].T, jax.device_put(values[:rank])
    return truncated_svd(rows, rank)


def balance(q: np.ndarray, p: np.ndarray) -> float:
    """Return the factor that makes `p` vary as much as `q`."""
    sizes = [np.linalg.norm(x - x.mean(axis=0)) or np.linalg.norm(x) for x in (q, p)]
    return float(sizes[0] / sizes[1]) if all(sizes) else 1.0


def ritz_modes(
    stiffness: np.ndarray, q: np.ndarray, p: np.ndarray, gamma: float, k: int
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the `k` modes with the most energy and motion, the most energy, and the lowest."""
    squares, modes = np.linalg.eigh(stiffness)
    stacked = np.vstack([q, gamma * p])
    # Modes of one frequency may be mixed freely, so gather the motion in few of them.
    noise = 1e3 * np.finfo(squares.dtype).eps * np.abs(squares).max()
    apart = np.diff(squares) > noise + 1e-9 * np.abs(squares[1:])
    for group in np.split(np.arange(len(modes)), np.flatnonzero(apart) + 1):
        if len(group) > 1:
            modes[:, group] = modes[:, group] @ leading(stacked @ modes[:, group], len(group))
    motion = ((q @ modes) ** 2).sum(axis=0)
    energy = np.abs(squares) * motion + ((p @ modes) ** 2).sum(axis=0)
    shares = [x / (x.sum() or 1) for x in (energy, motion)]
    seen = []
    rankings = {"": -sum(shares), "energy-ranked ": -shares[0], "lowest ": np.abs(squares)}
    for name, ranking in rankings.items():
        kept = np.argsort(ranking, kind="stable")[:k]
        if set(kept) not in seen:
            seen.append(set(kept))
            yield modes[:, kept], f"{name}Ritz"


def leading(rows: np.ndarray, count: int) -> np.ndarray:
    """Return orthonormal columns that best span the rows of a small array."""
    square = np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows
    return np.linalg.svd(square)[2][:count].T


@setup_jit
def _rows(
    mass: Mass, states: Array, reference: Array | None, weights: Array, light: float
) -> Array:
    """Return positions and velocities, weighted by the masses, at the sizes 1 and `light`."""
    q, p = jnp.split(states if reference is None else states - reference[None], 2, axis=1)
    halves = [x * weights[None] for x in (q, over_rows(mass.solve, p, p.shape[1]))]
    q, v = (x / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny) for x in halves)
    return jnp.concatenate([q, light * v])


@setup_jit
def _with_momenta(mass: Mass, modes: Array) -> tuple[Array, Array]:
    settled = jax.lax.map(mass.settle, modes.T)
    return settled.T, jax.lax.map(mass, settled).T


@setup_jit
def _project(
    equations: Equations,
    args: Leaves,
    t: Array,
    states: Array,
    reference: Array | None,
    modes: Array,
    momenta: Array,
) -> tuple[Array, Array]:
    """Return the snapshots, and the Hessian at their mean, in the coordinates of the span."""
    n, size = modes.shape
    q, p = jnp.split(states if reference is None else states - reference[None], 2, axis=1)
    _, curvature = jax.linearize(lambda x: equations.gradient(x, t, args), states.mean(axis=0))

    def column(i: Array) -> Array:
        pair = jnp.concatenate(
            [modes[:, i % size] * (i < size), momenta[:, i % size] * (i >= size)]
        )
        image = curvature(pair)
        return jnp.concatenate([image[:n] @ modes, image[n:] @ momenta])

    hessian = jax.lax.map(column, jnp.arange(size if equations.decoupled else 2 * size))
    return jnp.hstack([q @ momenta, p @ modes]), hessian
