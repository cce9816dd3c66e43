"""Reading through meshio, with checks for what it would leave out in silence."""

import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from symjax.formats.meshes.cell_types import CELL_TYPES, is_left_handed, mirrored
from symjax.formats.meshes.data import MeshData, from_meshio
from symjax.formats.variable import Refusal

# meshio's warnings about what is no part of the body.
HARMLESS = re.compile(
    r"Zone specification|know keyword|know Gmf(?:Corners|Ridges|Required|Normal|Tangent|Sol)"
    r"|know Gmf\w+OnGeometric|tags of string type"
)
# How many cells a file declares, for each of its pieces.
COUNTS = {
    ".vtu": rb"<Piece\b[^>]*\bNumberOfCells\s*=\s*[\"']\s*(\d+)",
    ".vtk": rb"(?i)\nCELL_TYPES[ \t]+(\d+)",
}
# A section of a Fluent file with faces, or with cells of mixed types. meshio builds no cells from
# either. It reads only the cells that list their nodes, as it writes them.
FLUENT_FACES = re.compile(
    rb"^ *\((?:[23]0)?(13\s*\(|12\s*\([1-9a-f]\w*(?:\s+\w+){3}\s+0\s*\))", re.I | re.M
)
CURVED_CELLS = re.compile(rb"^ *([A-Z][a-z]+[PQ][2-4])\s", re.M)
REMEDY = "export it again as Gmsh .msh, MED or Nastran bulk data."


class _EndingReader(io.BufferedReader):
    """Raises at the end of a file, where meshio would wait for a closing bracket for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        if not (data := super().read(size)) and size:
            raise EOFError("the file ends inside a section")
        return data


def read_with_meshio(path: Path) -> MeshData:
    import meshio

    if path.suffix.lower() == ".msh":
        if found := FLUENT_FACES.search(path.read_bytes()):
            raise Refusal(
                f"its section ({found[1][:2].decode()} ...) gives Fluent's cells by their faces, "
                f"from which meshio builds no elements. In the mesher, {REMEDY}"
            )
        with _EndingReader(io.FileIO(path)) as stream:
            source, printed = call_meshio(meshio.read, stream, "ansys")
    elif path.suffix.lower() == ".mesh" and (found := CURVED_CELLS.search(path.read_bytes())):
        raise Refusal(f"meshio does not read its {found[1].decode()}. In the mesher, {REMEDY}")
    else:
        source, printed = call_meshio(meshio.read, path)
    warnings = [x.strip() for x in printed.split("Warning:")[1:] if not HARMLESS.search(x)]
    if warnings:
        raise Refusal(
            f"meshio would leave out a part of it ({warnings[0]}). Mend that, or {REMEDY}"
        )
    mesh = from_meshio(source)
    _check_count(path, mesh)
    # The programs that write VTK files differ in the handedness of a wedge.
    mesh.blocks = [
        mirrored(x) if x.type == "wedge" and is_left_handed(x, mesh.points).all() else x
        for x in mesh.blocks
    ]
    return mesh


def call_meshio(read: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    """Return a reader's result and what it printed; or refuse with its reasons."""
    output = io.StringIO()
    try:
        # meshio prints why each format has failed, and exits if none is left.
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            return read(*arguments), _plain(output)
    except (PermissionError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise Refusal(f"a file that it refers to is missing: {error}. Copy that too.") from error
    except (Exception, SystemExit) as error:  # Its readers fail with assorted types.
        if isinstance(error, KeyError) and (name := str(error).strip("'")) in CELL_TYPES:
            raise Refusal(
                f"meshio cannot read its {name} cells. Save it as XDMF, or {REMEDY}"
            ) from error
        raised = "" if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        reason = f"{_plain(output)} {raised}".strip(" :")
        raise Refusal(
            f"meshio cannot read this as a mesh ({reason}). Check that the file is whole and that "
            f"its suffix names its format, or {REMEDY}"
        ) from error


def _plain(output: io.StringIO) -> str:
    """Return what was printed as one line, without the codes of colours."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m", "", output.getvalue()).split())


def _check_count(path: Path, mesh: MeshData) -> None:
    if (suffix := path.suffix.lower()) not in COUNTS:
        return
    counts = [int(x) for x in re.findall(COUNTS[suffix], path.read_bytes())]
    found = sum(len(x.nodes) for x in mesh.blocks)
    if found < sum(counts):
        pieces = len(counts) > 1
        cause = f"keeps only the last of its {len(counts)} pieces" if pieces else "skips the rest"
        raise Refusal(
            f"it declares {sum(counts):,} cells, but meshio reads {found:,} and {cause}. Merge "
            f"any pieces, as with ParaView's Clean to Grid, or {REMEDY}"
        )
