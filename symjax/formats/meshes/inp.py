"""The mesh of a deck, with its sets and surfaces as groups."""

from pathlib import Path

import numpy as np

from symjax.errors import warn
from symjax.formats.abaqus import keywords
from symjax.formats.abaqus.cards import Card, DeckError, read_cards
from symjax.formats.abaqus.element_types import element_type
from symjax.formats.abaqus.geometry import Geometry
from symjax.formats.meshes.data import CellBlock, MeshData


def read_inp(path: Path) -> MeshData:
    """Return the mesh alone. Materials and steps are passed over, but nothing that joins cells."""
    cards, findings = read_cards(path), keywords.Findings()
    for card in outside_steps(cards):
        if card.keyword in keywords.JOINING:
            findings.add(card.name, card.head)
        elif card.keyword in keywords.MESH or not (
            card.keyword in keywords.OPTIONS or card.keyword in keywords.OF_ANALYSIS
        ):
            findings.screen(card)
        if card.keyword == "ELEMENT" and element_type(card.required("TYPE")) is None:
            findings.add(f"{card.options['TYPE']} elements", card.head)
    remedy = (
        "A mesh alone would be another body. read_deck, or symjax reduce without --young, also "
        "takes ties, equations, couplings, trusses, springs and masses."
    )
    findings.raise_any(path, remedy)
    geometry = Geometry(cards)
    dim = max((block.type.dim for block in geometry.blocks), default=0)
    for scope in geometry.scopes:
        for card in scope.of("SOLIDSECTION"):
            elements = geometry.elements(scope, card, card.required("ELSET"))
            for block, _, _ in geometry.by_block(elements):
                if block.type.dim < dim or block.type.family.startswith("axisymmetric"):
                    findings.add(f"{card.name} of {block.type.name} elements", card.head)
    findings.raise_any(path, remedy)
    for block in geometry.blocks:
        if block.type.dim == dim == 2 and not block.type.name.startswith("CP"):
            warn(
                f"{block.card.head}: there are no {block.type.family}, so the {block.type.name} "
                "cells are taken as a plane solid. If that is meant, make them CPE or CPS elements."
            )
    return mesh_data(path, geometry)


def outside_steps(cards: list[Card]) -> list[Card]:
    """Return the cards that define the model, and any sets that a step defines."""
    kept, within = [], False
    for card in cards:
        within = card.keyword == "STEP" or within
        if not within or card.keyword in keywords.MESH:
            kept.append(card)
        within = within and card.keyword != "ENDSTEP"
    return kept


def mesh_data(path: Path, geometry: Geometry) -> MeshData:
    if not geometry.blocks:
        raise DeckError(f"{path} defines no elements. Check that it is the whole deck.")
    blocks, numbers = list[CellBlock](), geometry.element_numbers
    for kind, nodes, start, _ in geometry.blocks:
        blocks.append(CellBlock(kind.shape, kind.dim, nodes, numbers[start : start + len(nodes)]))
    point_sets, elements, faces = (dict[str, list[np.ndarray]]() for _ in range(3))
    for scope in geometry.scopes:
        for register, sets, labels in (
            (scope.nodes, point_sets, geometry.node_numbers),
            (scope.node_surfaces, point_sets, geometry.node_numbers),
            (scope.elements, elements, numbers),
        ):
            _gather(sets, scope.name, {x: register.members(x, labels) for x in register.names})
        _gather(faces, scope.name, scope.surfaces)
    ends = np.array([block.start for block in geometry.blocks])
    cell_sets = {}
    for name, parts in elements.items():
        rows = np.unique(np.concatenate(parts))
        split = np.split(rows, np.searchsorted(rows, ends[1:]))
        cell_sets[name] = [x - start for x, start in zip(split, ends, strict=True)]
    return MeshData(
        geometry.points,
        blocks,
        geometry.node_numbers,
        cell_sets=cell_sets,
        point_sets={name: np.concatenate(parts) for name, parts in point_sets.items()},
        face_sets={name: geometry.corners(np.vstack(parts)) for name, parts in faces.items()},
        plane_stress=[block.type.name.startswith("CPS") for block in geometry.blocks],
        upper_case=True,
        instances=geometry.spans,
    )


def _gather(sets: dict[str, list[np.ndarray]], instance: str, own: dict[str, np.ndarray]) -> None:
    """File an instance's sets under its name. The bare name joins those of all instances.

    The assembly comes last, and its own sets take the bare names over.
    """
    for name, members in own.items():
        if instance:
            sets[f"{instance}.{name}"] = [members]
            sets.setdefault(name, []).append(members)
        else:
            sets[name] = [members]
