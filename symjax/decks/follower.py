"""The equilibrium under a pressure on a surface with a free rim, which has no energy to descend."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from symjax.analysis.linearisation.choice import linearisation
from symjax.errors import SimulationError
from symjax.linalg.direct import Factors
from symjax.solids.pressure import missing_force
from symjax.solids.solid import Solid

# An increment is halved after so many of Newton's iterations, and is given up below this share.
ITERATIONS, LEAST_INCREMENT = 30, 1e-4
TOLERANCE = 1e-10


def has_free_rim(system: Solid) -> bool:
    """Return whether the energy of the pressures misses a force in a random, small motion."""
    body, equations = system.geometry.body, system.equations
    noise = 1e-3 * np.ptp(body.mesh.points) * np.random.default_rng(0).standard_normal(system.n)
    missing = missing_force(body, equations.projection @ noise)
    total = sum(np.abs(x.forces()).max() * abs(noise[x.driver]) for x in body.pressures)
    return bool(np.abs(missing @ equations.projection)[equations.free].max() > TOLERANCE * total)


def follower_equilibrium(system: Solid, start: np.ndarray, u: Any) -> np.ndarray:
    """Return the positions at rest, by Newton's method in increments of the load from `start`."""
    body, equations = system.geometry.body, system.equations
    model, drive = linearisation(system, None, "A static step"), body.drive()
    assert drive is not None
    projection, motions = equations.projection, equations.projection[:, equations.free]

    def internal(q: np.ndarray) -> np.ndarray:
        return model.energy(model.enter(q))[1] - missing_force(body, q) @ motions

    def corrected(q: np.ndarray, share: float) -> np.ndarray | None:
        moved = projection[:, drive.unknowns] @ (first + share * (last - first) - q[drive.unknowns])
        for _ in range(ITERATIONS):
            loads = (term.load_stiffness(q) for term in body.pressures)
            stiffness = sum(((x - x.T) / 2 for x in loads), body.stiffness(q))
            force = (1 - share) * before + share * after - internal(q) - stiffness @ moved @ motions
            tangent = sp.csr_array(motions.T @ stiffness @ motions).sorted_indices()
            change = moved + motions @ Factors(tangent, symmetric=False).solve(force, False)
            q, moved = q + change, 0 * moved
            if not np.isfinite(q).all() or not model.admits(model.enter(q)):
                break
            if np.abs(change).max() <= TOLERANCE * np.abs(q).max():
                return q
        return None

    q, reached, increment = projection @ start, 0.0, 1.0
    first, last, before, after = q[drive.unknowns], drive.gains @ u, internal(q), model.force(u)
    while reached < 1:
        if (found := corrected(q, share := min(reached + increment, 1))) is not None:
            q, reached, increment = found, share, 1.5 * increment
        elif (increment := increment / 2) < LEAST_INCREMENT:
            raise SimulationError(
                f"No equilibrium was found beyond {reached:.1%} of the load, where the body may "
                "buckle or flutter under its follower pressure. Apply that in a dynamic step."
            )
    return q
