"""`.npy` and `.npz` files, including those of `scipy.sparse.save_npz`."""

import math
import tokenize
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from symjax.formats.limits import MAX_DEFLATE_RATIO, check_dense, check_sparse
from symjax.formats.variable import Refusal, Variable, damaged

SPARSE_MEMBERS = {"format", "shape", "data"}


def npy_variables(path: Path) -> dict[str, Variable]:
    """Return the one array of a `.npy` file."""
    return {"": _variable(lambda: path.open("rb"), path.stat().st_size)}


def npz_variables(path: Path, archive: zipfile.ZipFile) -> dict[str, Variable]:
    """Return the arrays of a `.npz` file, or the sparse matrix that they make up."""
    variables = {}
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        deflated = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if deflated and member.file_size > MAX_DEFLATE_RATIO * path.stat().st_size:
            raise damaged(f"it declares {member.file_size:,} bytes for {member.filename}")
        name = member.filename.removesuffix(".npy")
        variables[name] = _variable(partial(archive.open, member), member.file_size)
    if not variables:
        raise Refusal("this is a zip archive without NumPy arrays. Unpack it.")
    if variables.keys() >= SPARSE_MEMBERS and variables["format"].obstacle:
        return {"": _sparse_variable(path, variables)}
    return variables


def _variable(open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
    with open_stream() as stream:
        shape, dtype = _read_header(stream)
        held = size - stream.tell()
    if dtype.hasobject:
        return Variable.unreadable(
            "the array holds pickled Python objects, which are never loaded. Save an array of "
            "numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
        )
    declared = math.prod(shape) * dtype.itemsize
    if declared > held or min(shape, default=0) < 0:
        raise damaged(f"it declares the shape {shape}, {declared:,} bytes, but holds {held:,}")
    if declared < held:
        raise Refusal(
            f"{held - declared:,} bytes follow the array of shape {shape}. If several arrays "
            "were saved to one open file, stack them and save once."
        )
    if dtype.kind not in "biufc":
        return Variable.unreadable(
            f"the array has type {dtype}. Save a plain array of numbers.", idle=dtype.kind in "SU"
        )

    def load() -> np.ndarray:
        check_dense(shape)
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable(shape, load)


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0
    if major > 1:
        read = np.lib.format.read_array_header_2_0
    try:
        shape, _, dtype = read(stream)
    except tokenize.TokenError as error:
        raise damaged("the header of an array cannot be parsed") from error
    return shape, dtype


def _sparse_variable(path: Path, members: dict[str, Variable]) -> Variable:
    for member in members.values():
        check_dense(member.shape)
    shape = tuple(int(length) for length in members["shape"].load())
    check_sparse(shape, math.prod(members["data"].shape))
    return Variable(shape, lambda: sparse.load_npz(path))
