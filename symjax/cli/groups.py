"""A group of a mesh as an option names it."""

import re
from typing import Any

import numpy as np

from symjax.formats.cells import FINITE
from symjax.solids.mesh import Mesh

PLANE = re.compile(rf"([xyz])=({FINITE})", re.I)
# A node lies on a plane if it is within this share of the body's size.
NEAR = 1e-6


def as_group(text: str, mesh: Mesh) -> Any:
    """Return a tag, a name, or the mask of the nodes on a plane such as `x=0`."""
    if plane := PLANE.fullmatch(text):
        distances = np.abs(mesh.points[:, "xyz".index(plane[1].lower())] - float(plane[2]))
        if not (mask := distances <= NEAR * np.ptp(mesh.points, axis=0).max()).any():
            raise ValueError(f"No node lies on {text}; the nearest is {distances.min():.3g} away.")
        return mask
    return int(text) if text.isdecimal() else text
