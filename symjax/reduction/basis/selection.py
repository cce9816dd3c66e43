"""Choosing the default basis, for a given dimension or tolerance."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis, as_state
from symjax.errors import warn
from symjax.progress import SearchLog
from symjax.reduction.basis.candidates import quick_svd
from symjax.reduction.basis.evaluation import LinearSpan, ModelJudge, SpanJudge
from symjax.reduction.basis.geometry import geometry_of
from symjax.reduction.model.criterion import Positions
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.data import Errors, Training
from symjax.reduction.training.trials import padded_dim, padded_model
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
# Its first span has at least this many pairs, and its first dimension comes from so many snapshots.
FIRST_PAIRS, FIRST_ROWS = 128, 384
# It turns to bases that mix q and p once the others fail at this many times the least dimension.
MIXING_REACH = 4
# In a nonlinear search, a kind of basis that is this many times worse than another is dropped.
DROPPED = 2.0
# Sampling gets this share of a tolerance, since the last digits would take many points.
SAMPLING_SHARE = 0.2
# Padding a trial may cost this many multiplications, which take about as long as compiling.
PADDING_WORK = 2e9

INTERRUPTED = "the search was interrupted, so this is its best model so far, with exact terms"


class Choice(NamedTuple):
    """A basis and its errors: from runs, if it `ran`, and else of projection."""

    basis: Basis
    errors: Errors
    ran: bool
    note: str = ""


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
        log: SearchLog,
        stand_in: Callable[[ReducedSystem, Training], ReducedSystem] | None,
    ) -> None:
        self.stand_in = stand_in or (lambda exact, _: exact)
        self.system, self.training, self.reference, self.log = system, training, reference, log
        self.geometry, self.mixing, self.dropped = geometry_of(system), True, set[str]()
        self.linear_spans: dict[Any, LinearSpan] = {}

    def model(self, basis: Basis) -> ReducedSystem:
        return ReducedSystem.galerkin(self.system, basis, self.geometry.casimirs)

    def chosen(self, choice: Choice) -> ReducedSystem:
        return self.model(choice.basis).noting(*self.geometry.notes, choice.note)

    def judge(self, span: Any, basis: Basis, room: int | None) -> ModelJudge | SpanJudge:
        """Return what measures a candidate. A search pads its trials to one `room`, if it pays."""
        system, training = self.system, self.training
        linear = system.equations.constant_jacobian and system.layout.canonical
        linear &= system.equations.drive is None
        if room is not None and linear and LinearSpan.suits(training):
            if span not in self.linear_spans:
                self.linear_spans[span] = LinearSpan(self.model(span.whole()), training)
            return SpanJudge(self.linear_spans[span], basis)
        steps = sum(run.scenario.grid.steps for run in training.runs if run.scenario is not None)
        if room is not None and steps * system.n * (room - basis.dim) <= PADDING_WORK:
            rom = padded_model(system, basis, self.geometry.casimirs, room)
            return ModelJudge(rom, training, self.stand_in)
        return ModelJudge(self.model(basis), training, self.stand_in)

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

        A nonlinear separable system first tries the bases that keep it so, since they run several
        times faster. If no dimension meets `tol`, the closest model is returned.
        """
        system, least = self.system, self._least_dim(tol)
        if system.is_linear or not system.is_separable:
            return self._grown(least, MAX_DIM, tol)
        self.mixing = False
        first = self._grown(least, min(MAX_DIM, max(MIXING_REACH * least, FIRST_PAIRS)), tol)
        if first.errors.overall <= tol:
            return first
        self.mixing, self.dropped = True, set()
        return min(first, self._grown(least, MAX_DIM, tol), key=lambda x: x.errors.overall)

    def _grown(self, dim: int, largest: int, tol: float) -> Choice:
        pairs, room, failed, tried, spans = 0, 0, dim - 2, list[Choice](), list[Any]()
        while True:
            # Ritz modes sharpen as the span grows, which only a linear system rewards.
            wanted = MAX_DIM // 2 if self.system.is_linear else min(dim, MAX_DIM // 2)
            if pairs < wanted:
                pairs = min(max(2 * wanted, FIRST_PAIRS), MAX_DIM // 2)
                spans = self.spans(pairs, 1)
            most = max(2, min(largest, *(span.max_dim for span in spans)))
            dim = min(dim, most)
            if dim > room or not tried:
                # Trials are padded so that the next dimension, too, shares their program.
                room = padded_dim(int(GROWTH * dim), self.system.state_size)
            choice = self.best(spans, dim, "overall", tol, room, last=dim >= most)
            if choice.errors.overall <= tol:
                return self._narrowed(spans, min(failed, dim - 2), choice, tol, room)
            if choice.ran:
                tried.append(choice)
            if dim >= most:
                return min(tried, key=lambda choice: choice.errors.overall)
            failed, dim = dim, max(dim + 2, 2 * int(GROWTH * dim / 2))

    def _narrowed(
        self, spans: list[Any], failed: int, met: Choice, tol: float, room: int
    ) -> Choice:
        """Bisect between a dimension that `failed` and a model that `met` the tolerance."""
        while met.basis.dim - failed > max(2, PRECISION * met.basis.dim):
            middle = (met.basis.dim + failed) // 4 * 2
            choice = self.best(spans, middle, "overall", tol, room, last=False)
            failed, met = (failed, choice) if choice.errors.overall <= tol else (middle, met)
        return met

    def _least_dim(self, tol: float) -> int:
        """Return the dimension below which not even POD, less one for a reference, meets `tol`."""
        rows: Any = np.asarray(self.training.states)
        # Fewer snapshots need fewer modes, so a sample still gives a bound from below.
        rows = rows[np.random.default_rng(0).permutation(len(rows))[:FIRST_ROWS]]
        if pairs := isinstance(self.training.norm.criterion, Positions):
            # The diagonal of a consistent mass gives lengths only roughly.
            rows, tol = (rows * np.asarray(self.training.norm.weights))[:, : self.system.n], 2 * tol
        elif not self.training.norm.by_parts:
            return 2
        # If the first so many do not meet it, the search starts after them.
        values = np.asarray(quick_svd(rows, min(FIRST_PAIRS, *rows.shape))[1], float)
        tails = np.cumsum(values[::-1] ** 2)[::-1]
        count = int((tails > tol**2 * tails[0]).sum()) - 1
        return max(2, 2 * count if pairs else count // 2 * 2)

    def best(
        self,
        spans: list[Any],
        dim: int,
        measure: str,
        enough: float = 0.0,
        room: int | None = None,
        last: bool = True,
    ) -> Choice:
        """Return the candidate that simulates best, skipping those whose projection rules them out.

        The first whose error is `enough` ends the trials. Unless this is the `last` dimension of a
        search, only those that may get there are run.
        """
        training, best, lowest, tried = self.training, None, math.inf, []

        def unsatisfied() -> bool:
            if best is None or self.system.is_linear or not self.system.is_separable:
                return True
            return self.mixing and (enough > 0 or best.errors.score > GOOD)

        spans = [span for span in spans if dim <= span.max_dim]
        for span, basis in ((x, basis) for x in spans for basis in x.candidates(dim, unsatisfied)):
            if best is not None and basis.method in self.dropped:
                continue
            judge = self.judge(span, basis, room)
            mixes = self.system.is_separable and not basis.block_diagonal
            penalty = MIXING_PENALTY if mixes else 1.0
            errors = judge.projection()
            bound = getattr(errors, measure)
            if best is not None and bound > enough and (penalty * bound >= lowest or not last):
                continue
            if ran := training.timed and (last or bound <= enough):
                errors = judge.run()
            value = getattr(errors, measure)
            tried.append((basis.method, value, ran))
            if ran:
                offer = functools.partial(_offered, self, basis)
                self.log.tried(f"{basis.method} basis, dim {dim}", errors.overall, offer)
            # Near ties go to the earlier candidate, so that rounding does not decide them.
            if best is None or penalty * value < 0.99 * lowest or value <= enough:
                best, lowest = Choice(basis, errors, ran), penalty * value
            # Without a run, a small projection error is no evidence: keep the likeliest.
            if value <= enough or not training.timed:
                break
        if best is None:
            raise ValueError(
                f"No symplectic basis of dim={dim} fits these snapshots. Try a smaller dim."
            )
        if enough and best.ran and lowest < 0.1 and not self.system.is_linear:
            self.dropped |= {name for name, x, ran in tried if ran and x > DROPPED * lowest}
        listed = ", ".join(f"{name} {value:.2g}" for name, value, _ in tried)
        how = f"by its simulated error (tried: {listed})"
        if not training.timed:
            how = "without a trial, since the snapshots have no times"
        about = "" if best.basis.reference is None else " about a reference state"
        return best._replace(note=f"chose the {best.basis.method} basis{about}, {how}")


def _offered(selection: Selection, basis: Basis) -> ReducedSystem:
    return selection.model(basis).noting(INTERRUPTED).untrained()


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
