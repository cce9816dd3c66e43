"""Which unknowns each row of a local term reads."""

import jax
import numpy as np
import scipy.sparse as sp

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.local import LocalTerm
from symjax.terms.sparsity.hessian import Dependence
from symjax.terms.tracing.primitives import trace


def row_incidence(term: LocalTerm, n: int) -> sp.csr_array | None:
    """Return a boolean matrix `(rows, n)` for a term of `q`; `None` if its rows read nearly all."""
    builder, like = Builder(), jax.ShapeDtypeStruct((n,), float_dtype())
    arrays = trace(builder, term.affine, [builder.input(like, "q"), builder.input(like, "p")])
    dependence, index = Dependence(builder, (n, n)), np.asarray(term.index)
    try:
        values = sp.vstack([dependence.of(array) for array in arrays], format="csr")
    except Unreadable:
        return None
    starts = np.arange(len(index) + 1) * index.shape[1]
    reads = sp.csr_array(
        (np.ones(index.size, bool), index.ravel(), starts), (len(index), values.shape[0])
    )
    return sp.csr_array(reads @ values[:, :n])
