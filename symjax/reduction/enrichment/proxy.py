"""A large reduced model whose runs stand for those of the full one."""

import dataclasses
import functools

import numpy as np
import scipy.linalg

from symjax.bases.basis import projected_on_host
from symjax.integration.run.model import PreparedRun
from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, SampledTerm
from symjax.reduction.training.coordinates import MassCoordinates
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.errors import Errors, SquaredErrors, failed, worst
from symjax.reduction.training.norm import Norm
from symjax.reduction.training.padding import pad, restricted
from symjax.reduction.training.projected import host_gram
from symjax.reduction.training.trials import shared_trial


class Proxy:
    """A model `rom` on `diag(Φ, MΦ)`, with `ΦᵀMΦ = I`, and its runs.

    Attributes:
        half_dim: The number of columns of `Φ`.
        matrix, modes, momenta: The basis, and its blocks `Φ` and `MΦ`.
        runs: The reduced states of each dense scenario.
        saved: Those that the user saves, on which errors are measured.
    """

    def __init__(
        self, rom: ReducedSystem, cases: list[DenseScenario], runs: list, norm: Norm
    ) -> None:
        self.rom, self.cases, self.runs, self.norm = rom, cases, runs, norm
        self.matrix, self.half_dim, n = np.asarray(rom.basis.matrix), rom.dim // 2, rom.n
        self.modes = self.matrix[:n, : self.half_dim]
        self.momenta = self.matrix[n:, self.half_dim :]
        self.saved = [zs[case.rows] for case, zs in zip(cases, runs, strict=True)]

    @functools.cached_property
    def grams(self) -> list[np.ndarray]:
        """The inner products of the columns in the user's norm, for each run."""
        origins = (self.norm.origin(x.run.args, x.run.x0, x.run.grid.t0) for x in self.cases)
        return [host_gram(self.norm.criterion, x, self.matrix).astype(float) for x in origins]

    @functools.cached_property
    def coordinates(self) -> MassCoordinates:
        """The states of all runs. Each run counts as much as any other, whatever its size."""
        runs = (zs.astype(float) for zs in self.runs)
        sizes = (np.linalg.norm(zs[:, : self.half_dim]) or 1 for zs in self.runs)
        return MassCoordinates(np.vstack([zs / size for zs, size in zip(runs, sizes, strict=True)]))

    def errors(self, saved: list[np.ndarray]) -> Errors:
        """Measure other runs' saved states, in these coordinates or the first ones of each half."""
        found = []
        for case, gram, own, other in zip(self.cases, self.grams, self.saved, saved, strict=True):
            zs = own.astype(float)
            error, none = pad(other, 2 * self.half_dim) - zs, np.zeros(len(zs))
            halves = (x.reshape(len(x), 2, -1) for x in (error, zs - zs.mean(axis=0), zs))
            by_criterion = (np.sum(x @ gram * x, axis=1) for x in (error, zs))
            rows = *by_criterion, *(np.sum(x**2, axis=2) for x in halves), none, none
            found.append(SquaredErrors(*rows).summed(case.ts[case.rows], self.norm.by_parts))
        return worst(found)

    def projection_errors(self, columns: np.ndarray) -> Errors:
        """Return those of the subspace with these orthonormal `columns` in each half."""
        both = scipy.linalg.block_diag(columns, columns)
        return self.errors([zs @ both @ both.T for zs in self.saved])

    def simulation_errors(self, columns: np.ndarray) -> Errors:
        """Run the Galerkin model of that subspace, and measure it against the proxy."""
        both = scipy.linalg.block_diag(columns, columns)
        return self.model_errors(restricted(self.rom, both), both)

    def model_errors(self, rom: ReducedSystem, columns: np.ndarray) -> Errors:
        """Run a model whose basis has these `columns` in the coordinates of the proxy."""
        found = []
        for case in self.cases:
            if (zs := shared_trial(case.scenario, rom)) is None:
                return failed(2)
            found.append(zs @ columns.T)
        return self.errors(found)

    def velocities(self, run: PreparedRun, zs: np.ndarray) -> np.ndarray:
        """Return a column with `q̇ = ∂H/∂p` for each reduced state of a run."""
        part = self.rom.equations.quadratic_on_host(run.x0, run.args)
        return self.modes @ (zs @ part.hessian + part.gradient)[:, self.half_dim :].T

    def motions(self) -> list[Motion]:
        """Return the runs, at the times that the user saves."""
        return [
            Motion(zs, case.ts[case.rows], case.run.args, case.scenario, self.matrix)
            for case, zs in zip(self.cases, self.saved, strict=True)
        ]


@dataclasses.dataclass(eq=False, kw_only=True)
class ProxyTraining(Training):
    """Training data that are the runs of a `proxy`, inside which the basis is then chosen."""

    proxy: Proxy

    def quadrature(self, term: ExactTerm) -> tuple[np.ndarray, np.ndarray]:
        for sampled in self.proxy.rom.hamiltonian.of_kind(SampledTerm):
            if sampled.position == term.position:
                rows, weights = np.asarray(sampled.rows), np.asarray(sampled.weights, float)
                return rows[weights > 0], weights[weights > 0]
        return super().quadrature(term)

    def errors(self, rom: ReducedSystem) -> Errors:
        columns = projected_on_host(self.proxy.rom.basis, np.asarray(rom.basis.matrix).T).T
        return self.proxy.model_errors(rom, columns)
