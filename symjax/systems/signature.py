"""What the parameters of a user's energy function stand for."""

import inspect
from collections.abc import Callable
from typing import Any

from symjax.errors import warn

TIMES = ("t", "time")
POSITIONS = ("q", "qs", "x", "r", "pos", "position", "positions")
MOMENTA = ("p", "ps", "mom", "momentum", "momenta")


def read_signature(
    function: Callable[..., Any], parts: tuple[str, ...], has_args: bool
) -> list[str]:
    """Return what to call `function` with: the `parts` of the state, then `t`, then `args`.

    A lone further parameter is `args` if there are any. The time must be named so, since a
    parameter whose `args=` was forgotten must not be taken for the time.
    """
    plain, timed = ([*parts, *time, *["args"] * has_args] for time in ([], ["t"]))
    if not callable(function):
        raise TypeError(
            f"The energy must be a function {written(plain)}, not {type(function).__name__}."
        )
    try:
        signature = inspect.signature(function)
    except ValueError:
        return plain
    names = [name.lower().strip("_") for name in signature.parameters]
    if len(parts) == 2 and names[1:] and names[0] in MOMENTA and names[1] in POSITIONS:
        warn(
            f"The Hamiltonian names its arguments ({names[0]}, {names[1]}), but is called as "
            "H(q, p), with the positions first. Swap them, or rename them if the order is right."
        )
    third, fourth, *_ = [*names[len(parts) :], "", ""]
    refusal = _refusal(signature, plain)
    if third in TIMES and _refusal(signature, timed) is None:
        if refusal is not None or (has_args and fourth == "args"):
            return timed
        defaulted = fourth if has_args else third
        warn(
            f"The energy's `{third}` is not the time, since `{defaulted}` has a default and "
            f"it can be called as {written(plain)}. Remove that default, or rename `{third}`."
        )
    if refusal is not None:
        raise TypeError(
            f"The energy cannot be called as {written(plain)}: {refusal}. It takes a last "
            "argument `args` exactly when the system is given default parameters as `args=`. If it "
            f"depends on time, write it as {written(timed)}, with the name `t`."
        )
    return plain


def written(names: list[str]) -> str:
    potential = "q" in names and "p" not in names
    return f"{'V' if potential else 'H'}({', '.join(names)})"


def _refusal(signature: inspect.Signature, names: list[str]) -> str | None:
    """Say why a function cannot be called with these arguments."""
    try:
        signature.bind(*names)
    except TypeError as error:
        return str(error)
    return None
