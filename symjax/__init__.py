"""Symplectic model reduction in JAX: from a Hamiltonian function to a small, stable model."""

import ast
import importlib
import importlib.resources
import os
import sys
from typing import Any

from symjax.precision import prefer_float64

__version__ = "0.1.0"


def _homes() -> dict[str, str]:
    """Return the module of each public name, as `__init__.pyi` lists them."""
    stub = importlib.resources.files(__name__).joinpath("__init__.pyi").read_text("utf-8")
    imports = (node for node in ast.parse(stub).body if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}


_HOMES = _homes()
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    """Load a name on first use, so that a program pays only for the parts that it needs."""
    if name not in _HOMES:
        raise AttributeError(f"module 'symjax' has no attribute {name!r}")
    home = importlib.import_module(_HOMES[name])
    is_module = hasattr(home, "__path__")
    found = importlib.import_module(f".{name}", _HOMES[name]) if is_module else getattr(home, name)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_command_line() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.argv) <= len(sys.orig_argv):
        # While `python -m` looks for a module, only the original arguments name it.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "symjax"
    return os.path.splitext(os.path.basename(program))[0] == "symjax"


# The command line imports JAX, and sets the precision, only once it has read its arguments.
if not _is_command_line():
    prefer_float64()
