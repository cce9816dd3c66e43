"""Residual-driven enrichment: a basis of a mechanical system with no full run.

Each round runs a reduced model, and adds to its basis the deflections `K⁻¹r` under the forces `r`
that it leaves out of balance. The changes from round to round estimate the error of the last
model. That is the proxy: its runs are the training data, and the final basis lies inside its own.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from symjax.bases.basis import Basis
from symjax.compiling import float_dtype, on_device
from symjax.errors import warn
from symjax.integration.scenario import Scenario, prepare
from symjax.progress import SearchLog
from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.enrichment.flexibility import Flexibility
from symjax.reduction.enrichment.proxy import Proxy, ProxyTraining
from symjax.reduction.enrichment.residuals import Residuals, Stalled
from symjax.reduction.hyper.polynomial import Polynomial
from symjax.reduction.hyper.quadrature import PointSearch, Quadrature
from symjax.reduction.request import Request
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.norm import norm_of
from symjax.reduction.training.trials import interrupted_model, padded_dim, padded_model, trial


class Round(NamedTuple):
    """A proxy and its estimated error."""

    proxy: Proxy
    uncertainty: float


@dataclasses.dataclass(frozen=True)
class Enrichment:
    """The method, and the rules by which it ends.

    Attributes:
        new_modes: A round adds at least so many, or a third of those that it has (half, if linear).
        spare_modes: The fewest that are added to fill a padded size, and the fewest that a proxy
            has beyond those of a given `dim`.
        samples: The times at which a round takes the residual: four for each new mode.
        max_modes, max_linear_modes: Caps, past which a full run is the cheaper way.
        polynomial_modes: Up to so many, a polynomial is the quickest form of a term.
        max_states: A cap on the saved states of a proxy's run.
        states_in_load: A linear system has no sudden events but its loads, so it saves only so
            many in the briefest one.
        safety: The least and the most by which the last change is multiplied to estimate the
            error. On the solids of `benchmarks/parts.py` the true factor is 0.003 to 1.
        tolerance_share: How much of `tol` the proxy's own error may take.
        good_error: Given `dim`, a proxy this accurate is taken rather than a full run. It is the
            error below which a `Report` calls a model good.
    """

    new_modes: int = 8
    spare_modes: int = 6
    samples: int = 32
    max_modes: int = 64
    max_linear_modes: int = 384
    polynomial_modes: int = 48
    max_states: int = 2**15
    states_in_load: int = 100
    safety: tuple[float, float] = (1.25, 4.0)
    tolerance_share: float = 0.75
    good_error: float = 0.02

    def training(self, request: Request, scenarios: list[Scenario], log: SearchLog) -> Training:
        """Return the runs of a proxy that is accurate enough, or raise `Stalled`."""
        system, rounds = request.system, _Rounds(self, request, scenarios, log)
        if request.tol is not None:
            proxy, uncertainty = self._for_tolerance(iter(rounds), request.tol)
        else:
            assert request.dim is not None
            proxy, uncertainty = self._for_dim(iter(rounds), request.dim // 2, rounds.noise)
        motions = proxy.motions()
        for run in motions:
            system.check_admissible(np.asarray(run.xs)[:, : system.n], "the motion of a scenario")
            for message in system.caveats(run.xs, run.args):
                warn(message)
        note = (
            f"enriched a proxy model to dim {2 * proxy.half_dim} with no full run, to an estimated "
            f"error of {uncertainty:.2g}"
        )
        stiffness = rounds.flexibility.stiffness
        return ProxyTraining(
            system, motions, proxy.norm, False, (note,), uncertainty, stiffness, proxy=proxy
        )

    def _for_tolerance(self, rounds: Iterator[Round], tol: float) -> Round:
        for latest in rounds:
            if latest.uncertainty <= self.tolerance_share * tol:
                return latest
        raise Stalled(f"the enriched basis did not show an error below {tol:g}")

    def _for_dim(self, rounds: Iterator[Round], k: int, noise: float) -> Round:
        """Stop once the proxy's error is small beside that of truncating it to `k` modes."""
        found, floor, truncation = None, PointSearch.floor, 0.0
        for latest in rounds:
            proxy, uncertainty = latest
            needed = k + self.spare_modes * (uncertainty > noise)
            if proxy.half_dim < needed or math.isinf(uncertainty):
                continue
            lifts = (proxy.coordinates.pod(weight, k) for weight in (0, 1))
            found, truncation = latest, min(proxy.projection_errors(x).overall for x in lifts)
            # A round that needs a new compiled program has to be worth more.
            enough = max(truncation / 2, floor / 10)
            if uncertainty <= (enough if proxy.has_spare_columns else max(2 * truncation, floor)):
                return latest
        if found is None or not found.uncertainty <= max(truncation, self.good_error):
            raise Stalled("the enriched basis did not converge")
        return found

    def uncertainty(self, changes: list[float]) -> float:
        """Sum the changes to come as a geometric series. One alone may be small by luck."""
        if len(changes) < 2:
            return math.inf
        rate = changes[-1] / changes[-2] if changes[-2] else 1.0
        tail = rate / (1 - rate) if rate < 1 else math.inf
        return changes[-1] * float(np.clip(tail, *self.safety))


