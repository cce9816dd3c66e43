"""A large reduced model that stands for the full one, and the small models inside it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device, setup_jit
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import Scenario, prepare
from symjax.reduction.basis.candidates import LIGHT, balance, leading, ritz_modes
from symjax.reduction.model.criterion import Criterion, Origin, Positions
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.sampling import load_duration, load_history
from symjax.reduction.training.data import Errors, Motion, SquaredErrors, Training, failed, worst
from symjax.reduction.training.norm import Norm
from symjax.reduction.training.trials import IdleTerm, idle_term, live_dim, pad, trial

# A run is watched at every step, however few it saves, up to this many times.
WATCHED = 2**15
# A linear system has no sudden events but its loads, so it needs this many in the briefest one.
WATCHED_IN_LOAD = 100


class Case(NamedTuple):
    """A user's `scenario`, and the same with more saved states, of which `rows` are the user's.

    Attributes:
        inputs: The loads that lead up to each watched state.
    """

    scenario: Scenario
    watched: Scenario
    rows: np.ndarray
    inputs: np.ndarray

    @staticmethod
    def of(scenario: Scenario, run: PreparedRun, linear: bool) -> "Case":
        steps, every = scenario.grid.steps, scenario.save_every
        longest = -(-steps // WATCHED)
        if linear:
            # A steady sine changes for half of the run, and no run is watched less than that.
            longest = max(longest, min(load_duration(run), steps // 2) // WATCHED_IN_LOAD)
        finer = next(x for x in range(max(min(every, longest), 1), 0, -1) if not every % x)
        watched = dataclasses.replace(scenario, save_every=finer)
        last = watched.grid.saved - 1
        rows = np.unique(np.r_[0 : last : every // finer, last])
        return Case(scenario, watched, rows, load_history(run, watched.grid.saved_steps()))

    @property
    def ts(self) -> np.ndarray:
        grid = self.watched.grid
        return np.asarray(grid.time(grid.saved_steps()), float_dtype())

    def saved_states(self, rom: ReducedSystem) -> np.ndarray | None:
        """Run a model, and return the states that the user saves; `None` if it fails."""
        if rom.is_linear:
            return trial(self.scenario, rom)
        # This shares the compiled program of the surrogate's own run.
        zs = trial(self.watched, rom)
        return None if zs is None else zs[self.rows]


class Subspace(NamedTuple):
    """Orthonormal `columns` in the coordinates of a surrogate, and the errors of their model."""

    columns: np.ndarray
    method: str
    errors: Errors


class Surrogate:
    """A padded model on `diag(Φ, MΦ)`, with `ΦᵀMΦ = I`, and its watched `runs`, without padding.

    Attributes:
        stiffness: That of the full model, at the start of the typical run.
        live: The coordinates that are not padding.
        saved: The states of each run that the user saves, on which errors are measured.
    """

    def __init__(
        self, rom: ReducedSystem, stiffness: Any, cases: list[Case], runs: list, norm: Norm
    ) -> None:
        self.rom, self.stiffness, self.cases, self.norm = rom, stiffness, cases, norm
        self.pairs = live_dim(rom) // 2
        self.live = live = np.r_[: self.pairs, rom.dim // 2 + np.arange(self.pairs)]
        self.matrix, self.runs = np.asarray(rom.basis.matrix)[:, live], [x[:, live] for x in runs]
        self.saved = [zs[case.rows] for case, zs in zip(cases, self.runs, strict=True)]
        self.grams = []
        for run in (prepare(case.scenario, rom) for case in cases):
            origin = norm.origin(run.args, run.x0, run.grid.t0)
            gram = np.asarray(_gram(norm.criterion, origin, rom.basis.matrix), float)
            self.grams.append(gram[np.ix_(live, live)])

    def errors(self, saved: list[np.ndarray]) -> Errors:
        """Measure other runs' saved states, in these coordinates or the first ones of each half."""
        found = []
        for case, gram, own, other in zip(self.cases, self.grams, self.saved, saved, strict=True):
            zs = own.astype(float)
            error, none = pad(other, 2 * self.pairs) - zs, np.zeros(len(zs))
            halves = (x.reshape(len(x), 2, -1) for x in (error, zs - zs.mean(axis=0), zs))
            by_criterion = (np.sum(x @ gram * x, axis=1) for x in (error, zs))
            rows = *by_criterion, *(np.sum(x**2, axis=2) for x in halves), none, none
            found.append(SquaredErrors(*rows).summed(case.ts[case.rows], self.norm.by_parts))
        return worst(found)

    def for_dim(self, dim: int, measure: str = "score", enough: float = 0.0) -> Subspace | None:
        """Return the first subspace whose error is `enough`, or with 0 the best."""
        best = None
        for columns, method in self._candidates(dim // 2):
            both = scipy.linalg.block_diag(columns, columns)
            bound = getattr(self.errors([zs @ both @ both.T for zs in self.saved]), measure)
            if bound > (enough or (np.inf if best is None else getattr(best.errors, measure))):
                continue
            rom = self._restricted(both)
            runs = [case.saved_states(rom) for case in self.cases]
            lift = pad(both, rom.dim).T
            found = [zs @ lift for zs in runs if zs is not None]
            errors = self.errors(found) if len(found) == len(runs) else failed(2)
            if getattr(errors, measure) <= enough:
                return Subspace(columns, method, errors)
            if best is None or getattr(errors, measure) < getattr(best.errors, measure):
                best = Subspace(columns, method, errors)
        return None if enough else best

    def for_tolerance(self, tol: float) -> Subspace:
        """Return a small subspace that follows the runs to `tol`, by bisection."""
        missed, met = 0, Subspace(np.eye(self.pairs), "grown", self.errors(self.saved))
        while (pairs := met.columns.shape[1]) - missed > max(1, pairs // 10):
            middle = (pairs + missed) // 2
            found = self.for_dim(2 * middle, "overall", tol)
            missed, met = (middle, met) if found is None else (missed, found)
        return met

    def basis(self, subspace: Subspace) -> Basis:
        matrix = self.matrix @ scipy.linalg.block_diag(subspace.columns, subspace.columns)
        matrix = on_device(matrix)
        return Basis(matrix, method=subspace.method, block_diagonal=True)

    def training(self) -> Training:
        """Return the runs as full states, at the times that the user saves."""
        motions = []
        for case, zs in zip(self.cases, self.saved, strict=True):
            xs, args = jax.device_put(zs @ self.matrix.T), prepare(case.scenario, self.rom).args
            motions.append(Motion(xs, case.ts[case.rows], args, case.scenario))
        return Training(motions, self.norm, self.stiffness)

    @functools.cached_property
    def _snapshots(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Few rows of `q` and `p` with the Gram matrix of the watched states, and their balance."""
        # Each run counts as much as any other, whatever its size.
        runs = (zs.astype(float) for zs in self.runs)
        scaled = np.vstack([zs / (np.linalg.norm(zs[:, : self.pairs]) or 1) for zs in runs])
        q, p = np.split(np.linalg.qr(scaled, mode="r"), 2, axis=1)
        return q, p, balance(*np.split(scaled, 2, axis=1))

    def _candidates(self, pairs: int) -> Iterator[tuple[np.ndarray, str]]:
        q, p, gamma = self._snapshots
        if self.rom.is_linear:
            modes = self.matrix[: self.rom.n, : self.pairs].astype(float)
            yield from ritz_modes(modes.T @ (self.stiffness @ modes), q, p, gamma, pairs)
        yield leading(q, pairs), "mass-weighted tangent lift"
        if self.rom.is_linear or not isinstance(self.norm.criterion, Positions):
            yield (
                leading(np.vstack([q, LIGHT * gamma * p]), pairs),
                "position-weighted cotangent lift",
            )
            yield leading(np.vstack([q, gamma * p]), pairs), "mass-weighted cotangent lift"

    def _restricted(self, both: np.ndarray) -> ReducedSystem:
        """Return the model of a subspace, in arrays of the same shapes."""
        rom, old, dim = self.rom, self.rom.structure, self.rom.dim
        c: Any = pad(pad(both, dim).T, dim).T.astype(float_dtype())
        canonical = np.kron([[0, 1], [-1, 0]], np.eye(dim // 2, dtype=c.dtype)).astype(c.dtype)
        structure = dataclasses.replace(
            old,
            matrix=canonical + c.T @ (np.asarray(old.matrix) - canonical) @ c,
            loads=None if old.loads is None else c.T @ np.asarray(old.loads),
        )
        terms = [x for x in rom.hamiltonian.terms if not isinstance(x, IdleTerm)]
        idle = idle_term(both.shape[1], dim, c.dtype)
        terms = [x.restrict(c, 0 * c[0]) for x in terms]
        terms.insert([type(x) for x in rom.hamiltonian.terms].index(IdleTerm), idle)
        basis = Basis(jax.device_put(np.asarray(rom.basis.matrix) @ c), block_diagonal=True)
        energy = rom.hamiltonian.with_terms(terms)
        return dataclasses.replace(rom, basis=basis, hamiltonian=energy, structure=structure)


@setup_jit
def _gram(criterion: Criterion, origin: Origin, matrix: Array) -> Array:
    return criterion.duals(matrix, origin) @ matrix
