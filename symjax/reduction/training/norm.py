"""How the size of a state, or of an error, is measured whatever its units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import float_dtype, setup_jit
from symjax.reduction.model.criterion import Criterion, EnergyCriterion, Origin, as_criterion
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout


class Norm(eqx.Module):
    """The length of each part of `weights * x`, and the user's `criterion`.

    Attributes:
        equations: Those of the system, if there is one.
    """

    layout: Layout = eqx.field(static=True)
    weights: Float[Array, " size"]
    criterion: Criterion
    equations: Equations | None

    @property
    def by_parts(self) -> bool:
        """Whether no norm was asked for, so that models are measured by `q` and `p` apart."""
        return type(self.criterion) is Criterion

    def origin(self, args: Leaves, x0: Any, t0: Any) -> Origin:
        return Origin(self.equations, args, x0, t0)

    def squares(self, x: Array) -> Float[Array, "... parts"]:
        return self.layout.squares(jnp.expand_dims(self.weights, range(x.ndim - 1)) * x)

    def energy(self, x: Array, args: Leaves) -> Array:
        """Return the square of the energy norm, or zero where there is none."""
        return jnp.zeros(())


class EnergyNorm(Norm):
    """That of a linear system, which also has `xᵀ ∇²H x`: a norm, if it is never negative."""

    def energy(self, x: Array, args: Leaves) -> Array:
        return EnergyCriterion().square(x, self.origin(args, jnp.zeros_like(x), jnp.zeros(())))


def norm_of(equations: Equations, args: Leaves, norm: Any = "state") -> Norm:
    """Weigh `q` by the roots of the masses and `p` by their inverses, where there are masses."""
    weights: Array = jax.device_put(np.ones(equations.layout.size, float_dtype()))
    if equations.mechanical:
        weights = _mass_weights(equations, args)
    kind = EnergyNorm if equations.constant_jacobian else Norm
    return kind(equations.layout, weights, as_criterion(norm, equations.layout), equations)


@setup_jit
def _mass_weights(equations: Equations, args: Leaves) -> Array:
    mass = equations.mass(args)
    assert mass is not None
    root = jnp.sqrt(jnp.where(mass.diagonal > 0, mass.diagonal, mass.diagonal.mean()))
    return jnp.concatenate([root, 1 / root])
