"""The best of the candidate bases of one dimension."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from symjax.bases.basis import Basis
from symjax.progress import SearchLog
from symjax.reduction.basis.spaces import CandidateSpace
from symjax.reduction.training.errors import Errors
from symjax.reduction.training.trials import interrupted
from symjax.spelling import argument


class Choice(NamedTuple):
    """A basis and its errors: those of its runs if it was `simulated`, and else of projection.

    Attributes:
        compared: The method and the error of each candidate that it was compared with.
    """

    basis: Basis
    errors: Errors
    simulated: bool
    compared: tuple[tuple[str, float], ...] = ()

    @property
    def half_dim(self) -> int:
        return self.basis.dim // 2

    @property
    def error(self) -> float:
        return self.errors.overall


@dataclasses.dataclass(frozen=True)
class Selection:
    """Simulates the candidates of a `space`, but for those that their projection rules out.

    Attributes:
        tol: The first candidate that meets it is taken. With `None`, all are ranked by their score.
        mixing: Whether bases that mix `q` and `p` are tried.
        mixing_penalty: Such a basis makes a separable system's steps more expensive, and its
            explicit integrators implicit, so it must beat the others by this factor.
        good_score: Once another basis scores this well, a nonlinear separable system does not
            compile a trial for one that mixes. For the sine-Gordon example, that saves two thirds
            of the time.
    """

    space: CandidateSpace
    log: SearchLog
    tol: float | None = None
    mixing: bool = True
    mixing_penalty: float = 1.5
    good_score: float = 0.01

    def best(self, dim: int, must_simulate: bool = True) -> Choice:
        """Return the first candidate that meets `tol`, or else the one with the least error.

        Unless it `must_simulate`, it runs only those whose projection meets `tol`.
        """
        timed, tol = self.space.training.timed, self.tol or 0.0
        best, lowest, compared = None, math.inf, list[tuple[str, float]]()
        for span, basis in self._candidates(dim, compared):
            evaluation, penalty = self.space.evaluation(span, basis), self._penalty(basis)
            bound = self._measure(errors := evaluation.projection())
            hopeful = bound <= tol or (must_simulate and penalty * bound < lowest)
            if best is not None and not hopeful:
                continue
            if simulated := timed and (must_simulate or hopeful):
                errors = evaluation.simulation()
                self._report(basis, errors)
            compared.append((basis.method, value := self._measure(errors)))
            # Near ties go to the earlier candidate, so that rounding does not decide them.
            if best is None or penalty * value < 0.99 * lowest or value <= tol:
                best, lowest = Choice(basis, errors, simulated), penalty * value
            # Without a run, a small projection error is no evidence: keep the likeliest.
            if value <= tol or not timed:
                break
        if best is None:
            raise ValueError(
                f"No symplectic basis of {argument('dim', dim)} fits these snapshots. Try a "
                "smaller dim."
            )
        return best._replace(compared=tuple(compared))

    def _candidates(self, dim: int, compared: list) -> Iterator[tuple[Any, Basis]]:
        system = self.space.system
        mixing_is_dear = self.tol is None and system.is_separable and not system.is_linear
        for span in (x for x in self.space.spans(dim) if dim <= x.max_dim):
            yield from ((span, basis) for basis in span.candidates(dim))
            good = any(value <= self.good_score for _, value in compared)
            if self.mixing and not (good and mixing_is_dear):
                yield from ((span, basis) for basis in span.mixing_candidates(dim))

    def _measure(self, errors: Errors) -> float:
        return errors.score if self.tol is None else errors.overall

    def _penalty(self, basis: Basis) -> float:
        mixes = self.space.system.is_separable and not basis.block_diagonal
        return self.mixing_penalty if mixes else 1.0

    def _report(self, basis: Basis, errors: Errors) -> None:
        what = f"{basis.method} basis, dim {basis.dim}"
        error = errors.overall + self.space.training.uncertainty
        self.log.tried(what, error, lambda: interrupted(self.space.model(basis)))
