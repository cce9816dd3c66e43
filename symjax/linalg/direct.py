"""Sparse direct solvers on NumPy arrays. `benchmarks/solvers.py` has the race that chose them."""

import contextlib
import functools
import importlib.util
import threading
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

# LAPACK's band solver beats SuperLU up to this size times squared bandwidth, and all others on a
# band this narrow.
BAND_WORK, NARROW_BAND = 5e9, 150
# A search for a narrow band improves on the first order by less than this factor.
NARROWING = 4

Solve = Callable[[np.ndarray], np.ndarray]


class Cholesky:
    """The factors of one positive definite matrix after another, all with the same CSR pattern."""

    def update(self, values: np.ndarray) -> bool:
        """Factorise the matrix with these entries, and return whether it is positive definite."""
        raise NotImplementedError

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Pardiso(Cholesky):
    """Intel's supernodal solver, which is installed with symjax on x86-64 Linux and Windows."""

    # By their index in `iparm`: nested dissection, on blocks of rows with 90% the same pattern.
    OPTIONS: ClassVar = {1: 2, 36: -90}

    def __init__(self, matrix: sp.csr_array) -> None:
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        self.upper = matrix.indices >= rows
        starts = np.r_[0, np.cumsum(np.bincount(rows[self.upper], minlength=matrix.shape[0]))]
        self.pattern = matrix.indices[self.upper], starts
        self.factors: Any = None
        self.lock = threading.Lock()

    def update(self, values: np.ndarray) -> bool:
        from pymklpardiso import MTYPE_REAL_SYM_POSDEF, PardisoSolver

        try:
            if self.factors is None:
                upper = sp.csr_array((values[self.upper], *self.pattern))
                self.factors = PardisoSolver(upper, MTYPE_REAL_SYM_POSDEF, self.OPTIONS)
            else:
                self.factors.refactor(values[self.upper])
        except RuntimeError as error:
            if "zero pivot" in str(error):
                return False
            raise MemoryError(
                f"The sparse factorisation failed: {error}. Use a coarser mesh, or more memory."
            ) from error
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not rhs.size:
            return np.zeros(rhs.shape)
        # A solve writes to work arrays that belong to the factors.
        with self.lock:
            return self.factors.solve(np.asfortranarray(rhs, float))


class Cholmod(Cholesky):
    """SuiteSparse's supernodal solver, which the `cholmod` extra installs as part of CVXOPT."""

    def __init__(self, matrix: sp.csr_array) -> None:
        import cvxopt.cholmod

        self.cvxopt, entries = cvxopt, matrix.tocoo()
        # The rows of the upper triangle, in their order, are the columns of the lower.
        self.upper = np.flatnonzero(entries.col >= entries.row)
        places = (cvxopt.matrix(x[self.upper].astype(np.int64)) for x in (entries.col, entries.row))
        self.matrix = cvxopt.spmatrix(1.0, *places, matrix.shape)
        with self._own_options():
            self.factors = cvxopt.cholmod.symbolic(self.matrix)

    @contextlib.contextmanager
    def _own_options(self) -> Iterator[None]:
        """The options are global, and only the supernodal `LLᵀ` refuses an indefinite matrix."""
        cholmod = self.cvxopt.cholmod
        theirs, cholmod.options = cholmod.options, {"supernodal": 2}
        try:
            yield
        finally:
            cholmod.options = theirs

    def update(self, values: np.ndarray) -> bool:
        self.matrix.V = self.cvxopt.matrix(values[self.upper])
        try:
            with self._own_options():
                self.cvxopt.cholmod.numeric(self.matrix, self.factors)
        except ArithmeticError:
            return False
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = self.cvxopt.matrix(rhs)
        self.cvxopt.cholmod.solve(self.factors, x)
        return np.asarray(x).reshape(rhs.shape)


class Banded(Cholesky):
    """LAPACK's band solver, which suits a slender part."""

    def __init__(self, matrix: sp.csr_array) -> None:
        entries, width = matrix.tocoo(), functools.partial(_bandwidth, matrix)
        self.order = min(_narrow_orders(matrix), key=width)
        self.width, self.rank = width(self.order), np.argsort(self.order)
        rows, columns = self.rank[entries.row], self.rank[entries.col]
        self.lower = np.flatnonzero(rows >= columns)
        self.places = (rows + columns * self.width)[self.lower]
        self.factors = np.empty((self.width + 1, len(self.order)), order="F")

    def update(self, values: np.ndarray) -> bool:
        self.factors[:] = 0
        self.factors.T.ravel()[self.places] = values[self.lower]
        self.factors, failed = scipy.linalg.lapack.dpbtrf(
            self.factors, lower=True, overwrite_ab=True
        )
        return not failed

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.dpbtrs(self.factors, rhs[self.order], lower=True)[0][self.rank]


