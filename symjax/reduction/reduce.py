"""`reduce`: from scenarios or snapshots to a checked reduced model, in five stages."""

from typing import Any

from symjax.bases.basis import Basis
from symjax.compiling import is_transforming
from symjax.progress import SearchLog
from symjax.reduction.basis.choice import choose_basis
from symjax.reduction.hyper.method import NEEDS_SNAPSHOTS
from symjax.reduction.hyper.stage import hyper_reduce
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request, checked_request
from symjax.reduction.sources import training_data
from symjax.reduction.training.reference import is_automatic
from symjax.reduction.tuning.optimising import optimised
from symjax.reduction.validity.verdict import validated
from symjax.systems.system import System


def reduce(
    system: System,
    snapshots: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    basis: Basis | Any = None,
    norm: Any = "state",
    hyper: Any = "auto",
    reference: Any = "auto",
    optimise: bool = False,
    progress: bool | None = None,
) -> ReducedSystem:
    """Return a small model of `system`. Give one of `dim`, `tol` and `basis`.

    The model is the symplectic Galerkin projection of Peng and Mohseni (2016). For a symplectic
    basis `A` and `x ≈ x_ref + A z`, it is `ż = J ∇ H(x_ref + A z)`, which is Hamiltonian again.
    Hyper-reduction then makes the cost of a step independent of the size of `x`.

    Args:
        system: The full model.
        snapshots: Scenarios; their trajectories; or a snapshot matrix with one state in each row,
            which has no times and so allows no `tol`. Scenarios of a mechanical system mostly need
            no full run. May be `None` with a `basis`, if no hyper-reduction needs training data.
        dim: The reduced dimension. The basis is the best of several candidates, each independent
            of the units of `q` and `p`.
        tol: The relative error in `norm`, as in `Report.error`, to meet on each run.
        basis: A `Basis`, or a symplectic matrix.
        norm: What `tol` and the choices measure, which the model remembers: `"state"`; `"q"`,
            weighted by any mass; `"energy"`, by the Hessian at the start; or sensors, as for
            `observe`.
        hyper: `"auto"` projects each nonlinear term as a polynomial, or samples it at enough points
            to match exact Galerkin, whichever steps faster. `None` evaluates it on the full state.
            Or a `Polynomial`, `Quadrature`, `SDEIM`, `DEIM` or other `HyperReduction`.
        reference: The state at `z = 0`: `"initial"`, which makes the first run's initial energy
            exact, `"mean"`, a state, or `None` for zero. `"auto"` keeps that of a given basis, and
            otherwise takes the mean position where that is large.
        optimise: Whether to try `nlp_psd` as well, and `tune` the better model. That takes ten
            times as long or more. The result is never worse on the training runs.
        progress: Whether to show the trials; by default on a terminal, or once they take long.

    Returns:
        A `ReducedSystem`. Its `notes` say what was chosen, and `describe()` prints them.

    Raises:
        ToleranceError: If no model meets `tol`.
        KeyboardInterrupt: On Ctrl-C. It has the `best` model so far, and its `error`.

    Example:
        >>> example = sj.examples.fput_chain(64)
        >>> rom = sj.reduce(example.system, example.scenario, tol=1e-2)
        >>> report = sj.compare(example.system, rom, example.scenario)
        >>> print(rom.is_hamiltonian, report.error < 1e-2)
        True True
    """
    request = checked_request(system, dim, tol, basis, norm, hyper, reference, optimise, progress)
    if snapshots is None or is_transforming():
        return _without_training(request)
    with SearchLog("reducing", progress) as log:
        training = training_data(request, snapshots, log)
        with training.on_device():
            model = choose_basis(request, training, log)
            model = hyper_reduce(model, request.hyper, training, request.tol, log)
            if optimise:
                model = optimised(model, request, training, log)
            return validated(model, request, training)


def _without_training(request: Request) -> ReducedSystem:
    """Return the Galerkin model of a given basis. This alone works inside `jit`."""
    system, basis, method = request.system, request.basis, request.hyper
    if basis is None or request.optimise or not system.layout.canonical:
        raise ValueError(NEEDS_SNAPSHOTS)
    basis = basis if is_automatic(request.reference) else basis.with_reference(request.reference)
    rom = ReducedSystem.galerkin(system, basis).recording(criterion=request.criterion)
    return (rom if method is None else method.untrained(rom)).untrained()
