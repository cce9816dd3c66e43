"""Short loops written for sine-Gordon alone: the floor that the general code is held to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TOLERANCE = 1e-12


def _loop(step: Callable[[tuple], tuple], start: tuple, saves: int, every: int) -> jax.Array:
    def save(state: tuple, _: None) -> tuple:
        state = lax.fori_loop(0, every, lambda _, state: step(state), state)
        return state, jnp.concatenate(state[:2])

    return jnp.vstack([jnp.concatenate(start[:2]), lax.scan(save, start, length=saves)[1]])


def _fixed_point(update: Callable[[jax.Array], jax.Array], guess: jax.Array) -> jax.Array:
    def again(state: tuple) -> tuple:
        new = update(state[0])
        return new, jnp.max(jnp.abs(new - state[0]))

    return lax.while_loop(lambda state: state[1] > TOLERANCE, again, (guess, jnp.inf))[0]


def _verlet(force: Callable[[jax.Array], jax.Array], x0: Any, dt: float, *saving: int) -> jax.Array:
    def step(state: tuple) -> tuple:
        q, p, kick = state
        p += dt / 2 * kick
        q += dt * p
        kick = force(q)
        return q, p + dt / 2 * kick, kick

    q, p = jnp.split(x0, 2)
    return _loop(step, (q, p, force(q)), *saving)


def full(implicit: bool, dx: float, dt: float, saves: int, every: int) -> Callable[..., jax.Array]:
    """Return the midpoint rule with a fixed tridiagonal Jacobian, or Störmer-Verlet."""

    def force(q: jax.Array) -> jax.Array:
        return jnp.diff(q, 2, prepend=0.0, append=2 * np.pi) / dx**2 - jnp.sin(q)

    def step(state: tuple) -> tuple:
        q, p = state
        side = jnp.full_like(q, -((dt / dx / 2) ** 2))
        bands = side.at[0].set(0), 1 - 2 * side, side.at[-1].set(0)

        def update(middle: jax.Array) -> jax.Array:
            residual = q + dt / 2 * p + dt**2 / 4 * force(middle) - middle
            return middle + lax.linalg.tridiagonal_solve(*bands, residual[:, None])[:, 0]

        middle = _fixed_point(update, q + dt / 2 * p)
        return 2 * middle - q, 4 * (middle - q) / dt - p

    if implicit:
        return jax.jit(lambda x0: _loop(step, tuple(jnp.split(x0, 2)), saves, every))
    return jax.jit(lambda x0: _verlet(force, x0, dt, saves, every))


def reduced(implicit: bool, dt: float, saves: int, every: int) -> Callable[..., jax.Array]:
    """Return a run of `q̈ = wall - stiffness q - spread sin(rows q)`."""

    def run(z0: Any, stiffness: Any, wall: Any, rows: Any, spread: Any) -> jax.Array:
        if not implicit:
            return _verlet(
                lambda q: wall - stiffness @ q - spread @ jnp.sin(rows @ q), z0, dt, saves, every
            )
        inverse = jnp.linalg.inv(jnp.eye(len(wall)) + dt**2 / 4 * stiffness)
        response = dt**2 / 4 * inverse @ spread

        def step(state: tuple) -> tuple:
            q, p = state
            free = inverse @ (q + dt / 2 * p + dt**2 / 4 * wall)
            middle = _fixed_point(lambda m: free - response @ jnp.sin(rows @ m), q + dt / 2 * p)
            return 2 * middle - q, 4 * (middle - q) / dt - p

        return _loop(step, tuple(jnp.split(z0, 2)), saves, every)

    return jax.jit(run)


def reduced_numba(dt: float, saves: int, every: int) -> Callable[..., np.ndarray]:
    """Return the midpoint rule of `reduced`, in Numba."""
    import numba

    @numba.njit(fastmath=True)
    def run(z0: Any, stiffness: Any, wall: Any, rows: Any, spread: Any) -> np.ndarray:
        k = len(wall)
        inverse = np.ascontiguousarray(np.linalg.inv(np.eye(k) + dt**2 / 4 * stiffness))
        response = dt**2 / 4 * inverse @ spread
        saved = np.empty((saves + 1, 2 * k))
        saved[0], q, p = z0, z0[:k].copy(), z0[k:].copy()
        for step in range(1, saves * every + 1):
            middle, change = q + dt / 2 * p, 1.0
            free = inverse @ (middle + dt**2 / 4 * wall)
            while change > TOLERANCE:
                new = free - response @ np.sin(rows @ middle)
                middle, change = new, np.abs(new - middle).max()
            q, p = 2 * middle - q, 4 * (middle - q) / dt - p
            if step % every == 0:
                saved[step // every, :k], saved[step // every, k:] = q, p
        return saved

    return run
