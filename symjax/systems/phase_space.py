"""The space in which a state moves: its parts, and the matrix `J` of `ẋ = J ∇H`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.errors import warn
from symjax.linalg.matrices import Matrix

# From this size on, a dense singular value decomposition takes minutes.
LARGE = 4000


@dataclasses.dataclass(frozen=True)
class Layout:
    """The parts of a state, each of `n` entries and with units of its own."""

    names: tuple[str, ...]
    n: int

    @staticmethod
    def of(size: int, canonical: bool) -> "Layout":
        return Layout(("q", "p"), size // 2) if canonical else Layout(("x",), size)

    @property
    def size(self) -> int:
        return self.n * len(self.names)

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of the `operands`."""
        return self.n, self.size - self.n

    @property
    def canonical(self) -> bool:
        """Whether the state is `[q; p]`."""
        return self.names == ("q", "p")

    def parts(self, x: Any) -> Any:
        """View states `(..., size)` as `(..., parts, n)`."""
        return x.reshape(*x.shape[:-1], len(self.names), self.n)

    def squares(self, x: Any) -> Any:
        """Return the squared length of each part."""
        return self.parts(x**2).sum(axis=-1)

    def operands(self, x: Any) -> tuple[Any, Any]:
        """Return the two arrays that a traced energy takes. A lone part leaves the second empty."""
        return x[..., : self.n], x[..., self.n :]


class PhaseSpace(eqx.Module):
    """A constant Poisson structure."""

    layout: Layout = eqx.field(static=True)

    def poisson(self, gradient: Float[Array, " size"]) -> Float[Array, " size"]:
        """Return `J gradient`."""
        raise NotImplementedError


class Canonical(PhaseSpace):
    """`J = [0, I; -I, 0]` on the state `[q; p]`. It has no Casimirs."""

    def __init__(self, n: int) -> None:
        self.layout = Layout.of(2 * n, canonical=True)

    def poisson(self, gradient: Array) -> Array:
        in_q, in_p = jnp.split(gradient, 2)
        return jnp.concatenate([in_p, -in_q])


class Decomposition(NamedTuple):
    """`J = left @ diag(values) @ right`, and orthonormal columns that span the kernel of `J`.

    The components of a state along those `casimirs` are constant, whatever the energy.
    """

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    casimirs: np.ndarray


class Noncanonical(PhaseSpace):
    """Any constant skew-symmetric `J`, which may be singular."""

    matrix: Matrix

    def __init__(self, matrix: Matrix) -> None:
        self.layout, self.matrix = Layout.of(matrix.size, canonical=False), matrix

    def poisson(self, gradient: Array) -> Array:
        return self.matrix(gradient)

    def decomposition(self) -> Decomposition:
        size, dtype = self.matrix.size, self.matrix.values.dtype
        if size > LARGE:
            warn(
                f"Reducing this system decomposes J as a dense {size} × {size} matrix, which takes "
                "minutes and gigabytes. In canonical coordinates, as a HamiltonianSystem, it would "
                "not."
            )
        dense = np.asarray(jax.lax.map(self.matrix, np.eye(size, dtype=dtype))).T
        left, values, right = np.linalg.svd(dense)
        rank = int((values > size * np.finfo(dtype).eps * values[0]).sum())
        return Decomposition(left[:, :rank], values[:rank], right[:rank], right[rank:].T)
