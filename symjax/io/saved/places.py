"""Where a model's unknowns lie, as data: their nodes and directions, and any mesh."""

from typing import Any, NamedTuple

from symjax.formats.dofs import Dofs
from symjax.io.saved.entries import Entry
from symjax.io.xdmf import TOPOLOGIES, Outline, outline_of
from symjax.solids.solid import Solid


class Places(NamedTuple):
    dofs: Dofs | None = None
    mesh: Outline | None = None

    @staticmethod
    def of(system: Any, dofs: Dofs | None) -> "Places":
        """Return those of a solid, or else just the given ones."""
        if not isinstance(system, Solid):
            return Places(dofs)
        return Places(system.dofs, outline_of(system))


def encode_places(places: Places) -> dict[str, Any]:
    dofs, mesh = places
    cells = mesh and [{"element": name, "nodes": nodes} for name, nodes in mesh.cells]
    return {
        "dofs": None if dofs is None else vars(dofs),
        "mesh": mesh and {"points": mesh.points, "dim": mesh.dim, "cells": cells},
    }


def decode_places(document: Entry, n: int) -> Places:
    def dofs(entry: Entry) -> Dofs:
        return Dofs(*(entry[name].host_array((n,), "i") for name in ("nodes", "directions")))

    def mesh(entry: Entry) -> Outline:
        points, cells = entry["points"].host_array((None, 3)), []
        # Before format 5, a model had no unknowns but those of its nodes.
        dim = entry.optional("dim").maybe(Entry.integer, 2, 4) or n / max(len(points), 1)
        if dim not in (2, 3) or dim * len(points) > n:
            raise entry["points"].fault("does not fit the model's unknowns")
        for each in entry["cells"].members():
            name = each["element"].choice(TOPOLOGIES)
            nodes = each["nodes"].host_array((None, TOPOLOGIES[name].nodes), "iu")
            each["nodes"].check_indices(nodes, len(points))
            cells.append((name, nodes))
        if not cells:
            raise entry["cells"].fault("is empty")
        numbers = None if known is None else known.nodes[: int(dim) * len(points) : int(dim)]
        return Outline(points, int(dim), cells, numbers)

    known = document.optional("dofs").maybe(dofs)
    return Places(known, document.optional("mesh").maybe(mesh))
