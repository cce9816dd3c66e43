"""The load history `u(t)` of a run, held as data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import float_dtype, run_once
from symjax.terms.graph.program import Graph
from symjax.terms.tracing.capture import capture

# Inputs are read on the host at so many times at once, so that one program serves any number.
BLOCK = 2048


class Forcing(eqx.Module):
    """`u(t)`. Its numbers are arrays: new ones compile nothing, and old ones cannot change."""

    @property
    def size(self) -> int:
        """The number of inputs."""
        raise NotImplementedError

    def __call__(self, t: Any) -> Float[Array, "... inputs"]:
        return self.sample(jnp.asarray(t)) if np.ndim(t) else self.at(t)

    def at(self, t: Any) -> Float[Array, " inputs"]:
        """Return the inputs at a single time."""
        raise NotImplementedError

    def sample(self, ts: Array) -> Float[Array, "times inputs"]:
        return jax.vmap(self)(ts)


class TracedForcing(Forcing):
    """A user's function, as it was when it was traced."""

    graph: Graph

    @property
    def size(self) -> int:
        program = self.graph.program
        return program.nodes[program.outputs[0]].size

    def at(self, t: Any) -> Array:
        return self.graph(t)[0]

    def sample(self, ts: Array) -> Array:
        # An operation that has no name may be a callback, which need not take a batch.
        return jax.lax.map(self, ts) if self.graph.program.foreign_names() else jax.vmap(self)(ts)


class Sine(Forcing):
    """`u(t) = amplitudes sin(2π frequency t)`."""

    amplitudes: Float[Array, " inputs"]
    frequency: Any = eqx.field(converter=np.asarray)

    @property
    def size(self) -> int:
        return self.amplitudes.shape[-1]

    def at(self, t: Any) -> Array:
        return self.amplitudes * jnp.sin(2 * jnp.pi * self.frequency * t)


class Table(Forcing):
    """Linear between its samples. With one sample it is constant."""

    times: Float[Array, " samples"]
    values: Float[Array, "samples inputs"]

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def at(self, t: Any) -> Array:
        if len(self.times) == 1:
            return self.values[0]
        return jax.vmap(jnp.interp, (None, None, 1))(t, self.times, self.values)


def inputs_at(forcing: Forcing, ts: Any) -> np.ndarray:
    """Return `(times, inputs)`, on the host."""
    ts = np.asarray(ts, float_dtype())
    blocks = np.resize(ts, (-(-len(ts) // BLOCK), BLOCK))
    found = [np.zeros((0, forcing.size)), *(run_once(_sample, forcing, x) for x in blocks)]
    return np.concatenate(found, dtype=float)[: len(ts)]


def _sample(forcing: Forcing, ts: Array) -> Array:
    return forcing.sample(ts)


def as_forcing(forcing: Callable[[Array], Any] | None) -> Forcing | None:
    """Read a function now, with the present values of all that it refers to."""
    if forcing is None or isinstance(forcing, Forcing):
        return forcing
    if not callable(forcing):
        raise TypeError("forcing must be a function u(t). For samples, wrap jnp.interp in one.")

    def inputs(t: Array) -> Array:
        u = jnp.ravel(jnp.asarray(forcing(t)))
        if jnp.iscomplexobj(u):
            raise TypeError("The forcing is complex, but forces are real. Take its `.real`.")
        return u.astype(float_dtype())

    try:
        return TracedForcing(capture(inputs, jax.ShapeDtypeStruct((), float_dtype())))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace the forcing. Write u(t) with jax.numpy in place of numpy and math, "
            "and with jnp.where in place of `if`."
        ) from error
