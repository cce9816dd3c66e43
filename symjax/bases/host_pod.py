"""The proper orthogonal decomposition (POD) of data on the host."""

from typing import Any

import numpy as np
import scipy.linalg

from symjax.bases.closed_form import numerical_rank
from symjax.bases.svd import truncated_svd

# A complete SVD of this many operations takes as long as compiling a truncated one.
HOST_WORK = 1.5e9


def host_pod(rows: Any, count: int | None = None, least: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading right singular vectors of `rows`, as columns, and the singular values.

    Small data take LAPACK's SVD, which compiles nothing, and large ones `truncated_svd`.

    Args:
        count: How many to return, if there are so many. `None` asks for a square matrix.
        least: How many must be the same on every machine. Past the rank of the data, LAPACK's
            vectors follow its rounding errors, and those of `truncated_svd` are fixed.
    """
    if count is None or rows.size * min(rows.shape) <= HOST_WORK:
        data: Any = np.asarray(rows)
        # The triangle has the same singular values and right vectors, and no left ones are needed.
        data = np.linalg.qr(data, mode="r") if len(data) > data.shape[1] else data
        _, values, vectors = scipy.linalg.svd(data, full_matrices=count is None)
        if count is None or not least or numerical_rank(values[:count]) >= least:
            return vectors[:count].T, values[:count]
    vectors, values = truncated_svd(rows, min(count, *rows.shape))
    return np.asarray(vectors), np.asarray(values)
