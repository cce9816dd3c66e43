"""Supports: those that a user lists, and those that another program left in its matrices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import on_device
from symjax.errors import warn
from symjax.linalg.matrices import Matrix, asymmetry, is_triangular
from symjax.systems.checks import as_indices, as_loads

# A penalty raises a squared frequency this far above all others, so that holding its unknown
# changes the motion by about the inverse of this.
PENALTY = 1e10
# The gap that is needed without that evidence: for an unknown that is coupled to nothing, and so
# may be an oscillator of its own, or one whose mass has the penalty too. It is 1 / eps.
HUGE_PENALTY = 1e16
# A penalised unknown is held by the ground, not its neighbours: Σⱼ Kᵢⱼ² / (Kᵢᵢ Kⱼⱼ) is below this.
WEAK_COUPLING = 1e-7
# A load that moves a penalised unknown by this share of what others move prescribes its motion.
PRESCRIBED = 1e-6


class Supports(NamedTuple):
    """Masks of the unknowns constrained by a penalty, by a zeroed row or column, or as listed.

    Attributes:
        ties: Its rows give some listed unknowns as linear functions of the free ones, which is how
            a linear constraint removes them. The others are held at zero.
    """

    penalised: np.ndarray
    one_sided: np.ndarray
    listed: np.ndarray
    ties: sp.csr_array | None = None

    @staticmethod
    def given(fixed: Any, n: int, ties: sp.csr_array | None = None) -> "Supports":
        listed = np.isin(np.arange(n), as_indices([] if fixed is None else fixed, n, "fixed"))
        if listed.all():
            raise ValueError("fixed holds every unknown, so nothing can move. Leave some free.")
        return Supports(np.zeros(n, bool), np.zeros(n, bool), listed, ties)

    @staticmethod
    def of(
        stiffness: sp.csr_array, mass: sp.csr_array, loads: np.ndarray | None, fixed: Any = None
    ) -> "Supports":
        listed = Supports.given(fixed, stiffness.shape[0]).listed
        one_sided = _one_sided(stiffness) & ~listed
        if loads is not None and loads[one_sided].any():
            warn(
                "loads acts on unknowns that a zeroed row of the stiffness holds, where it has no "
                "effect. To move such a support by u(t), load the other unknowns with minus its "
                "column of the stiffness; to silence this, zero those entries of loads."
            )
        penalised = _penalised(stiffness, mass, loads) & ~one_sided & ~listed
        return Supports(penalised, one_sided, listed)

    @property
    def constrained(self) -> np.ndarray:
        return self.penalised | self.one_sided | self.listed

    @property
    def projection(self) -> sp.csr_array:
        """`P`, which gives all positions from the free ones among them."""
        free = sp.diags_array((~self.constrained).astype(float), format="csr")
        return free if self.ties is None else free + self.ties

    @property
    def fields(self) -> dict[str, Any]:
        """The supports, as `Equations` has them."""
        ties = None if self.ties is None else Matrix.of(self.ties)
        return {"constrained": self.constrained if self.constrained.any() else None, "ties": ties}

    def applied(self, potential: Callable[..., Any]) -> Callable[..., Any]:
        """Return a potential that does not read the constrained unknowns, nor pushes them."""
        if not callable(potential) or not self.constrained.any():
            return potential
        return functools.update_wrapper(_Constrained(potential, self), potential, (), ())

    def unloaded(self, loads: Any) -> Array | None:
        """Check `loads`, and drop the forces that the supports take up."""
        matrix = as_loads(loads, len(self.constrained))
        return None if matrix is None else on_device(self.projection.T @ np.asarray(matrix))

    @property
    def notes(self) -> tuple[str, ...]:
        kinds = {
            "since a penalty in the stiffness marks a support": self.penalised,
            "since a zeroed row or column in the stiffness marks a support": self.one_sided,
            "as `fixed` asks": self.listed,
        }
        return tuple(
            f"held at zero, {why}: {named_unknowns(x)}" for why, x in kinds.items() if x.any()
        )

    def released(self, matrix: sp.csr_array, fill: bool) -> sp.csr_array:
        """Return a matrix in which the constrained unknowns are cut loose from the rest.

        With `fill` they get the diagonal entry of a free unknown. They are then oscillators of an
        ordinary frequency, which stay at zero since nothing excites them. For a tied unknown, that
        oscillator is its distance from where the tie puts it.
        """
        if not self.constrained.any():
            return matrix
        projection = self.projection
        gaps = sp.eye_array(len(self.constrained)) - projection
        typical = np.abs(matrix.diagonal()[~self.constrained]).mean() * fill
        matrix = sp.csr_array(projection.T @ matrix @ projection + typical * gaps.T @ gaps)
        matrix.eliminate_zeros()
        return matrix


@dataclasses.dataclass(eq=False)
class _Constrained:
    potential: Callable[..., Any]
    supports: Supports

    def __call__(self, q: Array, *rest: Any) -> Any:
        positions = jnp.where(self.supports.constrained, 0, q)
        if self.supports.ties is not None:
            ties = self.supports.ties.tocoo()
            positions = positions.at[ties.row].add(ties.data * q[ties.col])
        return self.potential(positions, *rest)


def named_unknowns(mask: np.ndarray) -> str:
    """Name the first few unknowns of a mask, for a message."""
    rows = np.flatnonzero(mask).tolist()
    more = f" and {len(rows) - 6} more" * (len(rows) > 6)
    return f"unknown{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:6]))}{more}"


def _off_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(abs(sp.triu(matrix, 1) + sp.tril(matrix, -1)))


def _one_sided(stiffness: sp.csr_array) -> np.ndarray:
    """Return the unknowns whose zeroed rows, or columns, are all that spoils the symmetry."""
    if asymmetry(stiffness) is not None and not is_triangular(stiffness):
        links = _off_diagonal(stiffness)
        for axis in (1, 0):
            constrained = links.sum(axis=axis) == 0
            # An unknown that is coupled neither way is a support only if it looks like the others.
            certain = constrained & (links.sum(axis=1 - axis) > 0)
            constrained &= np.isin(stiffness.diagonal(), stiffness.diagonal()[certain])
            if (
                constrained.any()
                and asymmetry(sp.csr_array(stiffness[~constrained][:, ~constrained])) is None
            ):
                return constrained
    return np.zeros(stiffness.shape[0], bool)


def _penalised(stiffness: sp.csr_array, mass: sp.csr_array, loads: np.ndarray | None) -> np.ndarray:
    diagonal, masses, links = stiffness.diagonal(), mass.diagonal(), _off_diagonal(stiffness)
    compliance = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    grounded = compliance * (links.power(2) @ compliance) < WEAK_COUPLING
    coupled = links.sum(axis=1) > 0
    squares = np.divide(diagonal, masses, out=np.zeros_like(diagonal), where=masses > 0)
    constrained = _outliers(squares, grounded, HUGE_PENALTY)
    if (stiff := _outliers(squares, grounded, PENALTY))[coupled].any():
        constrained |= stiff
    if (stiff := _outliers(diagonal, grounded, HUGE_PENALTY))[coupled].any():
        constrained |= stiff
    if loads is not None and constrained.any():
        deflections = np.abs(loads) * compliance[:, None]
        prescribed = deflections > PRESCRIBED * deflections[~constrained].max(axis=0)
        constrained &= ~prescribed.any(axis=1)
    return constrained


def _outliers(values: np.ndarray, allowed: np.ndarray, gap: float) -> np.ndarray:
    """Return the largest set of `allowed` entries that are `gap` times all other positive ones."""
    order = np.argsort(-values)[: np.count_nonzero(values > 0)]
    ordered, possible = values[order], np.logical_and.accumulate(allowed[order])
    cuts = np.flatnonzero(possible[:-1] & (ordered[:-1] >= gap * ordered[1:]))
    return values >= ordered[cuts[-1]] if len(cuts) else np.zeros(len(values), bool)
