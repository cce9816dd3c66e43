"""Energy-conserving sampling and weighting (ECSW), and how many points it needs."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symjax.errors import warn
from symjax.progress import SearchLog
from symjax.reduction.hyper.cubature import Cubature, SampleCalibration, Samples
from symjax.reduction.hyper.method import HyperReduction, check_points, keep_exact
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, NonlinearTerm
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors
from symjax.reduction.training.untimed import proxy_runs
from symjax.spelling import either


class Obstacle(NamedTuple):
    """Why terms of some `{rows}` stay exact, and what the user can do."""

    note: str
    remedy: str


UNEXCITED = Obstacle(
    "a local term of {rows} points is kept exact, since the snapshots do not excite it",
    "Train on a run in which it acts, and it can be sampled.",
)


@dataclasses.dataclass(frozen=True)
class Quadrature(HyperReduction):
    """Energy-conserving sampling and weighting (ECSW), with which the model stays Hamiltonian.

    Each local sum `Σₑ Vₑ(x)`, over elements, quadrature points or lattice sites, becomes
    `Σₑ wₑ Vₑ(x)` over few of them. The positive weights are fitted to the reduced forces of the
    training data (Farhat, Chapman and Avery, 2015). The method is also known as empirical cubature.

    Args:
        points: The most points to keep, over all terms. By default, enough to match the accuracy
            of exact Galerkin. Each term keeps at least one, and a term of up to 8 is kept exact.

    Example:
        >>> example = sj.examples.fput_chain(64)
        >>> rom = sj.reduce(example.system, example.scenario, dim=8, hyper=sj.Quadrature(20))
        >>> print(rom.num_points <= 20, rom.is_hamiltonian)
        True True
    """

    points: int | None = None

    def __post_init__(self) -> None:
        check_points(self.points)

    def fit(self, exact: ReducedSystem, training: Training) -> Sequence[NonlinearTerm]:
        if self.points is None:
            raise ValueError("Without points, a Quadrature runs trials: pass it to reduce.")
        return _terms(exact, Cubature(exact, training).extend(self.points))

    def prepared(self, exact: ReducedSystem) -> ReducedSystem:
        """Return the model whose `local_terms` are to be sampled: functions of sums are too."""
        terms, offered = exact.full_model("Sampling").split.terms, []
        for term in exact.hamiltonian.of_kind(ExactTerm) if exact.structure.symplectic else ():
            if (sums := terms[term.position].sums) is not None:
                offered.append(dataclasses.replace(term, rows=len(sums.rows.index)))
        return exact.replacing(offered)

    def unsampled(self, rom: ReducedSystem) -> ReducedSystem:
        """Return the model to use in place of one with terms that sampling had to leave exact."""
        return rom

    def for_trials(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        return PointSearch().reference_model(self.prepared(exact), training)

    def apply(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: float | None,
        log: SearchLog,
    ) -> tuple[ReducedSystem, Errors | None]:
        exact, search = self.prepared(exact), PointSearch()
        if not exact.hamiltonian.local_terms:
            return exact, errors
        if self.points is not None:
            rom, errors = super().apply(exact, errors, training, tol, log)
            return search.noting_exact(rom, UNEXCITED), errors
        if errors is None and training.timed:
            errors = training.errors(search.reference_model(exact, training))
        rom, found, obstacle = search.run(exact, errors, training, tol, log)
        rom = search.noting_exact(self.unsampled(rom), obstacle)
        return rom, None if found is errors and search.is_too_large(exact) else found


@dataclasses.dataclass(frozen=True)
class PointSearch:
    """Adds quadrature points until the model runs as well as exact Galerkin, or meets `tol`.

    Without a `tol`, it stops at `e ≤ max(factor e₀ + min(0.9 e₀, slack), floor)`, where `e` is the
    error with hyper-reduction and `e₀` that without, for `q` and for `p`.

    Attributes:
        factor, slack, floor: Chosen so that sampling never doubles an error above the `floor`.
        growth: Each trial has this many times the points of the last.
        trial_points: Trials are padded to a power of two, and at least to this, so that they share
            a compiled program. Keeping so few points exact costs too little to warn of.
        many_points: An exact run of a solid on more points takes as long as a full run. So a
            `SampleCalibration` stands for them in trials, and since that has errors too, the
            slack is halved.
        max_share, max_points_per_dim: Caps, past which sampling saves too little.
    """

    factor: float = 1.05
    slack: float = 4e-3
    floor: float = 1e-4
    growth: float = 1.3
    trial_points: int = 256
    many_points: int = SampleCalibration.max_points
    max_share: float = 0.5
    max_points_per_dim: int = 40

    def is_too_large(self, exact: ReducedSystem) -> bool:
        """Return whether the exact model is too expensive to run in trials."""
        return exact.hamiltonian.geometrically_nonlinear and exact.num_points > self.many_points

    def amply_sampled(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        samples = SampleCalibration().samples(exact, training)
        return exact.replacing(_terms(exact, _padded(samples, 2 * self.trial_points)))

    def reference_model(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        """Return the model whose error counts as that of exact Galerkin."""
        return self.amply_sampled(exact, training) if self.is_too_large(exact) else exact

    def run(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: float | None,
        log: SearchLog,
    ) -> tuple[ReducedSystem, Errors | None, Obstacle]:
        """Return the sampled model, its errors, and why any of its terms are still exact.

        Args:
            errors: Those of the `exact` model. Snapshots without times have none, and the trials
                are then measured against the exact model's own runs.
        """
        fit = Cubature(exact, training)
        if not fit.fits:
            return exact.replacing(_terms(exact, fit.whole)), errors, UNEXCITED
        targets, known = training, errors
        if known is None:
            targets, known = proxy_runs(exact, training), training.projection_errors(exact)
            allowed = np.maximum(_compared(known, training) / 2, self.floor)
        else:
            allowed = self._allowed(_compared(known, training), self.is_too_large(exact))
        if not (math.isfinite(known.score) and all(np.isfinite(x.xs).all() for x in targets.runs)):
            return exact, errors, _in_vain("the exact model's own run failed")
        for samples in self._samples(fit, exact.dim, known.score, tol):
            trial = exact.replacing(_terms(exact, _padded(samples, self.trial_points)))
            found = targets.errors(trial)
            log.tried(f"{fit.points} points", found.overall)
            if found.overall <= tol if tol else (_compared(found, training) <= allowed).all():
                stood_for = self.is_too_large(exact) and errors is not None
                against = "on many more" if stood_for else "of exact Galerkin"
                note = f"kept {fit.points} of {fit.rows} points, checked against a run {against}"
                if not tol and allowed.max() <= self.floor:
                    note += f", to an error of {self.floor:g}"
                sampled = exact.replacing(_terms(exact, samples)).noting(note)
                return sampled, None if errors is None else found, UNEXCITED
        reason = f"{fit.points} of their {fit.rows} points were not as accurate as all"
        return exact, errors, _in_vain(reason)

    def _allowed(self, exact: np.ndarray, approximate: bool) -> np.ndarray:
        slack = self.slack / 2 if approximate else self.slack
        return np.maximum(self.factor * exact + np.minimum(0.9 * exact, slack), self.floor)

    def _samples(
        self, fit: Cubature, dim: int, score: float, tol: float | None
    ) -> Iterator[Samples]:
        """Yield ever larger sets of points. The first fits the forces well beyond the error."""
        limit = int(min(self.max_share * fit.rows, self.max_points_per_dim * dim + 200))
        score = min(score, 0.1)
        residual = max(score, self.floor) / 100 if tol is None else max(score, tol) / 50
        yield fit.extend(min(limit, 2 * dim + 20), residual)
        while not fit.finished and fit.points < limit:
            yield fit.extend(min(limit, int(self.growth * fit.points) + 4))

    def noting_exact(self, rom: ReducedSystem, obstacle: Obstacle) -> ReducedSystem:
        rows = sum(term.rows for term in rom.hamiltonian.local_terms)
        note = obstacle.note.format(rows=rows)
        if rows > self.trial_points:
            warn(f"{note.capitalize()}. {obstacle.remedy}")
        return rom.noting(note) if rows else rom


def _terms(exact: ReducedSystem, samples: Samples) -> list[NonlinearTerm]:
    return [exact.sampled(position, *samples[position]) for position in sorted(samples)]


def _compared(errors: Errors, training: Training) -> np.ndarray:
    return errors.parts if training.norm.by_parts else np.array([errors.overall])


def _padded(samples: Samples, least: int) -> Samples:
    """Add points of zero weight up to one of few sizes, so that trials share a compiled program."""

    def pad(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spare = max(least, 1 << (len(rows) - 1).bit_length()) - len(rows)
        return np.pad(rows, (0, spare), "edge"), np.pad(weights, (0, spare))

    return {position: pad(*chosen) for position, chosen in samples.items()}


def _in_vain(reason: str) -> Obstacle:
    return Obstacle(
        f"sampling does not pay, so the local terms are kept exact: {reason}",
        "A step then costs about as much as a full one. "
        f"{either('Quadrature(points=...)', '--points')} trades accuracy for speed, and "
        f"{keep_exact()} skips this search.",
    )
