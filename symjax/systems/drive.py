"""Unknowns whose motion the inputs dictate, as those of a moving support.

Such an unknown is a coordinate of the Hamiltonian like any other, under the time-dependent
constraints `q_s = s(t)` and `q̇_s = ṡ(t)`. Both are linear in the state, so they hold on any
symplectic basis as they do in the full model, and Dirac's projection removes them from either.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from symjax.compiling import on_device
from symjax.linalg.direct import cholesky


class Driven(NamedTuple):
    """`q[unknowns] = gains @ u(t)`, as a system is given it."""

    unknowns: np.ndarray
    gains: np.ndarray


class Constraint(eqx.Module):
    """`x @ normals + offsets = targets`, with `targets = [s; ṡ]`.

    Attributes:
        lifts: The change of the state for a unit change of each target. It is what the forces of
            the constraint can cause, and so carries no momentum into the other unknowns.
    """

    normals: Float[Array, "size 2d"]
    offsets: Float[Array, " 2d"]
    lifts: Float[Array, "size 2d"]

    @staticmethod
    def of(normals: Any, offsets: Any) -> "Constraint":
        """Return that of some arrays, in NumPy if they are on the host."""
        xp: Any = np if isinstance(normals, np.ndarray) else jnp
        top, bottom = xp.split(normals, 2)
        turned = xp.concatenate([bottom, -top])
        brackets, count = normals.T @ turned, len(offsets) // 2
        sizes = xp.tile(xp.abs(xp.diagonal(brackets, count)), 2)
        scales = xp.where(sizes > 0, sizes, 1) ** -0.5
        scales = xp.outer(scales, scales)
        inverse = scales * xp.linalg.pinv(scales * brackets, jnp.finfo(scales.dtype).eps ** 0.75)
        return Constraint(normals, offsets, turned @ inverse)

    def placed(self, x: Any, targets: Any) -> Array:
        """Return the state that meets these targets, and is otherwise `x`."""
        return x + self.lifts @ (targets - self.offsets - x @ self.normals)

    def tangent(self, motion: Array) -> Array:
        """Return the part of a motion that leaves the targets as they are."""
        return motion - self.lifts @ (motion @ self.normals)


class Drive(eqx.Module):
    """`q[unknowns] = gains @ u(t)`.

    Attributes:
        normals: A full state times these columns gives those unknowns, and then their velocities.
    """

    unknowns: Int[Array, " d"]
    gains: Float[Array, "d inputs"]
    normals: Float[Array, "2n 2d"]

    @staticmethod
    def of(unknowns: np.ndarray, gains: np.ndarray, mass: sp.csr_array) -> "Drive":
        units = (np.arange(mass.shape[0])[:, None] == unknowns).astype(float)
        solve = cholesky(mass)
        assert solve is not None
        normals = np.block([[units, 0 * units], [0 * units, solve(units)]])
        return Drive(jax.device_put(unknowns.astype(np.int32)), *on_device((gains, normals)))

    @property
    def mask(self) -> Array:
        """Which positions are driven."""
        return self.normals[: len(self.normals) // 2].any(axis=1)

    @property
    def host_mask(self) -> np.ndarray:
        return np.isin(np.arange(len(self.normals) // 2), np.asarray(self.unknowns))

    def constraint(self, matrix: Array | None = None, reference: Array | None = None) -> Constraint:
        """Return that on the full state, or on the `z` of `reference + matrix @ z`."""
        offsets = 0 * self.normals[0] if reference is None else reference @ self.normals
        return Constraint.of(self.normals if matrix is None else matrix.T @ self.normals, offsets)

    def shapes(self) -> np.ndarray:
        """Return the positions that follow each driven unknown at once, by inertia alone."""
        n, count = len(self.normals) // 2, len(self.unknowns)
        responses = np.asarray(self.normals, float)[n:, count:]
        return responses @ np.linalg.inv(responses[np.asarray(self.unknowns)])


def unlinked(matrix: sp.sparray, drive: Drive | None) -> sp.csr_array:
    """Return a matrix in which the driven unknowns keep their diagonal entries alone."""
    if drive is None:
        return sp.csr_array(matrix)
    others = sp.diags_array(1.0 * ~drive.host_mask)
    matrix = others @ matrix @ others + sp.diags_array(matrix.diagonal() * drive.host_mask)
    matrix.eliminate_zeros()
    return sp.csr_array(matrix)


def refuse_drive(drive: Drive | None, purpose: str) -> None:
    if drive is not None:
        raise ValueError(
            f"{purpose} does not take a model with a Pressure or a Prescribed support. Use a "
            "Traction or a BodyAcceleration in its place, or simulate."
        )
