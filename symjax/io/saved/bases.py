"""A basis as data."""

from typing import Any

import numpy as np

from symjax.bases.basis import Basis
from symjax.io.saved.entries import Entry


def encode_basis(basis: Basis) -> dict[str, Any]:
    def real(values: Any) -> Any:
        # `Basis(matrix)` takes lists and integers as they come.
        is_real = values is None or (hasattr(values, "dtype") and values.dtype.kind not in "biu")
        return values if is_real else np.asarray(values, float)

    optimisation = None
    if hasattr(basis, "history"):
        converged = np.asarray(basis.converged)  # type: ignore[attr-defined]
        optimisation = {"history": real(basis.history), "converged": converged}
    return {
        "matrix": real(basis.matrix),
        "reference": real(basis.reference),
        "dual": real(basis.dual),
        "singular_values": real(basis.singular_values),
        "method": basis.method,
        "symplectic": bool(basis.symplectic),
        "block_diagonal": bool(basis.block_diagonal),
        "optimisation": optimisation,
    }


def decode_basis(entry: Entry, batch: tuple[int, ...] | None = None) -> Basis:
    """Return a basis whose arrays have the leading axes `batch`; by default, any."""
    if batch is None:
        batch = entry["matrix"]["shape"].shape()[:-2]
    matrix = entry["matrix"].array((*batch, None, None))
    fields: dict[str, Any] = {
        "matrix": matrix,
        "reference": entry["reference"].maybe(Entry.array, matrix.shape[:-1]),
        "dual": entry["dual"].maybe(Entry.array, matrix.shape),
        "singular_values": entry["singular_values"].maybe(Entry.array, (*batch, None)),
        "method": entry["method"].text(),
        "symplectic": entry["symplectic"].flag(),
        "block_diagonal": entry["block_diagonal"].flag(),
    }
    optimisation = entry["optimisation"]
    if optimisation.value is None:
        return Basis(**fields)
    # Importing the optimiser takes time that other files should not cost.
    from symjax.bases.nlp import OptimizedBasis

    return OptimizedBasis(
        **fields,
        history=optimisation["history"].array((*batch, None)),
        converged=optimisation["converged"].array(batch, "b"),
    )
