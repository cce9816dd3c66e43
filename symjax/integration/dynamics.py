"""A model bound to its parameters and forcing: the form in which integrators see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from symjax.systems.checks import check_inputs
from symjax.systems.equations import Equations, Leaves

Forcing = Callable[[Array], Any]


class Dynamics(eqx.Module):
    """An ordinary differential equation `ẋ = field(x, t)`."""

    @property
    def halves(self) -> int:
        """The number of parts of the state that have units of their own: 2 for `[q; p]`."""
        return 2

    @property
    def explicit(self) -> bool:
        """Whether `q̇ = velocity(p)` and `ṗ = force(q, t)`."""
        return False

    def field(self, x: Array, t: Array) -> Array:
        raise NotImplementedError

    def energy(self, x: Array) -> Array:
        raise NotImplementedError

    def velocity(self, p: Array) -> Array:
        raise NotImplementedError

    def force(self, q: Array, t: Array) -> Array:
        raise NotImplementedError


class FullDynamics(Dynamics):
    equations: Equations
    args: Leaves
    forcing: Forcing | None

    @property
    def halves(self) -> int:
        return 2 if self.equations.poisson is None else 1

    @property
    def explicit(self) -> bool:
        return self.equations.separable and self.equations.damping is None

    def inputs(self, t: Array) -> Array | None:
        return None if self.forcing is None else check_inputs(self.forcing(t), self.equations.loads)

    def field(self, x: Array, t: Array) -> Array:
        return self.equations.field(x, self.args, self.inputs(t))

    def energy(self, x: Array) -> Array:
        return self.equations.value(x, self.args)

    def velocity(self, p: Array) -> Array:
        return self.equations.energy.velocity(p, self.args)

    def force(self, q: Array, t: Array, velocity: Array | None = None) -> Array:
        drag = jnp.zeros_like(q) if velocity is None else velocity
        return self.equations.energy.force(q, self.args) + self.equations.external(
            drag, self.inputs(t)
        )


class Nonlinearity(eqx.Module):
    """Energies of a few affine values `y = inputs @ z[reads] + offsets` of a reduced state.

    Their gradient drives `ż[writes]` through `outputs`. Each term takes its own stretch of `y`,
    of length `term.size`, and has `.energy(y)` and `.gradient(y)`.
    """

    terms: tuple[Any, ...]
    inputs: Float[Array, "values read"]
    offsets: Float[Array, " values"]
    outputs: Float[Array, "written values"]
    reads: tuple[int, int] = eqx.field(static=True)
    writes: tuple[int, int] = eqx.field(static=True)

    def stretches(self, y: Array) -> list[tuple[Any, Array]]:
        pairs, start = [], 0
        for term in self.terms:
            pairs.append((term, y[start : start + term.size]))
            start += term.size
        return pairs

    def values(self, read: Array) -> Array:
        return self.inputs @ read + self.offsets

    def gradient(self, y: Array) -> Array:
        return jnp.concatenate([term.gradient(part) for term, part in self.stretches(y)])

    def __call__(self, read: Array) -> Array:
        return self.outputs @ self.gradient(self.values(read))

    def slope(self, read: Array) -> Array:
        """Return the Jacobian as a constant for an iteration, with zeros where it is not finite."""
        fixed, read = jax.lax.stop_gradient((self, read))
        return jnp.nan_to_num(jax.jacfwd(fixed)(read), posinf=0, neginf=0)

    def rounding(self, read: Array) -> Array:
        """Return the sizes to which the rounding errors of the gradient are relative."""
        fixed, read = jax.lax.stop_gradient((self, read))
        values = fixed.values(read)
        gradient, change = jax.jvp(fixed.gradient, (values,), (values,))
        return jnp.nan_to_num(jnp.abs(gradient) + jnp.abs(change), posinf=0)


class ReducedDynamics(Dynamics):
    """`ż = matrix @ z + drift + loads @ u(t) + nonlinearity`.

    The energy is `½ zᵀ hessian z + slope · z + level`, plus that of the nonlinearity.
    """

    hessian: Float[Array, "dim dim"]
    slope: Float[Array, " dim"]
    level: Float[Array, ""]
    matrix: Float[Array, "dim dim"]
    drift: Float[Array, " dim"]
    loads: Float[Array, "dim inputs"] | None
    nonlinearity: Nonlinearity | None
    forcing: Forcing | None
    separable: bool = eqx.field(static=True)
    damped: bool = eqx.field(static=True)
    mechanical: bool = eqx.field(static=True)

    @property
    def explicit(self) -> bool:
        return self.separable and not self.damped

    @property
    def oscillating(self) -> bool:
        """Whether it is nonlinear, undamped and mechanical, as `modal.Oscillators` needs."""
        return self.explicit and self.mechanical and self.nonlinearity is not None

    def inputs(self, t: Array) -> Array:
        assert self.forcing is not None
        return check_inputs(self.forcing(t), self.loads)

    def source(self, t: Array) -> Array:
        """Return the part of the field that does not depend on the state."""
        if self.forcing is None or self.loads is None:
            return self.drift
        return self.drift + self.loads @ self.inputs(t)

    def field(self, x: Array, t: Array) -> Array:
        motion, extra = self.matrix @ x + self.source(t), self.nonlinearity
        if extra is None:
            return motion
        push = extra(x[slice(*extra.reads)])
        return motion + jnp.pad(push, (extra.writes[0], len(x) - extra.writes[1]))

    def energy(self, x: Array) -> Array:
        total, extra = x @ (self.hessian @ x / 2 + self.slope) + self.level, self.nonlinearity
        if extra is None:
            return total
        pairs = extra.stretches(extra.values(x[slice(*extra.reads)]))
        return total + sum(term.energy(part) for term, part in pairs)

    def velocity(self, p: Array) -> Array:
        k = len(p)
        return self._half(p, slice(k), slice(k, 2 * k), self.drift)

    def force(self, q: Array, t: Array) -> Array:
        k = len(q)
        return self._half(q, slice(k, 2 * k), slice(k), self.source(t))

    def _half(self, x: Array, rows: slice, columns: slice, source: Array) -> Array:
        """Return half of a separable field, from the other half of the state."""
        motion, extra = self.matrix[rows, columns] @ x + source[rows], self.nonlinearity
        if extra is None:
            return motion
        if extra.reads == (0, len(x)):
            return motion + extra(x) if rows.start else motion
        return motion + extra(jnp.zeros(2 * len(x)).at[columns].set(x))[rows]


def jacobian_product(dynamics: Dynamics, x: Array, t: Array) -> Callable[[Array], Array]:
    return jax.linearize(lambda x: dynamics.field(x, t), x)[1]
