"""The energy, the stiffness and the mass of cells of one element type and one section."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import on_device, run_once
from symjax.solids.cells import determinant
from symjax.solids.materials import Material, is_built_in, volume_change
from symjax.solids.mesh import Mesh, place
from symjax.solids.sections import FORMULATIONS, Section, axes_at
from symjax.solids.terms import assembled, resized
from symjax.systems.elements import ElementSum
from symjax.systems.equations import Domain
from symjax.terms.structure.elements import ElementMap

# An incompatible mode has this share of the mass of its cell. So light, it follows statically.
MODE_MASS = 1e-3


class Region:
    """The cells `rows` of one of the mesh's blocks.

    Attributes:
        nodes: Those of each cell, and then its incompatible modes, which count as further nodes
            from `first_mode` on.
        elements: Gives `∇u` at each quadrature point.
        weights, axes: One for each quadrature point.
    """

    def __init__(
        self, mesh: Mesh, block: int, rows: np.ndarray, section: Section, first_mode: int
    ) -> None:
        self.block, self.rows, self.section, self.dim = block, rows, section, mesh.dim
        self.cells = cells = mesh.blocks[block].take(rows)
        self.numbers: Any = None if mesh.cell_numbers is None else mesh.cell_numbers[block][rows]
        self.formulation = FORMULATIONS[section.formulation]
        self.mode_count = len(rows) * self.formulation.modes(cells.element)
        mode_nodes = first_mode + np.arange(self.mode_count).reshape(len(rows), -1)
        self.nodes = np.hstack([cells.nodes, mode_nodes])
        gradients, weights = self.formulation.quadrature(cells)
        operator = gradients.mT.reshape(len(rows), -1, self.nodes.shape[1])
        self.elements = ElementMap(self.nodes.astype(np.int32), operator, np.zeros((mesh.dim,) * 2))
        self.weights = section.thickness * weights.ravel()
        hourglass = self.formulation.hourglass(cells)
        # The energy is quadratic in these vectors, hence the root of the thickness.
        self.hourglass = None if hourglass is None else section.thickness**0.5 * hourglass
        shape_functions = cells.element.values(self.formulation.rule(cells.element).points)
        points = shape_functions @ cells.points[cells.nodes]
        self.orientation = section.axes
        self.axes = axes_at(self.orientation, points.reshape(-1, mesh.dim))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"section": None}

    def strain_energy(self, material_at: Callable[[Any], Material], args: Any) -> ElementSum:
        """Return it as a sum over the quadrature points, for the material of any parameters."""
        material = material_at(args)
        elements = dataclasses.replace(self.elements, offset=material.identity * np.eye(self.dim))
        data = self.weights, *([] if self.axes is None else [self.axes])
        # Declared, a density stays whole. If its quadratic part were projected exactly and the
        # rest sampled, a rotation of the reduced body would strain it.
        density = functools.partial(_weighted_density, material_at)
        return ElementSum(elements, density, data, plain=is_built_in(material))

    def hourglass_energy(self, q: Array, material: Material) -> Array:
        assert self.hourglass is not None
        u = q[: len(q) // self.dim * self.dim].reshape(-1, self.dim)
        return material.modulus() * jnp.sum((self.hourglass @ u[self.nodes]) ** 2) / 2

    def stiffness(
        self, u: np.ndarray, material: Material, size: int, linear_stress: bool = False
    ) -> sp.csr_array:
        """Return `Σ w Gᵀ (∂²W/∂F²) G` at the nodal displacements `u`, among `size` unknowns.

        With `linear_stress`, the geometric stiffness is that of the stress of the linear strain.
        That is the stress in equilibrium where `u` solves a linear problem.
        """
        tensors = self.elements.tensors(u.ravel()) + material.identity * np.eye(self.dim)
        uniform = self.axes is None and not u.any()
        given = tensors[:1] if uniform else tensors, *([] if self.axes is None else [self.axes])
        moduli = np.asarray(run_once(_moduli, linear_stress, *on_device((material, *given))), float)
        moduli = np.broadcast_to(moduli, (len(tensors), *moduli.shape[1:]))
        matrix = self.elements.assembled(lambda rows: (moduli[rows].T * self.weights[rows]).T, size)
        if self.hourglass is None:
            return matrix
        cells = material.known_modulus() * self.hourglass.mT @ self.hourglass
        nodal = assembled(cells, self.nodes, len(u))
        return matrix + resized(sp.kron(nodal, sp.eye_array(self.dim)), size)

    def mass(self, nodes: int, chosen: Any = slice(None)) -> sp.csr_array:
        """Return that of some of the cells at unit density, on the unknowns of so many nodes."""
        masses = self.section.masses(cells := self.cells.take(chosen))
        modes = self.nodes[chosen, masses.shape[1] :]
        own = np.repeat(MODE_MASS * masses.sum(axis=(1, 2)), modes.shape[1])
        matrix = assembled(masses, cells.nodes, nodes)
        matrix += assembled(own[:, None, None], modes.reshape(-1, 1), nodes)
        return sp.kron(matrix, sp.eye_array(self.dim), format="csr")


class _Layout:
    """The regions, which only messages read. All are equal to `jit`."""

    def __init__(self, regions: list[Region]) -> None:
        self.regions = regions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Layout)

    def __hash__(self) -> int:
        return 0


class Volumes(Domain):
    """`det F` must stay positive at every quadrature point. There is a margin for each cell."""

    elements: tuple[ElementMap, ...]
    layout: _Layout = eqx.field(static=True)

    @staticmethod
    def of(regions: list[Region]) -> "Volumes":
        return Volumes(tuple(x.elements for x in regions), _Layout(regions))

    def margins(self, q: Array) -> Array:
        changes = (
            jax.vmap(volume_change)(x.tensors(q)).reshape(-1, x.points) for x in self.elements
        )
        return 1 + jnp.concatenate([x.min(axis=1) for x in changes])

    def suspects(self, shapes: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        # Since `det(I + ∇u) > 0` while `‖∇u‖ < 1`, a bound clears most points for the whole run.
        turn = np.linalg.eigh(coordinates.T @ coordinates)[1]
        shapes, coordinates = shapes @ turn, coordinates @ turn
        peaks, inverted = np.abs(coordinates).max(axis=0), np.zeros(len(coordinates), bool)
        spells = np.array_split(np.arange(len(coordinates)), -(-len(coordinates) // 64))
        for elements in self.elements:
            changes, dim = elements.changes(shapes), len(elements.offset)
            for _, rows in elements.blocks():
                maps = changes(rows)
                maps = maps[np.linalg.norm(maps, axis=1) @ peaks >= 1].swapaxes(0, 1)
                for times in spells if maps.size else ():
                    gradients = (maps @ coordinates[times].T).reshape(dim, dim, -1, len(times))
                    gradients[range(dim), range(dim)] += 1
                    inverted[times] |= (determinant(gradients) <= 0).any(axis=0)
        return np.flatnonzero(inverted)

    def describe(self, index: int) -> str:
        for region in self.layout.regions:
            if index < len(region.rows):
                break
            index -= len(region.rows)
        name = "element" if region.numbers is None else f"element {region.numbers[index]}"
        return (
            f"the {region.cells.element.name} {name} at {place(region.cells.centres[index])} "
            "turned inside out. Lower the load, refine the mesh there, or use a material that "
            "resists compression, as NeoHookean does and StVenantKirchhoff does not."
        )


def _weighted_density(material_at: Callable[[Any], Material], args: Any) -> Callable[..., Array]:
    material = material_at(args)
    return lambda tensor, weight, *axes: weight * _density(material, tensor, *axes)


def _density(material: Material, tensor: Array, axes: Array | None = None) -> Array:
    return material.energy_of(tensor if axes is None else _product(axes.T, _product(tensor, axes)))


def _product(left: Array, right: Array) -> Array:
    """Multiply small matrices entry by entry, which keeps a polynomial density recognisable."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _moduli(linear_stress: bool, material: Material, *rows: Array) -> Array:
    def at_point(row: tuple[Array, ...]) -> Array:
        tensor, unit = row[0], jnp.eye(len(row[0]))
        piola = jax.grad(lambda x: _density(material, x, *row[1:]))
        moduli = jax.jacfwd(piola)(tensor)
        if not linear_stress:
            return moduli
        gradient = tensor - material.identity * unit
        linear = jax.jvp(piola, (material.identity * unit,), (gradient,))[1]
        excess = jnp.linalg.solve(unit + gradient, piola(tensor)) - linear
        return moduli - jnp.einsum("ik,jl->ijkl", unit, excess)

    return jax.lax.map(at_point, rows, batch_size=1024)
