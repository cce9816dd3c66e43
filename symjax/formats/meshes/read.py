"""Choosing the reader of a mesh file."""

import contextlib
import io
from pathlib import Path

from symjax.formats.meshes.data import MeshData, from_meshio


def read_mesh(path: Path) -> MeshData:
    import meshio

    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    try:
        # meshio prints each format that it has tried in vain, and exits if none is left.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return from_meshio(meshio.read(path))
    except (Exception, SystemExit) as error:  # Its readers fail with assorted types.
        reason = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        raise ValueError(
            f"{path}: meshio cannot read this as a mesh{reason}. Check that the file is whole and "
            "that its suffix names its format, or export it again as Gmsh .msh or VTK .vtu."
        ) from error
