"""The mass matrix of a system, however its kinetic energy was written."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from symjax.compiling import setup_jit
from symjax.linalg.banded import MAX_DENSE_SIZE
from symjax.linalg.krylov import conjugate_gradients
from symjax.reduction.training import Training
from symjax.systems.equations import Energy, Leaves
from symjax.systems.structural import StructuralEnergy


class Mass(eqx.Module):
    """`M` for `H = ½ pᵀM⁻¹p + V(q)`; without an `energy`, the identity."""

    energy: Energy | None = None
    args: Leaves = ()
    dense: Array | None = None
    explicit: bool = eqx.field(static=True, default=False)

    def solve(self, p: Array) -> Array:
        energy = self.energy
        if energy is None:
            return p
        return jax.jvp(lambda p: energy.velocity(p, self.args), (jnp.zeros_like(p),), (p,))[1]

    def apply(self, v: Array) -> Array:
        if self.energy is None:
            return v
        if self.explicit:
            return self.energy.mass(len(v), self.args)(v)
        if self.dense is not None:
            return self.dense @ v
        rtol = 100 * float(jnp.finfo(v.dtype).eps)
        return conjugate_gradients(self.solve, v, jnp.ones_like(v), rtol)

    def settle(self, q: Array) -> Array:
        """Move any massless unknowns to their static equilibrium."""
        return self.energy.settle(q) if isinstance(self.energy, StructuralEnergy) else q


def mass_of(training: Training) -> Mass:
    """Return the mass matrix, or the identity where there is no positive definite one."""
    system = training.system
    mass = Mass(system.equations.energy, training.leaves, explicit=system.equations.mechanical)
    if mass.explicit:
        return mass
    if not system.is_separable or any("p" in term.reads for term in system.split.terms):
        return Mass()
    if system.n > MAX_DENSE_SIZE:
        probe = jax.jit(Mass.apply)(mass, np.random.default_rng(0).standard_normal(system.n))
        return mass if np.isfinite(np.asarray(probe)).all() else Mass()
    identity = np.eye(system.n, dtype=training.states.dtype)
    try:
        factor = scipy.linalg.cho_factor(np.asarray(_solve_rows(mass, identity)))
    except np.linalg.LinAlgError:
        return Mass()
    return Mass(mass.energy, mass.args, jax.device_put(scipy.linalg.cho_solve(factor, identity)))


@setup_jit
def _solve_rows(mass: Mass, rows: Array) -> Array:
    return jax.vmap(mass.solve)(rows)
