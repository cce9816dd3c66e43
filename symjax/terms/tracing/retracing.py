"""Tracing a user's function as it is now, past the caches of JAX."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from symjax.terms.graph.lines import is_users

# JAX keeps the trace of each function that is handed to these, by the function's identity.
CACHING = ("cond", "while", "scan", "remat2", "checkpoint")

_generation = jax.make_user_context()


def trace_afresh(function: Callable[..., Any], *examples: Any) -> Any:
    """Return the jaxpr of a function, with the present values of all that its helpers read."""
    closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples)
    if not _may_be_stale(closed.jaxpr):
        return closed
    # This also traces all of `jax.numpy` again, which is too slow to do for every function.
    with _generation(object()):
        return jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples)


def _may_be_stale(jaxpr: Any, library: bool = False) -> bool:
    """Return whether a jaxpr holds the trace of another function, which may be the user's."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # Inside a function of the library, only the branches of `jnp.piecewise` are the user's.
        if name == "cond" or (name in CACHING and not library):
            return True
        for inner in core.jaxprs_in_params(equation.params):
            if is_users(inner) or _may_be_stale(inner, library=True):
                return True
    return False
