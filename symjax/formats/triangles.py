"""Symmetric matrices of which a file lists one side."""

import numpy as np
from scipy import sparse


def mirrored_entries(
    places: np.ndarray, values: np.ndarray, size: int, sign: int = 1
) -> tuple[sparse.csr_array, bool]:
    """Return the square matrix of some entries, with `sign` times each in its mirror image.

    An entry whose image is listed too is not mirrored. The second result says if there are any.

    Args:
        places: The row and the column of each entry, from 0. Repeated entries add up.
    """
    rows, columns = places.T
    paired = np.isin(columns * size + rows, rows * size + columns)
    entries = np.r_[values, sign * values[~paired]], np.vstack([places, places[~paired, ::-1]]).T
    return sparse.csr_array(entries, shape=(size, size)), bool((paired & (rows != columns)).any())
