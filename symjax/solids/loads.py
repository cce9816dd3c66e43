"""Loads. Each but `Spin` is multiplied by one input of the forcing."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp

from symjax.solids.body import AXES, Body, Load, Piece
from symjax.solids.constraints import axes_of, check_components
from symjax.solids.pressure import add_pressure
from symjax.solids.terms import MatrixTerm


@dataclasses.dataclass(frozen=True)
class Traction(Load):
    """A force on each unit of undeformed area of a group's faces, which keeps its direction.

    Its load vector is `∫ Nᵀ vector dA`, for the shape functions `N`.

    Args:
        group: The faces, or nodes that span faces of the boundary, as for `solid`.
        vector: The traction for a unit input.

    Example:
        >>> square = sj.solid(
        ...     sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        ...     sj.StVenantKirchhoff(young=1e6, poisson=0, density=1),
        ...     fixed=lambda x: x[:, 0] == 0,
        ...     loads=sj.Traction(lambda x: x[:, 0] == 1, (1, 0)),
        ... )
        >>> print(f"{sj.equilibrium(square, 3.0).max():.3g}")  # σ L / E
        3e-06
    """

    group: Any
    vector: Any

    def apply(self, body: Body, channel: int) -> None:
        vector = body.vector(self.vector, "The vector of a Traction")
        for patch in body.mesh.faces.take(body.mesh.faces_of(self.group)):
            shares = patch.cells.shares() * body.thickness(patch)[:, None]
            body.add_force(channel, body.unknowns(patch.cells.nodes), shares[..., None] * vector)


@dataclasses.dataclass(frozen=True)
class PointLoad(Load):
    """A dead force on each node of a group.

    Args:
        group: The nodes, as for `solid`.
        vector: The force on each of them, for a unit input.

    Example:
        Unit forces on two corners stretch a square by `2 L / (E A)`.

        >>> square = sj.solid(
        ...     sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        ...     sj.StVenantKirchhoff(young=1e6, poisson=0, density=1),
        ...     fixed=lambda x: x[:, 0] == 0,
        ...     loads=sj.PointLoad(lambda x: x[:, 0] == 1, (1, 0)),
        ... )
        >>> print(f"{sj.equilibrium(square, 1.0).max():.3g}")
        2e-06
    """

    group: Any
    vector: Any

    def apply(self, body: Body, channel: int) -> None:
        unknowns = body.unknowns(np.flatnonzero(body.mesh.nodes_of(self.group)))
        body.add_force(channel, unknowns, body.vector(self.vector, "The vector of a PointLoad"))


@dataclasses.dataclass(frozen=True)
class BodyAcceleration(Load):
    """A dead force on each unit of mass, such as gravity, or minus the acceleration of the ground.

    Its load vector is `∫ ρ Nᵀ vector dV`, for the shape functions `N`.

    Args:
        vector: The acceleration for a unit input.

    Example:
        A column shortens under its own weight by `ρ g L² / 2E`.

        >>> column = sj.solid(
        ...     sj.examples.box_mesh((1, 2), (1, 2), "quad"),
        ...     sj.StVenantKirchhoff(young=1e9, poisson=0, density=1000),
        ...     fixed=lambda x: x[:, 1] == 0,
        ...     loads=sj.BodyAcceleration((0, -1)),
        ... )
        >>> print(f"{sj.equilibrium(column, 10.0).min():.3g}")
        -2e-05
    """

    vector: Any

    def apply(self, body: Body, channel: int) -> None:
        body.require_fixed_mass("BodyAcceleration")
        vector = body.vector(self.vector, "The vector of a BodyAcceleration")
        forces = body.nodal_mass() @ np.tile(vector, len(body.mesh.points))
        body.add_force(channel, np.arange(len(forces)), forces)


@dataclasses.dataclass(frozen=True)
class Pressure(Load):
    """A pressure of `value` times its input, which follows a group's faces as they deform.

    A positive one pushes into the body. Its energy is the pressure times the volume that the faces
    sweep. That is exact for a closed surface, and for one whose rim is fixed or slides in a fixed
    plane. On a free rim a true pressure has no energy, and a run warns where that matters.

    `q` gains one entry at its end, which equals the input `u(t)`.

    Args:
        group: The faces, as for a `Traction`.
        value: The pressure for a unit input.

    Example:
        >>> square = sj.solid(
        ...     sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        ...     sj.StVenantKirchhoff(young=1e6, poisson=0, density=1),
        ...     fixed=[lambda x: x[:, 0] == 0, sj.Fixed(lambda x: x[:, 0] == 1, "y")],
        ...     loads=sj.Pressure(lambda x: x[:, 0] == 1, 1.0),
        ... )
        >>> print(f"{square.displacements(sj.equilibrium(square, 3.0)).min():.3g}")  # -p L / E
        -3e-06
    """

    group: Any
    value: float

    def apply(self, body: Body, channel: int) -> None:
        if np.ndim(self.value) or not isinstance(self.value, int | float | np.number | np.ndarray):
            raise TypeError(f"A Pressure takes one number that is not traced, not {self.value!r}.")
        faces = body.mesh.faces_of(self.group)
        add_pressure(body, channel, faces, np.full(len(faces), float(self.value)))


@dataclasses.dataclass(frozen=True)
class Prescribed(Load):
    """A support that moves a group's nodes by `vector` times its input.

    Displacements are absolute. The motions of several on one node add up, and override `Fixed`.
    `q` gains one entry at its end, which equals the input `u(t)`.

    Args:
        group: The nodes, as for `solid`.
        vector: Their displacement for a unit input.
        components: Those that are supported. The others stay free.

    Example:
        A square that nothing else supports follows its moving side.

        >>> square = sj.solid(
        ...     sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        ...     sj.StVenantKirchhoff(young=1e6, poisson=0, density=1),
        ...     loads=sj.Prescribed(lambda x: x[:, 0] == 0, (1, 0)),
        ... )
        >>> print(square.displacements(sj.equilibrium(square, 0.01))[:, 0].round(6))
        [0.01 0.01 0.01 0.01]
    """

    group: Any
    vector: Any
    components: str = AXES

    def __post_init__(self) -> None:
        check_components(self.components)

    def apply(self, body: Body, channel: int) -> None:
        axes = axes_of(self.components, body.dim)
        vector = body.vector(self.vector, "The vector of a Prescribed")
        if np.delete(vector, axes).any():
            raise ValueError(f"{self} moves a component that it does not support.")
        unknowns = body.unknowns(np.flatnonzero(body.mesh.nodes_of(self.group)))
        body.move(channel, unknowns[:, axes], vector[axes])


@dataclasses.dataclass(frozen=True)
class Spin(Piece):
    """A frame that turns steadily about an `axis` through a `point`, by the right-hand rule.

    It goes among the `loads`, but takes no input. Displacements and velocities are those in the
    frame. The energy gains `-½ ∫ ρ |Ω × (X + u - point)|²`, and the Coriolis force `-2 ρ Ω × u̇`
    does no work. `modes(body, count, about=equilibrium(body))` has the centrifugal stiffening.

    Args:
        point: A point on the axis.
        axis: Its direction.
        speed: `|Ω|`, in radians in a unit of time.

    Example:
        A bar that turns about one end stretches by `ρ Ω² L³ / 3E`.

        >>> bar = sj.solid(
        ...     sj.examples.box_mesh((1, 0.01, 0.01), (4, 1, 1)),
        ...     sj.StVenantKirchhoff(young=1e11, poisson=0, density=3000),
        ...     fixed=lambda x: x[:, 0] == 0,
        ...     loads=sj.Spin(point=(0, 0.005, 0), axis=(0, 0, 1), speed=10.0),
        ... )
        >>> print(f"{sj.equilibrium(bar).max():.2g}")
        1e-06
    """

    point: Any
    axis: Any
    speed: float

    def add_to(self, body: Body) -> None:
        body.require_fixed_mass("Spin")
        if body.turning:
            raise ValueError("A body has one frame, so it takes one Spin.")
        mass, turn = body.nodal_mass(), self.turn(body.dim)
        body.add_term(self.centrifugal(mass, body.mesh.points), elastic=False)
        coriolis = (
            2 * mass @ sp.kron(sp.eye_array(len(body.mesh.points)), turn[: body.dim, : body.dim])
        )
        body.add_damping(sp.csr_array(coriolis))
        body.turning = True

    def turn(self, dim: int) -> np.ndarray:
        """Return the matrix of `Ω ×`."""
        axis, speed = np.asarray(self.axis, float), float(self.speed)
        if axis.shape != (3,) or not 0 < axis @ axis < np.inf or not np.isfinite(speed):
            raise ValueError(f"{self} needs an axis of three numbers, and a finite speed.")
        if dim == 2 and axis[2] and axis[:2].any():
            raise ValueError("A plane body turns about z, or about an axis in its plane.")
        return np.cross(np.eye(3), speed * axis / np.linalg.norm(axis))

    def centrifugal(self, mass: sp.csr_array, points: np.ndarray) -> MatrixTerm:
        """Return the energy of a mass matrix on the displacements of these points."""
        dim, point = mass.shape[0] // len(points), np.asarray(self.point, float)
        if point.shape not in ((dim,), (3,)) or not np.isfinite(point).all():
            raise ValueError(f"{self} needs a point of {dim} finite coordinates.")
        square = (self.turn(dim) @ self.turn(dim))[:dim, :dim]
        matrix = sp.csr_array(mass @ sp.kron(sp.eye_array(len(points)), square))
        matrix.eliminate_zeros()
        return MatrixTerm(matrix, -matrix @ (points[:, :dim] - point[:dim]).ravel())


def ground_acceleration(axis: int) -> BodyAcceleration:
    """Return the inertial load in a frame whose acceleration along an axis is the input."""
    return BodyAcceleration(-np.eye(3)[axis])
