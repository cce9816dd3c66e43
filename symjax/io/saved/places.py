"""Where a model's unknowns lie, as data: their nodes and directions, and any mesh."""

from typing import Any, NamedTuple

import numpy as np

from symjax.formats.dofs import Dofs
from symjax.io.saved.entries import Entry
from symjax.io.xdmf import TOPOLOGIES, Outline, outline_of
from symjax.solids.elements import ELEMENTS
from symjax.solids.solid import Solid


class Places(NamedTuple):
    dofs: Dofs | None = None
    mesh: Outline | None = None

    @staticmethod
    def of(system: Any, dofs: Dofs | None) -> "Places":
        """Return those of a solid, whose nodes count from 1, or else just the given ones."""
        if not isinstance(system, Solid):
            return Places(dofs)
        nodes, axes = np.divmod(np.arange(system.n), system.geometry.mesh.dim)
        return Places(Dofs(nodes + 1, axes + 1), outline_of(system))


def encode_places(places: Places) -> dict[str, Any]:
    dofs, mesh = places
    cells = mesh and [{"element": name, "nodes": nodes} for name, nodes in mesh.cells]
    return {
        "dofs": None if dofs is None else vars(dofs),
        "mesh": mesh and {"points": mesh.points, "cells": cells},
    }


def decode_places(document: Entry, n: int) -> Places:
    def dofs(entry: Entry) -> Dofs:
        return Dofs(*(entry[name].host_array((n,), "i") for name in ("nodes", "directions")))

    def mesh(entry: Entry) -> Outline:
        points, cells = entry["points"].host_array((None, 3)), []
        if n not in (2 * len(points), 3 * len(points)):
            raise entry["points"].fault("does not fit the model's unknowns")
        for each in entry["cells"].members():
            name = each["element"].choice(TOPOLOGIES)
            nodes = each["nodes"].host_array((None, len(ELEMENTS[name].nodes)), "iu")
            if ((nodes < 0) | (nodes >= len(points))).any():
                raise each["nodes"].fault("holds an index that is out of range")
            cells.append((name, nodes))
        if not cells:
            raise entry["cells"].fault("is empty")
        return Outline(points, cells)

    return Places(document.optional("dofs").maybe(dofs), document.optional("mesh").maybe(mesh))
