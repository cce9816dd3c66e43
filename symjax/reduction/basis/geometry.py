"""How bases are found and checked in each kind of phase space."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.compiling import run_once
from symjax.geometry.symplectic import join_pairs, symplectic_gram, symplectic_gram_schmidt
from symjax.reduction.basis.candidates import Span
from symjax.reduction.basis.mass import mass_of
from symjax.reduction.basis.poisson import PoissonGeometry
from symjax.reduction.training.data import Training
from symjax.systems.mass import Mass
from symjax.systems.phase_space import Noncanonical
from symjax.systems.system import System


class CanonicalGeometry:
    """For a state `[q; p]`, in which any symplectic basis will do.

    Attributes:
        notes: What fitting a basis has assumed.
    """

    casimirs: Array | None = None

    def __init__(self, system: System) -> None:
        self.system, self.notes = system, tuple[str, ...]()
        self._mass: Mass | None = None

    def span(self, training: Training, reference: Array | None, count: int, least: int) -> Span:
        if self._mass is None:
            self._mass, self.notes = mass_of(self.system, training.typical)
        return Span.of_snapshots(training, self._mass, reference, count, least)

    def adapt(self, basis: Basis, training: Training) -> Basis:
        return basis

    def extended(self, basis: Basis, missed: Training, count: int) -> Basis:
        """Return a basis with up to `count` more modes, which span most of what it `missed`."""
        columns = basis.complement(self.span(missed, None, count, 1).whole().matrix)
        if not (columns := _independent_pairs(columns)).size:
            return basis
        matrix = join_pairs(basis.matrix, symplectic_gram_schmidt(columns))
        return dataclasses.replace(basis, matrix=matrix)


def _independent_pairs(columns: Array) -> Array:
    """Drop the pairs that have lost their unit area `eᵀJf` to the basis and to the other pairs.

    They are found by elimination, with the largest remaining area as the pivot.
    """
    areas, k, kept = np.asarray(run_once(symplectic_gram, columns)), columns.shape[1] // 2, []
    while (left := np.abs(np.diagonal(areas, k))).max() > np.finfo(columns.dtype).eps ** 0.25:
        kept.append(pair := left.argmax() + np.array([0, k]))
        areas = areas - areas[:, pair] @ np.linalg.solve(areas[np.ix_(pair, pair)], areas[pair])
    return jax.device_put(np.asarray(columns)[:, np.sort(np.array(kept, int), axis=None)])


def geometry_of(system: System) -> CanonicalGeometry | PoissonGeometry:
    space = system.equations.space
    return PoissonGeometry(space) if isinstance(space, Noncanonical) else CanonicalGeometry(system)
