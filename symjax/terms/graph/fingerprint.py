"""Telling when two traced functions are the same, so that they can share compiled code."""

import hashlib
import pickle
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

from symjax.compiling import is_traced

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# A derivative rule usually calls its own function. Two levels make the Hessian exact.
RULE_DEPTH = 2


class Keyed:
    """One output of a function, equal to any other with the same key.

    Attributes:
        remake: A function and its arguments that give this object again on unpickling, if any.
    """

    def __init__(self, function: Callable[..., Any], key: Hashable, output: int) -> None:
        self.function, self.key, self.output = function, (key, output), output
        self._hash = hash(self.key)
        self.remake: tuple | None = None

    def twin(self) -> "Keyed":
        """Return an equal object, with no `remake`."""
        return Keyed(self.function, *self.key)

    def __reduce__(self) -> tuple:
        if self.remake is None:
            raise pickle.PicklingError(
                "This function has an operation that symjax has no name for, such as a sort, a "
                "long loop or a custom_vjp, so its trace cannot be pickled. Pickle the Python "
                "function, and trace it in the other process."
            )
        return self.remake

    def __call__(self, *operands: Array) -> Array:
        return self.function(*operands)[self.output]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self.key == other.key


def body_of(equation: Any) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def as_function(equation: Any) -> Callable[..., Any]:
    """Return the function that applies an equation to operands, giving a list."""

    def function(*operands: Array) -> Any:
        params = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **params)
        return results if equation.primitive.multiple_results else [results]

    return function


def jaxpr_key(jaxpr: Any, depth: int = 0) -> Hashable:
    """Return what identifies a jaxpr, apart from the values of its constants."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def name(var: Any) -> Hashable:
        return (var.aval, digest(var.val)) if isinstance(var, core.Literal) else numbers[var]

    steps = []
    for equation in jaxpr.eqns:
        steps.append((equation_key(equation, depth), *map(name, equation.invars)))
        numbers.update({var: len(numbers) + i for i, var in enumerate(equation.outvars)})
    return tuple(var.aval for var in inputs), tuple(steps), tuple(map(name, jaxpr.outvars))


def equation_key(equation: Any, depth: int = 0) -> Hashable:
    """Return what identifies an operation, apart from its operands."""
    name = equation.primitive.name
    if name not in CUSTOM_CALLS:
        return equation.primitive, _key(sorted(equation.params.items()), depth)
    # The rule is a new Python closure in every trace, so it is known by what it computes.
    rule: Hashable = None
    if depth < RULE_DEPTH:
        try:
            rule = _key(_pullback(equation), depth + 1)
        except Exception:  # A rule may refuse an operand. This only forgoes sharing code.
            rule = object()
    return name, _key(body_of(equation), depth), rule


def _pullback(equation: Any) -> Any:
    fixed = equation.params.get("num_consts", 0)

    def pullback(*operands: Array) -> Any:
        function = as_function(equation)
        results, vjp = jax.vjp(lambda *rest: function(*operands[:fixed], *rest), *operands[fixed:])
        return vjp(results)

    avals = [var.aval for var in equation.invars]
    return jax.make_jaxpr(pullback)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals))


def _key(value: Any, depth: int) -> Hashable:
    if hasattr(value, "eqns"):
        constants = tuple(map(digest, getattr(value, "consts", ())))
        return jaxpr_key(getattr(value, "jaxpr", value), depth), constants
    if isinstance(value, tuple | list):
        return tuple(_key(each, depth) for each in value)
    if isinstance(value, float):
        return repr(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def digest(value: Any) -> Hashable:
    """Return what identifies the contents of an array."""
    if is_traced(value) or not isinstance(getattr(value, "dtype", np.dtype(int)), np.dtype):
        return object()
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()
