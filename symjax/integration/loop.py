"""The one time loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from symjax.integration.newton import SOLVED_SLOWLY, UNSOLVED
from symjax.integration.stepper import Stepper

TICKS = 100
# Stretches this short are not worth a checkpoint of their own.
SHORT = 64


class Schedule(NamedTuple):
    """How many steps to take, and which to keep. The last is always kept."""

    steps: int
    save_every: int

    def saved(self) -> Array:
        count = -(-self.steps // self.save_every) + 1
        return jnp.minimum(jnp.arange(count) * self.save_every, self.steps)


class Carry(NamedTuple):
    """A failed step leaves NaN, so all later ones fail too and `unsolved` dates the first."""

    x: Any
    memory: Any
    step: Array
    unsolved: Array
    slow: Array


Advance = Callable[[Carry], Carry]


def march(
    stepper: Stepper,
    x0: Array,
    dt: Array,
    schedule: Schedule,
    propagate: bool,
    tick: Callable[[Array], None] | None,
) -> tuple[Array, Carry]:
    """Return the saved states after `x0`, and the final carry.

    With `propagate`, a step is the same affine map at all times, and is raised to a power.
    """
    zero = jnp.zeros((), int)
    memory = None if propagate else stepper.start(x0, 0 * dt)
    carry = Carry(x0 if propagate else stepper.carried(x0, memory), memory, zero, zero, zero)
    stride = -(-schedule.steps // TICKS)

    def one(carry: Carry) -> Carry:
        x, memory, outcome = stepper.step(carry.x, carry.memory, carry.step * dt)
        if tick is not None:
            jax.lax.cond(carry.step % stride == 0, tick, lambda _: None, carry.step)
        if isinstance(outcome, int):
            return carry._replace(x=x, memory=memory, step=carry.step + 1)
        unsolved, slow = (outcome == UNSOLVED), (outcome == SOLVED_SLOWLY)
        return Carry(x, memory, carry.step + 1, carry.unsolved + unsolved, carry.slow + slow)

    def stretch(length: int) -> Advance:
        if propagate:
            return _power(stepper, x0, 0 * dt, length)
        return _repeat(one, length, max(SHORT, math.isqrt(schedule.steps)))

    states = [x0[None][:0]]
    whole, rest = divmod(schedule.steps, schedule.save_every)
    for count, length in ((whole, schedule.save_every), (1, rest)):
        if count and length:
            advance = stretch(length)

            def save(carry: Carry, _: None, advance: Advance = advance) -> tuple[Carry, Array]:
                carry = advance(carry)
                return carry, carry.x if propagate else stepper.state(carry.x, carry.memory)

            body = jax.checkpoint(save, prevent_cse=False)
            carry, xs = jax.lax.scan(body, carry, length=count)
            states.append(xs)
    return jnp.concatenate(states), carry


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
