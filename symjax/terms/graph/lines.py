"""Finding the line of the user's code that made an operation."""

import os
import sysconfig
from typing import Any

import equinox
import jax

from symjax.errors import PACKAGE_FOLDER

LIBRARY_FOLDERS = (
    *(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, equinox)),
    os.path.join(PACKAGE_FOLDER, "terms", ""),
    "<frozen",
)
CALLER = os.path.join(PACKAGE_FOLDER, "systems", "")


def is_users(jaxpr: Any) -> bool:
    """Return whether a jaxpr is that of a function of the user's.

    JAX caches the traces of its own functions, with the lines of whoever called them first.
    """
    source = jaxpr.debug_info.func_src_info or ""
    return " at " in source and not source.split(" at ")[-1].startswith(LIBRARY_FOLDERS)


def user_line(traceback: Any) -> str:
    """Return the innermost line inside the energy, outside installed packages if there is one."""
    standard, lines = sysconfig.get_path("stdlib"), []
    for frame in traceback.frames if traceback else ():
        name = frame.file_name
        if name.startswith(CALLER):
            break
        if not name.startswith(LIBRARY_FOLDERS) and os.path.dirname(name) != standard:
            lines.append(f"{name}:{frame.line_num}")
    return min(lines, key=lambda line: "site-packages" in line, default="an unknown line")
