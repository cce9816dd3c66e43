"""Elastic bodies that need no mesh file."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from symjax.examples.example import Example, state
from symjax.integration.conserving import EnergyConserving
from symjax.solids.building import solid
from symjax.solids.elements import ELEMENTS
from symjax.solids.loads import BodyAcceleration
from symjax.solids.materials import StVenantKirchhoff


def box_mesh(lengths: Sequence[float], counts: Sequence[int], element: str = "hexahedron") -> Any:
    """Return a `meshio.Mesh` of a box or a rectangle that has a corner at the origin.

    Args:
        counts: The number of bricks or quadrilaterals along each side. Each is cut into six
            tetrahedra, or two wedges or triangles, if the `element` is one of those.
        element: meshio's name for any element that `solid` takes, but `wedge15`, which a
            `meshio.Mesh` cannot hold.
    """
    import meshio

    known = [name for name, each in ELEMENTS.items() if each.dim == len(lengths) > 1]
    known = [name for name in known if name != "wedge15"]
    if element not in known or len(counts) != len(lengths) or min(*counts, *lengths) <= 0:
        raise ValueError(
            "A box needs two or three positive lengths, as many counts, and an element of that "
            f"dimension{': ' * bool(known)}{', '.join(known)}."
        )
    reference, units = ELEMENTS[element], np.eye(len(lengths))
    pieces = [reference.nodes]
    if (dim := reference.factors[0]) > 1:
        # Each path along the edges from one corner to the opposite one spans a simplex (Kuhn).
        paths = [np.cumsum(path, axis=0) for path in itertools.permutations(np.eye(dim))]
        frames = [x if np.linalg.det(x) > 0 else x[::-1] for x in paths]
        pieces = [reference.nodes @ block_diag(x, units[dim:, dim:]) for x in frames]
    corners = np.indices(counts).reshape(len(counts), -1).T
    halves = np.rint(2 * (corners[:, None, None] + np.array(pieces))).astype(int)
    points, nodes = np.unique(halves.reshape(-1, len(counts)), axis=0, return_inverse=True)
    cells = nodes.reshape(-1, len(reference.nodes))
    return meshio.Mesh(points / 2 / counts * lengths, [(element, cells)])


def cantilever(counts: Sequence[int] = (20, 1, 1), *, acceleration: float = 2500.0) -> Example:
    """Return a steel strip of 1 × 0.1 × 0.02 m in 27-node bricks, which is clamped at `x = 0`.

    A body acceleration along `z` acts for one half sine, of half the first period. At the default
    peak the tip swings by half the length. `args` has `"young"`.
    """
    system = solid(
        box_mesh((1.0, 0.1, 0.02), counts, "hexahedron27"),
        lambda args: StVenantKirchhoff(args["young"], 0.3, 7800.0),
        fixed=lambda points: points[:, 0] == 0,
        loads=BodyAcceleration((0, 0, 1)),
        args={"young": 210e9},
    )

    def pulse(t: Any) -> Any:
        return jnp.where(t < 0.03, acceleration * jnp.sin(jnp.pi * t / 0.03), 0)

    x0 = state(np.zeros(system.n), np.zeros(system.n))
    return Example(system, x0, 6e-4, 0.18, 1, system.points, pulse, EnergyConserving())
