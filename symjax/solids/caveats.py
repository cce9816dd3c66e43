"""Warnings of motions that strain the assumptions of a body's pieces."""

import numpy as np

from symjax.solids.body import Body
from symjax.solids.mesh import place
from symjax.solids.pressure import Swept
from symjax.systems.supports import Supports

# A rigid body that has turned by so many radians has grown by half a percent.
FAR = 0.1
# Where the rim of a pressure misses this share of its force, a cantilever is about 1% off.
MISSED = 0.05
# That share is taken at so many states of a run.
JUDGED = 16


def of_rotations(body: Body, positions: np.ndarray) -> list[str]:
    """Judge the largest angle that a rigid body reaches in any row of positions."""
    angles = np.array([np.linalg.norm(positions[:, x], axis=1).max() for x, _ in body.rotations])
    if not len(angles) or angles.max() <= FAR:
        return []
    return [
        f"The rigid body at {place(body.rotations[angles.argmax()][1])} turns by "
        f"{angles.max():.2g} radians. Its constraint is linear, so it swells by "
        f"{np.hypot(1, angles.max()) - 1:.1%} and stiffens its neighbours. For large rotations, "
        "mesh it in a stiff material, and allow for large displacements."
    ]


def missing_pressure(body: Body, q: np.ndarray) -> np.ndarray:
    """Return what the energy of the pressures lacks of their true follower force."""
    return sum((x.missing(q) for x in body.external if isinstance(x, Swept)), np.zeros(len(q)))


def of_pressures(body: Body, supports: Supports, positions: np.ndarray) -> list[str]:
    """Judge the net force that the energy misses, where pressure and motion are largest."""
    terms = [x for x in body.external if isinstance(x, Swept)]
    levels = np.abs(positions).max(axis=0)
    whole = sum(
        levels[x.level] * np.linalg.norm(x.forces().sum(axis=1), axis=1).sum() for x in terms
    )
    if not whole:
        return []
    sizes = np.linalg.norm(positions, axis=1) * np.abs(positions[:, [x.level for x in terms]]).sum(
        1
    )
    positions = positions[np.argsort(sizes)[-JUDGED:]].astype(float)
    # A support takes up the force on it, and a tie passes it on.
    projection, count = supports.projection, len(body.mesh.points) * body.dim
    carried = np.diff(projection.indptr) > 0
    if body.drives:
        carried &= abs(projection[:, [x for x, _ in body.drives.values()]]).sum(axis=1) == 0
    forces = ((carried * missing_pressure(body, q))[:count] for q in positions)
    share = max(np.linalg.norm(x.reshape(-1, body.dim).sum(axis=0)) for x in forces) / whole
    if share <= MISSED:
        return []
    return [
        f"A pressure acts on a surface whose free rim moves far. A true follower pressure has no "
        f"energy there, and that of this model misses {share:.0%} of its force, which may put the "
        "motion off by a percent or more. Load a closed surface, or one whose rim is held."
    ]
