"""Unit masses joined by springs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.examples.example import Example, state
from symjax.systems.hamiltonian import HamiltonianSystem


def fput_chain(n: int = 512, *, alpha: float = 0.0, beta: float = 1.0) -> Example:
    """Return a Fermi-Pasta-Ulam-Tsingou chain with fixed ends, released in its two lowest modes.

    A spring of stretch `s` holds `s²/2 + α s³/3 + β s⁴/4`; `args` has `"alpha"` and `"beta"`.
    """

    def hamiltonian(q: Array, p: Array, args: dict[str, Array]) -> Array:
        s = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(p**2) / 2 + jnp.sum(
            s**2 / 2 + args["alpha"] * s**3 / 3 + args["beta"] * s**4 / 4
        )

    x = np.arange(1, n + 1) / (n + 1)
    shape = (n + 1) / 20 * (np.sin(np.pi * x) + np.sin(2 * np.pi * x) / 4)
    system = HamiltonianSystem(hamiltonian, n, args={"alpha": alpha, "beta": beta})
    return Example(system, state(shape, 0 * x), n / 1024, 2.0 * n, 8, x)


def elastic_network(coordinates: Any, *, cutoff: float = 15.0, amplitude: float = 1.0) -> Example:
    """Return points joined by a unit spring `½(|d| - |d₀|)²` wherever they lie within `cutoff`.

    `q` holds the displacements. The run starts at rest in the three lowest vibration modes,
    weighted 1, ½ and ¼, with a largest displacement of `amplitude`. Finding those modes takes a
    dense eigendecomposition, which suits up to a few thousand points.
    """
    from scipy.spatial import KDTree

    points = np.asarray(coordinates, float)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise ValueError(
            f"coordinates must be finite, of shape (points, 2 or 3), not {points.shape}."
        )
    first, second = np.unique(KDTree(points).query_pairs(cutoff, output_type="ndarray"), axis=0).T
    bonds = points[first] - points[second]
    lengths = np.linalg.norm(bonds, axis=1)
    if not len(lengths) or not lengths.all():
        raise ValueError(f"The points must be distinct, and some must lie within cutoff={cutoff}.")

    def hamiltonian(q: Array, p: Array) -> Array:
        moved = points + q.reshape(points.shape)
        stretch = jnp.linalg.norm(moved[first] - moved[second], axis=1) - lengths
        return jnp.sum(p**2) / 2 + jnp.sum(stretch**2) / 2

    along = bonds / lengths[:, None]
    hessian = np.zeros((len(points), len(points), *2 * points.shape[1:]))
    for i, j, sign in (
        (first, first, 1),
        (second, second, 1),
        (first, second, -1),
        (second, first, -1),
    ):
        np.add.at(hessian, (i, j), sign * along[:, :, None] * along[:, None, :])
    squares, modes = np.linalg.eigh(hessian.swapaxes(1, 2).reshape(points.size, -1))
    modes = modes[:, squares > 1e-9 * squares[-1]][:, :3]
    modes *= np.sign(modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])])
    shape = (modes @ 0.5 ** np.arange(modes.shape[1])).reshape(points.shape)
    shape *= amplitude / np.linalg.norm(shape, axis=1).max()
    system = HamiltonianSystem(hamiltonian, points.size)
    return Example(system, state(shape, 0 * shape), 0.02, 100.0, 10, points)
