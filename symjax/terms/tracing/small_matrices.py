"""Determinants and solves of stacks of tiny matrices, in closed form."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from symjax.terms.graph.fingerprint import body_of
from symjax.terms.graph.labels import Degree
from symjax.terms.tracing.inlining import Inliner

MAX_SIZE = 3


def determinant(tracer: Inliner, equation: Any, operands: list[int]) -> list[int] | None:
    """Read `jnp.linalg.det`, where JAX spells it with pivoting and a custom derivative."""
    size = {"_det_2x2": 2, "_det_3x3": 3}.get(body_of(equation).jaxpr.debug_info.func_name)
    if size is None or len(operands) != 1:
        return None
    shape = equation.invars[0].aval.shape
    # `vmap` may have put its axis anywhere.
    pairs = [
        axes
        for axes in itertools.combinations(range(len(shape)), 2)
        if shape[axes[0]] == shape[axes[1]] == size
        and tuple(np.delete(shape, axes)) == equation.outvars[0].aval.shape
    ]
    if not pairs:
        return None
    rows, columns = pairs[-1]
    return tracer.function(
        lambda x: _expand([_unstack(column, rows) for column in _unstack(x, columns)]), operands
    )


def solve(tracer: Inliner, equation: Any, operands: list[int]) -> list[int] | None:
    """Read `jnp.linalg.solve` and `inv` by Cramer's rule, unless they are a fixed linear map."""
    labels, lengths = tracer.builder.labels, equation.params["const_lengths"]
    matrix, rhs = operands[: lengths.matvec], operands[sum(lengths) :]
    if len(rhs) != 1 or len(equation.outvars) != 1:
        return None
    if all(labels[i].fixed for i in matrix) and labels[rhs[0]].degree <= Degree.AFFINE:
        return None
    product, shape = equation.params["jaxprs"].matvec, equation.outvars[0].aval.shape
    if min(shape, default=np.inf) > MAX_SIZE:
        return None
    coupling = tracer.coupling(product, len(matrix))
    if coupling is None:
        return None
    written, read = (np.unravel_index(entries, shape) for entries in coupling)
    axes = [axis for axis in range(len(shape)) if (written[axis] != read[axis]).any()]
    if len(axes) != 1 or shape[axes[0]] > MAX_SIZE:
        return None
    (axis,) = axes

    def cramer(b: Array, *constants: Array) -> Array:
        places = jax.lax.broadcasted_iota(jnp.int32, shape, axis)
        columns = [
            _unstack(core.jaxpr_as_fun(product)(*constants, (places == j).astype(b.dtype))[0], axis)
            for j in range(shape[axis])
        ]
        tops = [[*columns[:j], _unstack(b, axis), *columns[j + 1 :]] for j in range(len(columns))]
        return jnp.stack([_expand(top) / _expand(columns) for top in tops], axis)

    return tracer.function(cramer, rhs + matrix)


def _unstack(x: Array, axis: int) -> list[Array]:
    return [jax.lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


def _expand(columns: Sequence[Sequence[Array]]) -> Array:
    """Return a determinant by Laplace's expansion."""
    first, *rest = columns
    if not rest:
        return first[0]
    summands = [
        (-entry if i % 2 else entry) * _expand([[*x[:i], *x[i + 1 :]] for x in rest])
        for i, entry in enumerate(first)
    ]
    return functools.reduce(operator.add, summands)
