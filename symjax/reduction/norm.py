"""How the size of a state, or of an error, is measured whatever its units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import float_dtype, setup_jit
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout


class Norm(eqx.Module):
    """The length of each part of `weights * x`."""

    layout: Layout = eqx.field(static=True)
    weights: Float[Array, " size"]

    def squares(self, x: Array) -> Float[Array, "... parts"]:
        return self.layout.squares(jnp.expand_dims(self.weights, range(x.ndim - 1)) * x)

    def energy(self, x: Array, args: Leaves) -> Array:
        """Return the square of the energy norm, or zero where there is none."""
        return jnp.zeros(())


class EnergyNorm(Norm):
    """That of a linear system, which also has `xᵀ ∇²H x`: a norm, if it is never negative."""

    equations: Equations

    def energy(self, x: Array, args: Leaves) -> Array:
        def gradient(x: Array) -> Array:
            return self.equations.gradient(x, jnp.zeros(()), args)

        return x @ jax.jvp(gradient, (jnp.zeros_like(x),), (x,))[1]


def norm_of(equations: Equations, args: Leaves) -> Norm:
    """Weigh `q` by the roots of the masses and `p` by their inverses, where there are masses."""
    weights: Array = jax.device_put(np.ones(equations.layout.size, float_dtype()))
    if equations.mechanical:
        weights = _mass_weights(equations, args)
    if equations.constant_jacobian:
        return EnergyNorm(equations.layout, weights, equations)
    return Norm(equations.layout, weights)


@setup_jit
def _mass_weights(equations: Equations, args: Leaves) -> Array:
    mass = equations.mass(args)
    assert mass is not None
    root = jnp.sqrt(jnp.where(mass.diagonal > 0, mass.diagonal, mass.diagonal.mean()))
    return jnp.concatenate([root, 1 / root])
