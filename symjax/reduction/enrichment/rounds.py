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

from symjax.bases.basis import projected_on_host
from symjax.errors import warn
from symjax.integration.scenario import Scenario, prepare
from symjax.progress import SearchLog
from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.enrichment.flexibility import Flexibility
from symjax.reduction.enrichment.modal_projection import galerkin_on_modes
from symjax.reduction.enrichment.proxy import Proxy, ProxyTraining
from symjax.reduction.enrichment.residuals import Residuals, Stalled
from symjax.reduction.hyper.polynomial import with_polynomials
from symjax.reduction.hyper.quadrature import PointSearch, Quadrature
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.norm import norm_of
from symjax.reduction.training.padding import padded_dim
from symjax.reduction.training.trials import interrupted, shared_trial
from symjax.systems.system import System


class Round(NamedTuple):
    """A proxy and its estimated error."""

    proxy: Proxy
    uncertainty: float


@dataclasses.dataclass(frozen=True)
class Enrichment:
    """The method, and the rules by which it ends.

    Attributes:
        new_modes: A round adds at least so many, or a third of those that it has (half, if linear).
        spare_modes: The fewest that a proxy has beyond those of a given `dim`.
        samples: The times at which a round takes the residual: four for each new mode.
        point_states: Those at which it fits its quadrature points, if it has any.
        max_modes, max_linear_modes: Caps, past which a full run is the cheaper way.
        max_states: A cap on the saved states of a proxy's run.
        states_in_load: A linear system has no sudden events but its loads, so it saves only so
            many in the briefest one.
        safety: The least and the most by which the last change is multiplied to estimate the
            error. On the solids of `benchmarks/parts.py` the true factor is 0.003 to 1.
        tolerance_share: How much of `tol` the proxy's own error may take: the first while each
            round halves that error, and else the second, since later rounds cost the most.
        good_error: Given `dim`, a proxy this accurate is taken rather than a full run. It is the
            error below which a `Report` calls a model good.
    """

    new_modes: int = 8
    spare_modes: int = 6
    samples: int = 32
    point_states: int = 96
    max_modes: int = 64
    max_linear_modes: int = 384
    max_states: int = 2**15
    states_in_load: int = 100
    safety: tuple[float, float] = (1.25, 4.0)
    tolerance_share: tuple[float, float] = (0.75, 0.9)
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
            self._check(system, proxy, run)
        note = (
            f"enriched a proxy model to dim {2 * proxy.half_dim} with no full run, to an estimated "
            f"error of {uncertainty:.2g}"
        )
        pencil = rounds.flexibility.pencil
        return ProxyTraining(
            system, motions, proxy.norm, False, (note,), uncertainty, pencil, proxy=proxy
        )

    def _check(self, system: System, proxy: Proxy, run: Motion) -> None:
        """Raise or warn, as a full run along these states would."""
        if (domain := system.equations.domain) is not None:
            rows = domain.suspects(proxy.modes, run.stored[:, : proxy.half_dim])
            positions = (run.at(row)[: system.n] for row in rows)
            system.check_admissible(positions, "the motion of a scenario")
        for message in system.caveats(
            run.at(sample_times([run.stored], self.samples).rows), run.args
        ):
            warn(message)

    def _for_tolerance(self, rounds: Iterator[Round], tol: float) -> Round:
        (least, most), before = self.tolerance_share, math.inf
        for latest in rounds:
            if latest.uncertainty <= (least if latest.uncertainty <= before / 2 else most) * tol:
                return latest
            before = latest.uncertainty
        last = f" (its last estimate was {before:.2g})" if before < math.inf else ""
        raise Stalled(f"the enriched basis did not converge well below {tol:g}{last}")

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
            if uncertainty <= max(truncation / 2, floor / 10):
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
        log.tried("factorised the stiffness", math.nan)
        self.residuals = Residuals(self.flexibility, method.samples)
        most = method.max_linear_modes if system.is_linear else method.max_modes
        self.most, self.noise = max(most, request.dim or 0), self.flexibility.noise

    def __iter__(self) -> Iterator[Round]:
        modes, last, changes = self.flexibility.first_modes(self.runs), None, list[float]()
        if not 0 < modes.shape[1] <= self.most // 2:
            raise Stalled("the starts and the loads give no small set of shapes")
        # The last is whether the latest modes came from the residuals of every step.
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
        self.log.tried(what, error, lambda: interrupted(self._exact(proxy.modes)))

    def _exact(self, modes: np.ndarray) -> ReducedSystem:
        return galerkin_on_modes(self.system, modes, self.flexibility.mass @ modes, "enriched")

    def _proxy(self, modes: np.ndarray, last: Proxy | None) -> Proxy | None:
        """Return the model of these modes, with its runs; `None` if one fails."""
        rom = with_polynomials(self._exact(modes), None if last is None else last.rom)
        if (offered := Quadrature().prepared(rom)).num_points > PointSearch.many_points:
            states = self._guesses(rom, modes) if last is None else self._states(last)
            rom = PointSearch().amply_sampled(offered, Training(self.system, states, self.norm))
        runs = [shared_trial(case.dense, rom) for case in self.cases]
        return None if any(zs is None for zs in runs) else Proxy(rom, self.cases, runs, self.norm)

    def _states(self, last: Proxy) -> list[Motion]:
        """Return states of the last round, to choose points on."""
        motions = []
        for case, zs in zip(self.cases, last.runs, strict=True):
            rows = self.residuals.sampled_rows(case, zs, self.method.point_states)
            motions.append(Motion(zs[rows], case.ts[rows], case.run.args, None, last.matrix))
        return motions

    def _guesses(self, rom: ReducedSystem, modes: np.ndarray) -> list[Motion]:
        """Return static guesses of such states, for the first round."""
        motions, count, matrix = [], self.method.point_states, np.asarray(rom.basis.matrix)
        for case in self.cases:
            ts = case.ts[1 + sample_times([case.inputs[1:]], count, self.residuals.random).rows]
            zs = np.tile(projected_on_host(rom.basis, case.run.x0), (len(ts), 1))
            zs[:, : modes.shape[1]] = self.flexibility.guesses(case.run, modes, ts)
            motions.append(Motion(zs.astype(matrix.dtype), ts, case.run.args, None, matrix))
        return motions

    def _extended(self, modes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Add the leading deflections under the residuals, and then Ritz vectors of those."""
        method, k = self.method, modes.shape[1]
        new = max(method.new_modes, k // (2 if self.system.is_linear else 3))
        # Long runs are compiled, so a round stops at a padded size that it would just pass. It
        # stays nearly whole, since the estimate takes all rounds for alike.
        most = min(k + new, self.most, padded_dim(2 * (k + 3 * new // 4), 2 * len(modes)) // 2)
        deflections = self.flexibility.leading_deflections(modes, residuals)
        modes = self.flexibility.extended(modes, deflections, most)
        return self.flexibility.continued(modes, modes.shape[1] - k, most)
