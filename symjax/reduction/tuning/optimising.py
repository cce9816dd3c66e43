"""Optimised bases, chosen by the models that they give."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from symjax.bases.basis import Basis, as_basis
from symjax.bases.data import Reference
from symjax.bases.nlp import OptimizedBasis, fit_nlp
from symjax.compiling import is_transforming
from symjax.errors import SymjaxWarning, warn
from symjax.progress import SearchLog
from symjax.reduction.basis.selection import Selection
from symjax.reduction.hyper.stage import hyper_reduce
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.request import Request
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors, Measured
from symjax.reduction.tuning.tune import Tuning, spare_modes
from symjax.systems.system import System


def nlp_psd(
    snapshots: Any,
    dim: int,
    *,
    system: System | None = None,
    gamma: ArrayLike = 1.0,
    reference: Reference = None,
    search_dim: int | Literal["auto"] | None = "auto",
    method: Literal["riemannian", "penalty"] = "riemannian",
    optimizer: Any = None,
    steps: int = 1000,
    start: Basis | ArrayLike | None = None,
    progress: bool | None = None,
) -> OptimizedBasis:
    """Return a symplectic `A = A₁ C` that minimises `‖X - A A⁺ X‖`, and is no worse than `start`.

    This is Algorithm 3 of Peng and Mohseni (2016). A lower projection error can give a worse
    reduced model, so pass `system` if the basis is for one.

    Args:
        snapshots, dim, gamma, reference: As for `cotangent_lift`.
        system: The full system, of which `snapshots` must then be trajectories. They are repeated
            by exact Galerkin on about a dozen iterates, and the one that does best is returned.
            Without `start`, it descends from the cotangent lift and from the closed form that
            simulates best.
        search_dim: The number of columns of `A₁`, which is `start` extended by the pairs that span
            the most of what it misses. A step then costs the same whatever the size and number of
            the snapshots. `"auto"` is `dim + max(dim, 60)`, or the state's size if that is less.
            `None` searches the whole manifold.
        method: `"riemannian"` stays on the manifold. `"penalty"` leaves it, at a price in the
            loss, and is brought back at the end.
        optimizer: Any optax optimiser; by default L-BFGS. It works in preconditioned
            coordinates, where the loss is near 1 and its Hessian near the identity.
        steps: The most steps to take.
        start: A symplectic basis of `dim` columns; by default the best of `cotangent_lift`,
            `complex_svd` and `svd_like`. Its reference state is used unless one is given.
        progress: Whether to show a progress bar; by default on a terminal only.

    Returns:
        A symplectic `Basis`, which also has the `history` of its error.

    Example:
        >>> snapshots = np.random.default_rng(0).normal(size=(30, 12))
        >>> basis = sj.nlp_psd(snapshots, dim=4, steps=20)
        >>> print(basis.history[-1] <= basis.history[0], sj.symplectic_defect(basis.matrix) < 1e-10)
        True True
    """
    return fit_nlp(
        snapshots,
        dim,
        gamma=gamma,
        reference=reference,
        search_dim=search_dim,
        method=method,
        optimizer=optimizer,
        steps=steps,
        start=start,
        progress=progress,
        evaluate=None if system is None else _simulated_error(system, snapshots),
    )


def _simulated_error(system: System, trajectories: Any) -> Callable[[Basis], float]:
    if not isinstance(system, System) or not system.layout.canonical or is_transforming():
        raise TypeError(
            "system= must be a full system with a state [q; p], and cannot be given inside jit, "
            "grad or vmap. For a Poisson system, use reduce(..., optimise=True)."
        )
    training = Training.of(system, trajectories)
    training.require_times("system=")
    return lambda basis: training.errors(_exact(system, basis)).overall


def _exact(system: System, basis: Basis) -> ReducedSystem:
    return ReducedSystem.galerkin(system, as_basis(basis, system.state_size))


def optimised(model: Measured, request: Request, training: Training, log: SearchLog) -> Measured:
    """Do what `optimise=True` asks: try `nlp_psd`'s basis too, and tune the better model."""
    rom, errors = model
    assert errors is not None
    if request.tol is not None and not errors.overall <= request.tol:
        return model
    given = request.basis is not None or (request.hyper and request.hyper.chooses_basis)
    if not given and (other := _by_nlp_psd(rom, errors, training)):
        other = hyper_reduce(other, request.hyper, training, request.tol, log)
        if other.errors is not None and other.errors.overall < errors.overall:
            rom, errors = other.rom, other.errors
    return _tuned(rom, errors, training, request.progress)


def _by_nlp_psd(rom: ReducedSystem, errors: Errors, training: Training) -> Measured | None:
    """Return the exact model of `nlp_psd`'s basis, if it beats a model with these errors."""
    system = rom.full_model("optimise")
    mass = system.equations.mass(training.typical.args)
    if not system.layout.canonical or (mass is not None and mass.constrains):
        return None
    # The default basis has given any warning about the rank of the snapshots.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SymjaxWarning)
        basis = fit_nlp(
            training.states,
            rom.dim,
            reference=rom.basis.reference,
            progress=False,
            evaluate=lambda basis: training.errors(_exact(system, basis)).overall,
        )
    other = _exact(system, basis)
    found = training.errors(other)
    note = f"chose nlp_psd's basis over the {rom.basis.method} basis, with {errors.overall:.2g}"
    better = Selection.mixing_penalty * found.overall < errors.overall
    return Measured(other.noting(*training.notes, note), found) if better else None


def _tuned(
    rom: ReducedSystem, errors: Errors, training: Training, progress: bool | None
) -> Measured:
    """Return a model with these `errors` after tuning it, unless that made it no better."""
    if not rom.is_hamiltonian:
        warn(
            "optimise=True had no effect, since only a Hamiltonian model can be tuned. Use a "
            'symplectic basis and hyper="auto".'
        )
        return Measured(rom, errors)
    if (spare := spare_modes(rom, None)) and 0 < errors.overall < float("inf"):
        tuned = Tuning().run(rom, [training], errors.overall, spare, progress)
        if (after := training.errors(tuned)).overall < errors.overall:
            note = f"tuned it, from an error of {errors.overall:.2g}"
            return Measured(tuned.noting(*rom.notes, note), after)
    return Measured(rom.noting("tuning found no better model"), errors)
