"""Places in a body: finding the cells that hold them, and the faces that are nearest to them."""

from typing import Any, NamedTuple

import numpy as np

from symjax.solids.cells import Cells
from symjax.solids.mesh import Mesh, place

# A point this far outside an element, in its reference coordinates, still belongs to it. That
# allows for coordinates that were rounded to a few digits.
MARGIN = 1e-3


class Samples(NamedTuple):
    """Points in the cells `rows`, one in each, with their reference coordinates and `places`."""

    rows: np.ndarray
    reference: np.ndarray
    places: np.ndarray


class Nearest(NamedTuple):
    """For each of some points, the number of the nearest face, and the nearest point on that.

    Attributes:
        sizes: The radius of that face.
    """

    faces: np.ndarray
    points: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray


def is_group(at: Any) -> bool:
    return not (isinstance(at, list | tuple) or np.ndim(at)) or np.asarray(at).dtype == bool


def locate(mesh: Mesh, regions: list[Cells], at: Any) -> tuple[list[Samples], np.ndarray]:
    """Return the samples in each region, and how many each place has in all.

    `at` is a group, for its nodes; coordinates; or `None`, for all nodes.
    """
    if is_group(at):
        mask = np.ones(len(mesh.points), bool) if at is None else mesh.nodes_of(at)
        samples, count = [_at_nodes(cells, mask) for cells in regions], int(mask.sum())
        return samples, np.maximum(_counts(samples, count), 1)
    points = np.atleast_2d(np.asarray(at, float))
    if points.ndim != 2 or points.shape[1] not in (mesh.dim, 3) or not len(points):
        raise ValueError(
            f"at has shape {np.shape(at)}. Pass a group, or coordinates of shape (places, 3). "
            "For nodes by their numbers, pass numpy.isin(body.node_numbers, numbers)."
        )
    if not np.isfinite(points).all():
        raise ValueError("at holds NaN or infinite coordinates.")
    samples = [samples_at(cells, points[:, : mesh.dim]) for cells in regions]
    if not (counts := _counts(samples, len(points))).all():
        point = points[counts.argmin(), : mesh.dim]
        nodes = np.flatnonzero(mesh.used)
        node = nodes[np.linalg.norm(mesh.points[nodes, : mesh.dim] - point, axis=1).argmin()]
        raise ValueError(
            f"The place {place(point)} lies outside the undeformed body. The nearest node is at "
            f"{place(mesh.points[node, : mesh.dim])}, and has the number {mesh.numbers[node]}."
        )
    return samples, counts


def samples_at(cells: Cells, points: np.ndarray) -> Samples:
    """Return a sample for each cell and each of the points that lies in it."""
    rows, places = _near(cells, points, 1.2 * cells.radii)
    reference, change = cells.take(rows).inverted(points[places])
    found = (cells.element.outside(reference) <= MARGIN) & (change <= MARGIN)
    return Samples(rows[found], reference[found], places[found])


def nearest(mesh: Mesh, faces: np.ndarray, points: np.ndarray, reach: float) -> Nearest:
    """Look among the faces with these numbers, as far as `reach` and a part of their size."""
    count = len(points)
    best = Nearest(np.full(count, -1), points.copy(), np.full(count, np.inf), np.zeros(count))
    for patch in mesh.faces.take(faces):
        rows, places = _near(patch.cells, points, 1.2 * patch.cells.radii + reach)
        cells = patch.cells.take(rows)
        feet = cells.at(cells.element.clipped(cells.inverted(points[places])[0]))
        distances = np.linalg.norm(feet - points[places], axis=1)
        order = np.argsort(distances)
        closest = order[np.unique(places[order], return_index=True)[1]]
        closer = closest[distances[closest] < best.distances[places[closest]]]
        found = faces[patch.positions[rows]], feet, distances, cells.radii
        for known, new in zip(best, found, strict=True):
            known[places[closer]] = new[closer]
    return best


def _near(cells: Cells, points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a cell and a point that lies within its radius."""
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(cells.centres, radii)
    rows = np.repeat(np.arange(len(near)), list(map(len, near)))
    return rows, np.concatenate([[], *near]).astype(int)


def _counts(samples: list[Samples], count: int) -> np.ndarray:
    places = np.concatenate([np.zeros(0, int), *(each.places for each in samples)])
    return np.bincount(places, minlength=count)


def _at_nodes(cells: Cells, mask: np.ndarray) -> Samples:
    element, (rows, corners) = cells.element, np.nonzero(mask[cells.nodes])
    nodes, reference = cells.nodes[rows, corners], element.nodes[corners]
    # Where a cell is collapsed its map has no inverse, so it is read from a little way inside.
    collapsed = (np.diff(np.sort(cells.nodes)) == 0).any(axis=1)[rows]
    reference[collapsed] += MARGIN * (element.centre - reference[collapsed])
    return Samples(rows, reference, (np.cumsum(mask) - 1)[nodes])
