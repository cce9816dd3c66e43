"""Linear structures given by their matrices."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.linalg.banded import find_band
from symjax.linalg.checks import check_filled
from symjax.linalg.matrices import Matrix, as_sparse, symmetric_part
from symjax.systems.checks import as_damping, as_loads, external_forces
from symjax.systems.drive import Drive, unlinked
from symjax.systems.energies import ConstantKinetic, Energy, MechanicalEnergy, QuadraticPotential
from symjax.systems.equations import Equations, with_frequency, with_pattern
from symjax.systems.mass import LumpedMass, Mass, as_mass
from symjax.systems.mechanical import MechanicalSystem, Rayleigh
from symjax.systems.phase_space import Canonical
from symjax.systems.supports import Supports
from symjax.terms.graph.builder import Builder
from symjax.terms.structure.split import Split


def structural_system(
    stiffness: Any, mass: Any = None, *, damping: Any = None, loads: Any = None, fixed: Any = None
) -> MechanicalSystem:
    """Return the linear system `M q̈ + D q̇ + K q = B u(t)`, with the momenta `p = M q̇`.

    Two kinds of unknown stay in the state without moving freely. Those whose row of `mass` is zero
    are condensed statically, with `p = 0`. Supports are constrained to zero: those in `fixed`, and
    those that the stiffness shows as a penalty or as a row that is zeroed on one side.

    Args:
        stiffness: `K`, dense or SciPy sparse.
        mass: `M`: the same, its diagonal or a number. By default it is the identity.
        damping: `D`: the same, or `Rayleigh`. A skew part of it is gyroscopic.
        loads: `B`, of shape `(n, inputs)`.
        fixed: The indices, or a mask, of supported unknowns.

    Returns:
        The system with `H = ½ pᵀM⁻¹p + ½ qᵀKq`. It also has `momenta` and `velocities`.

    Example:
        >>> chain = sj.structural_system(np.array([[2.0, -1], [-1, 2]]))
        >>> print(((2 * np.pi * sj.modes(chain, 2).frequencies) ** 2).round(6))
        [1. 3.]
    """
    return StructuralSystem(stiffness, mass, damping, loads, fixed)


@dataclasses.dataclass(frozen=True)
class _Given:
    """The checked arguments of a structure. They play no part in compiled code."""

    matrices: tuple = dataclasses.field(compare=False, repr=False)


class StructuralSystem(MechanicalSystem):
    """What `structural_system` returns.

    Attributes:
        given: What it was made from, if penalties are its only supports.
    """

    given: _Given | None = eqx.field(kw_only=True, static=True)

    def __init__(
        self, stiffness: Any, mass: Any, damping: Any, loads: Any, fixed: Any, literal: bool = False
    ) -> None:
        K = as_sparse(stiffness, "stiffness")
        n = K.shape[0]
        check_filled(K, "stiffness")
        M, B = as_sparse(1.0 if mass is None else mass, "mass", n), as_loads(loads, n)
        if isinstance(damping, Rayleigh):
            damping = damping.matrix(M, lambda: K)
        D = None if damping is None else as_sparse(damping, "damping", n)
        supports = Supports.given(None, n)
        if not literal:
            supports = Supports.of(K, M, None if B is None else np.asarray(B), fixed)
        only_penalties = (
            supports.constrained.any() and (supports.constrained == supports.penalised).all()
        )
        self.given = _Given((K, M, D, B)) if only_penalties else None
        K, M = symmetric_part(supports.released(K, True), "stiffness"), supports.released(M, True)
        D = None if D is None else as_damping(supports.released(D, False), n)
        inertia = as_mass(M, K)
        equations, self.split = linear_equations(K, inertia, D, B, supports)
        if inertia.constrains:
            _check_unforced(equations, inertia, M.diagonal() == 0)
        elif isinstance(inertia, LumpedMass):
            equations = with_frequency(equations, ())
        self.equations, self.notes = equations, supports.notes
        if mass is None:
            self.notes += ("no mass was given, so it is the identity",)

    def as_given(self) -> MechanicalSystem:
        if self.given is None:
            return self
        K, M, D, B = self.given.matrices
        return StructuralSystem(K, M, D, B, None, literal=True)


def linear_equations(
    stiffness: sp.csr_array,
    mass: Mass,
    damping: sp.csr_array | None,
    loads: Any,
    supports: Supports,
    drive: Drive | None = None,
) -> tuple[Equations, Split]:
    """Return those of checked matrices, from which the `supports` are already released."""
    n, builder = stiffness.shape[0], Builder()
    energy = MechanicalEnergy(ConstantKinetic(mass), QuadraticPotential(Matrix.of(stiffness)))
    links = abs(mass.sparse()) + abs(stiffness) + (0 if damping is None else abs(damping))
    links = unlinked(sp.csr_array(links), drive)
    equations = Equations(
        Canonical(n),
        energy,
        find_band(links, n),
        separable=True,
        linear=True,
        drive=drive,
        **supports.fields,
        **external_forces(damping, supports.unloaded(loads)),
    )
    one = builder.graph([builder.literal(1, (), float_dtype())])
    return with_pattern(equations, links), Split(_OnePiece(energy), one, None, ())


class _OnePiece(eqx.Module):
    """A quadratic energy as the only piece of its split."""

    energy: Energy

    def __call__(self, q: Array, p: Array) -> list[Array]:
        return [self.energy.value(q, p, jnp.zeros(()), ())]


def _check_unforced(equations: Equations, mass: Mass, massless: np.ndarray) -> None:
    """Refuse loads and damping that would pull massless unknowns from their equilibrium."""
    if equations.loads is not None and np.asarray(equations.loads)[massless].any():
        raise ValueError(
            "loads acts on unknowns that have no mass, which static condensation cannot follow. "
            "Give those unknowns a small mass, or move the load to ones that have mass."
        )
    if equations.damping is not None:
        noise = np.random.default_rng(0).standard_normal(len(massless)).astype(float_dtype())
        drags = run_once(_drags, equations.damping, mass, noise)
        settled, free = (np.abs(np.asarray(x))[massless] for x in drags)
        if settled.max() > np.finfo(noise.dtype).eps ** (1 / 3) * free.max():
            raise ValueError(
                "damping acts on unknowns that have no mass, which static condensation cannot "
                "follow. Use Rayleigh damping a M + b K, or give those unknowns a small mass."
            )


def _drags(damping: Matrix, mass: Mass, velocity: Array) -> tuple[Array, Array]:
    return damping(mass.settle(velocity)), damping(velocity)
