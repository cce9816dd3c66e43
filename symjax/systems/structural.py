"""Linear structures given by their matrices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Int

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.errors import warn
from symjax.linalg.banded import find_band
from symjax.linalg.matrices import Inverse, Matrix, as_sparse, definiteness, symmetric_part
from symjax.systems.checks import as_damping, as_loads
from symjax.systems.equations import Energy, Equations, Leaves
from symjax.systems.hamiltonian import HamiltonianSystem, with_frequency
from symjax.terms.builder import Builder
from symjax.terms.split import Split


class Condensation(eqx.Module):
    """Unknowns without mass, which follow the others statically: `(K q)[massless] = 0`."""

    massless: Int[Array, " massless"]
    compliance: Inverse

    def relax(self, force: Array) -> Array:
        """Return the displacement of the massless unknowns under a force, the others held."""
        return jnp.zeros_like(force).at[self.massless].set(self.compliance(force[self.massless]))


class StructuralEnergy(Energy):
    """`H = ½ pᵀM⁻¹p + ½ qᵀKq`."""

    stiffness: Matrix
    inertia: Matrix
    inverse_mass: Inverse
    condensation: Condensation | None

    def __call__(self, q: Array, p: Array) -> list[Array]:
        return [self.value(q, p, ())]

    def value(self, q: Array, p: Array, args: Leaves) -> Array:
        return (p @ self.velocity(p, args) + q @ self.stiffness(q)) / 2

    def gradient(self, q: Array, p: Array, args: Leaves) -> tuple[Array, Array]:
        return self.stiffness(q), self.velocity(p, args)

    def force(self, q: Array, args: Leaves) -> Array:
        return -self.stiffness(q)

    def velocity(self, p: Array, args: Leaves) -> Array:
        if self.condensation is None:
            return self.inverse_mass(p)
        return self.settle(self.inverse_mass(p - self.stiffness(self.condensation.relax(p))))

    def mass(self, n: int, args: Leaves) -> Matrix:
        return self.inertia

    def settle(self, q: Array) -> Array:
        """Move the massless unknowns to their static equilibrium."""
        return q if self.condensation is None else q - self.condensation.relax(self.stiffness(q))


class StructuralSystem(HamiltonianSystem):
    """What `structural_system` returns."""

    def __init__(self, equations: Equations) -> None:
        builder = Builder()
        one = builder.graph([builder.literal(1, (), float_dtype())])
        self.equations = equations
        self.split = Split(self._energy(), one, None, ())
        self.original = self.args = None

    def _energy(self) -> Any:
        return self.equations.energy

    def as_start(self, x0: Any) -> Array:
        x0, energy = super().as_start(x0), self._energy()
        if energy.condensation is None:
            return x0
        settled = _settle(energy, x0)
        if not is_traced(settled):
            given, change = (
                np.abs(np.asarray(x)).reshape(2, -1).max(1) for x in (x0, settled - x0)
            )
            if (change > np.finfo(x0.dtype).eps ** (1 / 3) * given).any():
                warn(
                    "x0 was adjusted: unknowns without mass have no momentum and are always in "
                    "static equilibrium with the others. Start from the trajectory's first row to "
                    "avoid this warning."
                )
        return settled


@jax.jit
def _settle(energy: Any, x: Array) -> Array:
    q, p = jnp.split(x, 2)
    return jnp.concatenate([energy.settle(q), p.at[energy.condensation.massless].set(0)])


def structural_system(
    stiffness: Any, mass: Any = None, *, damping: Any = None, loads: Any = None
) -> HamiltonianSystem:
    """Return the system `M q̈ + D q̇ + K q = B u(t)`, with the momenta `p = M q̇`.

    The matrices may be dense or SciPy sparse; `mass` and `damping` may also be a diagonal or a
    number. `mass` defaults to the identity. Unknowns whose row of `mass` is zero are condensed
    statically: they stay in the state, with `p = 0`.
    """
    K = symmetric_part(as_sparse(stiffness, "stiffness"), "stiffness")
    n = K.shape[0]
    M = symmetric_part(as_sparse(1.0 if mass is None else mass, "mass", n), "mass")
    D, B = as_damping(damping, n), as_loads(loads, n)
    massless = np.diff(M.indptr) == 0
    filled = sp.csr_array(M + sp.diags_array(massless.astype(float)))
    _check_mass(filled, massless)
    condensation = _condense(K, massless) if massless.any() else None
    energy = StructuralEnergy(Matrix.of(K), Matrix.of(M), Inverse.of(filled), condensation)
    zero = sp.csr_array((n, n))
    matrices = [M, zero if D is None else D, K]
    equations = Equations(
        energy,
        find_band(sum(map(abs, matrices), zero), n),
        n,
        separable=True,
        mechanical=True,
        linear=True,
        damping=None if D is None else Matrix.of(D),
        loads=B,
        diagonals=jax.device_put(np.array([x.diagonal() for x in matrices], float_dtype())),
    )
    if condensation is not None:
        _check_unforced(equations, massless)
    elif energy.inertia.is_diagonal:
        equations = with_frequency(equations, ())
    return StructuralSystem(equations)


def _check_mass(filled: sp.csr_array, massless: np.ndarray) -> None:
    kind = "singular" if massless.all() else definiteness(filled)
    if kind == "indefinite":
        raise ValueError(
            "mass is indefinite: its negative eigenvalues allow a negative kinetic energy. "
            "Check that it is a mass matrix, and not, say, a geometric stiffness for buckling."
        )
    if kind == "singular":
        raise ValueError(
            "mass is singular in a way that cannot be condensed. Some unknowns must have mass, and "
            "every motion without inertia must be an unknown of its own, with a zero row."
        )


def _condense(stiffness: sp.csr_array, massless: np.ndarray) -> Condensation:
    block = sp.csr_array(stiffness[massless][:, massless])
    if definiteness(block) != "definite":
        raise ValueError(
            f"mass is singular, with {massless.sum()} zero rows, and the stiffness does not hold "
            "those unknowns in place, so they cannot be condensed. Give them mass or remove them."
        )
    return Condensation(
        jax.device_put(np.flatnonzero(massless).astype(np.int32)), Inverse.of(block)
    )


def _check_unforced(equations: Equations, massless: np.ndarray) -> None:
    """Refuse loads and damping that would pull massless unknowns from their equilibrium."""
    if equations.loads is not None and np.asarray(equations.loads)[massless].any():
        raise ValueError(
            "loads acts on unknowns that have no mass, which static condensation cannot follow. "
            "Give those unknowns a small mass, or move the load to ones that have mass."
        )
    if equations.damping is not None:
        noise = np.random.default_rng(0).standard_normal(len(massless)).astype(float_dtype())
        settled, free = (np.abs(np.asarray(x))[massless] for x in run_once(_drag, equations, noise))
        if settled.max() > np.finfo(noise.dtype).eps ** (1 / 3) * free.max():
            raise ValueError(
                "damping acts on unknowns that have no mass, which static condensation cannot "
                "follow. Use Rayleigh damping a M + b K, or give those unknowns a small mass."
            )


def _drag(equations: Any, velocity: Array) -> tuple[Array, Array]:
    return equations.damping(equations.energy.settle(velocity)), equations.damping(velocity)
