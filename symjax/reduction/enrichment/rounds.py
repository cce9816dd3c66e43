"""Finding a basis of a mechanical system with no full run, by growing it from the residual.

Each round runs the model, and adds the deflections under the forces that it leaves out of balance.
The changes from round to round say how far the last model is from the full one. That model then
stands for the full one, and the answer is a smaller model inside it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device, run_once
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import Scenario, prepare
from symjax.progress import SearchLog
from symjax.reduction.basis.selection import INTERRUPTED, SAMPLING_SHARE
from symjax.reduction.enrichment.flexibility import Flexibility
from symjax.reduction.enrichment.proxy import Case, Subspace, Surrogate
from symjax.reduction.hyper.polynomial import Polynomial
from symjax.reduction.hyper.quadrature import FLOOR, MANY_ROWS, Quadrature, amply_sampled
from symjax.reduction.model.criterion import Criterion
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.sampling import sample_times, spanning_times
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.norm import norm_of
from symjax.reduction.training.trials import padded_dim, padded_model, trial
from symjax.systems.equations import Equations
from symjax.systems.system import System

# Growing a model of a nonlinear lattice takes as long as so many full steps, and compiling for it
# as long as so many steps of one unknown.
GROWING_STEPS, COMPILING = 5000, 1e8
# A system of so few unknowns has little to grow into.
FEW_UNKNOWNS = 24
# The most pairs of a nonlinear and of a linear model.
MOST_PAIRS, MOST_LINEAR_PAIRS = 64, 384
# Up to this many, a polynomial is the quickest form of a term.
POLYNOMIAL_PAIRS = 48
# A round adds at least this many pairs, from the residual at so many times.
NEW_PAIRS, SAMPLES = 8, 32
# It adds no fewer than this to fill a padded size, and a surrogate has so many more than `dim`.
SPARE_PAIRS = 6
# The last model is taken to be this many times its change from the full one, or more if the
# changes fall slowly. On the benchmark's solids the true factor is 0.003 to 1.
SAFETY, MOST_SAFETY = 1.25, 4.0
# Where each change is below this share of the one before, that factor is far too large.
FAST = 0.3
# The surrogate may take this share of a tolerance.
SURROGATE_SHARE = 0.75
# Given a dimension, a surrogate this good is better than a full run is worth.
GOOD = 0.02


class Grown(NamedTuple):
    """A `subspace` of a `surrogate`, whose own error is estimated as `uncertainty`."""

    surrogate: Surrogate
    subspace: Subspace
    uncertainty: float

    @property
    def error(self) -> float:
        return self.uncertainty + self.subspace.errors.overall


class Stalled(Exception):
    """Why growth gives no answer."""


def reason_for_full_runs(system: System, scenarios: list[Scenario]) -> str | None:
    """Say why the full model should be run, if it should."""
    equations, steps = system.equations, [x.grid.steps for x in scenarios]
    if not equations.mechanical:
        return "only a mechanical system, with a mass and a potential, can be reduced without"
    if equations.time_dependent:
        return "the energy depends on time, so that a brief event in it could be overlooked"
    lattice = not (system.is_linear or equations.stiffening)
    # With no load to follow, such a motion travels, and its shapes are many.
    quick = lattice and system.n * (sum(steps) - GROWING_STEPS) < COMPILING
    unloaded = all(x.forcing is None for x in scenarios)
    if (quick and unloaded) or system.n <= FEW_UNKNOWNS or not all(steps):
        return "that takes less time than growing a basis"
    if equations.pattern is None and not equations.band.affordable:
        return "the stiffness is too full to factorise"
    if system.args is not None and len(scenarios) > 1:
        masses = (run_once(Equations.mass, equations, system.leaves(x.args)) for x in scenarios)
        first, *others = (x.sparse() / np.asarray(x.diagonal).max() for x in masses)
        if any((abs(x - first) > 1e-6 * abs(first)).nnz for x in others):
            return "the runs differ in how their mass is spread"
    return None


class Growth:
    """The rounds for one system and its scenarios."""

    def __init__(
        self, system: System, scenarios: list[Scenario], criterion: Criterion, log: SearchLog
    ) -> None:
        self.system, self.log = system, log
        self.runs = [prepare(x, system) for x in scenarios]
        self.cases = [Case.of(*x, system.is_linear) for x in zip(scenarios, self.runs, strict=True)]
        typical = self.runs[len(self.runs) // 2]
        self.norm = norm_of(system.equations, typical.args, criterion)
        self.flexibility = Flexibility(system.equations, typical)
        self.most = MOST_LINEAR_PAIRS if system.is_linear else MOST_PAIRS
        self.random = np.random.default_rng(0)

    def for_tolerance(self, tol: float) -> Grown:
        found = None
        for surrogate, uncertainty, fast in self._rounds():
            if uncertainty <= SURROGATE_SHARE * tol:
                rest = tol - uncertainty
                rest *= 1 - SAMPLING_SHARE if surrogate.rom.num_points else 1
                found = Grown(surrogate, surrogate.for_tolerance(rest), uncertainty)
                self._tried(found)
                # A further round is cheap there, and makes the estimate sharp.
                vague = fast and uncertainty > max(found.subspace.errors.overall, 1e-3 * tol)
                if not (vague and 2 * surrogate.pairs < surrogate.rom.dim):
                    break
        if found is None:
            raise Stalled(f"the grown basis did not show an error below {tol:g}")
        return found

    def for_dim(self, dim: int) -> Grown:
        found, self.most = None, max(self.most, dim)
        for surrogate, uncertainty, _ in self._rounds():
            large = surrogate.pairs >= dim // 2 + SPARE_PAIRS * (
                uncertainty > self.flexibility.noise
            )
            if large and uncertainty < math.inf and (subspace := surrogate.for_dim(dim)):
                self._tried(found := Grown(surrogate, subspace, uncertainty))
                own, full = subspace.errors.overall, 2 * surrogate.pairs == surrogate.rom.dim
                if uncertainty <= max(own / 2, FLOOR / 10) or (
                    full and uncertainty <= max(2 * own, FLOOR)
                ):
                    return found
        if found is None or not found.uncertainty <= max(found.subspace.errors.overall, GOOD):
            raise Stalled("the grown basis did not settle")
        return found

    def _rounds(self) -> Iterator[tuple[Surrogate, float, bool]]:
        """Yield ever larger models, each with its estimated error, and whether that falls fast."""
        modes, last, changes = self.flexibility.first_modes(self.runs), None, list[float]()
        if not 0 < modes.shape[1] <= self.most // 2:
            raise Stalled("the starts and the loads give no small set of shapes")
        noise, every_step = self.flexibility.noise, False
        while (surrogate := self._surrogate(modes, last)) is not None:
            if last is not None:
                change = surrogate.errors(last.saved).overall
                # A round that missed what this one found says nothing of the rate of convergence.
                changes = [x for x in changes if x > noise or change <= noise] + [change]
            # A round that changes nothing shows that the model is exact, or that the sample of the
            # residual missed what matters. Only the residual of every step tells which.
            unproven = bool(changes) and changes[-1] <= noise and not every_step
            uncertainty = math.inf if unproven else max(_uncertainty(changes), noise)
            whole = Subspace(np.eye(surrogate.pairs), "grown", surrogate.errors(surrogate.saved))
            self._tried(Grown(surrogate, whole, uncertainty))
            yield surrogate, uncertainty, len(changes) > 1 and changes[-1] < FAST * changes[-2]
            stuck = len(changes) > 3 and min(changes[-2:]) > 0.8 * min(changes[:-2])
            if surrogate.pairs < self.system.n:
                if surrogate.pairs >= self.most or (stuck and not self.system.is_linear):
                    return
                for every_step in [True] if unproven else [False, True]:
                    modes = self._extended(modes, self._residuals(modes, surrogate, every_step))
                    if modes.shape[1] > surrogate.pairs:
                        break
            if modes.shape[1] == surrogate.pairs:
                # No step has a force in a new direction, so the model is exact but for rounding.
                yield surrogate, noise, False
                return
            last = surrogate

    def _tried(self, grown: Grown) -> None:
        error = grown.error if grown.error < math.inf else math.nan
        what = f"{grown.subspace.method} basis, dim {2 * grown.subspace.columns.shape[1]}"
        self.log.tried(what, error, functools.partial(_offered, self.system, grown))

    def _surrogate(self, modes: np.ndarray, last: Surrogate | None) -> Surrogate | None:
        """Return the model of these modes, with its runs; `None` if one fails."""
        matrix = scipy.linalg.block_diag(modes, self.flexibility.mass @ modes)
        basis = Basis(matrix.astype(float_dtype()), block_diagonal=True)
        rom = padded_model(self.system, basis, None, padded_dim(basis.dim, len(matrix)))
        if modes.shape[1] <= POLYNOMIAL_PAIRS:
            rom = Polynomial().untrained(rom)
        if (offered := Quadrature().prepared(rom)).num_points > MANY_ROWS:
            rom = amply_sampled(offered, self._states(last))
        runs = [trial(case.watched, rom) for case in self.cases]
        if any(zs is None for zs in runs):
            return None
        return Surrogate(rom, self.flexibility.stiffness, self.cases, runs, self.norm)

    def _states(self, last: Surrogate | None) -> Training:
        """Return states to sample on: those of the last round, or else static guesses."""
        motions = []
        for i, (case, run) in enumerate(zip(self.cases, self.runs, strict=True)):
            if last is None:
                rows = 1 + sample_times([case.inputs[1:]], 3 * SAMPLES, self.random).rows
                xs = self.flexibility.guesses(run, case.ts[rows])
            else:
                rows = self._rows(case, last.runs[i], 3 * SAMPLES)
                xs = last.runs[i][rows] @ last.matrix.T
            xs = on_device(xs)
            motions.append(Motion(xs, case.ts[rows], run.args, None))
        return Training(motions, self.norm)

    def _rows(self, case: Case, zs: np.ndarray, count: int) -> np.ndarray:
        """Return so many watched rows past the first, by the activity of the motion and loads."""
        # A brief nonlinear force, as of a contact, stands out in the change of the momenta.
        impulses = np.diff(zs[:, zs.shape[1] // 2 :], axis=0)
        return 1 + sample_times([zs[1:], impulses, case.inputs[1:]], count, self.random).rows

    def _residuals(self, modes: np.ndarray, surrogate: Surrogate, every_step: bool) -> np.ndarray:
        """Return columns of forces out of balance, each relative to the size of its run."""
        residuals, count = [], max(SAMPLES // len(self.cases), SAMPLES // 3)
        for case, run, zs in zip(self.cases, self.runs, surrogate.runs, strict=True):
            if every_step:
                forces = self._forces_of_every_step(surrogate, case, run, zs, count)
            else:
                forces = self._forces(surrogate, case, run, zs, self._rows(case, zs, count))
            size = np.linalg.norm(zs[:, : surrogate.pairs]) / len(zs) ** 0.5
            residuals.append(forces / (size or 1))
        if not np.isfinite(forces := np.hstack(residuals)).all():
            raise Stalled("the forces along a reduced run are not finite")
        return forces - self.flexibility.mass @ (modes @ (modes.T @ forces))

    def _forces(
        self, surrogate: Surrogate, case: Case, run: PreparedRun, zs: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return a column with the full model's forces for each of these watched rows."""
        # Stiff modes change their sign from step to step, and cancel halfway.
        earlier, ts = np.maximum(rows - (case.watched.save_every == 1), 0), case.ts
        xs = (zs[rows] + zs[earlier]) / 2 @ surrogate.matrix.T
        return self.flexibility.forces(run, xs, (ts[rows] + ts[earlier]) / 2)

    def _forces_of_every_step(
        self, surrogate: Surrogate, case: Case, run: PreparedRun, zs: np.ndarray, count: int
    ) -> np.ndarray:
        """Return `count` random combinations of the forces of all steps, as a range finder does."""
        if self.system.is_linear:
            # The forces are affine in the state and the inputs, so a few steps span them all.
            earlier = np.vstack([zs[:1], zs[:-1]]) if case.watched.save_every == 1 else zs
            rows = spanning_times([zs + earlier, case.inputs, np.ones((len(zs), 1))])
        else:
            if case.watched.save_every > 1:
                case = case._replace(watched=dataclasses.replace(case.scenario, save_every=1))
                if (states := trial(case.watched, surrogate.rom)) is None:
                    raise Stalled("a reduced run failed")
                zs = states[:, surrogate.live]
            rows = np.arange(len(zs))
        total = np.zeros((self.system.n, count))
        for block in np.array_split(rows, -(-len(rows) // SAMPLES)):
            mixtures = self.random.standard_normal((len(block), count))
            total += self._forces(surrogate, case, run, zs, block) @ mixtures
        return total / len(rows) ** 0.5

    def _extended(self, modes: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Add the leading deflections under the residual, by the mass and the energy in turn."""
        flexibility, pairs = self.flexibility, modes.shape[1]
        momenta = flexibility.mass @ modes
        deflections = flexibility.deflections(residual)
        outside = deflections - modes @ (momenta.T @ deflections)
        grams = outside.T @ (flexibility.mass @ outside), deflections.T @ residual
        candidates = np.stack([deflections @ _leading(gram) for gram in grams], axis=-1)
        most = pairs + max(NEW_PAIRS, pairs // (2 if self.system.is_linear else 3))
        most = min(most, self.most, padded_dim(2 * (pairs + SPARE_PAIRS), 2 * len(modes)) // 2)
        modes = flexibility.extended(modes, candidates.reshape(len(modes), -1), most)
        return flexibility.continued(modes, modes.shape[1] - pairs, most)


def _leading(gram: np.ndarray) -> np.ndarray:
    """Return the eigenvectors from the largest down, with zeros for those of rounding."""
    squares, vectors = np.linalg.eigh(gram)
    return (vectors * (squares > 1e3 * np.finfo(float_dtype()).eps * squares[-1]))[:, ::-1]


def _uncertainty(changes: list[float]) -> float:
    """Return what the changes that are still to come add up to. One alone may be small by luck."""
    if len(changes) < 2:
        return math.inf
    rate = changes[-1] / changes[-2] if changes[-2] else 1.0
    tail = rate / (1 - rate) if rate < 1 else math.inf
    return changes[-1] * min(max(tail, SAFETY), MOST_SAFETY)


def _offered(system: System, grown: Grown) -> ReducedSystem:
    rom = ReducedSystem.galerkin(system, grown.surrogate.basis(grown.subspace))
    return rom.noting(INTERRUPTED).untrained()
