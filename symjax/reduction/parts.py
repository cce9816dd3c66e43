"""The parts of a reduced energy: quadratic forms, sampled terms and exact terms."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from symjax.terms.graph import Graph
from symjax.terms.local import BoundDensity, Density


class Quadratic(eqx.Module):
    """Quadratic functions of the reduced state, one for each coefficient `θⱼ(args)`."""

    hessians: Float[Array, "pieces rows columns"]
    slopes: Float[Array, "pieces rows"]
    levels: Float[Array, " pieces"]

    @staticmethod
    def of(
        function: Callable[[Array], Array], origin: Array, left: Array, right: Array
    ) -> "Quadratic":
        """Project quadratic functions of `x`, with `leftᵀ` and `x = origin + right z`."""
        gradients, curvature = jax.linearize(jax.jacrev(function), origin)
        columns = jax.lax.map(lambda column: curvature(column) @ left, right.T)
        return Quadratic(columns.transpose(1, 2, 0), gradients @ left, function(origin))

    def symmetrised(self) -> "Quadratic":
        return dataclasses.replace(self, hessians=(self.hessians + self.hessians.mT) / 2)

    def restrict(self, matrix: Array, shift: Array) -> "Quadratic":
        """Substitute `matrix @ z + shift` for the state."""
        moved = self.hessians @ shift
        return Quadratic(
            jnp.einsum("ra,jrc,cb->jab", matrix, self.hessians, matrix),
            (self.slopes + moved) @ matrix,
            self.levels + (self.slopes + moved / 2) @ shift,
        )

    def combine(self, coefficients: Array) -> list[Array]:
        """Return the Hessian, the slope and the level of the weighted sum."""
        return [
            jnp.tensordot(coefficients, x, 1) for x in (self.hessians, self.slopes, self.levels)
        ]


class SampledTerm(eqx.Module):
    """A local term on some of its rows, whose inputs are `maps @ z + offsets`.

    Attributes:
        term: Its position among the terms of the system.
        rows: The rows that are kept.
        weights: Their weights in the energy; `None` where the gradient is interpolated.
        tests: What turns the rows' derivatives into the reduced gradient, where that is not the
            weighted transpose of `maps`: for DEIM, and for a basis that is not symplectic.
    """

    density: Density
    rows: Int[Array, " points"]
    maps: Float[Array, "points width dim"]
    offsets: Float[Array, "points width"]
    weights: Float[Array, " points"] | None
    tests: Float[Array, "points width dim"] | None
    term: int = eqx.field(static=True)
    reads: str = eqx.field(static=True)

    def restrict(self, matrix: Array, shift: Array) -> "SampledTerm":
        return dataclasses.replace(
            self, maps=self.maps @ matrix, offsets=self.offsets + self.maps @ shift
        )

    def bind(self, args: Sequence[Array]) -> tuple["RowEnergy", Array, Array, Array]:
        """Return the term, and the inputs, offsets and tests of its stretch of values."""
        tests = self.tests
        if tests is None:
            assert self.weights is not None
            tests = self.weights[:, None, None] * self.maps
        term = RowEnergy(self.density.bind(args), self.weights, self.offsets.shape)
        size = self.offsets.size
        return term, self.maps.reshape(size, -1), self.offsets.ravel(), tests.reshape(size, -1)


class ExactTerm(eqx.Module):
    """A term that is evaluated on the lifted state, at the cost of the full model.

    Attributes:
        rows: How many rows it has if it is local, and 0 if it is opaque.
    """

    total: Graph
    term: int = eqx.field(static=True)
    reads: str = eqx.field(static=True)
    rows: int = eqx.field(static=True)


class RowEnergy(eqx.Module):
    """A sampled term at given parameters."""

    density: BoundDensity
    weights: Array | None
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def energy(self, y: Array) -> Array | float:
        return 0.0 if self.weights is None else self.weights @ self.density(y.reshape(self.shape))

    def gradient(self, y: Array) -> Array:
        return jax.grad(lambda y: self.density(y.reshape(self.shape)).sum())(y)


class LiftedEnergy(eqx.Module):
    """The exact terms at given parameters, as a function of the state's first `size` entries."""

    totals: tuple[Graph, ...]
    args: Sequence[Array]
    n: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def energy(self, y: Array) -> Array:
        q = y[: self.n]
        p = y[self.n :] if self.size > self.n else jnp.zeros_like(q)
        return jnp.stack([total(q, p, *self.args)[0] for total in self.totals]).sum()

    def gradient(self, y: Array) -> Array:
        return jax.grad(self.energy)(y)
