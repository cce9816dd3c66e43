"""The mass with which the default basis is fitted, however the kinetic energy was written."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import run_once
from symjax.errors import warn
from symjax.linalg.banded import MAX_DENSE_SIZE
from symjax.linalg.krylov import conjugate_gradients
from symjax.linalg.matrices import Inverse
from symjax.reduction.training.data import Motion
from symjax.systems.energies import Energy
from symjax.systems.hamiltonian import inverse_mass
from symjax.systems.mass import ConsistentMass, LumpedMass, Mass, from_inverse
from symjax.systems.parameters import Leaves
from symjax.systems.system import System


class _ImplicitMass(Mass):
    """That of a large separable energy, which gives `M⁻¹` alone."""

    energy: Energy
    t: Any
    args: Leaves

    def solve(self, p: Array) -> Array:
        zero = jnp.zeros_like(p)
        return jax.jvp(lambda p: self.energy.velocity(p, self.t, self.args), (zero,), (p,))[1]

    def __call__(self, velocity: Array) -> Array:
        rtol = 100 * float(jnp.finfo(velocity.dtype).eps)
        return conjugate_gradients(self.solve, velocity, jnp.ones_like(velocity), rtol)


def mass_of(system: System, run: Motion) -> tuple[Mass, tuple[str, ...]]:
    """Return the mass at the start of a run; or else the identity, with a note that says why."""
    if system.equations.mechanical:
        return system.equations.known_mass(run.args), ()
    if not system.is_separable:
        reason = "the energy is not separable"
    elif any("p" in term.reads for term in system.split.terms):
        reason = "the kinetic energy is not quadratic"
    elif (mass := _from_kinetic_energy(system, run)) is not None:
        return mass, ()
    else:
        reason = "the kinetic energy is not positive definite, or too ill-conditioned to invert"
        warn(
            f"The default basis is fitted as if all masses were 1, since {reason}. It may be poor "
            "if they differ much: check the signs of the masses, or pass a basis of your own."
        )
    identity = LumpedMass(jax.device_put(np.ones(system.n, run.xs.dtype)))
    return identity, (f"the basis is fitted with an identity mass, since {reason}",)


def _from_kinetic_energy(system: System, run: Motion) -> Mass | None:
    energy, n, t = system.equations.energy, system.n, run.ts[0]
    if n <= MAX_DENSE_SIZE:
        matrix = from_inverse(np.asarray(run_once(inverse_mass, energy, n, t, run.args)[1]))
        return None if matrix is None else ConsistentMass(Inverse.of(matrix))
    mass, noise = _ImplicitMass(energy, t, run.args), np.random.default_rng(0).standard_normal(n)
    momenta = np.asarray(run_once(_ImplicitMass.__call__, mass, noise.astype(run.xs.dtype)))
    return mass if momenta @ noise > 0 else None
