"""MATLAB v5 files, which `save -v6` and `save -v7` write.

SciPy decodes them, but trusts their tags: a wrong one can exhaust memory or crash the
interpreter. So the tags are walked first.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque, MatReadError, MatReadWarning

from symjax.formats.limits import check_dense, check_sparse, memory
from symjax.formats.matlab_cells import cell_variable
from symjax.formats.variable import Refusal, Variable, damaged

HEADER_BYTES = 128
# The types of data elements, and the classes of arrays.
MATRIX, COMPRESSED = 14, 15
PRIMITIVES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, OBJECT, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 5, 16, 17
COMPLEX_FLAG = 0x800


def matlab_variables(path: Path) -> dict[str, Variable]:
    """Return a file's variables; the field `K` of a struct `model` is named `model/K`."""
    _check_file(path)
    try:
        with warnings.catch_warnings(), path.open("rb") as stream:
            # SciPy gives all of MATLAB's objects one name, and then warns of duplicates.
            warnings.simplefilter("ignore", MatReadWarning)
            contents = loadmat(stream, spmatrix=False)
    except MatReadError as error:
        raise damaged(str(error)) from error
    return {
        name: variable
        for key, value in contents.items()
        if not key.startswith("__")
        for name, variable in _flatten(key, value)
    }


def _flatten(name: str, value: np.ndarray) -> Iterator[tuple[str, Variable]]:
    dtype = getattr(value, "dtype", np.dtype(object))
    if sparse.issparse(value) or dtype.kind in "biufc":
        # That is the matrix of a file from the SuiteSparse collection.
        yield name, Variable.of(value, main=name == "Problem/A")
    elif dtype.names and value.size == 1 and not isinstance(value, MatlabOpaque):
        for field in dtype.names:
            yield from _flatten(f"{name}/{field}", value.flat[0][field])
    elif dtype.kind == "O" and isinstance(value, np.ndarray):
        members = [dict(_flatten(name, x)).get(name, Variable.unreadable("")) for x in value.flat]
        yield name, cell_variable(name, value.shape, members)
    else:
        obstacle = f"{name!r} is text, an array of structs or an object. Save plain numbers."
        idle = dtype.kind in "SU" or not value.size or _is_string(value)
        yield name, Variable.unreadable(obstacle, idle=idle)


def _is_string(value: np.ndarray) -> bool:
    return isinstance(value, MatlabOpaque) and "string" in repr(value[0].tolist()[:3])


def _check_file(path: Path) -> None:
    _check_bytes(path.stat().st_size)
    content = memoryview(path.read_bytes())
    order = "<" if content[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    for kind, body in _elements(content[HEADER_BYTES:], order, padded=False):
        if kind == COMPRESSED:
            kind, body = _inflate(body, order)
        if kind != MATRIX:
            raise damaged(f"a variable has the unknown type {kind}")
        _check_array(body, order)


def _check_bytes(size: int) -> None:
    if size > memory() // 2:
        raise Refusal(f"it needs {size:,} bytes, too much for memory. Save fewer variables.")


def _inflate(body: memoryview, order: str) -> tuple[int, memoryview]:
    stream = zlib.decompressobj()
    kind, size = struct.unpack(f"{order}II", stream.decompress(body, 8))
    _check_bytes(size)
    return kind, memoryview(stream.decompress(stream.unconsumed_tail, size + 8))[:size]


def _elements(buffer: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each data element."""
    start = 0
    while start < len(buffer):
        kind, size = struct.unpack_from(f"{order}II", buffer, start)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            yield kind & 0xFFFF, buffer[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
            continue
        start += 8
        if size > len(buffer) - start:
            raise damaged(f"it declares {size:,} bytes where {len(buffer) - start:,} remain")
        yield kind, buffer[start : start + size]
        start += size + (-size % 8 if padded else 0)


def _check_array(body: memoryview, order: str) -> None:
    if not body:
        return
    parts = list(_elements(body, order, padded=True))
    for kind, part in parts:
        if kind == MATRIX:
            _check_array(part, order)
        elif kind not in PRIMITIVES:
            raise damaged(f"an element has the unknown type {kind}")
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    array_class = flags & 0xFF
    if not CELL <= array_class <= OPAQUE:
        raise damaged(f"a variable has the unknown class {array_class}")
    if array_class in (FUNCTION, OPAQUE):
        return
    shape = tuple(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    values = parts[3:]
    if not shape:
        raise damaged("a variable has no shape")
    if array_class == SPARSE:
        check_sparse(shape, len(values[0][1]) // 4)
    elif math.prod(shape) > len(body):
        raise damaged(f"it declares the shape {shape}, but holds {len(body):,} bytes")
    else:
        check_dense(shape)
    if array_class not in (CELL, STRUCT, OBJECT):
        expected = (3 if array_class == SPARSE else 1) + bool(flags & COMPLEX_FLAG)
        if len(values) != expected or any(kind == MATRIX for kind, _ in values):
            raise damaged(f"a variable of shape {shape} lacks some of its parts")
