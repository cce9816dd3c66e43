"""Fitting the arrays of a user's energy with optax, in the scaled coordinates of a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from symjax.learning.models.grid import Scheme

ITERATIONS = 400
# The descent ends when so many iterations in a row lower the logarithm of the error by less.
PATIENCE, PROGRESS = 10, 1e-3
# The chord iterations that solve a step.
CHORDS = 5


class Unknowns(NamedTuple):
    """The change of the energy's arrays, each in its own size; the damping's root; `B`; starts."""

    changes: Any
    root: Array
    loads: Array
    starts: Any = None


class Steps(NamedTuple):
    """Some steps of a `Grid`: for each its `dt`, inputs and parameters."""

    dt: Any
    inputs: Any
    parameters: Any


class GivenEnergy(eqx.Module):
    """`ż = (J − R) ∇H(reference + lift z) / level + B u` for a user's module `H`.

    Attributes:
        args_of: Makes the module's last arguments from the numbers in a run's `args`.
        drag: The reduced damping, but for a factor.
    """

    module: Any
    args_of: Callable[[Array], tuple]
    scheme: Scheme = eqx.field(static=True)
    reference: Array
    lift: Array
    level: Array
    drag: Array

    def fitted(self, unknowns: Unknowns) -> Any:
        def moved(array: Array, change: Array) -> Array:
            size = jnp.sqrt(jnp.mean(array**2))
            return array + jnp.where(size > 0, size, 1) * change

        arrays, rest = eqx.partition(self.module, eqx.is_inexact_array)
        return eqx.combine(jax.tree.map(moved, arrays, unknowns.changes), rest)

    def defect(self, unknowns: Unknowns, nodes: Array, step: Steps) -> Array:
        """Return by how much the states at the nodes of one step miss the equations."""
        module, args = self.fitted(unknowns), self.args_of(step.parameters)

        def energy(z: Array) -> Array:
            return module(*jnp.split(self.reference + self.lift @ z, 2), *args) / self.level

        def field(z: Array, u: Array) -> Array:
            force, velocity = jnp.split(jax.grad(energy)(z), 2)
            push = unknowns.loads @ u - force - unknowns.root**2 * self.drag @ velocity
            return jnp.concatenate([velocity, push])

        values, slopes = (jnp.asarray(x) for x in self.scheme.interpolation)
        return slopes @ nodes - step.dt * jax.vmap(field)(values @ nodes, step.inputs)

    def simulate(self, unknowns: Unknowns, start: Array, steps: Steps) -> Array:
        """Return the state after each step."""

        def advance(z: Array, step: Steps) -> tuple[Array, Array]:
            def defect(rest: Array) -> Array:
                return self.defect(
                    unknowns, jnp.vstack([z, rest.reshape(-1, len(z))]), step
                ).ravel()

            rest = jnp.tile(z, self.scheme.stages)
            inverse = jnp.linalg.inv(jax.lax.stop_gradient(jax.jacfwd(defect)(rest)))
            rest = jax.lax.fori_loop(0, CHORDS, lambda _, x: x - inverse @ defect(x), rest)
            return rest[-len(z) :], rest[-len(z) :]

        return jax.lax.scan(advance, start, steps)[1]


def step_error(unknowns: Unknowns, model: GivenEnergy, nodes: Array, steps: Steps) -> Array:
    """The mean square of the defects between given states."""
    return jnp.mean(jax.vmap(model.defect, (None, 0, 0))(unknowns, nodes, steps) ** 2)


def simulated(unknowns: Unknowns, model: GivenEnergy, steps: Steps) -> Array:
    """Return the states of several runs from their `starts`, with those."""
    states = jax.vmap(model.simulate, (None, 0, 0))(unknowns, unknowns.starts, steps)
    return jnp.concatenate([unknowns.starts[:, None], states], axis=1)


def run_error(
    unknowns: Unknowns, model: GivenEnergy, steps: Steps, samples: Array, weights: Array
) -> Array:
    """The mean square of their distance from the samples."""
    states = simulated(unknowns, model, steps)[..., : samples.shape[-1]]
    return jnp.sum(weights[..., None] * (states - samples) ** 2) / weights.sum()


def descend(
    error: Callable[..., Array], start: Unknowns, starts_only: Array, *data: Any
) -> Unknowns:
    """Return the best unknowns that L-BFGS finds for the logarithm of an error."""

    def loss(unknowns: Unknowns) -> Array:
        held = start._replace(starts=unknowns.starts)
        unknowns = jax.tree.map(lambda x, y: jnp.where(starts_only, x, y), held, unknowns)
        value = error(unknowns, *data)
        return jnp.where(
            jnp.isfinite(value), jnp.log(value + jnp.finfo(value.dtype).eps ** 1.5), jnp.inf
        )

    optimiser = optax.lbfgs(memory_size=30)

    def iterate(carry: tuple) -> tuple:
        count, idle, least, best, unknowns, state = carry
        value, gradient = jax.value_and_grad(loss)(unknowns)
        best = jax.tree.map(lambda x, y: jnp.where(value < least, x, y), unknowns, best)
        idle = jnp.where(value < least - PROGRESS, 0, idle + 1)
        updates, state = optimiser.update(
            gradient, state, unknowns, value=value, grad=gradient, value_fn=loss
        )
        return (
            count + 1,
            idle,
            jnp.fmin(value, least),
            best,
            optax.apply_updates(unknowns, updates),
            state,
        )

    first = 0, 0, jnp.asarray(jnp.inf), start, start, optimiser.init(start)
    return jax.lax.while_loop(lambda x: (x[0] < ITERATIONS) & (x[1] < PATIENCE), iterate, first)[3]