class SuperLU(Cholesky):
    """SciPy's LU. Without row exchanges its pivots have the signs of the eigenvalues."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.pattern = matrix.indices.copy(), matrix.indptr.copy()

    def update(self, values: np.ndarray) -> bool:
        self.factors: Any = _lu(sp.csc_array((values, *self.pattern)), pivoting=0.0)
        if self.factors is None or (self.factors.perm_r != self.factors.perm_c).any():
            return False
        return bool((self.factors.U.diagonal() > 0).all())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.factors.solve(rhs)


# Each with the module that it needs. The first solves for many vectors at once in less time.
SUPERNODAL = ("pymklpardiso", Pardiso), ("cvxopt", Cholmod)


def cholesky_for(matrix: sp.csr_array) -> Cholesky:
    """Return the fastest installed solver for a symmetric pattern with sorted indices."""
    supernodal = next((x for name, x in SUPERNODAL if importlib.util.find_spec(name)), None)
    if supernodal and _bandwidth(matrix, _cuthill_mckee(matrix)) > NARROWING * NARROW_BAND:
        return supernodal(matrix)
    banded = Banded(matrix)
    if banded.width <= NARROW_BAND:
        return banded
    if supernodal:
        return supernodal(matrix)
    return banded if matrix.shape[0] * banded.width**2 <= BAND_WORK else SuperLU(matrix)


def cholesky(matrix: sp.sparray) -> Solve | None:
    """Return the solve with a symmetric matrix; `None` if that is not positive definite."""
    matrix = sp.csr_array(matrix, dtype=float)
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
        return None
    solver = cholesky_for(matrix)
    return solver.solve if solver.update(matrix.data) else None


class Factors:
    """The factors of any square matrix, which later ones of the same pattern may replace."""

    def __init__(self, matrix: sp.csr_array, symmetric: bool) -> None:
        self.cholesky = cholesky_for(matrix) if symmetric and matrix.dtype.kind == "f" else None
        self.pattern, self.shape = (matrix.indices, matrix.indptr), matrix.shape
        self.dtype = np.result_type(matrix.dtype, np.float64)
        self.update(matrix.data)

    def update(self, values: np.ndarray) -> None:
        values, finite = values.astype(self.dtype, copy=False), np.isfinite(values).all()
        self.definite = finite and self.cholesky is not None and self.cholesky.update(values)
        self.lu = None
        if finite and not self.definite:
            self.lu = _lu(sp.csr_array((values, *self.pattern), self.shape).tocsc(), pivoting=0.01)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """Return the solution, or NaN if the matrix is singular or not finite."""
        if self.cholesky is not None and self.definite:
            return self.cholesky.solve(rhs.astype(self.dtype))
        if self.lu is None:
            return np.full_like(rhs, np.nan)
        return self.lu.solve(rhs.astype(self.dtype), "T" if transpose else "N")


def _lu(matrix: sp.csc_array, pivoting: float) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, "MMD_AT_PLUS_A", pivoting, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def _bandwidth(matrix: sp.csr_array, order: np.ndarray) -> int:
    rank, filled = np.argsort(order).astype(np.int32), np.diff(matrix.indptr) > 0
    first = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1][filled])
    return int(np.max(rank[filled] - first))


def _cuthill_mckee(matrix: sp.csr_array) -> np.ndarray:
    from scipy.sparse import csgraph

    return csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)


def _narrow_orders(matrix: sp.csr_array) -> list[np.ndarray]:
    """Return orders of the unknowns that may give a narrow band."""
    from scipy.sparse import csgraph

    links = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    order = _cuthill_mckee(links)
    # That sweeps a part from one corner, in slanted fronts. Fronts that start from a whole end,
    # which is the level furthest from the other end, are shorter (Gibbs, Poole and Stockmeyer).
    labels = csgraph.connected_components(links, directed=False)[1]
    sources = order[np.unique(labels[order], return_index=True)[1]]
    for _ in range(3):
        levels = csgraph.dijkstra(links, indices=sources, min_only=True)
        furthest = np.zeros(labels.max() + 1)
        np.maximum.at(furthest, labels, levels)
        sources = np.flatnonzero(levels == furthest[labels])
    # Within a level, an unknown goes where the earlier neighbours of the last pass were.
    rank = np.argsort(order)
    for _ in range(8):
        rank = np.argsort(np.lexsort((links @ rank / np.diff(links.indptr), levels, labels)))
    return [np.arange(len(order)), order, np.argsort(rank)]
