"""A forecast of what truncating a proxy's basis costs, from its linearisation along its runs.

For orthonormal columns `C`, a state `z` of the proxy has the part `r = z - C Cᵀ z` outside them.
The Galerkin model of `C` is at `w = Cᵀ z + e`, and to first order `ė = Cᵀ S H(z) (C e - r)`. With
the Hessians `H` at hand, that evaluates no density.
"""

import dataclasses

import numpy as np
import scipy.linalg

from symjax.reduction.enrichment.proxy import Proxy
from symjax.reduction.training.errors import Errors, failed
from symjax.reduction.training.nonlinear_trials import NonlinearRun


@dataclasses.dataclass(frozen=True)
class Forecast:
    """A `proxy`, and `dt S H / 2` at the middle of each step of each of its runs."""

    proxy: Proxy
    half_steps: list[np.ndarray]

    @staticmethod
    def of(proxy: Proxy) -> "Forecast | None":
        """Return `None` unless the proxy sums over points, and runs on the host.

        A smaller model has another constraint for a driven unknown, so there is none for those.
        """
        if not proxy.rom.num_points or proxy.rom.structure.drive is not None:
            return None
        half_steps = []
        for case, zs in zip(proxy.cases, proxy.runs, strict=True):
            if case.dense.save_every > 1 or (run := NonlinearRun.of(proxy.rom, case.dense)) is None:
                return None
            half_steps.append(np.stack([run.half_step(z) for z in (zs[1:] + zs[:-1]) / 2]))
        return Forecast(proxy, half_steps)

    def errors(self, columns: np.ndarray) -> Errors:
        """Forecast `proxy.simulation_errors(columns)`, by the midpoint rule."""
        both, found = scipy.linalg.block_diag(columns, columns), []
        for case, zs, halves in zip(
            self.proxy.cases, self.proxy.runs, self.half_steps, strict=True
        ):
            inside, rows = zs @ both, both.T @ halves
            outside, errors = zs - inside @ both.T, np.zeros_like(inside)
            sources = np.einsum("nij,nj->ni", rows, outside[1:] + outside[:-1])
            # The sum `s` of this `e` and the next has `(I - Cᵀ dt S H C / 2) s = 2 e - source`.
            for n, matrix in enumerate(np.eye(both.shape[1]) - rows @ both):
                errors[n + 1] = np.linalg.solve(matrix, 2 * errors[n] - sources[n]) - errors[n]
            found.append(((inside + errors) @ both.T)[case.rows])
        return self.proxy.errors(found) if all(np.isfinite(x).all() for x in found) else failed(2)
