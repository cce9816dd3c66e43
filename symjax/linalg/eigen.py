"""The lowest eigenvalues of `K φ = λ M φ`, where `K` may be singular or indefinite."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from symjax.errors import warn
from symjax.linalg.direct import Solve, cholesky

DENSE_SIZE = 300
# Lanczos' method finds the copies of a multiple eigenvalue late, so it is asked for this many more.
SPARE = 8
# The least shift, in `eps` of the largest `Kᵢᵢ / Mᵢᵢ`. It outweighs the rounding of a rigid motion.
LEAST_SHIFT = 200
# Rounding deserves a warning from this share of the least eigenvalue that stands out from it.
BLURRED = 0.01
# The space of a turning body's modes grows at most so often. Each round gains about two digits.
TURNING_ROUNDS = 8


class Shifted(NamedTuple):
    """The solve with `K + shift M`, and whether `K` is semidefinite but for rounding."""

    solve: Solve
    shift: float
    semidefinite: bool


def shifted_cholesky(stiffness: sp.sparray, mass: sp.sparray, least: float = 0.0) -> Shifted:
    """Factorise with about the smallest shift, from `least` on, that makes the sum definite."""
    if not np.isfinite(stiffness.data).all():
        raise ValueError(
            "The stiffness is not finite at this state. Pass one where H is smooth. JAX cannot "
            "differentiate equal eigenvalues twice, so write a material in invariants of F."
        )
    heavy = mass.diagonal() > 0
    largest = (abs(stiffness).max(axis=1).toarray().ravel()[heavy] / mass.diagonal()[heavy]).max()
    rounding = LEAST_SHIFT * np.finfo(stiffness.dtype).eps * float(largest or 1)
    lower = upper = max(least, rounding)
    stiffness = stiffness.astype(float)
    while (solve := cholesky(stiffness + upper * mass)) is None:
        lower, upper = upper, 1e3 * upper
        if upper == np.inf:
            raise ValueError("The stiffness is negative where there is no mass. Check its sign.")
    semidefinite = bool(upper == lower)  # The first shift was enough.
    # A shift near the most negative eigenvalue lets a descent leave a saddle quickly.
    while upper > 2.5 * lower:
        middle = (lower * upper) ** 0.5
        if (found := cholesky(stiffness + middle * mass)) is None:
            lower = middle
        else:
            upper, solve = middle, found
    return Shifted(solve, upper, semidefinite)


def lowest_modes(
    stiffness: sp.sparray, mass: sp.sparray, count: int, sizes: sp.sparray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, with zeros for rigid motions, and columns with `φᵀMφ = 1`.

    `sizes` are those of the terms that each entry of the stiffness is a sum of, if they cancel.
    """
    sizes = abs(stiffness) if sizes is None else sizes
    wanted = min(count + SPARE, int(np.count_nonzero(mass.diagonal())))
    shifted = shifted_cholesky(stiffness, mass)
    squares, shapes, rounding = _nearest(stiffness, mass, wanted, shifted, sizes)
    if squares[0] <= 0 < squares[-1]:
        # Beside a nearly singular matrix, the other modes have lost their digits.
        shift = 2 * shifted.shift + squares[squares > 0][0]
        shifted = shifted_cholesky(stiffness, mass, shift)
        squares, shapes, rounding = _nearest(stiffness, mass, wanted, shifted, sizes)
    if squares.any() and rounding[0] > BLURRED * np.abs(squares[squares != 0]).min():
        warn(
            f"Rounding blurs the lowest frequencies: those below about "
            f"{rounding[0] ** 0.5 / (2 * np.pi):.2g} are given as 0. Use float64, and supports in "
            "place of very stiff springs."
        )
    return squares[:count], shapes[:, :count]


