"""The mass matrix `M` of a mechanical system, whose momenta are `p = M q̇`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from symjax.errors import warn
from symjax.linalg.matrices import Inverse, Matrix, asymmetry, definiteness, symmetric_part
from symjax.spelling import either

# An entry of a recovered mass is rounding below this many `eps`, relative to the diagonal.
MASS_ULPS = 200
# A singular mass is made definite by this share of its diagonal.
TRACE_MASS = 1e-8


class Mass(eqx.Module):
    """A symmetric, positive matrix."""

    @property
    def diagonal(self) -> Float[Array, " n"]:
        raise NotImplementedError

    def __call__(self, velocity: Array) -> Array:
        """Return `M velocity`."""
        raise NotImplementedError

    def solve(self, p: Array) -> Array:
        """Return `M⁻¹ p`."""
        raise NotImplementedError

    def sparse(self) -> sp.csr_array:
        raise NotImplementedError

    @property
    def constrains(self) -> bool:
        """Whether some unknowns have no mass, so that not every state is possible."""
        return False

    def settle(self, q: Array) -> Array:
        """Move the unknowns that have no mass to their static equilibrium."""
        return q


class LumpedMass(Mass):
    masses: Float[Array, " n"]

    @property
    def diagonal(self) -> Array:
        return self.masses

    def __call__(self, velocity: Array) -> Array:
        return self.masses * velocity

    def solve(self, p: Array) -> Array:
        return p / self.masses

    def sparse(self) -> sp.csr_array:
        return sp.diags_array(np.asarray(self.masses, float), format="csr")


class ConsistentMass(Mass):
    """A sparse or dense positive definite matrix."""

    inverse: Inverse

    @property
    def diagonal(self) -> Array:
        return self.inverse.diagonal

    def __call__(self, velocity: Array) -> Array:
        return self.inverse.matrix(velocity)

    def solve(self, p: Array) -> Array:
        return self.inverse(p)

    def sparse(self) -> sp.csr_array:
        return self.inverse.sparse()


class ScaledMass(Mass):
    """`factor` times another."""

    mass: Mass
    factor: Float[Array, ""]

    @property
    def diagonal(self) -> Array:
        return self.factor * self.mass.diagonal

    def __call__(self, velocity: Array) -> Array:
        return self.factor * self.mass(velocity)

    def solve(self, p: Array) -> Array:
        return self.mass.solve(p) / self.factor

    def sparse(self) -> sp.csr_array:
        return float(self.factor) * self.mass.sparse()


class CondensedMass(Mass):
    """A mass with zero rows, whose unknowns follow statically: `(K q)[massless] = 0` (Guyan).

    Attributes:
        filled: The inverse of `matrix` with ones on the diagonal of its zero rows.
        compliance: The inverse of the block of `K` that belongs to those rows.
    """

    matrix: Matrix
    filled: Inverse
    stiffness: Matrix
    massless: Int[Array, " massless"]
    compliance: Inverse

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal

    @property
    def constrains(self) -> bool:
        return True

    def __call__(self, velocity: Array) -> Array:
        return self.matrix(velocity)

    def solve(self, p: Array) -> Array:
        return self.settle(self.filled(p - self.stiffness(self._deflection(p))))

    def sparse(self) -> sp.csr_array:
        return self.matrix.sparse()

    def settle(self, q: Array) -> Array:
        return q - self._deflection(self.stiffness(q))

    def _deflection(self, force: Array) -> Array:
        """Return the displacement of the massless unknowns under a force, the others held."""
        return jnp.zeros_like(force).at[self.massless].set(self.compliance(force[self.massless]))


def as_mass(matrix: sp.csr_array, stiffness: sp.csr_array | None = None) -> Mass:
    """Check a mass matrix. Given a constant stiffness, condense the unknowns with zero rows."""
    matrix = symmetric_part(matrix, "mass")
    massless = np.diff(matrix.indptr) == 0
    filled = sp.csr_array(matrix + sp.diags_array(massless.astype(float)))
    kind = "singular" if massless.all() else definiteness(filled)
    if kind == "indefinite":
        raise ValueError(
            "mass is indefinite: its negative eigenvalues allow a negative kinetic energy. "
            "Check that it is a mass matrix, and not, say, a geometric stiffness for buckling."
        )
    if kind == "singular":
        raise ValueError(
            "mass is singular in a way that cannot be condensed. Some unknowns must have mass, and "
            "every motion without inertia must be an unknown of its own, with a zero row. If "
            "reduced integration made it so, add 1e-8 times its diagonal."
        )
    # The compiled programs of a linear structure stay free of callbacks, so that they export.
    inverse = Inverse.of(filled, may_call_host=stiffness is None)
    if not massless.any():
        return (
            LumpedMass(inverse.diagonal) if inverse.matrix.is_diagonal else ConsistentMass(inverse)
        )
    if stiffness is None:
        raise ValueError(
            f"mass has {massless.sum()} zero rows, the first at index {massless.argmax()}, and "
            "only a structural_system condenses those. Give them a small mass, or fix them."
        )
    block = sp.csr_array(stiffness[massless][:, massless])
    if definiteness(block) != "definite":
        raise ValueError(
            f"mass is singular, with {massless.sum()} zero rows, and the stiffness does not hold "
            "those unknowns in place, so they cannot be condensed. Give them mass or remove them."
        )
    rows = jax.device_put(np.flatnonzero(massless).astype(np.int32))
    return CondensedMass(Matrix.of(matrix), inverse, Matrix.of(stiffness), rows, Inverse.of(block))


def definite_mass(matrix: sp.csr_array) -> Mass:
    """Return the mass of a matrix that is symmetric and positive definite by its construction."""
    inverse = Inverse.deferred(matrix)
    return LumpedMass(inverse.diagonal) if inverse.matrix.is_diagonal else ConsistentMass(inverse)


def regularised(mass: sp.csr_array) -> sp.csr_array:
    """Give a trace of inertia to motions that have none, as reduced integration leaves some."""
    heavy = mass.diagonal() != 0
    block = mass[heavy][:, heavy]
    if not heavy.any() or asymmetry(block) is not None or definiteness(block) != "singular":
        return mass
    warn(
        f"Some motions have no inertia in {either('the mass', '--mass')}, so {TRACE_MASS:g} times "
        "its diagonal was added. That leaves the lower modes as they are."
    )
    return sp.csr_array(mass + TRACE_MASS * sp.diags_array(mass.diagonal()))


def from_inverse(inverse: np.ndarray) -> sp.csr_array | None:
    """Return `M`, with its zeros, from a dense `M⁻¹`; `None` if that is not positive definite."""
    try:
        matrix = scipy.linalg.cho_solve(scipy.linalg.cho_factor(inverse), np.eye(len(inverse)))
    except (np.linalg.LinAlgError, ValueError):
        return None
    root = np.sqrt(np.diag(matrix))
    matrix = (matrix + matrix.T) / 2
    matrix[np.abs(matrix) < MASS_ULPS * np.finfo(inverse.dtype).eps * np.outer(root, root)] = 0
    return sp.csr_array(matrix)
