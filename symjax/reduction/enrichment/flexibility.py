"""How a mechanical system responds to forces, on the host: what a basis is enriched with."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.integration.forcing import inputs_at
from symjax.integration.run.model import PreparedRun
from symjax.linalg.direct import Factors
from symjax.linalg.eigen import shifted_cholesky
from symjax.reduction.enrichment.spectral_peaks import PeakFinder
from symjax.reduction.sampling import step_inputs
from symjax.systems.drive import unlinked
from symjax.systems.equations import Equations
from symjax.systems.mass import Mass
from symjax.systems.parameters import Leaves
from symjax.systems.stiffness import Stiffness


class Flexibility:
    """The mass, and the factors of the stiffness at the start of a typical run.

    The stiffness is shifted by one cycle over the run, which lets a body be free.

    Attributes:
        ritz_vectors: The first basis has at least so many load-dependent Ritz vectors. Their
            static modal derivatives add `k (k + 1) / 2` more, so three give nine columns.
        max_peaks: A cap on the spectral peaks of a load that get shapes, at one factorisation each.
        high_peak: Peaks below this multiple of the lowest frequency are left to the Ritz vectors.
    """

    ritz_vectors: int = 3
    max_peaks: int = 3
    high_peak: float = 4.0

    def __init__(self, equations: Equations, run: PreparedRun) -> None:
        self.equations, self.run, self.n = equations, run, equations.layout.n
        self.inertia = run_once(Equations.mass, equations, run.args)
        self.mass, self.start = self.inertia.sparse(), np.asarray(run.x0)[: self.n]
        self.stiffness = Stiffness(equations, run.args).at(self.start)
        self.slowest = (2 * np.pi / (run.grid.steps * float(run.grid.dt))) ** 2
        self.loads, self.moved = input_effects(equations, self.start, run.args)
        self.pencil = [unlinked(x, equations.drive) for x in (self.stiffness, self.mass)]
        self._solve = shifted_cholesky(self.pencil[0], self.pencil[1], self.slowest).solve
        # Rounding leaves this much of a column that others span.
        self.noise = float(np.finfo(float_dtype()).eps) ** 0.6

    def deflections(self, forces: np.ndarray) -> np.ndarray:
        """Return that under each column."""
        forces = forces * self.equations.free[:, None]
        return self._settled(self._solve(np.asarray(forces, float)) if forces.size else forces)

    def leading_deflections(self, modes: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Return the combinations that `modes` miss most, by the mass and the energy in turn."""
        deflections = self.deflections(forces)
        outside = deflections - modes @ ((self.mass @ modes).T @ deflections)
        grams = outside.T @ (self.mass @ outside), deflections.T @ forces
        columns = []
        for squares, vectors in map(np.linalg.eigh, grams):
            significant = squares > 1e3 * np.finfo(float_dtype()).eps * squares[-1]
            columns.append(deflections @ (vectors * significant)[:, ::-1])
        return np.stack(columns, axis=-1).reshape(self.n, -1)

    def _settled(self, shapes: np.ndarray) -> np.ndarray:
        if not self.inertia.constrains or not shapes.size:
            return shapes
        settled = [run_once(_settle, self.inertia, x.astype(float_dtype())) for x in shapes.T]
        return np.column_stack(settled).astype(float)

    def extended(self, modes: np.ndarray, candidates: np.ndarray, most: int) -> np.ndarray:
        """Append the candidates that are new, up to `most` columns in all, with `ΦᵀMΦ = I`."""
        for column in candidates.T:
            size = column @ (self.mass @ column)
            if modes.shape[1] >= most or not 0 < size < np.inf:
                continue
            for _ in range(2):
                column = column - modes @ (self.mass @ column @ modes)
            if (rest := column @ (self.mass @ column)) > self.noise**2 * size:
                modes = np.column_stack([modes, column / rest**0.5])
        return modes

    def continued(self, modes: np.ndarray, block: int, most: int) -> np.ndarray:
        """Append the responses to the inertia of the last `block` columns, and of those in turn."""
        while block and (count := modes.shape[1]) < most:
            modes = self.extended(modes, self.deflections(self.mass @ modes[:, -block:]), most)
            block = modes.shape[1] - count
        return modes

    def first_modes(self, runs: list[PreparedRun]) -> np.ndarray:
        """Return the initial conditions, load-dependent Ritz vectors and modal derivatives."""
        modes, forces = self.extended(np.zeros((self.n, 0)), self.moved, self.n), []
        driven = modes.shape[1]
        for run in runs:
            q, p = np.split(np.asarray(run.x0), 2)
            starts = np.column_stack(
                [q, run_once(_velocity, self.inertia, run.x0) if p.any() else p]
            )
            modes = self.extended(modes, starts.astype(float), self.n)
            forces += [self.forces(run, np.asarray(run.x0)[None], np.asarray([run.grid.t0]))]
            forces += [self._load_shapes(run)]
        modes = self.extended(modes, self.deflections(np.hstack(forces)), self.n)
        modes = self.continued(modes, modes.shape[1] - driven, self.ritz_vectors + driven)
        if not (free := modes[:, driven:]).size:
            return free
        squares, ritz = np.linalg.eigh(free.T @ (self.stiffness @ free))
        # The softest shapes move furthest, and so stretch the body most.
        softest = free @ ritz[:, : self.ritz_vectors]
        for run in runs:
            high = self._resonances(run, self.high_peak**2 * squares[0])
            for shift, force in itertools.islice(high, self.max_peaks):
                modes = self.extended(modes, self._resonant_shapes(shift, force), self.n)
        if self.equations.linear:
            return modes
        pairs = itertools.combinations_with_replacement(softest.T.astype(float_dtype()), 2)
        given = self.equations, self.start, self.run.grid.t0, self.run.args
        derivatives = np.column_stack(
            [run_once(_second_derivative, *given, *pair) for pair in pairs]
        )
        return self.extended(modes, self.deflections(np.nan_to_num(derivatives)), self.n)

    def forces(self, run: PreparedRun, xs: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """Return a column with `ṗ` for each state."""
        xs, ts = xs.astype(float_dtype()), ts.astype(float_dtype())
        given = self.equations, run.args, run.forcing
        return np.column_stack([run_once(_force, *given, *x) for x in zip(xs, ts, strict=True)])

    def guesses(self, run: PreparedRun, ts: np.ndarray) -> np.ndarray:
        """Return states of about the size that a run has at these times, from its start alone."""
        xs = np.tile(np.asarray(run.x0, float), (len(ts), 1))
        flight = np.asarray(run_once(_velocity, self.inertia, run.x0)) * (ts[-1] - run.grid.t0)
        forces = self.forces(run, xs, ts) + (self.mass @ flight * self.slowest)[:, None]
        ramp = np.arange(1, len(ts) + 1) / len(ts)
        if self.equations.drive is not None and run.forcing is not None:
            inputs = inputs_at(run.forcing, ts).T
            inputs -= inputs_at(run.forcing, [run.grid.t0]).T
            forces += (self.loads - np.asarray(self.equations.loads)) @ inputs
            xs[:, : self.n] += (self.moved @ inputs * ramp).T
        xs[:, : self.n] += self.deflections(forces).T * ramp[:, None]
        return xs

    def _resonances(self, run: PreparedRun, least: float) -> Iterator[tuple[complex, np.ndarray]]:
        """Yield `ω (ω + i Δω)` and the force for each spectral peak of the loads with `ω² > least`.

        A high mode that a peak drives can be large, and yet hide from a static solve.
        """
        if run.forcing is None:
            return
        dt, loads = float(run.grid.dt), self.loads
        for peak in PeakFinder().spectral_peaks(step_inputs(run), np.linalg.norm(loads, axis=0)):
            # The midpoint rule slows a mode, so a higher one than the peak's own resonates.
            frequency = 2 / dt * np.tan(np.pi * peak.frequency)
            if frequency**2 > least:
                width = 2 * np.pi / (peak.window * dt)
                yield frequency * (frequency + 1j * width), loads @ peak.amplitudes

    def _resonant_shapes(self, shift: complex, force: np.ndarray) -> np.ndarray:
        """Return the steady response `(K - shift M)⁻¹ force`, and that to its own inertia."""
        factors = Factors(
            sp.csr_array(self.pencil[0] - shift * self.pencil[1]).sorted_indices(), False
        )
        first = factors.solve(force, False)
        both = np.column_stack([first, factors.solve(self.pencil[1] @ first, False)])
        return self._settled(np.hstack([both.real, both.imag]))

    def _load_shapes(self, run: PreparedRun) -> np.ndarray:
        """Return the combinations of the loads that a run uses."""
        if run.forcing is None:
            return np.zeros((self.n, 0))
        ts = run.grid.time(np.arange(2 * run.grid.steps + 1) / 2).astype(float_dtype())
        sizes = np.linalg.norm(self.loads, axis=0)
        inputs = np.nan_to_num(inputs_at(run.forcing, ts)) * sizes
        _, values, mixtures = np.linalg.svd(inputs, full_matrices=False)
        used = mixtures[values > self.noise * values[0]]
        return self.loads / np.where(sizes > 0, sizes, 1) @ used.T


def input_effects(
    equations: Equations, q: np.ndarray, args: Leaves
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each input, its force on the free unknowns at `q`, and what it moves at once."""
    loads = np.zeros((len(q), 0)) if equations.loads is None else np.asarray(equations.loads, float)
    if (drive := equations.drive) is None:
        return loads, 0 * loads
    moved = drive.shapes() @ np.asarray(drive.gains, float)
    changes = [equations.force_change(q, column, args) for column in moved.T]
    return (loads + np.column_stack(changes)) * equations.free[:, None], moved


def _settle(mass: Mass, q: Array) -> Array:
    return mass.settle(q)


def _velocity(mass: Mass, x: Array) -> Array:
    return mass.solve(jnp.split(x, 2)[1])


def _force(equations: Equations, args: Leaves, forcing: Any, x: Array, t: Array) -> Array:
    (q, p), energy = equations.layout.operands(x), equations.energy
    velocity = p if equations.damping is None else energy.velocity(p, t, args)
    u = None if forcing is None else forcing(t)
    return energy.force(q, t, args) + equations.external_force(velocity, u)


def _second_derivative(
    equations: Equations, q: Array, t: Array, args: Leaves, a: Array, b: Array
) -> Array:
    def along_a(q: Array) -> Array:
        return jax.jvp(lambda q: equations.energy.force(q, t, args), (q,), (a,))[1]

    return jax.jvp(along_a, (q,), (b,))[1]
