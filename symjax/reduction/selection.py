"""Choosing the default basis, for a given dimension or tolerance."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis, as_state
from symjax.bases.svd import truncated_svd
from symjax.errors import warn
from symjax.reduction.criterion import Positions
from symjax.reduction.geometry import geometry_of
from symjax.reduction.model import ReducedSystem
from symjax.reduction.training import Errors, Training
from symjax.systems.parameters import with_leaves
from symjax.systems.system import System

# A basis that mixes q and p makes steps dearer and explicit integrators implicit, so it must
# beat one that does not by this factor.
MIXING_PENALTY = 1.5
# For a nonlinear system and a given dim, it is not tried once another scores this well.
GOOD = 0.01
# The mean is the reference when it is this many times larger than the motion about it.
LARGE_OFFSET = 3.0
# The span of a linear system's snapshots keeps up to this many pairs, and entries for each half.
SPAN_PAIRS, SPAN_ENTRIES = 800, 10_000_000
# The search for a tolerance: its largest dimension, its growth in a trial, and its final gap.
MAX_DIM = 600
GROWTH, PRECISION = 1.25, 0.05


class Choice(NamedTuple):
    """An exact Galerkin model and its errors: from runs, if it `ran`, and else of projection."""

    rom: ReducedSystem
    errors: Errors
    ran: bool


class Selection:
    """The search for the exact Galerkin model that follows the training best.

    Args:
        stand_in: Gives the model that runs in place of an exact one.
    """

    def __init__(
        self,
        system: System,
        training: Training,
        reference: Any,
        bar: Any,
        stand_in: Callable[[ReducedSystem, Training], ReducedSystem] | None,
    ) -> None:
        self.stand_in = stand_in or (lambda exact, _: exact)
        self.system, self.training, self.reference, self.bar = system, training, reference, bar
        self.geometry = geometry_of(system)

    def model(self, basis: Basis) -> ReducedSystem:
        return ReducedSystem.galerkin(self.system, basis, self.geometry.casimirs)

    def given(self, basis: Basis) -> ReducedSystem:
        return self.model(self.geometry.adapt(basis, self.training))

    def spans(self, pairs: int, least: int) -> list[Any]:
        return [self.geometry.span(self.training, x, pairs, least) for x in self.references]

    @functools.cached_property
    def references(self) -> list[Array | None]:
        training, system = self.training, self.system
        if not is_automatic(self.reference):
            return [resolve_reference(self.reference, training)]
        states = np.asarray(training.states)
        mean = states.mean(axis=0)
        mean[system.n :] = 0
        weights = np.asarray(training.norm.weights)[: system.n]
        offset = np.linalg.norm(weights * mean[: system.n])
        motion = np.sqrt(
            sum(np.sum((weights * (x - mean)[: system.n]) ** 2) for x in states) / len(states)
        )
        if offset > LARGE_OFFSET * motion > 0:
            return [jax.device_put(mean)] + [None] * system.is_linear
        args = with_leaves(system.args, training.runs[0].args)
        if system.is_linear and np.asarray(system.vector_field(0 * mean, args)).any():
            return [None, jax.device_put(mean)]
        return [None]

    def for_dim(self, dim: int) -> Choice:
        k, system = dim // 2, self.system
        # Ritz modes sharpen as the span grows, which only a linear system rewards.
        sharp = max(4 * k, min(SPAN_PAIRS, SPAN_ENTRIES // system.n))
        spans = self.spans(sharp if system.is_linear else 2 * k, k)
        if dim > spans[0].max_dim:
            raise ValueError(
                f"dim={dim} is more than {len(self.training.states)} snapshots of this system can "
                f"span. Choose dim of at most {spans[0].max_dim}, or save more snapshots."
            )
        if spans[0].rank < k:
            warn(
                f"The snapshots span only {spans[0].rank} pairs of directions, so dim="
                f"{2 * spans[0].rank} is enough. The other columns are arbitrary: they are valid, "
                "but add no accuracy."
            )
        return self.best(spans, dim, "score")

    def for_tolerance(self, tol: float) -> Choice:
        """Grow the dimension, from the least that could be enough, until `tol` is met.

        If no dimension meets it, the closest model is returned.
        """
        spans = self.spans(MAX_DIM // 2, 1)
        most = max(2, min(span.max_dim for span in spans))
        dim, tried = min(most, self._least_dim(tol)), []
        failed = dim - 2
        while True:
            choice = self.best(spans, dim, "overall", tol, last=dim >= most)
            if choice.errors.overall <= tol:
                return self._narrowed(spans, failed, choice, tol)
            if choice.ran:
                tried.append(choice)
            if dim >= most:
                break
            failed, dim = dim, min(most, max(dim + 2, 2 * int(GROWTH * dim / 2)))
        return min(tried, key=lambda choice: choice.errors.overall)

    def _narrowed(self, spans: list[Any], failed: int, met: Choice, tol: float) -> Choice:
        """Bisect between a dimension that `failed` and a model that `met` the tolerance."""
        while met.rom.dim - failed > max(2, PRECISION * met.rom.dim):
            middle = (met.rom.dim + failed) // 4 * 2
            choice = self.best(spans, middle, "overall", tol, last=False)
            failed, met = (failed, choice) if choice.errors.overall <= tol else (middle, met)
        return met

    def _least_dim(self, tol: float) -> int:
        """Return the dimension below which not even POD, less one for a reference, meets `tol`."""
        rows = self.training.states
        if pairs := isinstance(self.training.norm.criterion, Positions):
            # The diagonal of a consistent mass gives lengths only roughly.
            rows, tol = (rows * self.training.norm.weights[None])[:, : self.system.n], 2 * tol
        elif not self.training.by_parts:
            return 2
        values = np.asarray(truncated_svd(rows, min(MAX_DIM, *rows.shape))[1], float)
        tails = np.cumsum(values[::-1] ** 2)[::-1]
        count = int((tails > tol**2 * tails[0]).sum()) - 1
        return max(2, 2 * count if pairs else count // 2 * 2)

    def best(
        self, spans: list[Any], dim: int, measure: str, enough: float = 0.0, last: bool = True
    ) -> Choice:
        """Return the candidate that simulates best, skipping those whose projection rules them out.

        The first whose error is `enough` ends the trials. Unless this is the `last` dimension of a
        search, only those that may get there are run.
        """
        training, best, lowest, tried = self.training, None, math.inf, []

        def unsatisfied() -> bool:
            if best is None or self.system.is_linear or not self.system.is_separable:
                return True
            return enough > 0 or best.errors.score > GOOD

        bases = (
            x for span in spans if dim <= span.max_dim for x in span.candidates(dim, unsatisfied)
        )
        for rom in map(self.model, bases):
            self.bar.set_postfix_str(f"{rom.basis.method} basis, dim {dim}")
            mixes = self.system.is_separable and not rom.basis.block_diagonal
            penalty = MIXING_PENALTY if mixes else 1.0
            errors = training.projection_errors(rom)
            bound = getattr(errors, measure)
            if best is not None and bound > enough and (penalty * bound >= lowest or not last):
                continue
            if ran := training.timed and (last or bound <= enough):
                errors = training.errors(self.stand_in(rom, training))
            value = getattr(errors, measure)
            tried.append(f"{rom.basis.method} {value:.2g}")
            self.bar.update()
            # Near ties go to the earlier candidate, so that rounding does not decide them.
            if best is None or penalty * value < 0.99 * lowest or value <= enough:
                best, lowest = Choice(rom, errors, ran), penalty * value
            # Without a run, a small projection error is no evidence: keep the likeliest.
            if value <= enough or not training.timed:
                break
        if best is None:
            raise ValueError(
                f"No symplectic basis of dim={dim} fits these snapshots. Try a smaller dim."
            )
        how = f"by its simulated error (tried: {', '.join(tried)})"
        if not training.timed:
            how = "without a trial, since the snapshots have no times"
        about = "" if best.rom.basis.reference is None else " about a reference state"
        note = f"chose the {best.rom.basis.method} basis{about}, {how}"
        return best._replace(rom=best.rom.noting(*self.geometry.notes, note))


def is_automatic(reference: Any) -> bool:
    return isinstance(reference, str) and reference == "auto"


def resolve_reference(reference: Any, training: Training) -> Array | None:
    if not isinstance(reference, str):
        size = training.norm.layout.size
        return None if reference is None else as_state(reference, "reference", size).astype(float)
    if reference not in ("mean", "initial"):
        raise ValueError(
            f'reference must be "auto", "mean", "initial", None or a state, not {reference!r}.'
        )
    states = np.asarray(training.states)
    return jax.device_put(states.mean(axis=0) if reference == "mean" else states[0])
