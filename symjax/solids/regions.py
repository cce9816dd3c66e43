"""Giving each cell of a mesh its section, and following the materials through `args`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced
from symjax.solids.continuum import Region
from symjax.solids.hooke import Pieces, hooke_pieces, hooke_squares
from symjax.solids.materials import Material, PlaneStress, StVenantKirchhoff
from symjax.solids.mesh import Mesh, place
from symjax.solids.sections import Section
from symjax.systems.elements import ElementSum
from symjax.systems.parameters import array_leaves, with_leaves
from symjax.terms.analysis import generic_args
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import no_terms
from symjax.terms.structure.squares import Squares
from symjax.terms.tracing.capture import capture


class Regions:
    """The cells of a body, in sets of one element type and one section.

    Args:
        material: A material or a section, a mapping from groups to those, or a function of `args`
            that returns either.
        args: The checked default parameters.

    Attributes:
        nodes: How many the mesh has, with one more for each incompatible mode.
    """

    def __init__(self, mesh: Mesh, material: Any, args: Any) -> None:
        self.parametric = callable(material) and not isinstance(material, type)
        if self.parametric != (args is not None):
            raise TypeError(
                "With args=, the material is a function of them, and only then: "
                "solid(mesh, lambda young: NeoHookean(young, 0.3, 1e3), args=1e6)."
            )
        self.given, self.args, self.dim, self.nodes = material, args, mesh.dim, len(mesh.points)
        self.members: list[Region] = []
        self._choices: list[tuple[int, bool]] = []
        chosen = material(args) if self.parametric else material
        sections = _sections(chosen) if mesh.blocks else []
        for number, masks in enumerate(_masks(mesh, chosen)):
            for block, mask in enumerate(masks):
                for thin in np.unique(mesh.plane_stress[block][mask]).tolist():
                    rows = np.flatnonzero(mask & (mesh.plane_stress[block] == thin))
                    region = Region(mesh, block, rows, sections[number], self.nodes)
                    self.nodes += region.mode_count
                    self.members.append(region)
                    self._choices.append((number, thin))
        if mesh.dim == 3:
            _check_spatial(self.materials(args), sections)
        if self.parametric:
            jax.eval_shape(lambda x: self._check_groups(mesh, x), array_leaves(args))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the user's functions. A finished solid has its materials as graphs."""
        return vars(self) | {"given": None}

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
        """Return that of each of the `members`."""
        if not self.members:
            return []
        sections = _sections(self.given(args) if self.parametric else self.given)
        return [_as_used(sections[number].material, thin) for number, thin in self._choices]

    def material(self, number: int, args: Any) -> Material:
        """Return that of one of the `members`."""
        choice, thin = self._choices[number]
        sections = _sections(self.given(args) if self.parametric else self.given)
        return _as_used(sections[choice].material, thin)

    def strain_energies(self, args: Any) -> list[ElementSum]:
        """Return that of each of the `members`. Any `args` will do to state their structure."""
        return [
            region.strain_energy(functools.partial(self.material, number), args)
            for number, region in enumerate(self.members)
        ]

    def hourglass_energies(self) -> list[Callable[[Array, Any], Array]]:
        numbers = (i for i, region in enumerate(self.members) if region.hourglass is not None)
        return [functools.partial(self._hourglass_energy, number) for number in numbers]

    def _hourglass_energy(self, number: int, q: Array, args: Any) -> Array:
        return self.members[number].hourglass_energy(q, self.material(number, args))

    def squares(self, number: int) -> Squares | None:
        """Return the density of one of the `members` in that form, if it obeys Hooke's law."""
        found: list[Pieces | None] = []

        def coefficients(materials: list[Material]) -> list[Any]:
            found.append(pieces := hooke_pieces(materials[number]))
            return [] if pieces is None else [jnp.asarray(x, float) for x in pieces[0]]

        region, graph = self.members[number], self._graph(coefficients)
        if found[0] is None:
            return None
        scalars, moduli = found[0]
        if not is_traced(scalars):
            # Pieces that no parameter scales need only one projection.
            moduli = [np.tensordot(np.array(scalars, float), moduli, 1)]
            graph = no_terms().coefficients
        return hooke_squares(graph, moduli, region.weights, region.axes, self.dim)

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
        if not self.parametric:
            return None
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

    def laws(self, linear: bool) -> tuple[Graph, ...]:
        """Return, for each of the `members`, the parameters and `∇u ↦` strain and stress."""

        def law(number: int, materials: list[Material], gradient: Array) -> Any:
            function = materials[number].strain_and_stress
            return (
                jax.jvp(function, (0 * gradient,), (gradient,))[1] if linear else function(gradient)
            )

        like = jax.ShapeDtypeStruct((self.dim, self.dim), float_dtype())
        return tuple(self._graph(functools.partial(law, i), like) for i in range(len(self.members)))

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


def _sections(chosen: Any) -> list[Section]:
    listed = chosen.values() if isinstance(chosen, Mapping) else [chosen]
    return [x if isinstance(x, Section) else Section(x) for x in listed]


def _as_used(material: Material, thin: bool) -> Material:
    """Put a material in plane stress, if the mesh's file says that its cells are `thin`."""
    if not thin or isinstance(material, PlaneStress):
        return material
    if not isinstance(material, StVenantKirchhoff):
        raise ValueError(
            "The mesh's CPS elements are in plane stress, which needs a StVenantKirchhoff "
            f"material, not a {type(material).__name__}. For plane strain, make them CPE elements."
        )
    return PlaneStress(material)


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


def _check_spatial(materials: list[Material], sections: list[Section]) -> None:
    if any(isinstance(material, PlaneStress) for material in materials):
        raise ValueError("PlaneStress needs a plane mesh. On this one, pass its material itself.")
    if any(section.thickness != 1 for section in sections):
        raise ValueError("Only a plane mesh takes a thickness. Leave it out of the Section.")
