"""The pytree `args`, without its classes.

A class cannot be stored as data, so a named tuple, an Equinox module or any other node comes back
as a named tuple with the same fields. Its arrays keep their order, which is all that a graph reads.
"""

import collections
import functools
from typing import Any

import equinox as eqx
import jax

from symjax.io.saved.archive import Unloadable
from symjax.io.saved.entries import Entry, encode_scalar, is_scalar
from symjax.systems.parameters import array_leaves, with_leaves

PREFIX = "Saved"


def encode_args(args: Any) -> Any:
    if args is None:
        return None
    if eqx.is_array(args):
        return {"array": args}
    # The node itself is met first; everything after it is one of its children.
    visits = iter([False])
    children, structure = jax.tree.flatten_with_path(args, lambda _: next(visits, True))
    if jax.tree_util.treedef_is_leaf(structure) and children:
        # A function or other object was fixed with the system, so the graphs hold its effect.
        return {"constant": encode_scalar(args)} if is_scalar(args) else None
    values = [encode_args(child) for _, child in children]
    if type(args) in (list, tuple):
        return {type(args).__name__: values}
    keys = [_key(path[0]) for path, _ in children]
    if type(args) in (dict, collections.OrderedDict) and all(map(is_scalar, keys)):
        pairs = [[encode_scalar(key), value] for key, value in zip(keys, values, strict=True)]
        return {"dict" if type(args) is dict else "ordered": pairs}
    pairs = [[str(key), value] for key, value in zip(keys, values, strict=True)]
    return {"record": pairs, "name": type(args).__name__.removeprefix(PREFIX)}


def _key(key: Any) -> Any:
    return next((getattr(key, name) for name in ("name", "key", "idx") if hasattr(key, name)), key)


def decode_args(entry: Entry) -> Any:
    if entry.value is None:
        return None
    if "array" in entry:
        return entry["array"].any_array()
    if "constant" in entry:
        return entry["constant"].scalar()
    for sequence in (list, tuple):
        if sequence.__name__ in entry:
            return sequence(decode_args(each) for each in entry[sequence.__name__].members())
    kind = next((name for name in ("dict", "ordered") if name in entry), "record")
    pairs = [each.members(2) for each in entry[kind].members()]
    values = [decode_args(value) for _, value in pairs]
    if kind == "record":
        return _record(entry["name"].text(), tuple(key.text() for key, _ in pairs))(*values)
    keys = [key.scalar() for key, _ in pairs]
    if len(set(keys)) < len(keys) or (kind == "dict" and not _is_sorted(keys)):
        raise entry.fault("has keys that are repeated or out of order")
    return (dict if kind == "dict" else collections.OrderedDict)(zip(keys, values, strict=True))


def _is_sorted(keys: list[Any]) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:
        return False


@functools.cache
def _record(name: str, fields: tuple[str, ...]) -> Any:
    """Return one class for each layout, so that the `args` of two files are interchangeable."""
    name = PREFIX + name if (PREFIX + name).isidentifier() else PREFIX
    return collections.namedtuple(name, fields, rename=True)


def in_classes_of(defaults: Any, args: Any, batch: int = 0) -> Any:
    """Return the arrays of a loaded `args` in the pytree of a system's own `defaults`."""
    if _layout(encode_args(defaults), 0) != _layout(encode_args(args), batch):
        raise Unloadable(
            f"it was made with the parameters {_outline(args)}, but this system has "
            f"{_outline(defaults)}. Pass the system that it was made from."
        )
    return with_leaves(defaults, array_leaves(args))


def _layout(encoded: Any, batch: int) -> Any:
    """Reduce encoded `args` to names and shapes. A class may have been renamed since."""
    if isinstance(encoded, list):
        return [_layout(each, batch) for each in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if "array" in encoded:
        return encoded["array"].shape[batch:]
    if "record" in encoded:
        fields = _record("", tuple(name for name, _ in encoded["record"]))._fields
        return fields, [_layout(value, batch) for _, value in encoded["record"]]
    return {kind: _layout(value, batch) for kind, value in encoded.items()}


def _outline(args: Any) -> str:
    leaves = [
        f"args{jax.tree_util.keystr(path)} "
        + (f"of shape {leaf.shape}" if eqx.is_array(leaf) else f"= {leaf!r}")
        for path, leaf in jax.tree.leaves_with_path(args)
        if eqx.is_array(leaf) or is_scalar(leaf)
    ]
    return f"({', '.join(leaves[:8]) + ', ...' * (len(leaves) > 8) or 'none'})"
