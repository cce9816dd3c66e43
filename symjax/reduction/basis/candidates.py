"""The bases among which `reduce` chooses its default. None depends on the user's units.

All lie in one large basis `diag(Φ, MΦ)`, `ΦᵀMΦ = I`, that spans the positions and velocities of the
training runs. In its coordinates the mass is the identity, as the paper's bases assume, and the
data are small enough for each candidate to be fitted on the host.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.closed_form import numerical_rank
from symjax.bases.host_pod import host_pod
from symjax.bases.svd_like import svd_like
from symjax.compiling import on_device, over_rows, setup_jit
from symjax.reduction.enrichment.proxy import ProxyTraining
from symjax.reduction.model.criterion import Positions
from symjax.reduction.training.coordinates import MassCoordinates
from symjax.reduction.training.data import Training
from symjax.systems.equations import Equations
from symjax.systems.mass import Mass
from symjax.systems.parameters import Leaves


@dataclasses.dataclass(eq=False)
class Span:
    """The large basis, with the training data in its `coordinates`.

    Attributes:
        modes, momenta: `Φ` and `MΦ`.
        hessian: That of `H` in the coordinates, or of the potential alone if `H` is separable.
        rank: How many of the modes the data determine.
        may_mix: Whether a basis may mix `q` and `p`.
        momentum_weight: That of `p` in the position-weighted lift. Errors in positions are
            amplified by the stiffness, and momenta are often the noisier half.
        span_momentum_weight: That of the velocities in the span of a nonlinear system, which
            keeps only twice the modes of a candidate, so that the positions must come first.
            At 1, the sine-Gordon example at dim 80 has seven times the error.
    """

    training: Training
    modes: np.ndarray
    momenta: np.ndarray
    coordinates: MassCoordinates
    hessian: np.ndarray
    rank: int
    may_mix: bool = False
    reference: Array | None = None
    singular_values: Array | None = None
    momentum_weight: ClassVar[float] = 0.1
    span_momentum_weight: ClassVar[float] = 0.01

    @staticmethod
    def of_snapshots(
        training: Training, mass: Mass, reference: Array | None, count: int, least: int
    ) -> "Span":
        """Return the span of `least` to `count` POD modes of the snapshots about `reference`."""
        system, states, run = training.system, training.states, training.typical
        weights = np.asarray(training.norm.weights)[: system.n]
        weight = 1.0 if system.is_linear else Span.span_momentum_weight
        vectors, values = host_pod(_rows(mass, states, reference, weights, weight), count, least)
        rank = numerical_rank(values)
        kept = vectors[:, : max(rank, least)] / weights[:, None]
        modes, momenta = map(np.asarray, _with_momenta(mass, kept))
        lower = np.linalg.cholesky(modes.T @ momenta)
        modes, momenta = (
            scipy.linalg.solve_triangular(lower, x.T, lower=True).T for x in (modes, momenta)
        )
        given = run.args, run.ts[0], states, reference, modes, momenta
        zs, hessian = map(np.asarray, _project(system.equations, *given))
        record = not mass.constrains, reference, jax.device_put(values)
        return Span(training, modes, momenta, MassCoordinates(zs), hessian, rank, *record)

    @staticmethod
    def of_proxy(training: ProxyTraining) -> "Span":
        """Return the span of a proxy in its own coordinates, as are then its candidates."""
        proxy, identity = training.proxy, np.eye(training.proxy.half_dim)
        assert training.pencil is not None
        stiffness = proxy.modes.T @ (training.pencil.stiffness @ proxy.modes)
        return Span(training, identity, identity, proxy.coordinates, stiffness, len(identity))

    @property
    def max_dim(self) -> int:
        return 2 * self.modes.shape[1]

    def whole(self) -> Basis:
        return self._block(np.eye(self.modes.shape[1]), "span")

    def candidates(self, dim: int) -> Iterator[Basis]:
        """Yield bases of one dimension, the likeliest first. They keep a system separable."""
        system, k = self.training.system, dim // 2
        lifts = {
            "mass-weighted cotangent lift": 1.0,
            "position-weighted cotangent lift": self.momentum_weight,
            "mass-weighted tangent lift": 0.0,
        }
        if system.equations.geometrically_nonlinear:
            # Errors in positions meet the stiffness of stretching, so those must have the columns.
            count = 2 if isinstance(self.training.norm.criterion, Positions) else 3
            for method in list(reversed(lifts))[:count]:
                yield self._block(self.coordinates.pod(lifts[method], k), method)
            return
        if system.is_linear:
            yield from self._modal(k)
        for method, weight in lifts.items():
            yield self._block(self.coordinates.pod(weight, k), method)
        if not system.is_linear and system.is_separable:
            yield from itertools.islice(self._modal(k), 1)

    def mixing_candidates(self, dim: int) -> Iterator[Basis]:
        """Yield the bases that mix `q` and `p`."""
        system, data = self.training.system, self.coordinates
        if not self.may_mix or system.equations.geometrically_nonlinear:
            return
        modes = data.pod(1j, dim // 2)
        real = np.block([[modes.real, -modes.imag], [modes.imag, modes.real]])
        yield self._general(real, "mass-weighted complex SVD")
        if not system.is_linear and dim <= min(len(data.q), self.rank):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                basis = svd_like(np.hstack([data.q, data.gamma * data.p]), dim)
            yield self._general(np.asarray(basis.matrix), "mass-weighted SVD-like")

    def _modal(self, k: int) -> Iterator[Basis]:
        """Yield bases of the modes of vibration within the span."""
        if not np.isfinite(self.hessian).all():
            return
        if len(self.hessian) == self.max_dim:
            yield from self._normal_modes(k)
        else:
            yield from (self._block(*x) for x in self.coordinates.ritz_modes(self.hessian, k))

    def _normal_modes(self, k: int) -> Iterator[Basis]:
        """Yield the most energetic normal modes of a positive definite energy (Williamson)."""
        size, gamma = self.modes.shape[1], self.coordinates.gamma
        scale = np.repeat([gamma**-0.5, gamma**0.5], size)
        try:
            lower = np.linalg.cholesky(self.hessian / scale / scale[:, None])
        except np.linalg.LinAlgError:
            return
        form = lower[:size].T @ lower[size:]
        frequencies, vectors = (x[..., size:] for x in np.linalg.eigh(1j * (form - form.T)))
        energy = (np.abs((self.coordinates.zs * scale) @ lower @ vectors) ** 2).sum(axis=0)
        best = np.argsort(-energy, kind="stable")[:k]
        modes = np.linalg.solve(lower.T, vectors[:, best] * np.sqrt(2 * frequencies[best]))
        yield self._general(np.hstack([modes.real, modes.imag]), "normal-mode")

    def _block(self, modes: np.ndarray, method: str) -> Basis:
        matrix = scipy.linalg.block_diag(self.modes @ modes, self.momenta @ modes)
        return dataclasses.replace(self._basis(matrix, method), block_diagonal=True)

    def _general(self, fitted: np.ndarray, method: str) -> Basis:
        """Return a basis that was fitted to `[q; γp]` in the coordinates of the span."""
        top, bottom = np.split(fitted, 2)
        root = self.coordinates.gamma**0.5
        return self._basis(
            np.vstack([self.modes @ top * root, self.momenta @ bottom / root]), method
        )

    def _basis(self, matrix: np.ndarray, method: str) -> Basis:
        return Basis(
            on_device(matrix), self.reference, singular_values=self.singular_values, method=method
        )


@setup_jit
def _rows(
    mass: Mass, states: Array, reference: Array | None, weights: Array, weight: float
) -> Array:
    """Return positions and velocities, weighted by the masses, at the sizes 1 and `weight`."""
    q, p = jnp.split(states if reference is None else states - reference[None], 2, axis=1)
    halves = [x * weights[None] for x in (q, over_rows(mass.solve, p, p.shape[1]))]
    q, v = (x / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny) for x in halves)
    return jnp.concatenate([q, weight * v])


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

    count = size if equations.decoupled else 2 * size
    hessian = jax.lax.map(column, jnp.arange(count))[:, :count]
    return jnp.hstack([q @ momenta, p @ modes]), hessian
