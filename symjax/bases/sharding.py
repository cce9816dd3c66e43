"""Computing with snapshots whose rows are spread over several devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact

from symjax.compiling import is_traced


def summarise(function: Callable[..., Any], rows: Array, *args: Any, **static: Any) -> Any:
    """Compile and call `function(rows, *args, shards=..., **static)`, whose result is small.

    The rows stay where they are, and every device that holds some gets the whole result.
    `shards` is the number of pieces into which the rows are split.
    """
    sharding = jax.typeof(rows).sharding if is_traced(rows) else rows.sharding
    mesh, shards = None, 1
    if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
        mesh = sharding.mesh
        shards = rows.shape[0] // sharding.shard_shape(rows.shape)[0]
    return _summarise(function, mesh, (("shards", shards), *static.items()), rows, *args)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _summarise(function: Callable[..., Any], mesh: Any, static: tuple, *args: Any) -> Any:
    bound = functools.partial(function, **dict(static))
    if mesh is None:
        return bound(*args)
    everywhere = NamedSharding(mesh, PartitionSpec())
    if AxisType.Explicit in mesh.axis_types:
        return jax.sharding.auto_axes(bound, out_sharding=everywhere)(*args)
    return jax.lax.with_sharding_constraint(bound(*args), everywhere)


def tall_qr(matrix: Inexact[Array, "rows columns"], shards: int) -> tuple[Array, Array]:
    """Return the thin QR factors, exchanging only one small triangle for each shard of rows."""
    if shards == 1:
        q, r = jnp.linalg.qr(matrix)
        return q, r
    local, triangles = jnp.linalg.qr(matrix.reshape(shards, -1, matrix.shape[1]))
    mixing, r = jnp.linalg.qr(triangles.reshape(-1, matrix.shape[1]))
    q = local @ mixing.reshape(shards, -1, mixing.shape[1])
    return q.reshape(matrix.shape[0], -1), r
