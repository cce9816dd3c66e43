"""Tell a file's format from its first bytes or else its name, and open it."""

import gzip
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from symjax.formats import (
    abaqus_matrices,
    dof_maps,
    harwell_boeing,
    mesh_series,
    nastran,
    peer,
    triplets,
)
from symjax.formats.foreign import foreign_format
from symjax.formats.hdf5 import hdf5_variables
from symjax.formats.limits import read_text_bytes
from symjax.formats.matlab import HEADER_BYTES, matlab_variables
from symjax.formats.matrix_market import find_banner, matrix_market_variables
from symjax.formats.numpy_files import npy_variables, npz_variables
from symjax.formats.spreadsheet import spreadsheet_variables
from symjax.formats.table import table_variables
from symjax.formats.text import decode
from symjax.formats.variable import Refusal, Variable, damaged, reporting_damage

BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5"}
MATLAB_V5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
MATLAB_V73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")


@contextmanager
def open_variables(
    path: Path, decimal: str | None, skip_rows: int | None
) -> Iterator[dict[str, Variable]]:
    """Yield a file's variables by name; a format without names has one, called `""`.

    A `Refusal`, here or in the caller's block, leaves as a `ValueError` that names the file.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    try:
        with ExitStack() as resources:
            yield _named_if_foreign(path, resources, decimal, skip_rows)
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from refusal.__cause__


def _named_if_foreign(
    path: Path, resources: ExitStack, decimal: str | None, skip_rows: int | None
) -> dict[str, Variable]:
    if not path.is_file():
        raise Refusal("this is a folder or a device. Pass the path of one file.")
    with path.open("rb") as stream:
        head = stream.read(HEADER_BYTES)
    try:
        with reporting_damage():
            return _variables(path, head, resources, decimal, skip_rows)
    except Refusal:
        if foreign := foreign_format(path, head):
            raise Refusal(foreign) from None
        raise


def _variables(
    path: Path, head: bytes, resources: ExitStack, decimal: str | None, skip_rows: int | None
) -> dict[str, Variable]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not head:
        raise Refusal("the file is empty. Copy or export it again.")
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = resources.enter_context(zipfile.ZipFile(path))
        if "xl/workbook.xml" in archive.namelist():
            return spreadsheet_variables(path, skip_rows)
        return npz_variables(path, archive)
    if head[HEADER_BYTES - 4 :] in MATLAB_V5_MARKS:
        return matlab_variables(path)
    if head[HEADER_BYTES - 4 :] in MATLAB_V73_MARKS or h5py.is_hdf5(path):
        return hdf5_variables(resources.enter_context(h5py.File(path, "r")))
    if head.startswith(b"version https://git-lfs"):
        raise Refusal("this is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if path.suffix.lower() in BINARY_SUFFIXES or head.startswith(b"MATLAB 5.0 MAT"):
        raise damaged(f"it does not start as a {path.suffix} file does")
    if suffix == ".op4":
        return nastran.op4_variables(path)
    if suffix in mesh_series.SUFFIXES:
        return mesh_series.series_variables(path, resources)
    with gzip.open(path) if head.startswith(b"\x1f\x8b") else path.open("rb") as source:
        text = decode(read_text_bytes(source))
    if banner := find_banner(text):
        return matrix_market_variables(text, banner, decimal)
    if header := harwell_boeing.find_header(text):
        return harwell_boeing.harwell_boeing_variables(text, header)
    if header := peer.find_header(text):
        return peer.peer_variables(text, header, suffix)
    if nastran.DMIG.search(text):
        return nastran.dmig_variables(text)
    if suffix in triplets.SUFFIXES:
        lines = triplets.data_lines(text, skip_rows)
        if any(abaqus_matrices.KEYWORD.match(line.text) for line in lines):
            return abaqus_matrices.keyword_variables(lines, decimal)
        return triplets.triplet_variables(lines, decimal)
    if suffix in dof_maps.SUFFIXES:
        return dof_maps.dof_map_variables(text)
    if re.fullmatch(r"\.(?:r[surz]a|[hr]b|[avd]t2)", suffix):
        raise Refusal(
            f"it lacks the header of a {suffix} file. Export it again, and do not edit it."
        )
    return table_variables(text, decimal, skip_rows)
