"""Choosing the reader of a mesh file."""

import re
from pathlib import Path

from symjax.formats import xdmf
from symjax.formats.meshes import bulk
from symjax.formats.meshes.data import MeshData
from symjax.formats.meshes.gmsh import read_gmsh
from symjax.formats.meshes.inp import read_inp
from symjax.formats.meshes.med import read_med
from symjax.formats.meshes.via_meshio import read_with_meshio
from symjax.formats.meshes.xdmf import read_xdmf
from symjax.formats.variable import Refusal, reporting_damage

HEAD_BYTES = 2**14
# ANSYS shares the suffix .msh with Gmsh, and Tecplot shares .dat with Nastran.
GMSH = re.compile(rb"\$(?:MeshFormat|Comments|NOD|Nodes)\b")
TECPLOT = re.compile(rb"^\s*VARIABLES\s*=", re.I | re.M)
# CalculiX's preprocessor gives its meshes the suffix .msh too.
DECK = re.compile(rb"(?:\s*\*\*.*\n)*\s*\*(?:NODE|HEADING)\b", re.I)


def read_mesh(path: Path) -> MeshData:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    with path.open("rb") as stream:
        # Without its zeros, the ASCII in UTF-16 text can be searched.
        head = stream.read(HEAD_BYTES).replace(b"\0", b"")
    if path.suffix.lower() == ".inp" or DECK.match(head):
        return read_inp(path)
    try:
        with reporting_damage():
            return _read(path, head)
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from refusal.__cause__


def _read(path: Path, head: bytes) -> MeshData:
    suffix = path.suffix.lower()
    if not path.stat().st_size:
        raise Refusal("the file is empty. Copy or export it again.")
    if head.startswith(b"version https://git-lfs"):
        raise Refusal("this is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if suffix in bulk.SUFFIXES and not TECPLOT.search(head):
        return bulk.read_bulk(path)
    if suffix.startswith(".msh") and GMSH.search(head):
        return read_gmsh(path.read_bytes())
    if suffix in (".med", ".rmed"):
        return read_med(path)
    if suffix in xdmf.SUFFIXES:
        return read_xdmf(path)
    return read_with_meshio(path)
