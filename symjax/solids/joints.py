"""Warnings of parts that are joined or held less firmly than they look."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from symjax.errors import warn
from symjax.solids.body import Body
from symjax.solids.mesh import Mesh, place
from symjax.solids.places import samples_at
from symjax.solids.terms import Local, MatrixTerm
from symjax.systems.supports import Supports

# Supports that stop a rotation with less than this share of the part's size do not stop it.
LEVER = 1e-6
# Beyond so many separate parts, the mesh is taken to be meant as a loose collection.
MOST_PARTS = 200


def parts_of(body: Body, supports: Supports) -> np.ndarray:
    """Return a label for each node, the same for those that anything joins."""
    nodes = len(body.mesh.points)
    labels = np.arange(body.size)
    labels[: nodes * body.dim] //= body.dim
    groups = [region.cells.nodes for region in body.regions.members]
    groups += [labels[x.unknowns] for x in body.elastic if isinstance(x, Local)]
    matrices = [x.matrix for x in body.elastic if isinstance(x, MatrixTerm)]
    matrices += [] if supports.ties is None else [supports.ties]
    groups += [labels[np.column_stack(x.nonzero())] for x in matrices]
    pairs = np.hstack([np.zeros((2, 0), int), *(_star(x) for x in groups)])
    # An input that moves two parts does not join them.
    pairs = pairs[:, ~np.isin(pairs, [driver for driver, _ in body.drives.values()]).any(axis=0)]
    links = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (body.size,) * 2)
    return connected_components(links, directed=False)[1][:nodes]


def warn_of_loose_joints(body: Body, supports: Supports) -> None:
    mesh, labels = body.mesh, parts_of(body, supports)
    meshed = np.zeros(len(labels), bool)
    for block in mesh.blocks:
        meshed[block.nodes] = True
    if not 0 < len(parts := np.unique(labels[meshed])) <= MOST_PARTS:
        return
    if len(parts) > 1 and (node := _touching(mesh, labels)) is not None:
        warn(
            f"Two volumes touch at {place(mesh.points[node])} but share no nodes, so they move "
            "apart freely. Merge their nodes, as Gmsh does with Coherence or BooleanFragments, or "
            "join them with a Tie."
        )
    grounded = _grounded(body, supports)
    for part in parts:
        nodes = np.flatnonzero((labels == part) & meshed)
        if grounded is not None and _is_hinged(body, grounded, labels == part, nodes):
            warn(
                f"The supports of the part at {place(mesh.points[nodes].mean(axis=0))} leave it "
                "free to turn, as on a hinge: they lie at one point or along one line. If that is "
                "not meant, hold a whole face, and select it with a tolerance."
            )


def _star(groups: np.ndarray) -> np.ndarray:
    """Return the pairs of the first of each row with each of its others."""
    return np.stack([np.repeat(groups[:, 0], groups.shape[1]), groups.ravel()])


def _touching(mesh: Mesh, labels: np.ndarray) -> int | None:
    """Return a node that lies in a cell of another part, if there is one."""
    patches = list(mesh.faces.take(mesh.faces.boundary(mesh.used)))
    nodes = np.unique(np.concatenate([patch.cells.nodes.ravel() for patch in patches]))
    for patch in patches:
        cells = mesh.blocks[patch.block].take(np.unique(patch.rows))
        for part in np.unique(labels[cells.nodes[:, 0]]):
            own = cells.take(labels[cells.nodes[:, 0]] == part)
            others = nodes[labels[nodes] != part]
            if len(found := samples_at(own, cells.points[others]).places):
                return int(others[found[0]])
    return None


def _grounded(body: Body, supports: Supports) -> sp.csr_array | None:
    """Return rows on the nodal displacements that supports and springs keep at zero.

    It is `None` where the rotation of a rigid body is an unknown, which may itself be constrained.
    """
    if body.rotations:
        return None
    kept = sp.diags_array(1.0 * (supports.constrained & ~body.idle()))
    rows = [kept @ (sp.eye_array(body.size) - supports.projection)]
    rows += [x.stiffness(np.zeros(body.size)) for x in body.elastic if isinstance(x, MatrixTerm)]
    rows = sp.csr_array(sp.vstack(rows))[:, : len(body.mesh.points) * body.dim]
    sizes = abs(rows).max(axis=1).toarray().ravel()
    return sp.csr_array(sp.diags_array(1 / sizes[sizes > 0]) @ rows[sizes > 0])


def _is_hinged(body: Body, grounded: sp.csr_array, part: np.ndarray, nodes: np.ndarray) -> bool:
    """Return whether the supports stop every translation of a part, but not every rotation."""
    points, dim = body.mesh.points, body.dim
    offsets = (points - points[nodes].mean(axis=0)) / np.ptp(points[nodes], axis=0).max()
    turns = np.cross(np.eye(3)[-(3 if dim == 3 else 1) :, None], offsets)
    motions = np.concatenate([np.broadcast_to(np.eye(3)[:dim, None], (dim, *points.shape)), turns])
    gaps = grounded @ (motions * part[:, None])[..., :dim].reshape(len(motions), -1).T
    if not gaps.size:
        return False
    constrained = (np.count_nonzero(scipy.linalg.svdvals(x) > LEVER) for x in (gaps[:, :dim], gaps))
    return bool(next(constrained) == dim and next(constrained) < len(motions))
