"""Giving each cell of a mesh its material, and writing the energy of the body."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced
from symjax.solids.cells import Cells
from symjax.solids.materials import Material, PlaneStress
from symjax.solids.mesh import Mesh, place
from symjax.systems.parameters import array_leaves, with_leaves
from symjax.terms.analysis import generic_args
from symjax.terms.capture import capture
from symjax.terms.graph import Graph
from symjax.terms.local import local_sum


class Regions:
    """The cells of a body, in sets of one element type and one material.

    Args:
        material: A material, a mapping from groups to materials, or a function of `args` that
            returns either.
        args: The checked default parameters.
    """

    def __init__(self, mesh: Mesh, material: Any, args: Any) -> None:
        self.parametric = callable(material) and not isinstance(material, type)
        if self.parametric != (args is not None):
            raise TypeError(
                "With args=, the material is a function of them, and only then: "
                "solid(mesh, lambda young: NeoHookean(young, 0.3, 1e3), args=1e6)."
            )
        self.given, self.args, self.dim = material, args, mesh.dim
        chosen = material(args) if self.parametric else material
        self.cells: list[Cells] = []
        self._numbers: list[int] = []
        for number, masks in enumerate(_masks(mesh, chosen)):
            for block, mask in zip(mesh.blocks, masks, strict=True):
                if mask.any():
                    self.cells.append(block.take(mask))
                    self._numbers.append(number)
        for each in self.materials(args):
            _check_material(each, mesh.dim)
        if self.parametric:
            jax.eval_shape(lambda x: self._check_groups(mesh, x), array_leaves(args))
        self._gradients = [_stacked_gradients(cells) for cells in self.cells]
        self._weights = [x.weights(x.element.stiffness_rule).ravel() for x in self.cells]

    def _check_groups(self, mesh: Mesh, leaves: list[Array]) -> None:
        chosen = self.given(with_leaves(self.args, leaves))
        try:
            with jax.ensure_compile_time_eval():
                _masks(mesh, chosen)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The groups of the materials depend on args, but they are fixed when the solid is "
                "built. Build one solid for each layout."
            ) from error

    def materials(self, args: Any) -> list[Any]:
        """Return that of each of `cells`."""
        chosen = self.given(args) if self.parametric else self.given
        listed = list(chosen.values()) if isinstance(chosen, Mapping) else [chosen]
        return [listed[number] for number in self._numbers]

    def energy(self, q: Array, args: Any = None) -> Array:
        """Return the strain energy, with one row for each quadrature point."""
        u, dim, total = q.reshape(-1, self.dim), self.dim, jnp.zeros(())
        regions = self.cells, self.materials(args), self._gradients, self._weights
        for cells, material, gradients, weights in zip(*regions, strict=True):
            tensors = (gradients @ u[cells.nodes]).reshape(-1, dim, dim).mT
            if material.identity:
                tensors += np.eye(dim)[None]
            # Declared, a density stays whole. If its quadratic part were projected exactly and the
            # rest sampled, a rotation of the reduced body would strain it.
            total += local_sum(lambda x, w, m=material: w * m.energy_of(x), tensors, weights)
        return total

    def densities(self, args: Any) -> np.ndarray:
        densities = [material.density for material in self.materials(args)]
        if is_traced(densities):
            raise TypeError(
                "The density is being traced, but the mass matrix must be known. Build the solid "
                "outside jit, grad and vmap, with the density in `args`."
            )
        return np.array(densities, float)

    def mass_factor(self) -> Callable[[Any], Any] | None:
        """Return how `args` scale the mass, if they do."""
        leaves, densities = array_leaves(self.args), self.densities(self.args)
        graph = self._graph(lambda materials: [each.density for each in materials])
        if not any(map(graph.reads, range(len(leaves)))):
            return None
        for seed in (0, 1):
            changed = enumerate(generic_args(leaves, seed, spread=1e-3), 1)
            moved = with_leaves(self.args, [_stepped(x, i + seed) for i, x in changed])
            if np.ptp(self.densities(moved) / densities) > 100 * np.finfo(float_dtype()).eps:
                raise ValueError(
                    "args change the densities of the groups by different factors, but they can "
                    "only scale the mass as a whole. Build one solid for each ratio of densities."
                )
        return lambda args: self.materials(args)[0].density / densities[0]

    def laws(self) -> tuple[Graph, ...]:
        """Return, for each of `cells`, the parameters and `∇u ↦` the strain and the stress."""
        like = jax.ShapeDtypeStruct((self.dim, self.dim), float_dtype())
        return tuple(
            self._graph(lambda materials, x, i=i: materials[i].strain_and_stress(x), like)
            for i in range(len(self.cells))
        )

    def _graph(self, function: Callable[..., Any], *examples: Any) -> Graph:
        leaves = array_leaves(self.args)

        def of_leaves(*inputs: Array) -> Any:
            materials = self.materials(with_leaves(self.args, inputs))
            return function(materials, *inputs[len(leaves) :])

        return capture(of_leaves, *leaves, *examples)


def _stepped(leaf: np.ndarray, start: int) -> np.ndarray:
    """Move each whole number by its own amount, and flip each truth value."""
    if leaf.dtype.kind in "iu":
        return leaf + start * np.arange(1, leaf.size + 1, dtype=leaf.dtype).reshape(leaf.shape)
    return ~leaf if leaf.dtype.kind == "b" else leaf


def _stacked_gradients(cells: Cells) -> np.ndarray:
    """Return `∂N/∂X` as `(cells, points × dim, nodes)`, the layout that multiplies fastest."""
    gradients = cells.gradients(cells.element.gradients(cells.element.stiffness_rule.points))
    return gradients.mT.reshape(len(gradients), -1, gradients.shape[2])


def _masks(mesh: Mesh, chosen: Any) -> list[list[np.ndarray]]:
    """Return, for each material and each block of the mesh, which cells have it."""
    if not isinstance(chosen, Mapping):
        return [[np.ones(len(block.nodes), bool) for block in mesh.blocks]]
    masks = [mesh.cells_of(group) for group in chosen]
    for i, block in enumerate(mesh.blocks):
        counts = sum((each[i] for each in masks), np.zeros(len(block.nodes), int))
        for wrong, fault in ((counts == 0, "no material"), (counts > 1, "several materials")):
            if wrong.any():
                raise ValueError(
                    f"{wrong.sum()} {block.element.name} elements have {fault}, the first at "
                    f"{place(block.centres[wrong.argmax()])}. Each element must lie in exactly one "
                    "of the material's groups."
                )
    return masks


def _check_material(material: Any, dim: int) -> None:
    if not isinstance(material, Material):
        raise TypeError(
            "material must be one such as StVenantKirchhoff(young, poisson, density), or a "
            f"dictionary from groups to those, not {material!r}."
        )
    if isinstance(material, PlaneStress) and dim == 3:
        raise ValueError("PlaneStress needs a plane mesh. On this one, pass its material itself.")
