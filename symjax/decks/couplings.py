"""The ties and rigid bodies of a deck."""

import numpy as np

from symjax.formats.abaqus.cards import Card
from symjax.formats.abaqus.geometry import Geometry
from symjax.formats.abaqus.scope import Scope
from symjax.solids.body import AXES, Piece
from symjax.solids.constraints import Rigid, Tie
from symjax.solids.groups import Surface
from symjax.solids.mesh import Mesh


def read_couplings(geometry: Geometry, mesh: Mesh) -> list[Piece]:
    """Also move the nodes of each tie onto their faces, unless it says `ADJUST=NO`."""
    pieces: list[Piece] = []
    for scope in geometry.scopes:
        for card, following in zip(scope.cards, [*scope.cards[1:], None], strict=False):
            if card.keyword == "TIE":
                pieces += _ties(geometry, mesh, scope, card)
            elif card.keyword == "RIGIDBODY":
                if mesh.dim == 2 and "ROTNODE" in card.options:
                    raise card.fault("has a ROT NODE on a plane mesh. Use the REF NODE's dof 6.")
                pieces.append(_rigid_body(geometry, scope, card))
            elif card.keyword == "COUPLING":
                if following is None or following.keyword != "KINEMATIC":
                    raise card.fault("must be followed by *KINEMATIC.")
                surface = _surface(geometry, scope, card, card.required("SURFACE"))
                nodes = mesh.attach(surface)
                ranges = [following.reals(line, 2) for line in following.filled]
                pieces.append(_kinematic(geometry, scope, card, nodes, ranges))
            elif card.keyword == "KINEMATICCOUPLING":
                for line in card.filled:
                    nodes = geometry.nodes(scope, card, line.cells[0], line)
                    ranges = [card.reals(line, 2, 1)] * (len(line.cells) > 1)
                    pieces.append(_kinematic(geometry, scope, card, nodes, ranges))
    return pieces


def _ties(geometry: Geometry, mesh: Mesh, scope: Scope, card: Card) -> list[Tie]:
    tolerance, ties = card.real(card.options.get("POSITIONTOLERANCE", "")), []
    for line in card.lines or [card.line()]:
        if len(line.cells) != 2:
            raise card.fault("needs the dependent and the independent surface.", line)
        dependent, name = _surface(geometry, scope, card, line.cells[0]), line.cells[1]
        faces = Surface(name, corners=geometry.corners(geometry.faces(scope, card, name, line)))
        ties.append(Tie(dependent, faces, tolerance if tolerance > 1e-10 else None))
        try:
            tied, found = ties[-1].projected(mesh)
        except ValueError as error:
            raise card.fault(f"fails: {error}", line) from error
        if card.options.get("ADJUST") != "NO":
            mesh.points[tied, : mesh.dim] = found.points
    return ties


def _surface(geometry: Geometry, scope: Scope, card: Card, name: str) -> Surface:
    if (nodes := geometry.surface_nodes(scope, name)) is not None:
        return Surface(name, nodes)
    return Surface(name, corners=geometry.corners(geometry.faces(scope, card, name)))


def _rigid_body(geometry: Geometry, scope: Scope, card: Card) -> Rigid:
    options = card.options
    sets = [
        geometry.nodes(scope, card, options[x])
        for x in ("NSET", "PINNSET", "TIENSET")
        if x in options
    ]
    if "ELSET" in options:
        sets.append(geometry.nodes_of(geometry.elements(scope, card, options["ELSET"])))
    if not sets:
        raise card.fault("needs a set of nodes or of elements.")
    reference, rotation = (
        _node(geometry, scope, card, x) if x in options else None for x in ("REFNODE", "ROTNODE")
    )
    return Rigid(np.unique(np.concatenate(sets)), reference, rotation)


def _kinematic(
    geometry: Geometry, scope: Scope, card: Card, nodes: np.ndarray, ranges: list[list[float]]
) -> Rigid:
    """`ranges` lists the first and the last of the degrees of freedom that follow; none for all."""
    follows = [any(a <= dof <= max(a, b) for a, b in ranges or [[1, 3]]) for dof in (1, 2, 3)]
    if not any(follows):
        raise card.fault("couples rotations only, which the nodes of a solid do not have.")
    components = "".join(x for x, chosen in zip(AXES, follows, strict=True) if chosen)
    return Rigid(nodes, _node(geometry, scope, card, "REFNODE"), components=components)


def _node(geometry: Geometry, scope: Scope, card: Card, option: str) -> np.ndarray:
    if len(nodes := geometry.nodes(scope, card, card.required(option))) != 1:
        raise card.fault(f"needs one node for {option}, and has {len(nodes)}.")
    return nodes
