"""The energy of a pressure that follows its surface.

It is the pressure times the volume `∫₀¹ ∫ u · n(τ u) dτ` that the faces sweep, a cubic in `u`. Its
gradient is the follower force, plus a force on the rim of the surface that vanishes where that is
fixed or slides in a plane. Its Hessian at `u = 0` is the symmetric part of the load stiffness.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.solids.body import Body
from symjax.solids.cells import Cells
from symjax.solids.terms import assembled
from symjax.terms.graph.local import local_sum


@dataclasses.dataclass(frozen=True, eq=False)
class Swept:
    """The `pressures` on some faces, times the unknown `driver`, which an input dictates."""

    faces: Cells
    pressures: np.ndarray
    driver: int

    @property
    def maps(self) -> np.ndarray:
        """The shape functions and their derivatives, as `(points, dim, nodes)`."""
        element, points = self.faces.element, self.faces.element.mass_rule.points
        return np.concatenate([element.values(points)[:, None], element.gradients(points).mT], 1)

    @property
    def weights(self) -> np.ndarray:
        return np.outer(self.pressures, self.faces.element.mass_rule.weights)

    def nodal(self, q: Any) -> Any:
        dim = self.faces.points.shape[1]
        return q[dim * self.faces.nodes[..., None] + np.arange(dim)]

    def tangents(self, q: np.ndarray | None = None) -> np.ndarray:
        """Return those of the faces at their quadrature points, undeformed or moved by `q`."""
        corners = self.faces.points[self.faces.nodes]
        corners = corners - corners[:, :1] + (0 if q is None else self.nodal(q))
        return self.maps[:, 1:] @ corners[:, None]

    def energy(self, q: Array) -> Array:
        dim, maps = self.faces.points.shape[1], self.maps
        fields = (maps.reshape(1, -1, maps.shape[2]) @ self.nodal(q)).reshape(-1, dim, dim)
        amplitudes = q[np.full(len(fields), self.driver)]
        tangents = self.tangents().reshape(-1, dim - 1, dim)
        return local_sum(_density, fields, amplitudes, tangents, self.weights.ravel())

    def forces(self, q: np.ndarray | None = None) -> np.ndarray:
        """Return the true follower force on each node of each face, where the driver is 1."""
        return self._nodal_forces(-_normal(np, *np.moveaxis(self.tangents(q), 2, 0)))

    def missing(self, q: np.ndarray) -> np.ndarray:
        """Return what the energy's gradient lacks of the follower force, on all unknowns."""
        u = self.maps[:, 0] @ self.nodal(q)
        ends, forces = (self.tangents(), self.tangents(q)), self.forces(q)
        # Simpson's rule is exact along the straight path.
        for share, tau in ((1 / 6, 0), (4 / 6, 0.5), (1 / 6, 1)):
            tangents = list(np.moveaxis((1 - tau) * ends[0] + tau * ends[1], 2, 0))
            forces += share * self._nodal_forces(_normal(np, *tangents))
            for i in range(len(tangents)):
                swapped = _normal(np, *tangents[:i], u, *tangents[i + 1 :])
                forces -= share * tau * self._nodal_forces(swapped, 1 + i)
        unknowns = self.nodal(np.arange(len(q)))
        return q[self.driver] * np.bincount(unknowns.ravel(), forces.ravel(), len(q))

    def stiffness(self, q: np.ndarray) -> sp.csr_array:
        """Return the symmetric part of the load stiffness, which is all that modes can take."""
        matrix = self.load_stiffness(q)
        return (matrix + matrix.T) / 2

    def load_stiffness(self, q: np.ndarray) -> sp.csr_array:
        """Return minus the derivative of the true follower force."""
        tangents, maps = list(np.moveaxis(self.tangents(q), 2, 0)), self.maps
        dim, matrices = len(tangents) + 1, 0.0
        for i in range(dim - 1):
            units = (np.broadcast_to(x, tangents[0].shape) for x in np.eye(dim))
            turns = [_normal(np, *tangents[:i], x, *tangents[i + 1 :]) for x in units]
            given = self.weights, maps[:, 0], maps[:, 1 + i], np.stack(turns, axis=-1)
            matrices += np.einsum("fp,pa,pb,fpij->faibj", *given, optimize=True)
        unknowns = self.nodal(np.arange(len(q))).reshape(len(self.pressures), -1)
        return assembled(q[self.driver] * np.asarray(matrices), unknowns, len(q))

    def _nodal_forces(self, vectors: np.ndarray, row: int = 0) -> np.ndarray:
        return np.einsum("fp,pa,fpi->fai", self.weights, self.maps[:, row], vectors)


def add_pressure(body: Body, channel: int, faces: np.ndarray, values: np.ndarray) -> None:
    """Put a pressure on each of the faces with these numbers. In a linear body it is dead."""
    if not np.isfinite(values).all():
        raise ValueError("A pressure must be finite.")
    for patch in body.mesh.faces.take(faces):
        pressures = values[patch.positions] * body.thickness(patch)
        if body.linear:
            forces = Swept(patch.cells, pressures, 0).forces()
            body.add_force(channel, body.unknowns(patch.cells.nodes), forces)
        elif pressures.any():
            # The driver is a length: about how far the pressure compresses one element.
            length = np.abs(values).max() / body.modulus() * np.median(patch.cells.radii)
            driver, gain = body.driven(channel, length)
            body.pressures.append(Swept(patch.cells, pressures / gain, driver))
            body.add_term(body.pressures[-1], elastic=False)


def missing_force(body: Body, q: np.ndarray) -> np.ndarray:
    """Return what the energy of a body's pressures lacks of their true follower force."""
    return sum((term.missing(q) for term in body.pressures), np.zeros(len(q)))


def _normal(xp: Any, *tangents: Any) -> Any:
    """Return the outward normal, as long as the area that the tangents span."""
    if len(tangents) == 1:
        return xp.stack([tangents[0][..., 1], -tangents[0][..., 0]], axis=-1)
    a, b = tangents
    pairs = (1, 2), (2, 0), (0, 1)
    return xp.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in pairs], axis=-1)


def _density(field: Array, amplitude: Array, tangents: Array, weight: Array) -> Array:
    u, changes = field[0], field[1:]
    normal = _normal(jnp, *(tangents + changes / 2))
    if len(changes) == 2:
        normal += _normal(jnp, *changes) / 12
    return jnp.sum(weight * amplitude * u * normal)
