"""The part of a deck that all its steps share: the mesh, the sections and the discrete elements."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from symjax.decks.couplings import read_couplings
from symjax.decks.materials import Definition, constants, definitions, rayleigh
from symjax.formats.abaqus import frames
from symjax.formats.abaqus.cards import Card
from symjax.formats.abaqus.element_types import SUPPORTED
from symjax.formats.abaqus.geometry import ElementBlock, Geometry
from symjax.formats.abaqus.scope import Scope, unknown
from symjax.formats.meshes.inp import mesh_data, outside_steps
from symjax.solids.body import Body, Piece
from symjax.solids.discrete import Dashpot, LumpedTruss, PointMass, Spring, Truss
from symjax.solids.groups import Listed
from symjax.solids.materials import StVenantKirchhoff
from symjax.solids.mesh import Mesh
from symjax.solids.sections import Section
from symjax.solids.terms import resized
from symjax.systems.mechanical import Rayleigh

# Only Abaqus writes these, so they tell its decks from CalculiX's.
ABAQUS = ("PART", "ASSEMBLY", "PREPRINT")
FIRST_ORDER = ("triangle", "quad", "tetra", "wedge", "hexahedron")
NO_DENSITY = "has no *DENSITY, so the model has no modes and no motion. Add one."
# Any other family of elements takes its properties from a *SOLID SECTION.
OWN_PROPERTY = ("spring", "dashpot", "mass")


class DeckModel:
    """A deck without its steps.

    Attributes:
        abaqus: Whether the deck follows Abaqus's conventions, where CalculiX's differ.
        discrete: Each piece that stands for some elements, with their rows.
        dashpot_tables: For each dashpot that depends on the frequency, one of unit strength, and
            its frequencies and coefficients.
        damping: CalculiX's one `*DAMPING`. In Abaqus each material has its own.
        massless: Says which material has no density, if one has none. It then gets a density of 1,
            which a static step does not read.
    """

    def __init__(self, path: Path, cards: list[Card]) -> None:
        self.geometry = geometry = Geometry(cards)
        self.cards, self.abaqus = outside_steps(cards), any(x.keyword in ABAQUS for x in cards)
        self.materials, self.hyperelastic = definitions(self.cards), False
        self.sections: dict[Listed, Section] = {}
        self.discrete: list[tuple[np.ndarray, Any]] = []
        self.dashpot_tables: list[tuple[Dashpot, np.ndarray]] = []
        self.massless: str | None = None
        self._data, self._transforms = mesh_data(path, geometry), list[tuple]()
        for scope, card in self.of("TRANSFORM"):
            frame = frames.of_points(card, card.options.get("TYPE") == "C", scope.placement)
            self._transforms.append((geometry.nodes(scope, card, card.required("NSET")), frame))
        self._assign()
        self.mesh = Mesh(self._data)
        self.damping = self._damping()
        self.couplings = read_couplings(geometry, self.mesh)

    def of(self, *keywords: str) -> list[tuple[Scope, Card]]:
        """Return the cards outside the steps that have these keywords, once for each instance."""
        outside = set(self.cards)
        return [
            (x, card) for x in self.geometry.scopes for card in x.of(*keywords) if card in outside
        ]

    def body(self, linear: bool) -> Body:
        """Return the body with its couplings, but with no equations, supports or loads."""
        body = Body(self.mesh, self.sections, linear=linear)
        pieces: list[Piece] = [piece for _, piece in self.discrete]
        for piece in pieces + self.couplings:
            piece.add_to(body)
        return body

    @functools.cached_property
    def local_axes(self) -> dict[int, np.ndarray]:
        """Those of each node that has a `*TRANSFORM`, in columns."""
        points = self.geometry.points
        return {
            node: axes
            for nodes, frame in self._transforms
            for node, axes in zip(nodes.tolist(), frame(points[nodes]), strict=True)
        }

    def mass_of(self, body: Body, elements: np.ndarray | None) -> sp.csr_array:
        """Return that of some elements, or of all, on the displacements of the nodes."""
        if elements is None:
            return body.nodal_mass()
        regions, numbers = body.regions, self.geometry.element_numbers[elements]
        matrices = [
            density * region.mass(regions.nodes, np.isin(region.numbers, numbers))
            for region, density in zip(regions.members, regions.densities(None), strict=True)
        ]
        for own, piece in self.discrete:
            if isinstance(piece, Truss | PointMass) and (chosen := np.isin(own, elements)).any():
                matrices.append(
                    type(piece)(**vars(piece) | {"nodes": piece.nodes[chosen]}).masses(body)
                )
        size = len(body.mesh.points) * body.dim
        return sum((resized(x, size) for x in matrices), sp.csr_array((size, size)))

    def _assign(self) -> None:
        """Give each element its property. Lower cells that have none only mark groups."""
        geometry, data = self.geometry, self._data
        counts = np.zeros(len(geometry.element_numbers), int)
        dim = max(block.type.dim for block in geometry.blocks)
        for scope, card in self.of("SOLIDSECTION", "SPRING", "DASHPOT", "MASS"):
            elements = geometry.elements(scope, card, card.required("ELSET"))
            counts[elements] += 1
            if (counts[elements] > 1).any():
                raise card.fault("gives a second property to some elements. Keep one for each.")
            for block, rows, _ in geometry.by_block(elements):
                family = block.type.family
                needed = family.upper() if family in OWN_PROPERTY else "SOLIDSECTION"
                if card.keyword != needed or family not in SUPPORTED:
                    raise card.fault(f"does not go with {block.type.name} elements.")
                if family != "continuum":
                    piece = self._discrete(scope, card, block, block.nodes[rows])
                    self.discrete.append((block.start + rows, piece))
                elif block.type.dim < dim:
                    raise card.fault("mixes plane and solid elements, which is not supported.")
                else:
                    group = Listed([rows if x is block else rows[:0] for x in geometry.blocks])
                    self.sections[group] = self._section(scope, card, block)
        for block in geometry.blocks:
            family, bare = block.type.family, counts[block.start :][: len(block.nodes)] == 0
            if bare.any() and (block.type.dim == dim or family in OWN_PROPERTY):
                number = geometry.element_numbers[block.start + bare.argmax()]
                needed = family.upper() if family in OWN_PROPERTY else "SOLID SECTION"
                raise block.card.fault(
                    f"has {bare.sum()} elements with no *{needed}, the first being {number}. Add "
                    "that; or for a mesh alone use solid, or --young, --poisson and --density."
                )
        if not self.sections and not any(_has_mass(piece) for _, piece in self.discrete):
            self.massless = "The deck has no *DENSITY and no *MASS, so it cannot move. Add one."
            nodes = geometry.nodes_of(every := np.arange(len(counts)))
            self.discrete.append((every[:0], PointMass(nodes, 1.0)))
        trusses = {x.type.name for x in geometry.blocks if x.type.family == "truss"}
        if dim < 2 and trusses == {"T2D2"}:
            data.points = data.points[:, :2]

    def _damping(self) -> Rayleigh | None:
        cards = [] if self.abaqus else [card for card in self.cards if card.keyword == "DAMPING"]
        if len(set(map(rayleigh, cards))) > 1:
            raise cards[-1].fault("differs from an earlier one, but CalculiX has one for all.")
        return rayleigh(cards[0]) if cards else None

    def _definition(self, card: Card) -> Definition:
        if (name := card.required("MATERIAL")) not in self.materials:
            raise unknown(card, None, "material", name, list(self.materials))
        return self.materials[name]

    def _section(self, scope: Scope, card: Card, block: ElementBlock) -> Section:
        definition, kind = self._definition(card), block.type
        if not (density := definition.density(self._temperature)):
            self.massless = str(definition.card.fault(NO_DENSITY))
        material = definition.material(self._temperature, density or 1.0)
        self.hyperelastic |= definition.hyperelastic
        if kind.name.startswith("CPS") and not isinstance(material, StVenantKirchhoff):
            raise card.fault("puts a material in plane stress that is not isotropic and elastic.")
        damping, mass = definition.properties.get("DAMPING"), "quadrature"
        if self.abaqus:
            mass = "lumped" if kind.shape in FIRST_ORDER else "consistent"
        return Section(
            material,
            formulation=kind.formulation,
            thickness=_size(card) if kind.dim == 2 else 1.0,
            axes=self._orientation(scope, card),
            mass=mass,
            damping=rayleigh(damping) if self.abaqus and damping is not None else None,
        )

    def _discrete(self, scope: Scope, card: Card, block: ElementBlock, nodes: np.ndarray) -> Piece:
        kind = block.type
        if kind.family == "truss":
            definition = self._definition(card)
            material = definition.material(self._temperature, 1.0)
            damped = self.abaqus and "DAMPING" in definition.properties
            if damped or not isinstance(material, StVenantKirchhoff):
                raise card.fault("needs an isotropic, elastic and undamped material for a truss.")
            truss, density = LumpedTruss if self.abaqus else Truss, definition.density
            return truss(nodes, material.young, _size(card), density(self._temperature))
        axial = kind.name.endswith("A") or kind.family == "mass"
        # The first line of any other names its directions.
        table = card if axial else dataclasses.replace(card, lines=card.lines[1:])
        rows = np.array([card.reals(line, 3) for line in table.filled]).reshape(-1, 3)
        by_frequency = len(rows) > 1 and rows[:, 1].any()
        if by_frequency and (kind.family != "dashpot" or not (np.diff(rows[:, 1]) > 0).all()):
            raise card.fault("depends on the frequency, which only a dashpot may. Keep one line.")
        value = rows[0, 0] if by_frequency else constants(table, 2, self._temperature)[0]
        if rows[:, 0].min() < 0:
            raise card.fault("is negative, which is not supported.")
        if kind.family == "mass":
            return PointMass(nodes[:, 0], value)
        directions = None if axial else self._directions(scope, card, nodes)
        if by_frequency:
            self.dashpot_tables.append((Dashpot(nodes, 1.0, directions), rows.T[1::-1]))
        return (Spring if kind.family == "spring" else Dashpot)(nodes, value, directions)

    def _directions(self, scope: Scope, card: Card, nodes: np.ndarray) -> np.ndarray:
        """Return the vector along which a spring or a dashpot acts at each of its nodes."""
        dofs = np.array(card.reals(card.line(), nodes.shape[1]))
        if not np.isin(dofs, [1, 2, 3]).all():
            raise card.fault("must act along the degrees of freedom 1 to 3.", card.line())
        if (frame := self._orientation(scope, card)) is not None:
            axes = frame(self.geometry.points[nodes.ravel()])
        else:
            axes = np.array([self.local_axes.get(x, np.eye(3)) for x in nodes.ravel().tolist()])
        return np.einsum(
            "enij,nj->eni", axes.reshape(*nodes.shape, 3, 3), np.eye(3)[dofs.astype(int) - 1]
        )

    def _orientation(self, scope: Scope, card: Card) -> frames.LocalAxes | None:
        if (name := card.options.get("ORIENTATION")) is None:
            return None
        for owner in (scope, self.geometry.root):
            for own in owner.of("ORIENTATION"):
                if own.required("NAME") == name:
                    cylindrical = own.options.get("SYSTEM", "R").startswith("C")
                    return frames.of_points(own, cylindrical, owner.placement)
        raise unknown(card, None, "orientation", name, [])

    def _temperature(self, table: Card) -> float:
        values = np.full(len(self.geometry.points), np.nan)
        for scope, card in self.of("INITIALCONDITIONS"):
            for line in card.filled if card.required("TYPE") == "TEMPERATURE" else ():
                nodes = self.geometry.nodes(scope, card, line.cells[0], line)
                values[nodes] = card.reals(line, 1, 1)[0]
        used = self.geometry.nodes_of(np.arange(len(self.geometry.element_numbers)))
        if np.ptp(values := np.nan_to_num(values[used])):
            raise table.fault("depends on the temperature, which is not uniform. Keep one line.")
        return float(values[0])


def _has_mass(piece: Piece) -> bool:
    return isinstance(piece, PointMass) or (isinstance(piece, Truss) and piece.density > 0)


def _size(card: Card) -> float:
    """Return the thickness or the area of a `*SOLID SECTION`."""
    cells = card.lines[0].cells if card.lines else []
    if (size := card.real(cells[0], card.lines[0], 1.0) if cells else 1.0) <= 0:
        raise card.fault("needs a positive thickness or area.", card.lines[0])
    return size
