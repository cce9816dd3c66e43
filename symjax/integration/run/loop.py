"""The one time loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import over_rows
from symjax.integration.grid import OpenGrid, TimeGrid
from symjax.integration.newton.implicit import SOLVED_SLOWLY, UNSOLVED
from symjax.integration.steps.stepper import Stepper

# A progress bar moves this many times.
TICKS = 100
# So few steps are not worth a checkpoint of their own.
SHORT = 64
# Saved states are read in batches of at most this many.
BATCH = 64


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
    memory, stride = stepper.start(x0, grid.t0), grid.steps // TICKS + 1

    def one(carry: Carry) -> Carry:
        x, memory, outcome = stepper.step(carry.x, carry.memory, grid.time(carry.step))
        if tick is not None:
            jax.lax.cond(carry.step % stride == 0, tick, lambda _: None, carry.step)
        if isinstance(outcome, int):
            return carry._replace(x=x, memory=memory, step=carry.step + 1)
        unsolved, slow = (outcome == UNSOLVED), (outcome == SOLVED_SLOWLY)
        return Carry(x, memory, carry.step + 1, carry.unsolved + unsolved, carry.slow + slow)

    def read(carry: Carry) -> Any:
        return stepper.state(carry.x, carry.memory)

    def until(carry: Carry, end: Array) -> Carry:
        return jax.lax.while_loop(lambda carry: carry.step < end, one, carry)

    first = Carry.of(stepper.carried(x0, memory), memory)
    if isinstance(grid, OpenGrid):
        return _fill(until, read, first, grid)
    block = max(SHORT, math.isqrt(grid.steps))
    return _save(lambda count: _repeat(one, count, block), read, first, grid)


def propagate(stepper: Stepper, x0: Array, grid: TimeGrid) -> tuple[Any, Carry]:
    """Do as `march` does, for a step that is the same affine map at all times."""
    step, first = _affine_matrix(stepper, x0, grid.t0), Carry.of(x0, None)

    def advanced(carry: Carry, power: Array, end: Any) -> Carry:
        return carry._replace(x=power[:-1, :-1] @ carry.x + power[:-1, -1], step=end)

    if isinstance(grid, OpenGrid):
        whole, rest = _power(step, grid.save_every), _power(step, grid.steps % grid.save_every)

        def until(carry: Carry, end: Array) -> Carry:
            regular = end - carry.step == grid.save_every
            return jax.lax.cond(
                regular, lambda: advanced(carry, whole, end), lambda: advanced(carry, rest, end)
            )

        return _fill(until, lambda carry: carry.x, first, grid)

    def steps(count: int) -> Advance:
        power = jnp.linalg.matrix_power(step, count)
        return lambda carry: advanced(carry, power, carry.step + count)

    return _save(steps, lambda carry: carry.x, first, grid)


def over_saved(
    function: Callable[..., Array], into: Array, rows: tuple, grid: TimeGrid, size: int
) -> Array:
    """Map a function over the saved ones of some rows, if each needs `size` numbers.

    The rest of the result is that of `into`, which the function gets first.
    """
    if not isinstance(grid, OpenGrid):
        return over_rows(lambda row: function(*row), (into, *rows), size)
    batch = math.gcd(grid.room, 1 << int(np.clip(2**18 // size, 1, BATCH)).bit_length() - 1)

    def update(number: Array, into: Array) -> Array:
        chosen = (jax.lax.dynamic_slice_in_dim(x, number * batch, batch) for x in (into, *rows))
        return jax.lax.dynamic_update_slice_in_dim(
            into, jax.vmap(function)(*chosen), number * batch, 0
        )

    return jax.lax.fori_loop(0, -(-grid.saved // batch), update, into)


def _fill(
    until: Callable[[Carry, Array], Carry],
    read: Callable[[Carry], Any],
    carry: Carry,
    grid: OpenGrid,
) -> tuple[Any, Carry]:
    """Advance `until` each saved step, and `read` the carry there."""

    def save(row: Array, state: tuple[Any, Carry]) -> tuple[Any, Carry]:
        carry = until(state[1], jnp.minimum(row * grid.save_every, grid.steps))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(put, state[0], read(carry)), carry

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (grid.room, *x.shape)), read(carry))
    return jax.lax.fori_loop(1, grid.saved, save, (rows, carry)) if grid.room > 1 else (rows, carry)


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


def _affine_matrix(stepper: Stepper, z: Array, t: Array) -> Array:
    """Return the step of a linear, unforced model as a matrix that multiplies `[z; 1]`."""

    def affine(z: Array) -> tuple[Array, Array]:
        return (stepper.once(z, t)[0],) * 2

    matrix, shift = jax.jacfwd(affine, has_aux=True)(jnp.zeros(z.shape, z.dtype))
    last = jnp.zeros((1, len(z) + 1)).at[0, -1].set(1)
    return jnp.vstack([jnp.column_stack([matrix, shift]), last])


def _power(matrix: Array, count: Array) -> Array:
    def halved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, square, power = state
        return count // 2, square @ square, jnp.where(count % 2, power @ square, power)

    start = count, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.while_loop(lambda state: state[0] > 0, halved, start)[2]
