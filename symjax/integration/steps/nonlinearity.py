"""The nonlinear part of a reduced model, at given parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.compiling import shared


class InnerEnergy(eqx.Module):
    """An energy of `size` values, which are affine in the reduced state."""

    size: int = eqx.field(static=True)

    @property
    def quartic(self) -> bool:
        """Whether it is known to be a polynomial of degree at most 4."""
        return False

    def energy(self, y: Array) -> Array | float:
        raise NotImplementedError

    def gradient(self, y: Array) -> Array:
        """Return what drives the motion, before any weights."""
        raise NotImplementedError

    def curvature(self, y: Array, directions: Array) -> Array:
        """Return the derivative of `gradient` along each column."""
        return jax.vmap(jax.linearize(self.gradient, y)[1], 1, 1)(directions)


class Nonlinearity(eqx.Module):
    """`ż[writes] += outputs @ gradient(y)` for the values `y = inputs @ z[reads] + offsets`.

    The `energies` take consecutive slices of `y`.
    """

    energies: tuple[InnerEnergy, ...]
    inputs: Float[Array, "values read"]
    offsets: Float[Array, " values"]
    outputs: Float[Array, "written values"]
    reads: tuple[int, int] = eqx.field(static=True)
    writes: tuple[int, int] = eqx.field(static=True)

    def values(self, read: Array) -> Array:
        return self.inputs @ read + self.offsets

    def energy(self, read: Array) -> Array | float:
        return sum(inner.energy(part) for inner, part in self._slices(self.values(read)))

    def gradient(self, y: Array) -> Array:
        return jnp.concatenate([inner.gradient(part) for inner, part in self._slices(y)])

    def __call__(self, read: Array) -> Array:
        return self.outputs @ self.gradient(self.values(read))

    def jacobian(self, read: Array) -> Array:
        """Return the Jacobian as a constant for an iteration, with zeros where it is not finite."""
        fixed, read = jax.lax.stop_gradient((self, read))
        parts = zip(fixed._slices(fixed.values(read)), fixed._slices(fixed.inputs), strict=True)
        columns = jnp.concatenate([inner.curvature(y, inputs) for (inner, y), (_, inputs) in parts])
        return jnp.nan_to_num(fixed.outputs @ columns, posinf=0, neginf=0)

    def frozen(self, read: Array) -> Array:
        """Return the `jacobian` for a whole run. A batch shares it, and so a step's matrices."""
        return shared(self.jacobian(read))

    def rounding(self, read: Array) -> Array:
        """Return the sizes to which the rounding errors of the gradient are relative."""
        fixed, read = jax.lax.stop_gradient((self, read))
        values = fixed.values(read)
        gradient, change = jax.jvp(fixed.gradient, (values,), (values,))
        return jnp.nan_to_num(jnp.abs(gradient) + jnp.abs(change), posinf=0)

    def _slices(self, y: Array) -> list[tuple[InnerEnergy, Array]]:
        pairs, start = [], 0
        for inner in self.energies:
            pairs.append((inner, y[start : start + inner.size]))
            start += inner.size
        return pairs
