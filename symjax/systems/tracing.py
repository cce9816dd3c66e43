"""Tracing a user's energy function, with errors that say how to mend it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.systems.parameters import array_leaves, as_parameters, with_leaves
from symjax.systems.phase_space import Layout
from symjax.systems.signature import read_signature, written
from symjax.terms.analysis import Analysis, Known, analyse
from symjax.terms.tracing.retracing import trace_afresh

TRACING_ERRORS = (TypeError, ValueError, IndexError)


class Reading(NamedTuple):
    """What an energy function turned out to be, and its checked default parameters."""

    analysis: Analysis
    args: Any
    time_dependent: bool


def read_energy(
    function: Callable[..., Any],
    layout: Layout,
    args: Any,
    parts: tuple[str, ...] | None = None,
    known: Known = Known(),  # noqa: B008
) -> Reading:
    """Trace and split an energy, which takes these `parts` of the state; by default all.

    Its graphs take the whole state, the parameters, and the time if it has one.
    """
    names = read_signature(function, parts or layout.names, args is not None)
    trace = functools.partial(_trace, function, names, layout)
    jaxpr, args = _trace_with_parameters(trace, args)
    time: list[Any] = [np.zeros((), float_dtype())] * ("t" in names)
    operands = [*array_leaves(args), *time]
    found = analyse(
        jaxpr, layout.sizes, operands, retrace=functools.partial(trace, args), known=known
    )
    return Reading(found, args, "t" in names)


def real_parameters(potential: Callable[..., Any], layout: Layout, args: Any) -> Any:
    """Return the default parameters of `V(q, args)` as `read_energy` would."""
    if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
        return as_parameters(args)
    trace = functools.partial(_trace, potential, ["q", "args"], layout)
    return _trace_with_parameters(trace, args)[1]


def _trace_with_parameters(trace: Callable[[Any], Any], args: Any) -> tuple[Any, Any]:
    """Return the jaxpr and the default parameters, with Python integers as floats where `H` allows.

    A stiffness given as `2` may then become `2.5`, and an index stays an index.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    whole = [slot for slot, leaf in enumerate(leaves) if type(leaf) is int]

    def attempt(floats: list[int]) -> tuple[Any, Any]:
        tree = structure.unflatten(float(x) if i in floats else x for i, x in enumerate(leaves))
        parameters = as_parameters(tree)
        return trace(parameters), parameters

    if whole:
        with contextlib.suppress(*TRACING_ERRORS):
            return attempt(whole)
    result, floats = attempt([]), list[int]()
    for slot in whole:
        with contextlib.suppress(*TRACING_ERRORS):
            result = attempt([*floats, slot])
            floats.append(slot)
    return result


def _trace(function: Callable[..., Any], names: list[str], layout: Layout, args: Any) -> Any:
    """Return the jaxpr of the energy in the state, the arrays of `args` and any time."""
    call, faults = written(names), list[str]()

    def flat(q: Array, p: Array, *arrays: Array) -> Any:
        remaining = iter(arrays)
        tree = with_leaves(args, remaining)
        known = {"q": q, "x": q, "p": p, "args": tree, "t": next(remaining, None)}
        value = function(*(known[name] for name in names))
        if (fault := _fault_of(value)) is not None:
            faults.append(fault)
        return None if fault else jnp.asarray(value, float_dtype())

    traced_args = (args is not None) * (
        " The numbers in args are traced too, so keep sizes and loop counts outside them."
    )
    shapes = (layout.n,), (layout.size - layout.n,), ()
    q, p, t = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in shapes)
    try:
        jaxpr = trace_afresh(flat, q, p, *array_leaves(args), *[t] * ("t" in names))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {call}: {str(error).splitlines()[0]} Write it with jax.numpy in "
            "place of numpy and math, and with jnp.where in place of `if` and boolean masks."
            + traced_args
        ) from error
    except TRACING_ERRORS as error:
        error.add_note(
            f"This was raised by {call}, called with {names[0]} of length n = {layout.n}. Check "
            "that n and the arrays in the function agree." + traced_args
        )
        raise
    if faults:
        raise ValueError(f"{call} must return a real scalar, but it returned {faults[0]}")
    return jaxpr


def _fault_of(value: Any) -> str | None:
    """Say why a result is not an energy, and what to do about it."""
    if value is None:
        return "None. Add a `return`."
    if not eqx.is_array_like(value):
        return f"a {type(value).__name__}. Return the total energy alone."
    if jnp.ndim(value):
        return f"shape {jnp.shape(value)}. Sum the energy with jnp.sum."
    return "a complex one. Take its `.real`." if jnp.iscomplexobj(value) else None
