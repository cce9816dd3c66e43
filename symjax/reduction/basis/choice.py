"""Stage 3 of `reduce`: the basis, and its dimension.

- A given `basis` is taken as it is.
- For a given `dim`, `Selection` picks the candidate of that dimension that simulates best.
- For a `tol`, `ToleranceSearch` says why a dimension is chosen.

The training data are either snapshots of the full model, or the runs of a proxy: a large reduced
model that stands for the full one, to within the training's `uncertainty`.
"""

import dataclasses

from symjax.bases.basis import Basis
from symjax.bases.dim_search import DimSearch
from symjax.progress import SearchLog
from symjax.reduction.basis.geometry import geometry_of
from symjax.reduction.basis.selection import Choice, Selection
from symjax.reduction.basis.spaces import CandidateSpace, ProxySpace, SnapshotSpace
from symjax.reduction.enrichment.proxy import ProxyTraining
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Measured
from symjax.reduction.training.reference import is_automatic, resolve_reference


def choose_basis(request: Request, training: Training, log: SearchLog) -> Measured:
    """Return the exact Galerkin model. If none meets `tol`, it is the closest."""
    if (basis := _given_basis(request, training)) is not None:
        geometry = geometry_of(training.system)
        basis = geometry.adapt(basis, training)
        return Measured(ReducedSystem.galerkin(training.system, basis, geometry.casimirs), None)
    space: CandidateSpace
    if isinstance(training, ProxyTraining):
        space = ProxySpace(request, training)
    else:
        space = SnapshotSpace(request, training)
    notes = []
    if request.tol is not None:
        target = ToleranceSearch().target(space, request.tol)
        choice = ToleranceSearch().run(space, target, log)
        if choice.error <= target:
            notes.append(
                f"dim {choice.basis.dim} is the smallest found with an error below {target:.2g}, "
                "which is the basis's share of tol"
            )
    else:
        assert request.dim is not None
        choice = Selection(space, log).best(request.dim)
    notes = [*training.notes, *space.geometry.notes, _note(choice), *notes]
    rom = space.model(choice.basis).noting(*notes)
    if not choice.simulated:
        return Measured(rom, None)
    return Measured(rom, choice.errors if choice.errors.parts.size else training.errors(rom))


@dataclasses.dataclass(frozen=True)
class ToleranceSearch:
    """Finds a small dimension at which some candidate's simulated error meets a target.

    The target is `tol`, less the proxy's estimated error if there is a proxy, and less a share for
    hyper-reduction. `DimSearch` then picks the dimensions to try. Inside a proxy, which meets the
    target by definition, it bisects down from the proxy's size. With snapshots it grows from a
    lower bound, which their POD gives in the norms "state" and "q", and then bisects. The result is
    that bound, or is within 5% of a dimension that failed, or next to one.

    Attributes:
        sampling_share: The share for hyper-reduction, whose last digits would take many points.
        max_dim: A cap on the search.
        mixing_reach: A nonlinear separable system runs several times faster on a basis that keeps
            `q` and `p` apart. So only those are tried at first, up to this multiple of the least
            size, and at least to `separable_dim`. For the sine-Gordon example, that saves two
            thirds of the time.
    """

    sampling_share: float = 0.2
    max_dim: int = 600
    mixing_reach: int = 4
    separable_dim: int = 128

    def target(self, space: CandidateSpace, tol: float) -> float:
        share = 1 - self.sampling_share if space.will_be_sampled else 1
        return share * (tol - space.training.uncertainty)

    def run(self, space: CandidateSpace, target: float, log: SearchLog) -> Choice:
        selection = Selection(space, log, target)
        if isinstance(space, ProxySpace):
            return _inside_proxy(space, target, log)
        assert isinstance(space, SnapshotSpace)
        least, most = space.least_half_dim(target), self.max_dim // 2
        if space.system.is_linear or not space.system.is_separable:
            return _grown(selection, least, most)
        reach = min(most, max(self.mixing_reach * least, self.separable_dim // 2))
        first = _grown(dataclasses.replace(selection, mixing=False), least, reach)
        if first.error <= target:
            return first
        return min(first, _grown(selection, least, most), key=lambda choice: choice.error)


def _inside_proxy(space: ProxySpace, target: float, log: SearchLog) -> Choice:
    """Bisect down from the whole proxy, by forecasts if runs are dear. A run has the last word."""
    basis = dataclasses.replace(space.span.whole(), method="enriched")
    whole = Choice(basis, space.proxy.errors(space.proxy.saved), simulated=True)

    def bisected(selection: Selection, failed: int, met: Choice) -> Choice:
        def attempt(k: int) -> Choice:
            return selection.best(2 * k, must_simulate=False)

        return DimSearch().bisected(attempt, failed, met, target)

    by_runs, forecast = Selection(space, log, target), whole
    if (forecasting := space.forecasting()) is not None:
        with SearchLog("forecasting", show=False) as unseen:
            forecast = bisected(Selection(forecasting, unseen, target), 0, whole)
    if forecast is whole:
        return bisected(by_runs, 0, whole)
    checked = by_runs.best(forecast.basis.dim, must_simulate=False)
    if not checked.error <= target:
        return bisected(by_runs, forecast.half_dim, whole)
    # Forecasts that are far too high may have ruled out a smaller model.
    return checked if checked.error >= forecast.error / 2 else bisected(by_runs, 0, checked)


def _grown(selection: Selection, least: int, most: int) -> Choice:
    """Search the half-dimensions from `least` to `most`, as far as the snapshots reach."""

    def attempt(k: int) -> Choice:
        largest = max(1, min(most, *(x.max_dim // 2 for x in selection.space.spans(2 * k))))
        return selection.best(2 * min(k, largest), must_simulate=k >= largest)

    def improves(new: Choice, best: Choice) -> bool:
        return new.simulated and (not best.simulated or new.error < best.error)

    assert selection.tol is not None
    return DimSearch().smallest(attempt, range(least, most + 1), selection.tol, improves)


def _given_basis(request: Request, training: Training) -> Basis | None:
    """Return the user's basis, or that of a method of hyper-reduction which fits its own."""
    if request.dim is not None and request.hyper is not None:
        return request.hyper.basis(training.system, training, request.dim, request.reference)
    if request.basis is None or is_automatic(request.reference):
        return request.basis
    return request.basis.with_reference(resolve_reference(request.reference, training))


def _note(choice: Choice) -> str:
    about = "" if choice.basis.reference is None else " about a reference state"
    listed = ", ".join(f"{method} {value:.2g}" for method, value in choice.compared)
    how = f"by its simulated error (tried: {listed})" if listed else "which is the whole proxy's"
    how = how if choice.simulated else "without a trial, since the snapshots have no times"
    return f"chose the {choice.basis.method} basis{about}, {how}"
