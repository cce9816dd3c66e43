"""The norm that a user asks for, in which `tol` and the choices of `reduce` measure an error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from symjax.compiling import float_dtype, is_traced
from symjax.integration.sensors import as_sensors
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout


class Origin(NamedTuple):
    """A system with the parameters, the first state and the first time of a run."""

    equations: Equations | None
    args: Leaves
    x0: Any
    t0: Any


class Criterion(eqx.Module):
    """`‖x‖² = x · weigh(x)`. This one is the plain length of the state."""

    name = "state"

    def weigh(self, x: Array, origin: Origin) -> Array:
        return x

    def square(self, x: Array, origin: Origin) -> Array:
        return x @ self.weigh(x, origin)


class Positions(Criterion):
    """`qᵀMq`, with the identity where there is no mass."""

    name = "q"

    def weigh(self, x: Array, origin: Origin) -> Array:
        q, p = jnp.split(x, 2)
        mass = None if origin.equations is None else origin.equations.mass(origin.args)
        return jnp.concatenate([q if mass is None else mass(q), jnp.zeros_like(p)])


class EnergyCriterion(Criterion):
    """`xᵀ ∇²H x`, with the Hessian at the start of the run."""

    name = "energy"

    def weigh(self, x: Array, origin: Origin) -> Array:
        equations, args, x0, t0 = origin
        assert equations is not None
        return jax.jvp(lambda x: equations.gradient(x, t0, args), (x0,), (x,))[1]


class Sensors(Criterion):
    """`‖matrix @ x[entries]‖²`; with no `matrix`, that of the entries themselves."""

    name = "sensors"
    entries: Int[Array, " entries"]
    matrix: Float[Array, "outputs entries"] | None

    def weigh(self, x: Array, origin: Origin) -> Array:
        read = x[self.entries]
        read = read if self.matrix is None else (self.matrix @ read) @ self.matrix
        return jnp.zeros_like(x).at[self.entries].add(read)


NAMED = {kind.name: kind for kind in (Criterion, Positions, EnergyCriterion)}


def as_criterion(norm: Any, layout: Layout) -> Criterion:
    if isinstance(norm, Criterion):
        return norm
    if isinstance(norm, str) or norm is None or callable(norm) or is_traced(norm):
        if not isinstance(norm, str) or norm not in NAMED:
            raise ValueError(
                f'norm must be "state", "q", "energy", a sensor matrix or indices, not {norm!r}.'
            )
        if norm == "q" and not layout.canonical:
            raise ValueError('A Poisson system has no q. Use norm="state", or a sensor matrix.')
        return NAMED[norm]()
    entries, matrix = as_sensors(norm, layout, "norm")
    entries = np.arange(layout.size, dtype=np.int32)[entries]
    matrix = None if matrix is None else np.asarray(matrix, float_dtype())
    if not len(entries) or (matrix is not None and not 0 < np.abs(matrix).sum() < np.inf):
        raise ValueError("norm reads nothing, or is not finite. Give it at least one sensor.")
    return Sensors(*jax.device_put((entries, matrix)))


def relative_error(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Return the error over a run, from the squares of the errors and of the states."""
    noise = np.finfo(sizes.dtype).eps ** 0.5 * np.abs(sizes).max()
    if (sizes < -noise).any() or (errors < -noise).any():
        raise ValueError(
            'norm="energy" is no norm here, since H is not convex at the start of the run. Use '
            'norm="q" or "state".'
        )
    error, size = (float(np.abs(x).sum(dtype=float)) for x in (errors, sizes))
    if not np.isfinite(error):
        return np.inf
    return (error / size) ** 0.5 if size else np.inf if error else 0.0
