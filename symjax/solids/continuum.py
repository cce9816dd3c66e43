"""The energy, the stiffness and the mass of cells of one element type and one section."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import on_device, run_once
from symjax.solids.materials import Material, volume_change
from symjax.solids.mesh import Mesh, place
from symjax.solids.sections import FORMULATIONS, Section, axes_at
from symjax.solids.terms import assembled
from symjax.systems.equations import Domain
from symjax.terms.graph.local import local_sum

# The stiffness is assembled for about so many quadrature points at a time.
BLOCK = 10_000
# An incompatible mode has this share of the mass of its cell. So light, it follows statically.
MODE_MASS = 1e-3


class Region:
    """The cells `rows` of one of the mesh's blocks.

    Attributes:
        nodes: Those of each cell, and then its incompatible modes, which count as further nodes
            from `first_mode` on.
        gradients: `∂N/∂X` as `(cells, points × dim, nodes)`, the layout that multiplies fastest.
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
        self.gradients = gradients.mT.reshape(len(rows), -1, self.nodes.shape[1])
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

    def energy(self, u: Array, material: Material) -> Array:
        """Return the strain energy, with one row for each quadrature point."""
        tensors = _tensors(self.gradients, u[self.nodes])
        if material.identity:
            tensors += np.eye(self.dim)[None]
        # Declared, a density stays whole. If its quadratic part were projected exactly and the
        # rest sampled, a rotation of the reduced body would strain it.
        total = local_sum(
            lambda x, weight, *axes: weight * _density(material, x, *axes),
            tensors,
            self.weights,
            *([] if self.axes is None else [self.axes]),
        )
        if self.hourglass is None:
            return total
        return total + material.modulus() * jnp.sum((self.hourglass @ u[self.nodes]) ** 2) / 2

    def stiffness(
        self, u: np.ndarray, material: Material, size: int, linear_stress: bool = False
    ) -> sp.csr_array:
        """Return `Σ w Gᵀ (∂²W/∂F²) G` at the nodal displacements `u`, among `size` unknowns.

        With `linear_stress`, the geometric stiffness is that of the stress of the linear strain.
        That is the stress in equilibrium where `u` solves a linear problem.
        """
        count, width, dim = *self.nodes.shape, self.dim
        tensors = _tensors(self.gradients, u[self.nodes]) + material.identity * np.eye(dim)
        uniform = self.axes is None and not u.any()
        given = tensors[:1] if uniform else tensors, *([] if self.axes is None else [self.axes])
        moduli = np.asarray(run_once(_moduli, linear_stress, *on_device((material, *given))), float)
        moduli = np.broadcast_to(moduli, (len(tensors), *[dim] * 4)).reshape(count, -1, *[dim] * 4)
        gradients, weights = self.gradients.reshape(count, -1, dim, width), self.weights
        unknowns = (dim * self.nodes[:, :, None] + np.arange(dim)).reshape(count, -1)
        matrices = np.empty((count, width, dim, width, dim))
        for rows in np.array_split(np.arange(count), -(-len(weights) // BLOCK)):
            weighted = gradients[rows] * weights.reshape(count, -1, 1, 1)[rows]
            stresses = np.einsum("epja,epijkl->eaikpl", weighted, moduli[rows], optimize=True)
            products = stresses.reshape(len(rows), width * dim**2, -1) @ self.gradients[rows]
            matrices[rows] = products.reshape(-1, width, dim, dim, width).swapaxes(3, 4)
        if self.hourglass is not None:
            hourglass = material.known_modulus() * self.hourglass.mT @ self.hourglass
            matrices += np.einsum("eab,ij->eaibj", hourglass, np.eye(dim))
        return assembled(matrices.reshape(count, width * dim, -1), unknowns, size)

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

    gradients: tuple[Array, ...]
    nodes: tuple[Array, ...]
    dim: int = eqx.field(static=True)
    layout: _Layout = eqx.field(static=True)

    @staticmethod
    def of(regions: list[Region]) -> "Volumes":
        gradients = on_device(tuple(x.gradients for x in regions))
        nodes = jax.device_put(tuple(x.nodes.astype(np.int32) for x in regions))
        return Volumes(gradients, nodes, regions[0].dim, _Layout(regions))

    def margins(self, q: Array) -> Array:
        u, margins = q[: len(q) // self.dim * self.dim].reshape(-1, self.dim), []
        for gradients, nodes in zip(self.gradients, self.nodes, strict=True):
            changes = jax.vmap(volume_change)(_tensors(gradients, u[nodes]))
            margins.append(1 + changes.reshape(len(nodes), -1).min(axis=1))
        return jnp.concatenate(margins)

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


def _tensors(gradients: Any, nodal: Any) -> Any:
    """Return `∇u` at each quadrature point."""
    dim = nodal.shape[-1]
    return (gradients @ nodal).reshape(-1, dim, dim).mT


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
