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

    def square(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, tuple(places.T)), shape=(size, size))

    matrix, listed = square(values), square(np.ones(len(values))).sign()
    images = matrix - matrix.multiply(listed.T)
    both = listed.multiply(listed.T).count_nonzero() > np.count_nonzero(listed.diagonal())
    return sparse.csr_array(matrix + sign * images.T), bool(both)
