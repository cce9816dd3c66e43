"""Warnings of motions that strain the assumptions of a body's pieces."""

import numpy as np

from symjax.linalg.eigen import shifted_cholesky
from symjax.solids.body import Body
from symjax.solids.mesh import place
from symjax.solids.pressure import missing_force
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.stiffness import Stiffness

# A rigid body that has turned by so many radians has grown by half a percent.
FAR = 0.1
# The share of the motion from which a missing force is told, and below which it is rounding.
NOTICEABLE, LEAST_SHARE = 0.01, 1e-9


def of_rotations(body: Body, positions: np.ndarray) -> list[str]:
    """Check the largest angle that a rigid body reaches in any row of positions."""
    angles = np.array([np.linalg.norm(positions[:, x], axis=1).max() for x, _ in body.rotations])
    if not len(angles) or angles.max() <= FAR:
        return []
    return [
        f"The rigid body at {place(body.rotations[angles.argmax()][1])} turns by "
        f"{angles.max():.2g} radians. Its constraint is linear, so it swells by "
        f"{np.hypot(1, angles.max()) - 1:.1%} and stiffens its neighbours. For large rotations, "
        "mesh it in a stiff material, and allow for large displacements."
    ]


def of_pressures(
    body: Body, equations: Equations, args: Leaves, positions: np.ndarray
) -> list[str]:
    """Check the deflection under the force that the energy misses, where that is largest."""
    if not body.pressures:
        return []
    amplitudes = np.abs(positions[:, [x.driver for x in body.pressures]]).sum(axis=1)
    q = positions[np.argmax(amplitudes * np.linalg.norm(positions, axis=1))].astype(float)
    motions, mass = equations.projection[:, equations.free], body.mass()
    missing = missing_force(body, q) @ motions
    work = sum(q[x.driver] * np.sum(np.abs(x.forces(q) * x.nodal(q))) for x in body.pressures)
    if np.abs(missing).sum() * np.abs(q).max() <= LEAST_SHARE * abs(work):
        return []
    # The shift lets inertia resist as it resists the pressure, so that a body may be free.
    stiffness, shift = Stiffness(equations, args).at(q), abs(work) / (q @ (mass @ q)) / 10
    solve = shifted_cholesky(equations.on_free(stiffness), equations.on_free(mass), shift).solve
    change = motions @ solve(missing)
    share = np.sqrt(
        change @ (mass @ change) / np.max(np.sum(positions.T * (mass @ positions.T), 0))
    )
    if share <= NOTICEABLE:
        return []
    return [
        "A pressure acts on a surface whose free rim moves far. A true follower pressure has no "
        f"energy there, and the force that this model lacks would move it by about {share:.0%}. "
        "Load a closed surface, or one whose rim is fixed, or use a Traction."
    ]
