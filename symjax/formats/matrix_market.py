"""Matrix Market files.

`scipy.io.mmread` is not used: it stops at the first character of a value that it does not
know, and so reads `1.5D3` as 1.5 and `1,5` as 1 without a word.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from symjax.formats.cells import parse_numbers
from symjax.formats.limits import check_dense, check_sparse
from symjax.formats.text import Line, check_last_number, split_lines
from symjax.formats.triangles import mirrored_entries
from symjax.formats.variable import Refusal, Variable, damaged

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket[ \t]+((?:matrix|vector)\b.*)", re.I | re.M)
# The factor from an entry to its mirror image.
MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
REAL_FIELDS = {"real", "double", "integer", "unsigned-integer"}


def find_banner(text: str) -> re.Match[str] | None:
    """Find the `%%MatrixMarket` line, which may follow a title or comments."""
    return BANNER.search(text[:10_000])


def matrix_market_variables(
    text: str, banner: re.Match[str], decimal: str | None
) -> dict[str, Variable]:
    """Return the one matrix of a file: sparse if it lists coordinates, and else dense."""
    coordinate, mirror = _parse_banner(banner[1])
    banner_line = text.count("\n", 0, banner.start()) + 1
    lines = [line for line in split_lines(text) if line.text and line.number > banner_line]
    if not lines:
        raise damaged("no size line follows the banner")
    sizes, body = lines[0].text.split(), lines[1:]
    if banner[1].lower().startswith("vector") and len(sizes) == 1 + coordinate:
        # A vector is a matrix of one column, whose number is left out.
        sizes.insert(1, "1")
        if coordinate:
            body = [x._replace(text=" 1 ".join(x.text.split(None, 1))) for x in body]
    if len(sizes) != 2 + coordinate or not all(re.fullmatch(r"\d{1,30}", size) for size in sizes):
        raise Refusal(
            f"line {lines[0].number} is {lines[0].text[:40]!r}, where the numbers of rows, "
            f"columns{' and entries' if coordinate else ''} belong. Correct that line."
        )
    shape = (int(sizes[0]), int(sizes[1]))
    if mirror and shape[0] != shape[1]:
        raise Refusal(f"a matrix of shape {shape} has no symmetry. Correct the banner or the size.")
    triangle = shape[0] * (shape[0] + mirror) // 2
    count = int(sizes[2]) if coordinate else triangle if mirror else shape[0] * shape[1]
    if coordinate:
        check_sparse(shape, count)
    else:
        check_dense(shape)
    if len(body) != count:
        raise damaged(f"it declares {count:,} entries, but holds {len(body):,}")
    width = 3 if coordinate else 1
    entries = parse_numbers(body, None, decimal) if body else np.zeros((0, width))
    if entries.shape[1] != width:
        raise Refusal(
            f"line {body[0].number} has {entries.shape[1]} values, but the banner calls for "
            f"{width}. Correct the banner or the entries."
        )
    check_last_number(text, lines[1:])
    if coordinate:
        return {"": Variable.of(_sparse_matrix(entries, shape, mirror, body))}
    return {"": Variable.of(_dense_matrix(entries[:, 0], shape, mirror))}


def _parse_banner(banner: str) -> tuple[bool, int]:
    match banner.lower().split()[:4]:
        case [_, _, "pattern", _]:
            raise Refusal("a 'pattern' file has positions but no values. Export the values too.")
        case [_, _, "complex", _]:
            raise Refusal("the numbers are complex. Save real and imaginary parts separately.")
        case [_, "coordinate" | "array" as storage, field, symmetry] if (
            field in REAL_FIELDS and symmetry in MIRROR
        ):
            return storage == "coordinate", MIRROR[symmetry]
    raise Refusal(
        f"the banner {banner[:80]!r} is not understood. Write 'matrix', then 'coordinate' or "
        "'array', 'real' or 'integer', and 'general', 'symmetric' or 'skew-symmetric'."
    )


def _dense_matrix(values: np.ndarray, shape: tuple[int, int], mirror: int) -> np.ndarray:
    if not mirror:
        return values.reshape(shape, order="F")
    columns, rows = np.triu_indices(shape[0], k=int(mirror < 0))
    matrix = np.zeros(shape)
    matrix[columns, rows] = mirror * values
    matrix[rows, columns] = values
    return matrix


def _sparse_matrix(
    entries: np.ndarray, shape: tuple[int, int], mirror: int, body: Sequence[Line]
) -> sparse.csr_array:
    places, values = entries[:, :2], entries[:, 2]
    valid = np.all((places >= 1) & (places <= shape) & (places == np.round(places)), axis=1)
    if not valid.all():
        line = body[int(valid.argmin())]
        raise Refusal(
            f"line {line.number} ({line.text.strip()[:40]!r}) is no position in a matrix of shape "
            f"{shape}. Correct the size or the indices, which count from 1."
        )
    rows, columns = places.T.astype(np.int64) - 1
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    if not mirror:
        return matrix
    present = values != 0
    places = np.column_stack([rows, columns])[present]
    whole, both_sides = mirrored_entries(places, values[present], shape[0], mirror)
    if both_sides:
        raise Refusal(
            "the banner declares a symmetry, but entries are listed on both sides of the "
            "diagonal and would count twice. Write 'general' in the banner, or list one triangle."
        )
    if mirror < 0 and matrix.diagonal().any():
        raise Refusal("a skew-symmetric matrix has a zero diagonal. Correct the banner.")
    return whole
