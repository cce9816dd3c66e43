"""Parameters by name: `--arg c=0.2` and `--vary c=0.1,0.2`."""

import itertools
import json
import os
from typing import Any

import equinox as eqx
import jax
import numpy as np

from symjax.cli.arrays import read_dense, split_spec


def named(args: Any) -> dict[str, Any]:
    """Return the arrays of a pytree by their paths, such as `layers.0.weight`."""
    leaves = jax.tree.leaves_with_path(args)
    return {_name(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def assign(defaults: Any, assignments: list[str], decimal: str | None) -> Any:
    """Return the parameters with each `NAME=VALUE` applied."""
    pairs = _pairs(defaults, assignments, "--arg")
    return _replaced(defaults, {name: _value(x, "--arg", decimal) for name, x in pairs}, "--arg")


def grid(defaults: Any, ranges: list[str], decimal: str | None) -> list[Any]:
    """Return the parameters at each combination of the values `NAME=A,B,...`."""
    choices = []
    for name, text in _pairs(defaults, ranges, "--vary"):
        if "[" in text:
            values = list(_value(f"[{text}]", "--vary", decimal))
        else:
            values = [_value(part, "--vary", decimal) for part in text.split(",")]
        choices.append([(name, value) for value in values])
    return [_replaced(defaults, dict(case), "--vary") for case in itertools.product(*choices)]


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "args"


def _pairs(defaults: Any, texts: list[str], flag: str) -> list[tuple[str, str]]:
    names, pairs = list(named(defaults)), []
    for text in texts:
        name, _, value = text.partition("=")
        if not names:
            raise ValueError(f"{flag} {text}: this model has no parameters. Leave out {flag}.")
        if name not in names or not value:
            raise ValueError(
                f"{flag} {text}: write NAME=VALUE, with one of the names {', '.join(names)}."
            )
        pairs.append((name, value))
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{flag} names a parameter twice. Give each one once.")
    return pairs


def _value(text: str, flag: str, decimal: str | None) -> np.ndarray:
    for read in (int, float, json.loads, complex):
        try:
            value = np.asarray(read(text))
        except ValueError:
            continue
        if value.dtype.kind in "biufc":
            return value
    if not os.path.exists(os.path.expanduser(split_spec(text)[0])):
        raise ValueError(f"{flag}: {text!r} is not a number, a list such as [1,2], or a file.")
    return read_dense(text, flag, decimal)


def _replaced(defaults: Any, values: dict[str, np.ndarray], flag: str) -> Any:
    def replace(path: Any, default: Any) -> Any:
        if (name := _name(path)) not in values:
            return default
        value = values[name]
        # A file cannot always tell a vector from a row or a column.
        if value.squeeze().shape != np.squeeze(np.asarray(default)).shape:
            raise ValueError(
                f"{flag} {name} has shape {value.shape}, but that parameter has {default.shape}."
            )
        value = value.reshape(default.shape)
        if not np.isfinite(value).all():
            raise ValueError(f"{flag} {name} is not finite. Give it a finite value.")
        if default.dtype.kind in "biu" or value.dtype.kind == "c" != default.dtype.kind:
            if (value.real.astype(default.dtype) != value).any():
                raise ValueError(
                    f"{flag} {name} must be of type {default.dtype}, as its default is."
                )
            value = value.real
        return value.astype(default.dtype)

    return jax.tree.map_with_path(replace, defaults)
