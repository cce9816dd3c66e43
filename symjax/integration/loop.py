"""The one time loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.grid import TimeGrid
from symjax.integration.newton import SOLVED_SLOWLY, UNSOLVED
from symjax.integration.stepper import Stepper

# A progress bar moves this many times.
TICKS = 100
# So few steps are not worth a checkpoint of their own.
SHORT = 64


class Carry(NamedTuple):
    """A failed step leaves NaN, so all later ones fail too and `unsolved` dates the first."""

    x: Any
    memory: Any
    step: Array
    unsolved: Array
    slow: Array

    @staticmethod
    def of(x: Any, memory: Any) -> "Carry":
        zero = jnp.zeros((), int)
        return Carry(x, memory, zero, zero, zero)


Advance = Callable[[Carry], Carry]


def march(
    stepper: Stepper, x0: Array, grid: TimeGrid, tick: Callable[[Array], None] | None
) -> tuple[Any, Carry]:
    """Return what `stepper.state` gives at each saved time, and the final carry."""
    memory, stride = stepper.start(x0, grid.t0), -(-grid.steps // TICKS)

    def one(carry: Carry) -> Carry:
        x, memory, outcome = stepper.step(carry.x, carry.memory, grid.time(carry.step))
        if tick is not None:
            jax.lax.cond(carry.step % stride == 0, tick, lambda _: None, carry.step)
        if isinstance(outcome, int):
            return carry._replace(x=x, memory=memory, step=carry.step + 1)
        unsolved, slow = (outcome == UNSOLVED), (outcome == SOLVED_SLOWLY)
        return Carry(x, memory, carry.step + 1, carry.unsolved + unsolved, carry.slow + slow)

    return _save(
        lambda count: _repeat(one, count, max(SHORT, math.isqrt(grid.steps))),
        lambda carry: stepper.state(carry.x, carry.memory),
        Carry.of(stepper.carried(x0, memory), memory),
        grid,
    )


def propagate(stepper: Stepper, x0: Array, grid: TimeGrid) -> tuple[Any, Carry]:
    """Do as `march` does, for a step that is the same affine map at all times."""
    return _save(
        lambda count: _power(stepper, x0, grid.t0, count),
        lambda carry: carry.x,
        Carry.of(x0, None),
        grid,
    )


def _save(
    steps: Callable[[int], Advance], read: Callable[[Carry], Any], carry: Carry, grid: TimeGrid
) -> tuple[Any, Carry]:
    """Advance by `steps(count)` from one saved time to the next, and `read` the carry at each."""
    saved = [jax.tree.map(lambda x: x[None], read(carry))]
    whole, rest = divmod(grid.steps, grid.save_every)
    for count, length in ((whole, grid.save_every), (1, rest)):
        if count and length:
            advance = steps(length)

            def save(carry: Carry, _: None, advance: Advance = advance) -> tuple[Carry, Any]:
                carry = advance(carry)
                return carry, read(carry)

            carry, rows = jax.lax.scan(jax.checkpoint(save, prevent_cse=False), carry, length=count)
            saved.append(rows)
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *saved), carry


def _repeat(advance: Advance, count: int, block: int) -> Advance:
    """Apply `advance` `count` times, storing one carry for each `block` under reverse mode."""
    if count == 1:
        return advance
    if count <= block:
        return lambda carry: jax.lax.scan(lambda c, _: (advance(c), None), carry, length=count)[0]
    # A divisor spares compiling the step a second time for the remainder.
    size = next((d for d in range(block, block // 4, -1) if count % d == 0), block)
    blocks = _repeat(
        jax.checkpoint(_repeat(advance, size, size), prevent_cse=False), count // size, count
    )
    if count % size == 0:
        return blocks
    return lambda carry: _repeat(advance, count % size, size)(blocks(carry))


def _power(stepper: Stepper, z: Array, t: Array, count: int) -> Advance:
    """Take `count` steps of a linear, unforced model with one matrix product."""

    def affine(z: Array) -> tuple[Array, Array]:
        return (stepper.once(z, t)[0],) * 2

    matrix, shift = jax.jacfwd(affine, has_aux=True)(jnp.zeros(z.shape, z.dtype))
    last = jnp.zeros((1, len(z) + 1)).at[0, -1].set(1)
    power = jnp.linalg.matrix_power(jnp.vstack([jnp.column_stack([matrix, shift]), last]), count)
    matrix, shift = power[:-1, :-1], power[:-1, -1]
    return lambda carry: carry._replace(x=matrix @ carry.x + shift, step=carry.step + count)
