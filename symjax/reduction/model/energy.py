"""The energy of a reduced model: a sum of terms."""

import dataclasses
from collections.abc import Iterable
from typing import TypeVar

import equinox as eqx
from jaxtyping import Array

from symjax.reduction.model.terms import ExactTerm, NonlinearTerm, Term

T = TypeVar("T", bound=Term)


class ReducedEnergy(eqx.Module):
    """`H(z, t) = Σ terms`, and what is known of the full energy.

    Attributes:
        separable: Whether `H = T(p) + V(q)`, which a block-diagonal basis keeps.
        mechanical: Whether `T` is also quadratic and positive definite, which allows faster steps.
        geometrically_nonlinear: Whether its stiffness changes so much that steps need new
            Jacobians.
    """

    terms: tuple[Term, ...]
    separable: bool = eqx.field(static=True)
    mechanical: bool = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    geometrically_nonlinear: bool = eqx.field(static=True)

    @property
    def conservative(self) -> bool:
        return all(term.conservative for term in self.terms)

    def of_kind(self, kind: type[T]) -> list[T]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def local_terms(self) -> list[ExactTerm]:
        """The terms that are sums over rows, and are still exact."""
        return [term for term in self.of_kind(ExactTerm) if term.rows]

    def with_terms(self, terms: Iterable[Term]) -> "ReducedEnergy":
        return dataclasses.replace(self, terms=tuple(terms))

    def replacing(self, new: Iterable[NonlinearTerm]) -> "ReducedEnergy":
        """Return the energy with `new` in place of the terms at their positions."""
        new = list(new)
        taken = {term.position for term in new}
        kept = [x for x in self.terms if not (isinstance(x, NonlinearTerm) and x.position in taken)]
        return self.with_terms([*kept, *new])

    def restrict(self, matrix: Array, shift: Array) -> "ReducedEnergy":
        """Substitute `matrix @ z + shift` for the state."""
        return self.with_terms(term.restrict(matrix, shift) for term in self.terms)

    def for_energy(self) -> "ReducedEnergy":
        """Return what a run reports: this, but with interpolated terms exact."""
        return self.with_terms(each for term in self.terms for each in term.for_energy())
