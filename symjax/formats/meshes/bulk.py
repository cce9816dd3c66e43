"""The mesh in Nastran's bulk data."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from symjax.formats.meshes import bulk_grids
from symjax.formats.meshes.bulk_cards import BulkCard, read_cards
from symjax.formats.meshes.cell_types import (
    CELL_TYPES,
    Numbering,
    cell_block,
    is_left_handed,
    mirrored,
)
from symjax.formats.meshes.data import CellBlock, MeshData
from symjax.formats.variable import Refusal

SUFFIXES = (".bdf", ".nas", ".dat", ".blk", ".bulk", ".fem")
# The cells that a card may stand for, by rising number of nodes.
ELEMENTS = {
    "CTETRA": ("tetra", "tetra10"),
    "CPYRAM": ("pyramid", "pyramid13"),
    "CPYRA": ("pyramid", "pyramid13"),
    "CPENTA": ("wedge", "wedge15"),
    "CHEXA": ("hexahedron", "hexahedron20"),
    "CTRIA3": ("triangle",),
    "CTRIAR": ("triangle",),
    "CTRIA6": ("triangle", "triangle6"),
    "CQUAD4": ("quad",),
    "CQUADR": ("quad",),
    "CQUAD8": ("quad", "quad8"),
    "CQUAD9": ("quad9",),
    "CQUAD": ("quad", "quad8", "quad9"),
    # Gmsh writes the middle node of an edge in place of the node that orients a bar.
    "CBAR": ("line", "line3"),
    "CBEAM": ("line", "line3"),
    "CROD": ("line",),
}
# Nastran's order of the nodes after the corners, where it is not meshio's.
MIDDLES = {
    "wedge15": "01 12 20 03 14 25 34 45 53",
    "hexahedron20": "01 12 23 30 04 15 26 37 45 56 67 74",
}
# The field that gives a shell's material axes.
ANGLE_FIELDS = {"CTRIA3": 5, "CTRIAR": 5, "CTRIA6": 8, "CQUAD4": 6, "CQUADR": 6, "CQUAD8": 14}
# By the dimension of their elements.
PROPERTIES = {
    1: re.compile(r"PBARL?|PBEAML?|PBCOMP|PBMSECT|PBRSECT|PROD"),
    2: re.compile(r"PSHELL|PCOMPG?|PLPLANE|PPLANE"),
}
# What `solid` and the analyses take from their own arguments, and what changes no answer.
PASSED_OVER = re.compile(
    r"""
    MAT\w+ | PL?SOLID | PCOMPL?S | PBARL? | PBEAML? | PBCOMP | PB[MR]SECT | PROD | PSHELL | PCOMPG?
    | PL?PLANE | PBUSH\w* | PELAS | PDAMP | PMASS | PVISC | PGAP | PSHEAR | PTUBE  # Properties
    | SPC\w* | SUPORT1? | [ABCQU]SET1? | BND(?:FIX|FREE?)1? | OMIT1?  # Supports
    | FORCE\d? | MOMENT\d? | PLOAD\w* | GRAV | ACCEL1? | RFORCE1? | [DS]?LOAD | LSEQ | [RT]LOAD\d
    | DAREA | DELAY | DPHASE | TIC | TEMP\w* | RANDPS | RANDT1  # Loads
    | TAB\w+ | EIG\w+ | FREQ\d? | TSTEP\w* | NL(?:PARM|PCI|STEP) | PARAM | MDLPRM | ECHO\w*
    | DESVAR | DRESP\d | DCON(?:STR|ADD) | DV[PM]REL\d | DOPTPRM  # Analyses
    | SET\d? | PLOTEL | [SE]POINT | CORD3[GR] | ENDDATA
    """,
    re.X,
)
# A file that is no deck has as many kinds of card as lines.
MOST_NAMED = 50


def read_bulk(path: Path) -> MeshData:
    """Return the grid points and the elements, with each element's property as its tag."""
    cards = read_cards(path)
    _check_end(cards)
    grids = bulk_grids.Grids(cards)
    known = {x for x in {card.name for card in cards} if _is_mesh(x) or PASSED_OVER.fullmatch(x)}
    refused = [card for card in cards if card.name not in known]
    if not grids.cards:
        raise _refusal(refused) if refused else Refusal("it has no GRID cards. Pass the main deck.")
    numbers = np.array(list(grids.cards), np.int64)
    mesh, numbering = MeshData(grids.points(), [], numbers), Numbering(numbers)
    members = _by_type(cards)
    for name, elements in members.items():
        mesh.blocks.append(_block(name, elements, numbering, mesh.points))
        mesh.tags.append(np.array([card.integer(1, 0) for card in elements]))
    mesh.entities = mesh.tags
    for block, tags, elements in zip(mesh.blocks, mesh.tags, members.values(), strict=True):
        refused += _structural(block, tags, elements, mesh, cards)
    if refused:
        raise _refusal(refused)
    return mesh


