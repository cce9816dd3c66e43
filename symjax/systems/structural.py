"""Linear structures given by their matrices."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool

from symjax.compiling import float_dtype, is_traced, run_compiled, run_once
from symjax.errors import warn
from symjax.linalg.banded import find_band
from symjax.linalg.matrices import Matrix, as_sparse, symmetric_part
from symjax.systems.checks import as_damping, as_loads, external_forces
from symjax.systems.energies import ConstantKinetic, Energy, MechanicalEnergy, QuadraticPotential
from symjax.systems.equations import Equations, with_frequency
from symjax.systems.hamiltonian import HamiltonianSystem
from symjax.systems.mass import LumpedMass, Mass, as_mass
from symjax.systems.phase_space import Canonical
from symjax.systems.supports import Supports
from symjax.terms.builder import Builder
from symjax.terms.split import Split


def structural_system(
    stiffness: Any, mass: Any = None, *, damping: Any = None, loads: Any = None
) -> HamiltonianSystem:
    """Return the system `M q̈ + D q̇ + K q = B u(t)`, with the momenta `p = M q̇`.

    The matrices may be dense or SciPy sparse; `mass` and `damping` may also be a diagonal or a
    number. `mass` defaults to the identity, and a skew part of `damping` is gyroscopic.

    Two kinds of unknown stay in the state without moving freely. Those whose row of `mass` is zero
    are condensed statically, with `p = 0`. Supports, which the stiffness shows as a penalty or as
    a row that is zeroed on one side, are held at zero.
    """
    return StructuralSystem(stiffness, mass, damping, loads)


@dataclasses.dataclass(frozen=True)
class _Given:
    """The checked arguments of a structure. They play no part in compiled code."""

    matrices: tuple = dataclasses.field(compare=False, repr=False)


class StructuralSystem(HamiltonianSystem):
    """What `structural_system` returns.

    Attributes:
        held: Which unknowns are supports.
        given: What it was made from, if some of those are penalties.
    """

    held: Bool[np.ndarray, " n"] = eqx.field(kw_only=True)
    given: _Given | None = eqx.field(kw_only=True, static=True)

    def __init__(
        self, stiffness: Any, mass: Any, damping: Any, loads: Any, supports: Supports | None = None
    ) -> None:
        K = as_sparse(stiffness, "stiffness")
        n = K.shape[0]
        M, B = as_sparse(1.0 if mass is None else mass, "mass", n), as_loads(loads, n)
        D = None if damping is None else as_sparse(damping, "damping", n)
        if supports is None:
            supports = Supports.of(K, M, None if B is None else np.asarray(B))
        literal = supports.penalised.any() and not supports.one_sided.any()
        self.given = _Given((K, M, D, B)) if literal else None
        K, M = symmetric_part(supports.released(K, True), "stiffness"), supports.released(M, True)
        if D is not None:
            D = supports.released(D, False)
        if B is not None:
            B = jax.device_put(np.asarray(B) * ~supports.held[:, None])
        D, inertia = as_damping(D, n), as_mass(M, K)
        energy = MechanicalEnergy(ConstantKinetic(inertia), QuadraticPotential(Matrix.of(K)))
        band = find_band(sp.csr_array(abs(M) + abs(K) + (0 if D is None else abs(D))), n)
        equations = Equations(
            Canonical(n), energy, band, separable=True, linear=True, **external_forces(D, B)
        )
        if inertia.constrains:
            _check_unforced(equations, inertia, M.diagonal() == 0)
        elif isinstance(inertia, LumpedMass):
            equations = with_frequency(equations, ())
        builder = Builder()
        one = builder.graph([builder.literal(1, (), float_dtype())])
        self.equations, self.split = equations, Split(_OnePiece(energy), one, None, ())
        self.held, self.notes = supports.held, supports.notes
        if mass is None:
            self.notes += ("no mass was given, so it is the identity",)

    def as_given(self) -> HamiltonianSystem:
        if self.given is None:
            return self
        (K, M, D, B), none = self.given.matrices, np.zeros(self.n, bool)
        return StructuralSystem(K, M, D, B, Supports(none, none))

    def as_start(self, x0: Any) -> Array:
        x0, mass = super().as_start(x0), self.equations.mass(())
        assert mass is not None
        if not mass.constrains and not is_traced(self.held) and not self.held.any():
            return x0
        settled, change = run_compiled(_settled, mass, self.held, x0)
        if not is_traced(change) and change > np.finfo(x0.dtype).eps ** (1 / 3):
            warn(
                "x0 was adjusted: supports stay at zero, and unknowns without mass have no "
                "momentum and are always in static equilibrium with the others. Start from the "
                "trajectory's first row to avoid this warning."
            )
        return settled


class _OnePiece(eqx.Module):
    """A quadratic energy as the only piece of its split."""

    energy: Energy

    def __call__(self, q: Array, p: Array) -> list[Array]:
        return [self.energy.value(q, p, jnp.zeros(()), ())]


def _settled(mass: Mass, held: Array, x: Array) -> tuple[Array, Array]:
    """Return the nearest possible state, and how much that changes `q` or `p`, relatively."""
    q, p = jnp.split(x, 2)
    # A consistent mass gives a support some of its neighbours' momentum, which is no mistake.
    given = jnp.stack([q, p * ~held])
    settled = jnp.stack([mass.settle(q * ~held), given[1] * (mass.diagonal > 0)])
    change, size = (jnp.abs(each).max(axis=1) for each in (settled - given, given))
    return settled.ravel(), jnp.max(jnp.where(size > 0, change / size, 0))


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
