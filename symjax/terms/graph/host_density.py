"""A density and its derivatives on NumPy arrays, for loops that run on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import bound_program, float_dtype
from symjax.terms.graph.local import BoundDensity, Density

# A block has about so many inputs. Evaluating those takes as long as calling a compiled program.
BLOCK_INPUTS = 4096


def block_rows(width: int) -> int:
    """Return how many rows of this width make a block: a power of two."""
    return 1 << max(round(np.log2(BLOCK_INPUTS / width)), 0)


class HostDensity:
    """The densities of some rows at given parameters. Inputs `y` are `(..., rows, width)`.

    Attributes:
        in_numpy: Whether it needs no JAX, whose settings another thread would not share.
    """

    in_numpy: ClassVar[bool] = False

    def select(self, rows: np.ndarray) -> "HostDensity":
        raise NotImplementedError

    def gradients(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def hessians(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class CompiledDensity(HostDensity):
    """Any density, evaluated in blocks of one size, so that each derivative compiles once."""

    def __init__(self, bound: BoundDensity) -> None:
        self.bound, self._programs = bound, dict[tuple, Callable[..., Any]]()

    @staticmethod
    def of(density: Density, operands: Sequence[Any]) -> "CompiledDensity":
        pairs = zip(density.parameters.on_host(*operands), density.lookups, strict=True)
        data = [*map(np.asarray, density.coefficients)]
        data += [values.ravel()[np.asarray(index)] for values, index in pairs]
        return CompiledDensity(BoundDensity(density.function, tuple(data)))  # type: ignore[arg-type]

    def select(self, rows: np.ndarray) -> "CompiledDensity":
        data = tuple(x[rows] if x.ndim == 2 else x for x in self.bound.data)
        return CompiledDensity(BoundDensity(self.bound.function, data))

    def values(self, y: np.ndarray) -> np.ndarray:
        return self._evaluated(_first_order, y)[..., 0]

    def gradients(self, y: np.ndarray) -> np.ndarray:
        return self._evaluated(_first_order, y)[..., 1:]

    def hessians(self, y: np.ndarray) -> np.ndarray:
        return self._evaluated(BoundDensity.hessians, y)

    def along(self, y: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        """Return the values, the gradients, and the derivatives of those along a `change`."""
        values, *others = np.split(self._evaluated(_along, y, change), [1, 1 + y.shape[-1]], -1)
        return [values[..., 0], *others]

    def _evaluated(self, function: Callable[..., Array], *inputs: np.ndarray) -> np.ndarray:
        if inputs[0].ndim > 2:
            return np.stack([self._evaluated(function, *x) for x in zip(*inputs, strict=True)])
        (rows, width), found = inputs[0].shape, []
        size = block_rows(width)
        for start in range(0, rows, size):
            block = _block(start, size, rows)
            given = [x[block].astype(float_dtype(), copy=False) for x in inputs]
            if (function, start) not in self._programs:
                fixed = self.select(np.arange(rows)[block]).bound
                self._programs[function, start] = bound_program(function, fixed, *given)
            found.append(self._programs[function, start](*given))
        return np.concatenate(found, dtype=float)[:rows]


@functools.lru_cache
def _block(start: int, size: int, rows: int) -> slice | np.ndarray:
    """Return so many rows from `start` on. Past the last, that is repeated."""
    end = start + size
    return slice(start, end) if end <= rows else np.minimum(np.arange(start, end), rows - 1)


def _first_order(density: BoundDensity, y: Array) -> Array:
    return jnp.column_stack([density(y), density.gradients(y)])


def _along(density: BoundDensity, y: Array, change: Array) -> Array:
    return jnp.column_stack([density(y), *jax.jvp(density.gradients, (y,), (change,))])
