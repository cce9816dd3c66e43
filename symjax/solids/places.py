"""Places in a body, at which a field is read from a few nodes."""

from typing import Any, NamedTuple

import numpy as np

from symjax.solids.cells import Cells
from symjax.solids.mesh import Mesh, place

# A point this far outside an element, in its reference coordinates, still belongs to it. That
# allows for coordinates that were rounded to a few digits.
MARGIN = 1e-3
# Newton's method inverts the map of a fair element in three or four trips.
TRIPS = 12


class Samples(NamedTuple):
    """Points inside `cells`, one in each, with their reference coordinates and their `places`."""

    cells: Cells
    reference: np.ndarray
    places: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.cells.element.values(self.reference)

    @property
    def gradients(self) -> np.ndarray:
        return self.cells.gradients(self.cells.element.gradients(self.reference)[:, None])[:, 0]


def locate(mesh: Mesh, regions: list[Cells], at: Any) -> tuple[list[Samples], np.ndarray]:
    """Return the samples in each region, and how many each place has in all.

    `at` is a group, for its nodes; coordinates; or `None`, for all nodes.
    """
    if not (isinstance(at, list | tuple) or np.ndim(at)) or np.asarray(at).dtype == bool:
        mask = np.ones(len(mesh.points), bool) if at is None else mesh.nodes_of(at)
        samples, count = [_at_nodes(cells, mask) for cells in regions], int(mask.sum())
        return samples, np.maximum(_counts(samples, count), 1)
    points = np.atleast_2d(np.asarray(at, float))
    if points.ndim != 2 or points.shape[1] not in (mesh.dim, 3) or not len(points):
        raise ValueError(
            f"at has shape {np.shape(at)}. Pass a group, or coordinates of shape (places, 3)."
        )
    if not np.isfinite(points).all():
        raise ValueError("at holds NaN or infinite coordinates.")
    samples = [_at_points(cells, points[:, : mesh.dim]) for cells in regions]
    if not (counts := _counts(samples, len(points))).all():
        point = points[counts.argmin(), : mesh.dim]
        nodes = mesh.points[mesh.used, : mesh.dim]
        nearest = nodes[np.linalg.norm(nodes - point, axis=1).argmin()]
        raise ValueError(
            f"The place {place(point)} lies outside the undeformed body. The nearest node is at "
            f"{place(nearest)}."
        )
    return samples, counts


def _counts(samples: list[Samples], count: int) -> np.ndarray:
    return np.bincount(np.concatenate([each.places for each in samples]), minlength=count)


def _at_nodes(cells: Cells, mask: np.ndarray) -> Samples:
    rows, corners = np.nonzero(mask[cells.nodes])
    places = (np.cumsum(mask) - 1)[cells.nodes[rows, corners]]
    return Samples(cells.take(rows), cells.element.nodes[corners], places)


def _at_points(cells: Cells, points: np.ndarray) -> Samples:
    from scipy.spatial import KDTree

    element, centres = cells.element, cells.centres
    radii = np.linalg.norm(cells.points[cells.nodes] - centres[:, None], axis=2).max(axis=1)
    near = KDTree(points).query_ball_point(centres, 1.2 * radii)
    places = np.concatenate(list(near)).astype(int)
    cells = cells.take(np.repeat(np.arange(len(near)), list(map(len, near))))
    corners = cells.points[cells.nodes] - points[places, None]
    reference = np.tile(element.nodes.mean(axis=0), (len(places), 1))
    for _ in range(TRIPS):
        gaps = np.einsum("sa,sai->si", element.values(reference), corners)
        jacobians = corners.mT @ element.gradients(reference)
        change = (np.linalg.pinv(jacobians) @ gaps[..., None])[..., 0]
        reference = np.clip(reference - change, -0.5, 1.5)
    found = (element.outside(reference) <= MARGIN) & (np.abs(change) <= MARGIN).all(axis=1)
    return Samples(cells.take(found), reference[found], places[found])
