"""Supports and dead loads, which keep their direction and size as the body deforms."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp

from symjax.compiling import is_traced
from symjax.solids.mesh import Mesh

AXES = "xyz"


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Holds some components of a group's nodes, such as `"z"` on a plane of symmetry."""

    group: Any
    components: str = AXES

    def __post_init__(self) -> None:
        if not (isinstance(self.components, str) and set() < set(self.components) <= set(AXES)):
            raise ValueError(f'components must be some of "xyz", not {self.components!r}.')

    def mask(self, mesh: Mesh) -> np.ndarray:
        """Return which components of each node are held."""
        if self.components == "z" and mesh.dim == 2:
            raise ValueError('A plane mesh has no "z" to hold. Fix "x", "y" or both.')
        return np.outer(mesh.nodes_of(self.group), [x in self.components for x in AXES[: mesh.dim]])


class Load:
    """One column of `B`: a `vector` times a share for each node."""

    vector: Any

    def shares(self, mesh: Mesh, mass: sp.csr_array) -> np.ndarray:
        """Return them, given the mass matrix of one component."""
        raise NotImplementedError

    def column(self, mesh: Mesh, mass: sp.csr_array) -> np.ndarray:
        name = type(self).__name__
        if is_traced(self.vector):
            raise TypeError(f"The vector of a {name} cannot be traced. Vary the forcing instead.")
        vector = np.asarray(self.vector, float)
        if vector.shape not in ((mesh.dim,), (3,)) or vector[mesh.dim :].any():
            raise ValueError(
                f"The vector of a {name} on this mesh has {mesh.dim} components, not {self.vector}."
            )
        return np.outer(self.shares(mesh, mass), vector[: mesh.dim]).ravel()


@dataclasses.dataclass(frozen=True)
class Traction(Load):
    """A force on each unit of undeformed area of a group's faces."""

    group: Any
    vector: Any

    def shares(self, mesh: Mesh, mass: sp.csr_array) -> np.ndarray:
        return np.sum([faces.shares() for faces in mesh.faces_of(self.group)], axis=0)


@dataclasses.dataclass(frozen=True)
class PointLoad(Load):
    """A force on each node of a group."""

    group: Any
    vector: Any

    def shares(self, mesh: Mesh, mass: sp.csr_array) -> np.ndarray:
        return mesh.nodes_of(self.group).astype(float)


@dataclasses.dataclass(frozen=True)
class BodyAcceleration(Load):
    """A force on each unit of mass, such as gravity, or minus the acceleration of the ground."""

    vector: Any

    def shares(self, mesh: Mesh, mass: sp.csr_array) -> np.ndarray:
        return mass.sum(axis=1)
