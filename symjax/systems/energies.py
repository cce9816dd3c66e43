"""The forms of a full model's energy. `args` is always the list of the parameter arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.linalg.matrices import Matrix
from symjax.systems.mass import LumpedMass, Mass, ScaledMass
from symjax.systems.parameters import Leaves
from symjax.terms.graph.program import Graph


class Energy(eqx.Module):
    """`H(q, p, t)` and its derivatives."""

    def value(self, q: Array, p: Array, t: Array, args: Leaves) -> Array:
        raise NotImplementedError

    def gradient(self, q: Array, p: Array, t: Array, args: Leaves) -> tuple[Array, Array]:
        return jax.grad(self.value, (0, 1))(q, p, t, args)

    def force(self, q: Array, t: Array, args: Leaves) -> Array:
        """Return `-∂H/∂q` of a separable energy."""
        return -jax.grad(self.value)(q, jnp.zeros_like(q), t, args)

    def velocity(self, p: Array, t: Array, args: Leaves) -> Array:
        """Return `∂H/∂p` of a separable energy."""
        return jax.grad(self.value, 1)(jnp.zeros_like(p), p, t, args)


class TracedEnergy(Energy):
    """A user's function, whose graph takes `q`, `p`, the parameters and last the time."""

    graph: Graph

    def value(self, q: Array, p: Array, t: Array, args: Leaves) -> Array:
        return self.graph(q, p, *args, t)[0]


class Potential(eqx.Module):
    """`V(q, t)`."""

    def value(self, q: Array, t: Array, args: Leaves) -> Array:
        raise NotImplementedError

    def force(self, q: Array, t: Array, args: Leaves) -> Array:
        return -jax.grad(self.value)(q, t, args)

    @property
    def stiffness_diagonal(self) -> Float[Array, " n"] | float:
        """That of `∇²V`, to precondition with; zero where it is not known."""
        return 0.0


class QuadraticPotential(Potential):
    """`V = ½ qᵀ K q`."""

    stiffness: Matrix

    def value(self, q: Array, t: Array, args: Leaves) -> Array:
        return q @ self.stiffness(q) / 2

    def force(self, q: Array, t: Array, args: Leaves) -> Array:
        return -self.stiffness(q)

    @property
    def stiffness_diagonal(self) -> Array:
        return self.stiffness.diagonal


class TracedPotential(Potential):
    """A separable energy at `p = 0`."""

    energy: TracedEnergy

    def value(self, q: Array, t: Array, args: Leaves) -> Array:
        return self.energy.value(q, jnp.zeros_like(q), t, args)


class Kinetic(eqx.Module):
    """`T = ½ pᵀM⁻¹p + driftᵀp`, which does not depend on time."""

    def mass(self, args: Leaves) -> Mass:
        raise NotImplementedError

    def drift(self, args: Leaves) -> Array | float:
        """Return the velocity at `p = 0`."""
        return 0.0

    def velocity(self, p: Array, args: Leaves) -> Array:
        return self.mass(args).solve(p) + self.drift(args)


class ConstantKinetic(Kinetic):
    matrix: Mass

    def mass(self, args: Leaves) -> Mass:
        return self.matrix

    def factor_at(self, args: Leaves) -> Array:
        """Return how many times `matrix` the mass is."""
        return jnp.ones(())


class ScaledKinetic(ConstantKinetic):
    """A mass that is a fixed matrix times a `factor` of the parameters."""

    factor: Graph

    def mass(self, args: Leaves) -> Mass:
        return ScaledMass(self.matrix, self.factor_at(args))

    def factor_at(self, args: Leaves) -> Array:
        return self.factor(*args)[0]


class TracedKinetic(Kinetic):
    """That of a separable energy with a diagonal mass, which may depend on the parameters."""

    energy: TracedEnergy
    n: int = eqx.field(static=True)

    def mass(self, args: Leaves) -> Mass:
        ones = jnp.ones(self.n)
        return LumpedMass(1 / jax.jvp(lambda p: self.velocity(p, args), (0 * ones,), (ones,))[1])

    def drift(self, args: Leaves) -> Array:
        return self.velocity(jnp.zeros(self.n), args)

    def velocity(self, p: Array, args: Leaves) -> Array:
        return self.energy.velocity(p, jnp.zeros(()), args)


class MechanicalEnergy(Energy):
    """`H = T(p) + V(q, t)` with a known mass, which halves the unknowns of an implicit step."""

    kinetic: Kinetic
    potential: Potential

    def value(self, q: Array, p: Array, t: Array, args: Leaves) -> Array:
        mean_velocity = (self.velocity(p, t, args) + self.kinetic.drift(args)) / 2
        return p @ mean_velocity + self.potential.value(q, t, args)

    def gradient(self, q: Array, p: Array, t: Array, args: Leaves) -> tuple[Array, Array]:
        return -self.force(q, t, args), self.velocity(p, t, args)

    def force(self, q: Array, t: Array, args: Leaves) -> Array:
        return self.potential.force(q, t, args)

    def velocity(self, p: Array, t: Array, args: Leaves) -> Array:
        return self.kinetic.velocity(p, args)
