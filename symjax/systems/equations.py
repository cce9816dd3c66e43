"""The equations of motion of a full model: all that an integrator needs to know of it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.linalg.banded import Band
from symjax.linalg.matrices import Matrix
from symjax.terms.graph import Graph

Leaves = Sequence[Array]


class Energy(eqx.Module):
    """`H(q, p, args)` and its derivatives."""

    def value(self, q: Array, p: Array, args: Leaves) -> Array:
        raise NotImplementedError

    def gradient(self, q: Array, p: Array, args: Leaves) -> tuple[Array, Array]:
        return jax.grad(self.value, (0, 1))(q, p, args)

    def force(self, q: Array, args: Leaves) -> Array:
        """Return `-∂H/∂q` of a separable energy."""
        return -jax.grad(self.value)(q, jnp.zeros_like(q), args)

    def velocity(self, p: Array, args: Leaves) -> Array:
        """Return `∂H/∂p` of a separable energy."""
        return jax.grad(self.value, 1)(jnp.zeros_like(p), p, args)

    def mass(self, n: int, args: Leaves) -> Matrix:
        """Return the mass matrix of a mechanical system."""
        ones = jnp.ones(n)
        return Matrix(1 / jax.jvp(lambda p: self.velocity(p, args), (0 * ones,), (ones,))[1])


class TracedEnergy(Energy):
    graph: Graph

    def value(self, q: Array, p: Array, args: Leaves) -> Array:
        return self.graph(q, p, *args)[0]


class Equations(eqx.Module):
    """`q̇ = ∂H/∂p`, `ṗ = -∂H/∂q - D q̇ + B u`; or, with `poisson`, `ẋ = J ∇H`.

    A Poisson system keeps its whole state in `q`, and has an empty `p`.

    Attributes:
        mechanical: Whether `H = ½ pᵀM⁻¹p + V(q)` with a known mass matrix `M`.
        band: The shape of the matrix of an implicit step: `n × n` if mechanical, else full size.
        frequency: A rough highest frequency, where the choice of solver depends on it.
        diagonals: Those of the mass, damping and stiffness matrices, where they are known.
    """

    energy: Energy
    band: Band
    n: int = eqx.field(static=True)
    separable: bool = eqx.field(static=True)
    mechanical: bool = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    frequency: float = eqx.field(static=True, default=float("inf"))
    damping: Matrix | None = None
    loads: Float[Array, "n inputs"] | None = None
    poisson: Matrix | None = None
    diagonals: Float[Array, "3 n"] | None = None

    @property
    def size(self) -> int:
        return 2 * self.n if self.poisson is None else self.n

    def value(self, x: Array, args: Leaves) -> Array:
        return self.energy.value(x[: self.n], x[self.n :], args)

    def gradient(self, x: Array, args: Leaves) -> Array:
        return jnp.concatenate(self.energy.gradient(x[: self.n], x[self.n :], args))

    def structure(self, gradient: Array) -> Array:
        """Apply `J - R`, which turns the gradient of the energy into the unforced motion."""
        if self.poisson is not None:
            return self.poisson(gradient)
        force, velocity = -gradient[: self.n], gradient[self.n :]
        return jnp.concatenate([velocity, force + self.external(velocity, None)])

    def external(self, velocity: Array, u: Array | None) -> Array | float:
        """Return the forces of damping and loads."""
        force = 0.0 if self.damping is None else -self.damping(velocity)
        return force if u is None or self.loads is None else force + self.loads @ u

    def field(self, x: Array, args: Leaves, u: Array | None = None) -> Array:
        motion = self.structure(self.gradient(x, args))
        return (
            motion if u is None or self.loads is None else motion.at[self.n :].add(self.loads @ u)
        )
