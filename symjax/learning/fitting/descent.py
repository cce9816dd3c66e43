"""Fitting the arrays of a user's energy, in the scaled coordinates of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from symjax.compiling import run_compiled
from symjax.learning.models.grid import Scheme
from symjax.linalg.lbfgs import lbfgs

# The chord iterations that solve a step.
CHORDS = 5


class Unknowns(NamedTuple):
    """What is fitted.

    Attributes:
        changes: Those of the energy's arrays, each relative to its size.
        root: The square root of the factor of the damping.
        loads, starts: `B`, and the initial states.
    """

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
    """`ż = (J − R) ∇H(reference + lift z) / energy_unit + B u` for a user's module `H`.

    Attributes:
        args_of: Makes the module's last arguments from the numbers in a run's `args`.
        damping: The reduced damping, but for a factor.
    """

    module: Any
    args_of: Callable[[Array], tuple]
    scheme: Scheme = eqx.field(static=True)
    reference: Array
    lift: Array
    energy_unit: Array
    damping: Array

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
            return module(*jnp.split(self.reference + self.lift @ z, 2), *args) / self.energy_unit

        def field(z: Array, u: Array) -> Array:
            force, velocity = jnp.split(jax.grad(energy)(z), 2)
            net = unknowns.loads @ u - force - unknowns.root**2 * self.damping @ velocity
            return jnp.concatenate([velocity, net])

        values, derivatives = jnp.asarray(self.scheme.values), jnp.asarray(self.scheme.derivatives)
        return derivatives @ nodes - step.dt * jax.vmap(field)(values @ nodes, step.inputs)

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
    """Simulate each run from its start. The result includes the starts."""
    states = jax.vmap(model.simulate, (None, 0, 0))(unknowns, unknowns.starts, steps)
    return jnp.concatenate([unknowns.starts[:, None], states], axis=1)


def run_error(
    unknowns: Unknowns, model: GivenEnergy, steps: Steps, samples: Array, weights: Array
) -> Array:
    """Return the weighted mean squared error of the simulated states."""
    states = simulated(unknowns, model, steps)[..., : samples.shape[-1]]
    return jnp.sum(weights[..., None] * (states - samples) ** 2) / weights.sum()


@dataclasses.dataclass(frozen=True)
class EnergyFit:
    """L-BFGS on the logarithm of an error.

    Attributes:
        steps: A cap.
        patience, progress: It ends once so many steps together gain less than this.
    """

    steps: int = 400
    patience: int = 10
    progress: float = 1e-3

    def run(
        self, error: Callable[..., Array], start: Unknowns, starts_only: bool, *data: Any
    ) -> Unknowns:
        """Return the best unknowns. With `starts_only`, the model stays as it is."""
        first, unravel = ravel_pytree(start)
        free = np.arange(len(first)) >= starts_only * (len(first) - np.size(start.starts))
        values: list[float] = []

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            given = error, point.astype(first.dtype), start, data
            value, gradient = run_compiled(_logarithm_and_gradient, *given)
            return float(value), np.asarray(gradient, float) * free

        def has_stalled(_: np.ndarray, value: float) -> bool:
            values.append(value)
            earlier = values[-1 - self.patience] if len(values) > self.patience else np.inf
            return value > earlier - self.progress

        end = lbfgs(loss, np.asarray(first, float), self.steps, has_stalled)[0]
        return unravel(jnp.asarray(end, first.dtype))


def _logarithm_and_gradient(
    error: Callable[..., Array], point: Array, like: Unknowns, data: tuple
) -> tuple[Array, Array]:
    def logarithm(point: Array) -> Array:
        value = error(ravel_pytree(like)[1](point), *data)
        return jnp.log(value + jnp.finfo(value.dtype).eps ** 1.5)

    return jax.value_and_grad(logarithm)(point)
