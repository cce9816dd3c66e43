"""A large reduced model whose runs stand for those of the full one."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import scipy.linalg

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device, run_once
from symjax.geometry.symplectic import poisson_matrix
from symjax.integration.scenario import prepare
from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.coordinates import MassCoordinates
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.errors import Errors, SquaredErrors, failed, worst
from symjax.reduction.training.norm import Norm
from symjax.reduction.training.projected import gram_matrix
from symjax.reduction.training.trials import IdleTerm, idle_term, live_dim, pad


class Proxy:
    """A padded model `rom` on `diag(Φ, MΦ)`, with `ΦᵀMΦ = I`, and its runs.

    Attributes:
        half_dim: The number of columns of `Φ`.
        live: The coordinates that are not padding. All arrays below have only those.
        matrix: The basis.
        runs: The reduced states of each dense scenario.
        saved: Those that the user saves, on which errors are measured.
    """

    def __init__(
        self, rom: ReducedSystem, cases: list[DenseScenario], runs: list, norm: Norm
    ) -> None:
        self.rom, self.cases, self.norm, self.half_dim = rom, cases, norm, live_dim(rom) // 2
        self.live = live = np.r_[: self.half_dim, rom.dim // 2 + np.arange(self.half_dim)]
        self.matrix, self.runs = np.asarray(rom.basis.matrix)[:, live], [x[:, live] for x in runs]
        self.saved = [zs[case.rows] for case, zs in zip(cases, self.runs, strict=True)]
        self.grams = []
        for run in (prepare(case.scenario, rom) for case in cases):
            origin = norm.origin(run.args, run.x0, run.grid.t0)
            gram = run_once(gram_matrix, norm.criterion, origin, rom.basis.matrix)[0]
            self.grams.append(np.asarray(gram, float)[np.ix_(live, live)])

    @property
    def basis(self) -> Basis:
        return Basis(on_device(self.matrix), method="enriched", block_diagonal=True)

    @property
    def has_spare_columns(self) -> bool:
        """Whether a larger proxy fits into the same padded size, and so compiles nothing."""
        return 2 * self.half_dim < self.rom.dim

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
        rom = self._restricted(both)
        runs, lift = [case.saved_states(rom) for case in self.cases], pad(both, rom.dim).T
        found = [zs @ lift for zs in runs if zs is not None]
        return self.errors(found) if len(found) == len(runs) else failed(2)

    def motions(self) -> list[Motion]:
        """Return the runs as full states, at the times that the user saves."""
        motions = []
        for case, zs in zip(self.cases, self.saved, strict=True):
            xs, args = jax.device_put(zs @ self.matrix.T), prepare(case.scenario, self.rom).args
            motions.append(Motion(xs, case.ts[case.rows], args, case.scenario))
        return motions

    def _restricted(self, both: np.ndarray) -> ReducedSystem:
        """Return the model of a subspace, in arrays of the same shapes."""
        rom, old, dim = self.rom, self.rom.structure, self.rom.dim
        c: Any = pad(pad(both, dim).T, dim).T.astype(float_dtype())
        canonical = poisson_matrix(dim).astype(c.dtype)
        structure = dataclasses.replace(
            old,
            matrix=canonical + c.T @ (np.asarray(old.matrix) - canonical) @ c,
            loads=None if old.loads is None else c.T @ np.asarray(old.loads),
        )
        idle = idle_term(both.shape[1], dim, c.dtype)
        energy = rom.hamiltonian.restrict(c, 0 * c[0])
        energy = energy.with_terms(idle if isinstance(x, IdleTerm) else x for x in energy.terms)
        basis = Basis(jax.device_put(np.asarray(rom.basis.matrix) @ c), block_diagonal=True)
        return dataclasses.replace(rom, basis=basis, hamiltonian=energy, structure=structure)


@dataclasses.dataclass(eq=False, kw_only=True)
class ProxyTraining(Training):
    """Training data that are the runs of a `proxy`, inside which the basis is then chosen."""

    proxy: Proxy
