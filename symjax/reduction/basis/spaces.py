"""Where candidate bases come from, and how they are evaluated, for each kind of training."""

import copy
from typing import Any

import numpy as np

from symjax.bases.basis import Basis
from symjax.bases.dim_search import DimSearch
from symjax.bases.host_pod import host_pod
from symjax.errors import warn
from symjax.reduction.basis.candidates import Span
from symjax.reduction.basis.evaluation import (
    Evaluation,
    ForecastEvaluation,
    GalerkinEvaluation,
    LinearEvaluation,
    LinearSpan,
    ProxyEvaluation,
    modal_columns,
)
from symjax.reduction.basis.geometry import geometry_of
from symjax.reduction.enrichment.forecast import Forecast
from symjax.reduction.enrichment.modal_projection import galerkin_on_modes
from symjax.reduction.enrichment.proxy import ProxyTraining
from symjax.reduction.model.criterion import Positions
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request
from symjax.reduction.training.data import Training
from symjax.reduction.training.padding import padded_dim, padded_model
from symjax.reduction.training.reference import (
    automatic_references,
    is_automatic,
    resolve_reference,
)
from symjax.spelling import argument


class CandidateSpace:
    """The spans that offer candidates, and the means to evaluate one."""

    def __init__(self, request: Request, training: Training) -> None:
        self.training, self.system, self.hyper = training, training.system, request.hyper
        self.geometry = geometry_of(training.system)

    def model(self, basis: Basis) -> ReducedSystem:
        """Return the exact Galerkin model."""
        return ReducedSystem.galerkin(self.system, basis, self.geometry.casimirs)

    def spans(self, dim: int) -> list[Any]:
        """Return those in which to look for a basis of this dimension."""
        raise NotImplementedError

    def evaluation(self, span: Any, basis: Basis) -> Evaluation:
        raise NotImplementedError

    @property
    def will_be_sampled(self) -> bool:
        """Whether hyper-reduction may add an error to that of the basis."""
        raise NotImplementedError


class ProxySpace(CandidateSpace):
    """The basis of a proxy, which is also the model that candidates are measured against.

    Attributes:
        forecast: If there is one, the errors of the candidates are forecast from it.
    """

    forecast: Forecast | None = None

    def __init__(self, request: Request, training: ProxyTraining) -> None:
        super().__init__(request, training)
        self.proxy, self.span = training.proxy, Span.of_proxy(training)

    def model(self, basis: Basis) -> ReducedSystem:
        proxy, columns = self.proxy, modal_columns(basis)
        blocks = proxy.modes @ columns, proxy.momenta @ columns
        return galerkin_on_modes(self.system, *blocks, basis.method)

    def spans(self, dim: int) -> list[Any]:
        return [self.span]

    def evaluation(self, span: Any, basis: Basis) -> Evaluation:
        if self.forecast is None:
            return ProxyEvaluation(self.proxy, basis)
        return ForecastEvaluation(self.forecast, basis)

    def forecasting(self) -> "ProxySpace | None":
        """Return the same space with forecasts for trials, if those take much less time."""
        space = copy.copy(self)
        space.forecast = Forecast.of(self.proxy)
        return None if space.forecast is None else space

    @property
    def will_be_sampled(self) -> bool:
        return self.hyper is not None and self.proxy.rom.num_points > 0


