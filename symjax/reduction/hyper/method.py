"""What a method of hyper-reduction provides."""

import numbers
from collections.abc import Sequence
from typing import Any

from symjax.bases.basis import Basis
from symjax.progress import SearchLog
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import NonlinearTerm
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors
from symjax.spelling import either
from symjax.systems.system import System

NEEDS_SNAPSHOTS = (
    "Choosing a basis or points needs concrete snapshots, so it cannot be done without them or "
    "inside jit, grad or vmap. Pass basis= with hyper=None for a canonical system, or reduce once "
    "outside and vary the basis with rom.with_basis."
)


class HyperReduction:
    """A way to approximate the local terms of a model. A subclass needs to define `fit` alone."""

    def fit(self, exact: ReducedSystem, training: Training) -> Sequence[NonlinearTerm]:
        """Return terms in place of `exact.hamiltonian.local_terms`. One left out stays exact."""
        raise NotImplementedError

    def check(self, system: System, tol: float | None) -> None:
        """Raise `ValueError` for a request that the method cannot serve, before any work."""

    def basis(self, system: System, training: Training, dim: int, reference: Any) -> Basis | None:
        """Return the basis to use for a given `dim`; `None` for the default."""
        return None

    @property
    def chooses_basis(self) -> bool:
        """Whether a subclass has a `basis` of its own, which needs the states of full runs."""
        return type(self).basis is not HyperReduction.basis

    def untrained(self, exact: ReducedSystem) -> ReducedSystem:
        """Return the final model where there are no snapshots, or raise `ValueError`."""
        if exact.hamiltonian.local_terms:
            raise ValueError(NEEDS_SNAPSHOTS)
        return exact

    def for_trials(self, exact: ReducedSystem, training: Training) -> ReducedSystem:
        """Return a model that runs as the exact one does, for the trials of a basis."""
        return exact

    def apply(
        self,
        exact: ReducedSystem,
        errors: Errors | None,
        training: Training,
        tol: float | None,
        log: SearchLog,
    ) -> tuple[ReducedSystem, Errors | None]:
        """Return the final model, and its errors if fitting it measured them.

        Override this in place of `fit` for a method that runs trials.

        Args:
            exact, errors: The exact Galerkin model, and the errors of its `for_trials` if known.
            tol: The error that the user asked for, if any.
            log: Where trials are reported.
        """
        if not exact.hamiltonian.local_terms:
            return exact, errors
        rom = exact.replacing(self.fit(exact, training))
        return rom.noting(f"{type(self).__name__} at {rom.num_points} points"), None


def keep_exact() -> str:
    """Return how the caller asks for no hyper-reduction."""
    return either("hyper=None", "--hyper none")


def check_points(points: Any) -> None:
    if points is not None and not (isinstance(points, numbers.Integral) and int(points) > 0):
        raise ValueError(f"points must be a positive whole number, not {points!r}.")