def _is_mesh(name: str) -> bool:
    return name in ELEMENTS or name in bulk_grids.CARDS


def _check_end(cards: Sequence[BulkCard]) -> None:
    """Refuse a part of the mesh after the ENDDATA of an included file."""
    end = next((i for i, card in enumerate(cards) if card.name == "ENDDATA"), len(cards))
    if late := [card for card in cards[end:] if _is_mesh(card.name)]:
        raise Refusal(
            f"{late[0].place} comes after {cards[end].place}, where Nastran stops reading. Remove "
            "one of the two."
        )


def _by_type(cards: Sequence[BulkCard]) -> dict[str, list[BulkCard]]:
    members: dict[str, list[BulkCard]] = {}
    numbered: dict[int, BulkCard] = {}
    sizes = {card: {CELL_TYPES[x].size: x for x in names} for card, names in ELEMENTS.items()}
    for card in (x for x in cards if x.name in ELEMENTS):
        if (first := numbered.setdefault(card.integer(0), card)) is not card:
            if first[:2] == card[:2]:
                continue
            raise Refusal(f"{first.place} and {card.place} have the same number. Renumber one.")
        types = sizes[card.name]
        fields = card.fields[2 : 2 + max(types)]
        # A real number after the corners is no node, but the start of a bar's axes.
        nodes = [x not in ("", "0") and (i < 2 or "." not in x) for i, x in enumerate(fields)]
        if (count := sum(nodes)) not in types or not all(nodes[:count]):
            raise Refusal(
                f"{card.place} lists {count} nodes, and needs {' or '.join(map(str, types))} with "
                "no gap. Give all of its mid-side nodes or none, and check its continuation."
            )
        members.setdefault(types[count], []).append(card)
    return members


def _block(name: str, cards: list[BulkCard], numbering: Numbering, points: np.ndarray) -> CellBlock:
    columns = range(2, 2 + CELL_TYPES[name].size)
    listed = np.array([[card.integer(i) for i in columns] for card in cards])
    rows = numbering.rows(listed)
    for row, column in np.argwhere(rows < 0)[:1]:
        raise bulk_grids.missing_grid(listed[row, column], cards[row])
    block = cell_block(name, rows, MIDDLES.get(name))
    block = block._replace(numbers=np.array([card.integer(0) for card in cards]))
    # Nastran takes the corners of a solid in either handedness.
    return mirrored(block, is_left_handed(block, points)) if block.dim == 3 else block


def _structural(
    block: CellBlock,
    tags: np.ndarray,
    elements: list[BulkCard],
    mesh: MeshData,
    cards: Sequence[BulkCard],
) -> list[BulkCard]:
    """Return the elements of a block that add to the body what its cells cannot describe.

    A mesher marks a face or an edge of the body by a shell or a bar on it, with no property card.
    """
    wrong = np.array([_has_options(card, block.nodes.shape[1]) for card in elements])
    dim = max(2, *(x.dim for x in mesh.blocks))
    if block.dim < dim:
        defined = [x.integer(0) for x in cards if PROPERTIES[block.dim].fullmatch(x.name)]
        # A blank property is the one with the element's own number.
        wrong |= np.isin(np.where(tags, tags, np.asarray(block.numbers)), defined)
        wrong |= ~_lies_on(block, [x for x in mesh.blocks if x.dim == dim], len(mesh.points))
    return [elements[i] for i in np.flatnonzero(wrong)]


def _has_options(card: BulkCard, nodes: int) -> bool:
    """Tell whether more than zeros follow the nodes: an offset, a thickness or a bar's axes."""
    return any(
        card.fields[i].strip("0.+-E") and i != ANGLE_FIELDS.get(card.name)
        for i in range(2 + nodes, len(card.fields))
    )


def _lies_on(block: CellBlock, body: list[CellBlock], count: int) -> np.ndarray:
    """Tell for each cell of a block whether one cell of the body has all of its nodes."""

    def incidence(nodes: np.ndarray) -> sparse.csr_array:
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        matrix = sparse.csr_array(
            (np.ones(nodes.size), nodes.flatten(), starts), (len(nodes), count)
        )
        return (matrix > 0).astype(int)

    own, found = incidence(block.nodes), np.zeros(len(block.nodes), bool)
    for other in body:
        found |= (own @ incidence(other.nodes).T).max(axis=1).toarray().ravel() == own.sum(axis=1)
    return found


def _refusal(cards: Sequence[BulkCard]) -> Refusal:
    kinds: dict[str, list[BulkCard]] = {}
    for card in cards:
        kinds.setdefault(card.name, []).append(card)
    named = [x[0].place + f" (and {len(x) - 1} more)" * (len(x) > 1) for x in kinds.values()]
    return Refusal(
        "it has cards that are not understood, or that change the body in a way that a mesh of "
        f"solid or plane elements cannot carry: {'; '.join(named[:MOST_NAMED])}. Remove them if "
        "they do not matter; or export the stiffness and the mass as OP4 or DMIG, for read_matrix."
    )