class SnapshotSpace(CandidateSpace):
    """The POD spans of full states, one for each reference state that is tried.

    Attributes:
        large_offset: The mean is the reference if it is this many times the motion about it.
        linear_modes: Ritz modes sharpen as the span grows, so that of a linear system has so many
            modes, up to `span_entries` numbers (80 MB) in each half.
        search_modes: The least and the most modes of a span in a search for `tol`. It is fitted
            anew only when a candidate needs more than half of them.
        padding_work: The multiplications that padding may add to a trial. They take about as long
            as compiling the trial at its own size.
    """

    large_offset: float = 3.0
    linear_modes: int = 800
    span_entries: int = 10_000_000
    search_modes: tuple[int, int] = (128, 300)
    padding_work: float = 2e9

    def __init__(self, request: Request, training: Training) -> None:
        super().__init__(request, training)
        self.searching = request.tol is not None
        if is_automatic(request.reference):
            self.references = automatic_references(training, self.large_offset)
        else:
            self.references = [resolve_reference(request.reference, training)]
        self._spans: list[Any] = []
        self._linear_spans: dict[Any, LinearSpan] = {}
        self._modes = self._padded_dim = 0
        self._compiled = False

    def spans(self, dim: int) -> list[Any]:
        linear, (least, most) = self.system.is_linear, self.search_modes
        if not self.searching:
            sharp = max(2 * dim, min(self.linear_modes, self.span_entries // self.system.n))
            spans = self._fitted(sharp if linear else dim, dim // 2)
            self._check_rank(spans[0], dim)
            return spans
        if self._modes < (needed := most if linear else min(dim, most)):
            self._modes = min(max(2 * needed, least), most)
            self._spans = self._fitted(self._modes, 1)
        return self._spans

    def _check_rank(self, span: Any, dim: int) -> None:
        if dim > span.max_dim:
            raise ValueError(
                f"{argument('dim', dim)} is more than {len(self.training.states)} snapshots of "
                f"this system can span. Choose dim of at most {span.max_dim}, or save more "
                "snapshots."
            )
        if 2 * span.rank < dim:
            warn(
                f"The snapshots span only {span.rank} modes, so {argument('dim', 2 * span.rank)} "
                "is enough. The other columns are arbitrary: they are valid, but add no accuracy."
            )

    def _fitted(self, count: int, least: int) -> list[Any]:
        return [self.geometry.span(self.training, x, count, least) for x in self.references]

    def evaluation(self, span: Any, basis: Basis) -> Evaluation:
        """A search makes many trials, so they share a compiled program, or need none."""
        training = self.training
        if not self.searching:
            return GalerkinEvaluation(self.model(basis), training, self._for_trials)
        if LinearSpan.suits(training):
            if span not in self._linear_spans:
                self._linear_spans[span] = LinearSpan(self.model(span.whole()), training)
            return LinearEvaluation(self._linear_spans[span], basis)
        if basis.dim > self._padded_dim or not self._compiled:
            # There is room for the next dimension too.
            self._padded_dim = padded_dim(int(DimSearch.growth * basis.dim), self.system.state_size)
        steps = sum(run.scenario.grid.steps for run in training.runs if run.scenario is not None)
        if steps * self.system.n * (self._padded_dim - basis.dim) > self.padding_work:
            return GalerkinEvaluation(self.model(basis), training, self._for_trials)
        rom = padded_model(self.system, basis, self.geometry.casimirs, self._padded_dim)
        return GalerkinEvaluation(rom, training, self._for_trials)

    def _for_trials(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        self._compiled = True
        return exact if self.hyper is None else self.hyper.for_trials(exact, training)

    @property
    def will_be_sampled(self) -> bool:
        return self.hyper is not None and any(x.rows is not None for x in self.system.split.terms)

    def least_half_dim(self, tol: float) -> int:
        """Return the size below which not even POD, less one mode for a reference, meets `tol`."""
        rows, norm = np.asarray(self.training.states), self.training.norm
        if positions := isinstance(norm.criterion, Positions):
            # The diagonal of a consistent mass gives lengths only roughly.
            rows, tol = (rows * np.asarray(norm.weights))[:, : self.system.n], 2 * tol
        elif not norm.by_parts:
            return 1
        # If the first so many do not meet it, the search starts after them.
        values = host_pod(rows, self.search_modes[0])[1].astype(float)
        tails = np.cumsum(values[::-1] ** 2)[::-1]
        count = int((tails > tol**2 * tails[0]).sum()) - 1
        return max(1, count if positions else count // 2)
