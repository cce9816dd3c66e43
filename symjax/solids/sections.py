"""A material together with the way in which its elements are integrated."""

import dataclasses
from typing import Any

import numpy as np

from symjax.compiling import is_traced
from symjax.solids.cells import Cells
from symjax.solids.elements import Element, Rule
from symjax.solids.materials import Material
from symjax.systems.mechanical import Rayleigh

# The share of full integration that holds the hourglass modes of a rule of several points.
FULL_SHARE = 1e-3
# The hourglass stiffness of a rule of one point, as in CalculiX.
HOURGLASS = 0.004
# The share of the exact rule in a mass by "quadrature", which keeps that positive definite.
EXACT_SHARE = 1e-5
MASSES = ("consistent", "lumped", "quadrature")


class Full:
    """Full Gauss integration."""

    def rule(self, element: Element) -> Rule:
        return element.stiffness_rule

    def modes(self, element: Element) -> int:
        """Return how many shape functions a cell has beside those of its nodes."""
        return 0

    def gradients(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return `∂N/∂X` at the points `(cells or 1, points, dim)`, for the nodes and the modes."""
        gradients = cells.element.gradients(reference.reshape(-1, cells.element.dim))
        return cells.gradients(gradients.reshape(*reference.shape[:2], *cells.element.nodes.shape))

    def quadrature(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients and the weights at the points of the rule."""
        rule = self.rule(cells.element)
        return self.gradients(cells, rule.points[None]), cells.weights(rule)

    def hourglass(self, cells: Cells) -> np.ndarray | None:
        """Return any `γ`, as `(cells, modes, nodes)`, for the energy `½ modulus |γ u|²`."""
        return None

    def strain_gradients(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return those from which to report the strain at one reference point in each cell."""
        return self.gradients(cells, reference[:, None])[:, 0]


class Reduced(Full):
    """Reduced integration, which does not lock, with its hourglass modes stabilised.

    A rule of several points gets a small share of the full one. A single point takes the mean
    gradient of its cell, with the hourglass stiffness of Flanagan and Belytschko (1981). Both pass
    the patch test on a distorted mesh, and neither changes as a cell turns.
    """

    def rule(self, element: Element) -> Rule:
        if (reduced := element.reduced_rule) is None:
            return element.stiffness_rule
        if _has_one_point(element):
            return reduced
        return reduced.blended(element.stiffness_rule, FULL_SHARE)

    def quadrature(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        if not _has_one_point(cells.element):
            return super().quadrature(cells)
        gradients, weights = Full().quadrature(cells)
        volumes = weights.sum(axis=1, keepdims=True)
        return np.einsum("ep,epaj->eaj", weights / volumes, gradients)[:, None], volumes

    def strain_gradients(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        if _has_one_point(cells.element):
            return self.quadrature(cells)[0][:, 0]
        return super().strain_gradients(cells, reference)

    def hourglass(self, cells: Cells) -> np.ndarray | None:
        if not _has_one_point(element := cells.element):
            return None
        signs, powers = 2 * element.nodes - 1, element.powers[element.powers.sum(axis=1) > 1]
        modes = np.prod(signs ** powers[:, None], axis=2)
        gradients, volumes = self.quadrature(cells)
        corners = cells.points[cells.nodes] - cells.centres[:, None]
        # Less their part along the linear fields, the modes see no uniform strain or rotation.
        vectors = modes - modes @ corners @ gradients[:, 0].mT
        stiffness = HOURGLASS / len(signs) * volumes * np.sum(gradients**2, axis=(2, 3))
        return np.sqrt(stiffness)[..., None] * vectors


class Incompatible(Full):
    """A linear brick or quadrilateral with the modes `ξ (1 - ξ)`, which let it bend.

    Their gradients are taken at the centre and scaled by the volume, so that their mean is zero
    (Taylor, Beresford and Wilson, 1976).
    """

    def modes(self, element: Element) -> int:
        return element.dim if element.name in ("hexahedron", "quad") else 0

    def gradients(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        element, nodal = cells.element, super().gradients(cells, reference)
        if not self.modes(element):
            return nodal
        centre = cells.jacobians(element.gradients(element.centre[None]))
        own = element.gradients(reference.reshape(-1, element.dim))
        jacobians = cells.jacobians(own.reshape(*reference.shape[:2], *element.nodes.shape))
        scales = np.linalg.det(centre) / np.linalg.det(jacobians)
        slopes = (4 - 8 * reference)[..., None] * np.linalg.inv(centre)
        return np.concatenate([nodal, scales[..., None, None] * slopes], axis=2)


def _has_one_point(element: Element) -> bool:
    return element.reduced_rule is not None and len(element.reduced_rule.weights) == 1


FORMULATIONS = {"full": Full(), "reduced": Reduced(), "incompatible": Incompatible()}


@dataclasses.dataclass(frozen=True, eq=False)
class Section:
    """A material with the properties of its elements. It stands wherever a material can.

    Args:
        material: Any material.
        formulation: `"full"` or `"reduced"` integration, or `"incompatible"` modes. Elements that
            have no such form are fully integrated.
        thickness: That of a plane body.
        axes: The material's axes, as the columns of a rotation matrix; or a function that gives
            one such matrix for each of the points `(count, 3)`.
        mass: `"consistent"`; `"lumped"` on the nodes; or by the `"quadrature"` of the stiffness,
            as CalculiX has it.
        damping: A `Rayleigh` for these elements alone.

    Example:
        A single layer of linear bricks bends only with incompatible modes (Wilson et al., 1973).
        Beam theory gives this cantilever 16.8 Hz.

        >>> section = sj.Section(sj.StVenantKirchhoff(210e9, 0, 7800), formulation="incompatible")
        >>> mesh = sj.examples.box_mesh((1, 0.1, 0.02), (10, 1, 1))
        >>> beam = sj.solid(mesh, section, fixed=lambda x: x[:, 0] == 0)
        >>> print(round(sj.modes(beam, 1).frequencies[0]))
        17
    """

    material: Material
    _: dataclasses.KW_ONLY
    formulation: str = "full"
    thickness: float = 1.0
    axes: Any = None
    mass: str = "consistent"
    damping: Rayleigh | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.material, Material):
            raise TypeError(
                "material must be one such as StVenantKirchhoff(young, poisson, density), or a "
                f"dictionary from groups to those, not {self.material!r}."
            )
        if is_traced(self.thickness, self.axes, self.damping):
            raise TypeError("args may change the material of a Section, but nothing else of it.")
        for name, known in (("formulation", FORMULATIONS), ("mass", MASSES)):
            if getattr(self, name) not in known:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, known))}, not "
                    f"{getattr(self, name)!r}."
                )
        if not isinstance(self.damping, Rayleigh | None):
            raise TypeError(f"damping must be a Rayleigh(mass, stiffness), not {self.damping!r}.")
        if not 0 < self.thickness < np.inf:
            raise ValueError(f"thickness must be positive and finite, but it is {self.thickness}.")

    def masses(self, cells: Cells) -> np.ndarray:
        """Return the mass matrix of one component for each cell, at unit density."""
        rule = cells.element.mass_rule
        if self.mass == "quadrature":
            rule = FORMULATIONS[self.formulation].rule(cells.element).blended(rule, EXACT_SHARE)
        masses = self.thickness * cells.masses(rule)
        if self.mass != "lumped":
            return masses
        # Row sums may be negative. The diagonal, scaled to the whole mass, is not (Hinton, 1976).
        diagonal = masses * np.eye(masses.shape[1])
        return diagonal * (masses.sum(axis=(1, 2)) / diagonal.sum(axis=(1, 2)))[:, None, None]


def axes_at(given: Any, points: np.ndarray) -> np.ndarray | None:
    """Return the `axes` of a section at each point, in the dimension of the points."""
    if given is None:
        return None
    count, dim = points.shape
    axes = np.asarray(given(np.pad(points, ((0, 0), (0, 3 - dim)))) if callable(given) else given)
    if axes.shape in ((3, 3), (count, 3, 3)):
        axes = np.broadcast_to(axes.astype(float), (count, 3, 3))[:, :dim, :dim]
        if np.allclose(axes.mT @ axes, np.eye(dim), rtol=0, atol=1e-6):
            return axes
    raise ValueError(
        "axes must be a 3 × 3 matrix of orthonormal columns, or a function that gives one for each "
        "point. On a plane mesh, the third column lies along z."
    )
