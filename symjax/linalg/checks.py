"""Checks of a matrix that need no JAX, so that a command can make them at once."""

import numpy as np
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


def unit_rows(stiffness: sp.csr_array, mass: sp.csr_array) -> np.ndarray:
    """Return the unknowns that have the same lone entry in both, in a structure that is coupled."""
    links = abs(stiffness) + abs(mass)
    alone = links.sum(axis=1) + links.sum(axis=0) == 2 * links.diagonal()
    return alone & (stiffness.diagonal() == mass.diagonal()) & ~alone.all()
