"""The surface of a deformed solid, and a branch of motions, as matplotlib draws them."""

from typing import Any

import numpy as np

from symjax.solids.cells import Cells
from symjax.solids.mesh import Mesh


def draw_solid(ax: Any, mesh: Mesh, moved: np.ndarray, values: np.ndarray) -> Any:
    """Draw the body with its nodes `moved` and coloured by `values`, over its undeformed ghost."""
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if not (faces := mesh.blocks):
        raise ValueError("Only the cells of a solid are drawn, and this one has none.")
    if mesh.dim == 3:
        faces = [patch.cells for patch in mesh.faces.take(mesh.faces.boundary(mesh.used))]
    loops = [loop for each in faces for loop in _loops(each)]
    kind, places = (PolyCollection, Poly3DCollection)[mesh.dim - 2], slice(mesh.dim)
    add = ax.add_collection if mesh.dim == 2 else ax.add_collection3d
    add(kind([mesh.points[x, places] for x in loops], facecolor="0.5", linewidth=0, alpha=0.15))
    width = min(0.3, 8 / len(loops) ** 0.5)
    body = kind([moved[x, places] for x in loops], edgecolor="0.15", linewidth=width)
    body.set_array([values[loop].mean() for loop in loops])
    add(body)
    both = np.vstack([mesh.points[mesh.used], moved[mesh.used]])[:, places]
    sizes = np.maximum(1.05 * np.ptp(both, axis=0), np.ptp(both, axis=0).max() / 5)
    for name, middle, size in zip("xyz", (both.min(0) + both.max(0)) / 2, sizes, strict=False):
        ax.set(**{f"{name}lim": (middle - size / 2, middle + size / 2), f"{name}label": name})
        ax.locator_params(axis=name, nbins=max(2, round(5 * size / sizes.max())))
    if mesh.dim == 2:
        ax.set_aspect("equal")
    else:
        ax.set_box_aspect(sizes, zoom=0.9)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.labelpad = 12
    return body


def _loops(faces: Cells) -> np.ndarray:
    """Return the nodes on the rim of each plane element, in their order around it."""
    offsets = faces.element.nodes - faces.element.nodes.mean(axis=0)
    rim = np.flatnonzero(np.abs(offsets).max(axis=1) > 1e-9)
    return faces.nodes[:, rim[np.argsort(np.arctan2(*offsets[rim].T))]]


def draw_branch(ax: Any, xs: np.ndarray, ys: np.ndarray, stable: np.ndarray, colour: str) -> None:
    """Draw a curve, dashed between any two points of which one is unstable."""
    solid = stable[1:] & stable[:-1]
    ends = np.r_[0, np.flatnonzero(np.diff(solid)) + 1, len(solid)]
    for start, stop in zip(ends, ends[1:], strict=False):
        style = "o" if start == stop else "-" if solid[start] else "--"
        ax.plot(xs[start : stop + 1], ys[start : stop + 1], style, color=colour)