class _Rounds:
    """Ever larger proxies of one system, on its scenarios."""

    def __init__(
        self, method: Enrichment, request: Request, scenarios: list[Scenario], log: SearchLog
    ) -> None:
        self.method, self.system, self.log = method, (system := request.system), log
        self.runs = [prepare(x, system) for x in scenarios]
        self.cases = [
            DenseScenario.of(*x, system.is_linear, method.max_states, method.states_in_load)
            for x in zip(scenarios, self.runs, strict=True)
        ]
        typical = self.runs[len(self.runs) // 2]
        self.norm = norm_of(system.equations, typical.args, request.criterion)
        self.flexibility = Flexibility(system.equations, typical)
        self.residuals = Residuals(self.flexibility, self.runs, method.samples)
        most = method.max_linear_modes if system.is_linear else method.max_modes
        self.most, self.noise = max(most, request.dim or 0), self.flexibility.noise

    def __iter__(self) -> Iterator[Round]:
        modes, last, changes = self.flexibility.first_modes(self.runs), None, list[float]()
        if not 0 < modes.shape[1] <= self.most // 2:
            raise Stalled("the starts and the loads give no small set of shapes")
        noise, every_step = self.noise, False
        while (proxy := self._proxy(modes, last)) is not None:
            if last is not None:
                change = proxy.errors(last.saved).overall
                # A round that missed what this one found says nothing of the rate of convergence.
                changes = [x for x in changes if x > noise or change <= noise] + [change]
            # A round that changes nothing shows that the model is exact, or that the sample of the
            # residual missed what matters. Only the residual of every step tells which.
            unproven = bool(changes) and changes[-1] <= noise and not every_step
            uncertainty = math.inf if unproven else max(self.method.uncertainty(changes), noise)
            self._report(proxy, uncertainty)
            yield Round(proxy, uncertainty)
            if proxy.half_dim < self.system.n:
                if proxy.half_dim >= self.most or self._stagnates(changes):
                    return
                for every_step in [True] if unproven else [False, True]:
                    modes = self._extended(modes, self.residuals(proxy, modes, every_step))
                    if modes.shape[1] > proxy.half_dim:
                        break
            if modes.shape[1] == proxy.half_dim:
                # No step has a force in a new direction, so the model is exact but for rounding.
                yield Round(proxy, noise)
                return
            last = proxy

    def _stagnates(self, changes: list[float]) -> bool:
        """Return whether the last two rounds of a nonlinear model gained less than a fifth."""
        slow = len(changes) > 3 and min(changes[-2:]) > 0.8 * min(changes[:-2])
        return slow and not self.system.is_linear

    def _report(self, proxy: Proxy, uncertainty: float) -> None:
        error = uncertainty if uncertainty < math.inf else math.nan
        what = f"enriched basis, dim {2 * proxy.half_dim}"
        self.log.tried(what, error, lambda: interrupted_model(self.system, proxy.basis))

    def _proxy(self, modes: np.ndarray, last: Proxy | None) -> Proxy | None:
        """Return the model of these modes, with its runs; `None` if one fails."""
        matrix = scipy.linalg.block_diag(modes, self.flexibility.mass @ modes)
        basis = Basis(matrix.astype(float_dtype()), block_diagonal=True)
        rom = padded_model(self.system, basis, None, padded_dim(basis.dim, len(matrix)))
        if modes.shape[1] <= self.method.polynomial_modes:
            rom = Polynomial().untrained(rom)
        if (offered := Quadrature().prepared(rom)).num_points > PointSearch.many_points:
            rom = PointSearch().amply_sampled(offered, self._states(last))
        runs = [trial(case.dense, rom) for case in self.cases]
        return None if any(zs is None for zs in runs) else Proxy(rom, self.cases, runs, self.norm)

    def _states(self, last: Proxy | None) -> Training:
        """Return states to choose points on: those of the last round, or else static guesses."""
        motions, count = [], 3 * self.method.samples
        for i, (case, run) in enumerate(zip(self.cases, self.runs, strict=True)):
            if last is None:
                rows = 1 + sample_times([case.inputs[1:]], count, self.residuals.random).rows
                xs = self.flexibility.guesses(run, case.ts[rows])
            else:
                rows = self.residuals.sampled_rows(case, last.runs[i], count)
                xs = last.runs[i][rows] @ last.matrix.T
            motions.append(Motion(on_device(xs), case.ts[rows], run.args, None))
        return Training(self.system, motions, self.norm)

    def _extended(self, modes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Add the leading deflections under the residuals, and then Ritz vectors of those."""
        method, k = self.method, modes.shape[1]
        wanted = k + max(method.new_modes, k // (2 if self.system.is_linear else 3))
        room = padded_dim(2 * (k + method.spare_modes), 2 * len(modes)) // 2
        most = min(wanted, self.most, room)
        deflections = self.flexibility.leading_deflections(modes, residuals)
        modes = self.flexibility.extended(modes, deflections, most)
        return self.flexibility.continued(modes, modes.shape[1] - k, most)
