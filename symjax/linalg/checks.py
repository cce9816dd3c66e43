"""Checks of a matrix that need no JAX, so that a command can make them at once."""

import scipy.sparse as sp

# A matrix of more rows than this, of which so small a share has an entry, is taken to be a mistake.
MANY_ROWS, FILLED = 100_000, 1e-3


def check_filled(stiffness: sp.sparray, name: str) -> None:
    rows = stiffness.shape[0]
    if rows > MANY_ROWS and stiffness.nnz < FILLED * rows:
        raise ValueError(
            f"{name} has {rows:,} rows but only {stiffness.nnz:,} entries, so nearly all unknowns "
            "have no stiffness. Check its declared size, and that the export was finished."
        )
