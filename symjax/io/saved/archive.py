"""The container: a zip of one JSON document and the arrays that it refers to."""

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from symjax.formats.limits import GIB, MAX_DEFLATE_RATIO, memory
from symjax.io.saved.mark import FIRST_NAME, MANIFEST, is_saved_file
from symjax.spelling import either

DTYPES = (
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "float64", "complex64", "complex128"),
)
BLOCK_BYTES = 2**24
# `save` does not compress. A copy that was compressed may unpack to so many times its size, or
# to so many bytes if that is more.
MOST_INFLATION, FREE_INFLATED_BYTES = 100, 2**24
# The bytes of Python objects that one byte of JSON can become.
JSON_OVERHEAD = 32


class Unloadable(Exception):
    """Why a file cannot be loaded. It reaches the user as a `ValueError` that names the file."""


def damaged(detail: str) -> Unloadable:
    return Unloadable(f"the file is damaged: {detail}. Copy it again, or save it anew.")


def write_archive(stream: BinaryIO, document: dict[str, Any]) -> None:
    """Write a document of JSON values and arrays."""
    members: dict[int, tuple[str, Any]] = {}

    def refer(array: Any) -> dict[str, Any]:
        if not isinstance(array, np.ndarray | np.generic | jax.Array):
            raise TypeError(f"A {type(array).__name__} cannot be saved. Make it an array.")
        if str(array.dtype.name) not in DTYPES:
            raise TypeError(
                f"An array of {array.dtype} cannot be saved. Convert it to one of: "
                f"{', '.join(DTYPES)}."
            )
        name, _ = members.setdefault(id(array), (f"arrays/{len(members)}.npy", array))
        return {"file": name, "dtype": array.dtype.name, "shape": list(array.shape)}

    text = json.dumps(document, default=refer, allow_nan=False)
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(MANIFEST), text)
        for name, array in members.values():
            values = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
            with archive.open(_member(name), "w", force_zip64=values.nbytes > GIB) as member:
                np.lib.format.write_array(member, values, (1, 0), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    # Without a date, equal content gives equal files.
    info = zipfile.ZipInfo(name)
    info.external_attr = 0o644 << 16
    return info


class Archive:
    """An open file, whose members are checked as they are read.

    Attributes:
        memory: The bytes that this process may use.
        bytes: Those that its members take, once they are read.
    """

    def __init__(self, members: zipfile.ZipFile, size: int) -> None:
        self.members = members
        self._arrays: dict[tuple, np.ndarray] = {}
        infos = members.infolist()
        ratios = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MAX_DEFLATE_RATIO}
        if sum(info.compress_size for info in infos) > size or any(
            info.file_size > ratios.get(info.compress_type, 0) * info.compress_size
            for info in infos
        ):
            raise damaged("it declares more data than it holds")
        inflated = sum(info.file_size for info in infos)
        if inflated > max(MOST_INFLATION * size, FREE_INFLATED_BYTES):
            raise Unloadable(
                f"it is compressed {inflated // size} to 1, and the limit is {MOST_INFLATION} to "
                "1. symjax does not compress, so use the file as it was saved; or if you trust "
                "its source, unpack it and pack it again with 'zip -0'."
            )
        self.memory = memory()
        self.bytes = inflated + JSON_OVERHEAD * members.getinfo(MANIFEST).file_size
        if self.bytes > self.memory:
            raise Unloadable(
                f"it needs {self.bytes / GIB:.1f} GiB, and this computer has "
                f"{self.memory / GIB:.1f} GiB. Load it on a larger one."
            )

    def document(self) -> Any:
        with _reading(MANIFEST):
            return json.loads(self.members.read(MANIFEST))

    def array(self, name: str, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
        if (name, dtype, shape) not in self._arrays:
            with _reading(name):
                self._arrays[name, dtype, shape] = self._read(name, np.dtype(dtype), shape)
        return self._arrays[name, dtype, shape]

    def _read(self, name: str, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        stored, size = dtype.newbyteorder("<"), math.prod(shape) * dtype.itemsize
        with self.members.open(name) as member:
            np.lib.format.read_magic(member)
            header = np.lib.format.read_array_header_1_0(member)
            held = self.members.getinfo(name).file_size - member.tell()
            if header != (shape, False, stored) or held != size:
                raise damaged(f"{name} does not hold the declared {dtype} array of shape {shape}")
            data = np.empty(size, np.uint8)
            # The checksum is verified on reaching the member's end.
            for start in range(0, size, BLOCK_BYTES):
                block = data[start : start + BLOCK_BYTES]
                block[:] = np.frombuffer(member.read(len(block)), np.uint8).reshape(block.shape)
        return data.view(stored).reshape(shape).astype(dtype, copy=False)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (Unloadable, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own types.
        reason = "fails its checksum" if "CRC" in str(error) else "cannot be read"
        raise damaged(f"{name} {reason}") from error


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open a file. An `Unloadable`, here or in the caller's block, leaves as a `ValueError`."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    try:
        if not path.is_file():
            raise Unloadable("this is a folder or a device. Pass the path of a saved file.")
        with path.open("rb") as stream, _members(path, stream) as members:
            yield Archive(members, path.stat().st_size)
    except Unloadable as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _members(path: Path, stream: BinaryIO) -> zipfile.ZipFile:
    head = stream.read(FIRST_NAME.stop)
    try:
        members = zipfile.ZipFile(stream)
        if MANIFEST in members.namelist():
            return members
    except Exception:  # A broken directory fails with assorted types.
        pass
    if is_saved_file(path) or (len(head) < FIRST_NAME.stop and b"PK".startswith(head[:2])):
        raise damaged("it is truncated, or its table of contents is broken")
    if head.startswith(b"version https://git-lfs"):
        raise Unloadable("this is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    hint = either(" For arrays from other programs, use read_snapshots or read_matrix.")
    raise Unloadable(f"this is not a file that symjax saved.{hint}")
