"""How a mechanical system responds to forces, on the host: what a basis is enriched with."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.integration.forcing import inputs_at
from symjax.integration.run.model import PreparedRun
from symjax.linalg.direct import Factors
from symjax.linalg.pencil import Pencil
from symjax.reduction.enrichment.spectral_peaks import PeakFinder
from symjax.reduction.sampling import step_inputs
from symjax.systems.drive import unlinked
from symjax.systems.energies import ConstantKinetic, MechanicalEnergy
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
        rigid_modes, rigid: So many are sought, by inverse iteration. A mode is rigid if its `ω²` is
            below this share of the shift.
    """

    ritz_vectors: int = 3
    max_peaks: int = 3
    high_peak: float = 4.0
    rigid_modes: int = 6
    rigid: float = 0.01

    def __init__(self, equations: Equations, run: PreparedRun) -> None:
        self.equations, self.run, self.n = equations, run, equations.layout.n
        self.inertia = equations.known_mass(run.args)
        self.mass, self.start = self.inertia.sparse(), np.asarray(run.x0)[: self.n]
        self.slowest = (2 * np.pi / (run.grid.steps * float(run.grid.dt))) ** 2
        self.loads, self.moved = input_effects(equations, self.start, run.args)
        self.damping = None if equations.damping is None else equations.damping.sparse()
        self.stiffness = Stiffness(equations, run.args).at(self.start)
        stiffness, mass = (unlinked(x, equations.drive) for x in (self.stiffness, self.mass))
        self.pencil = Pencil.of(stiffness, mass, self.slowest)
        # Rounding leaves this much of a column that others span.
        self.noise = float(np.finfo(float_dtype()).eps) ** 0.6

    def deflections(self, forces: np.ndarray) -> np.ndarray:
        """Return that under each column."""
        forces = forces * self.equations.free[:, None]
        return self._settled(
            self.pencil.solve(np.asarray(forces, float)) if forces.size else forces
        )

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
        count, mass = modes.shape[1], self.mass
        room = np.zeros((min(max(most, count), count + candidates.shape[1]), self.n))
        room[:count] = modes.T
        for column in candidates.T:
            if count == len(room):
                break
            size = column @ (momentum := mass @ column)
            if not 0 < size < np.inf:
                continue
            for _ in range(2):
                column = column - room[:count] @ momentum @ room[:count]
                momentum = mass @ column
            if (rest := column @ momentum) > self.noise**2 * size:
                room[count], count = column / rest**0.5, count + 1
        return room[:count].T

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
            starts = np.column_stack(
                [np.asarray(run.x0, float)[: self.n], self._first_velocity(run)]
            )
            modes = self.extended(modes, starts, self.n)
            forces += [self._forces_at_start(run, np.asarray([run.grid.t0]))]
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
        modes = self.extended(modes, self._modal_derivatives(softest), self.n)
        return self.extended(modes, self._finite_rotations(), self.n)

    def _modal_derivatives(self, shapes: np.ndarray) -> np.ndarray:
        """Return the static ones of each pair of shapes."""
        first, second = (shapes[:, x] for x in np.triu_indices(shapes.shape[1]))
        stiffness = Stiffness(self.equations, self.run.args)
        derivatives = stiffness.second_derivatives(self.start, first, second)
        return self.deflections(np.nan_to_num(derivatives))

    def _finite_rotations(self) -> np.ndarray:
        """Return any rigid-body modes of a structure and their derivatives, which span its turns.

        Without them a basis locks a rotation. The force that does so is tiny, and lies along
        directions that are stiff at the start, so no round would find it.
        """
        free = self.equations.geometrically_nonlinear and self._rigid_modes(1).size
        if not free or not (rigid := self._rigid_modes(self.rigid_modes)).size:
            return np.zeros((self.n, 0))
        derivatives = self._modal_derivatives(rigid)
        derivatives -= rigid @ (rigid.T @ (self.mass @ derivatives))
        # Translations have none, and three rotations have six.
        squares, mixtures = np.linalg.eigh(derivatives.T @ (self.mass @ derivatives))
        leading = mixtures[:, squares > self.noise * squares[-1]][:, -rigid.shape[1] :]
        return np.hstack([rigid, derivatives @ leading])

    def _rigid_modes(self, most: int) -> np.ndarray:
        shapes = np.random.default_rng(0).standard_normal((most, self.n)).T
        for _ in range(2):
            shapes = self.extended(shapes[:, :0], self.deflections(self.mass @ shapes), most)
        squares, ritz = np.linalg.eigh(shapes.T @ (self.stiffness @ shapes))
        return shapes @ ritz[:, np.abs(squares) < self.rigid * self.slowest]

    def internal_forces(self, run: PreparedRun, positions: np.ndarray) -> np.ndarray:
        """Return `-∇V` at each column of positions."""
        return Stiffness(self.equations, run.args).forces(positions)

    def external_forces(
        self, run: PreparedRun, velocities: Callable[[], np.ndarray], ts: np.ndarray
    ) -> np.ndarray | float:
        """Return a column with `B u - D q̇` for each time. Only damping needs `velocities`."""
        forces = 0.0 if self.damping is None else -(self.damping @ velocities())
        if run.forcing is None:
            return forces
        return forces + np.asarray(self.equations.loads) @ inputs_at(run.forcing, ts).T

    def guesses(self, run: PreparedRun, modes: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """Return coordinates of about the size that a run has at these times, by statics."""
        flight = self._first_velocity(run) * (ts[-1] - run.grid.t0)
        forces = modes.T @ (
            self._forces_at_start(run, ts) + (self.mass @ flight * self.slowest)[:, None]
        )
        moves, momenta = np.zeros((modes.shape[1], len(ts))), self.mass @ modes
        if self.equations.drive is not None and run.forcing is not None:
            inputs = (inputs_at(run.forcing, ts) - inputs_at(run.forcing, [run.grid.t0])).T
            forces = forces + modes.T @ (self.loads - np.asarray(self.equations.loads)) @ inputs
            moves = momenta.T @ self.moved @ inputs
        # Only the shapes that leave the driven unknowns alone yield to forces.
        drive = self.equations.drive
        free = ~modes[[] if drive is None else np.asarray(drive.unknowns)].any(axis=0)
        stiffness = modes[:, free].T @ (self.stiffness @ modes[:, free])
        moves[free] += np.linalg.solve(stiffness + self.slowest * np.eye(free.sum()), forces[free])
        ramp = np.arange(1, len(ts) + 1) / len(ts)
        return np.asarray(run.x0)[: self.n] @ momenta + (moves * ramp).T

    def _first_velocity(self, run: PreparedRun) -> np.ndarray:
        energy, p = self.equations.energy, np.asarray(run.x0)[self.n :]
        assert isinstance(energy, MechanicalEnergy)
        if isinstance(energy.kinetic, ConstantKinetic) and not p.any():
            return np.zeros(self.n)
        return np.asarray(
            run_once(type(energy.kinetic).velocity, energy.kinetic, p, run.args), float
        )

    def _forces_at_start(self, run: PreparedRun, ts: np.ndarray) -> np.ndarray:
        """Return a column with `ṗ` at the first state, under the loads of each time."""
        internal = self.internal_forces(run, np.asarray(run.x0, float)[: self.n, None])
        return internal + self.external_forces(run, lambda: self._first_velocity(run)[:, None], ts)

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
            sp.csr_array(self.pencil.stiffness - shift * self.pencil.mass).sorted_indices(), False
        )
        first = factors.solve(force, False)
        both = np.column_stack([first, factors.solve(self.pencil.mass @ first, False)])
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
