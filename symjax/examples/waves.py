"""The two problems of Peng and Mohseni's paper. Each Hamiltonian is the paper's `H_d / Δx`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.examples.example import Example, state
from symjax.systems.hamiltonian import HamiltonianSystem


def linear_wave(n: int = 500, *, c: float = 0.1, boundary: str = "periodic") -> Example:
    """Return `u_tt = c² u_xx` on the unit interval, released from a cubic spline bump.

    Its parameter is `args["c"]`. `boundary` is `"periodic"`, `"dirichlet"` or `"neumann"`.
    """
    _check(boundary)
    dx = 1 / n
    x = dx * np.arange(1, n + 1)

    def hamiltonian(q: Array, p: Array, args: dict[str, Array]) -> Array:
        slope = _differences(q, boundary, (0.0, 0.0)) / dx
        return jnp.sum(p**2) / 2 + args["c"] ** 2 * jnp.sum(slope**2) / 2

    s = 10 * np.abs(x - 0.5)
    bump = np.where(s <= 1, 1 - 1.5 * s**2 + 0.75 * s**3, np.maximum(2 - s, 0) ** 3 / 4)
    system = HamiltonianSystem(hamiltonian, n, args={"c": c})
    return Example(system, state(bump, 0 * x), 0.01, 50.0, 50, x)


def sine_gordon(
    n: int = 2000,
    *,
    length: float = 50.0,
    speed: float = 0.2,
    start: float = 10.0,
    boundary: str = "dirichlet",
    anti: bool = False,
) -> Example:
    """Return `u_tt = u_xx - sin u`, with a kink or, if `anti`, an antikink centred at `start`.

    `"dirichlet"` holds the ends at 0 and 2π, `"neumann"` leaves them free, and `"periodic"` joins
    them with the kink's twist of 2π.
    """
    _check(boundary)
    dx = length / n
    x = dx * np.arange(1, n + 1)
    ends = (2 * np.pi, 0.0) if anti else (0.0, 2 * np.pi)

    def hamiltonian(q: Array, p: Array) -> Array:
        slope = _differences(q, boundary, ends) / dx
        return jnp.sum(p**2) / 2 + jnp.sum(slope**2) / 2 + jnp.sum(1 - jnp.cos(q))

    x0 = (antikink if anti else kink)(x, speed=speed, start=start)
    return Example(HamiltonianSystem(hamiltonian, n), state(x0), 0.0125, 150.0, 10, x)


def kink(x: Any, t: Any = 0.0, *, speed: float = 0.2, start: float = 10.0) -> np.ndarray:
    """Return the exact sine-Gordon kink as the state `[u; u_t]`, with one row for each time."""
    if not abs(speed) < 1:
        raise ValueError(
            f"A kink is slower than the wave speed 1, so speed={speed} is not possible."
        )
    width = np.sqrt(1 - speed**2)
    phase = np.clip((np.asarray(x) - start - speed * np.asarray(t)[..., None]) / width, -700, 700)
    return np.concatenate([4 * np.arctan(np.exp(phase)), -2 * speed / width / np.cosh(phase)], -1)


def antikink(x: Any, t: Any = 0.0, *, speed: float = 0.2, start: float = 10.0) -> np.ndarray:
    """Return the exact antikink, which falls from 2π to 0, in the form of `kink`."""
    q, p = np.split(kink(x, t, speed=speed, start=start), 2, axis=-1)
    return np.concatenate([2 * np.pi - q, -p], axis=-1)


def _differences(q: Array, boundary: str, ends: tuple[float, float]) -> Array:
    if boundary == "dirichlet":
        return jnp.diff(q, prepend=ends[0], append=ends[1])
    if boundary == "periodic":
        return jnp.diff(q, append=q[:1] + ends[1] - ends[0])
    return jnp.diff(q)


def _check(boundary: str) -> None:
    if boundary not in ("periodic", "dirichlet", "neumann"):
        raise ValueError(
            f'boundary must be "periodic", "dirichlet" or "neumann", not {boundary!r}.'
        )