def turning_modes(
    stiffness: sp.sparray, damping: sp.sparray, mass: sp.sparray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same for `(K + iω G - ω² M) φ = 0`, where `G` is the skew part of `damping`.

    It is solved in a space that starts from the modes at rest, and grows by the deflections under
    their Coriolis and inertial forces. A shape is complex, and is given at its widest phase.
    """
    coriolis, size = sp.csr_array(damping - damping.T) / 2, mass.shape[0]
    squares, basis = lowest_modes(stiffness, mass, min(2 * count + SPARE, size))
    solve, before = shifted_cholesky(stiffness, mass, 1e-3 * np.abs(squares).max()).solve, squares
    for _ in range(TURNING_ROUNDS):
        K, G = (basis.T @ (x @ basis) for x in (stiffness, coriolis))
        rates, vectors = scipy.linalg.eig(np.block([[0 * K, np.eye(len(K))], [-K, -G]]))
        # Of each pair ±iω, or ±σ, the one that turns or grows forwards.
        forward = np.argsort(-(rates.imag + rates.real))[: len(K)]
        chosen = forward[np.argsort(-(rates[forward] ** 2).real)[:count]]
        squares, shapes = -(rates[chosen] ** 2).real, basis @ vectors[: len(K), chosen]
        if np.allclose(squares, before[:count], 1e-10, 1e-13 * np.abs(K).max()) or len(K) == size:
            break
        forces = coriolis @ shapes + (mass @ shapes) * rates[chosen]
        basis = extended_basis(basis, solve(np.hstack([forces.real, forces.imag])), mass)
        before = squares
    shapes = (shapes * np.exp(-0.5j * np.angle(np.sum(shapes * (mass @ shapes), axis=0)))).real
    rigid = np.abs(squares) <= LEAST_SHIFT * np.finfo(float).eps ** 0.75 * np.abs(before).max()
    return squares * ~rigid, shapes / np.sqrt(np.sum(shapes * (mass @ shapes), axis=0))


def extended_basis(basis: np.ndarray, columns: np.ndarray, mass: sp.sparray) -> np.ndarray:
    """Append what is new in some columns, keeping `ΦᵀMΦ = I`."""
    sizes = np.sqrt(np.sum(columns * (mass @ columns), axis=0))
    columns = columns[:, sizes > 0] / sizes[sizes > 0]
    for least in (1e-14, 1e-2):
        columns = columns - basis @ (basis.T @ (mass @ columns))
        squares, vectors = np.linalg.eigh(columns.T @ (mass @ columns))
        columns = columns @ (vectors[:, squares > least] / np.sqrt(squares[squares > least]))
    return np.hstack([basis, columns])


def _nearest(
    stiffness: sp.sparray, mass: sp.sparray, count: int, shifted: Shifted, sizes: sp.sparray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Also return a bound on the rounding error of each eigenvalue."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    size, heavy = mass.shape[0], int(np.count_nonzero(mass.diagonal()))
    eps, stiffness = np.finfo(stiffness.dtype).eps, stiffness.astype(float)
    if size <= DENSE_SIZE or 2 * count >= heavy:
        # Inverted, the problem allows a singular mass.
        dense = (stiffness + shifted.shift * mass).toarray()
        shapes = scipy.linalg.eigh(mass.toarray(), dense)[1][:, -count:]
    else:
        inverse = LinearOperator(mass.shape, shifted.solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        options = {"OPinv": inverse, "v0": start, "ncv": min(2 * count + 10, heavy)}
        try:
            shapes = eigsh(stiffness, count, mass, -shifted.shift, **options)[1]
        except ArpackError as error:
            raise ValueError(
                "Lanczos' method found no modes. Check the matrices, or ask for fewer."
            ) from error
    shapes = shapes / np.sqrt(np.sum(shapes * (mass @ shapes), axis=0))
    squares, mixing = scipy.linalg.eigh(shapes.T @ (stiffness @ shapes), shapes.T @ (mass @ shapes))
    shapes = shapes @ mixing
    squares = np.sum(shapes * (stiffness @ shapes), axis=0)
    rounding = 4 * eps * np.sum(np.abs(shapes) * (sizes @ np.abs(shapes)), axis=0)
    rounding += eps * np.abs(squares).max()
    squares = np.where(np.abs(squares) > rounding, squares, 0)
    order = np.argsort(squares, kind="stable")
    return squares[order], shapes[:, order], rounding[order]
