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
    if (solve := cholesky(stiffness + upper * mass)) is not None:
        return Shifted(solve, upper, True)
    while (solve := cholesky(stiffness + upper * mass)) is None:
        lower, upper = upper, 1e3 * upper
        if upper == np.inf:
            raise ValueError("The stiffness is negative where there is no mass. Check its sign.")
    # A shift near the most negative eigenvalue lets a descent leave a saddle quickly.
    while upper > 2.5 * lower:
        middle = (lower * upper) ** 0.5
        if (found := cholesky(stiffness + middle * mass)) is None:
            lower = middle
        else:
            upper, solve = middle, found
    return Shifted(solve, upper, False)


def lowest_modes(
    stiffness: sp.sparray, mass: sp.sparray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, with zeros for rigid motions, and columns with `φᵀMφ = 1`."""
    wanted = min(count + SPARE, int(np.count_nonzero(mass.diagonal())))
    shifted = shifted_cholesky(stiffness, mass)
    squares, shapes, rounding = _nearest(stiffness, mass, wanted, shifted)
    if squares[0] <= 0 < squares[-1]:
        # Beside a nearly singular matrix, the other modes have lost their digits.
        shift = 2 * shifted.shift + squares[squares > 0][0]
        shifted = shifted_cholesky(stiffness, mass, shift)
        squares, shapes, rounding = _nearest(stiffness, mass, wanted, shifted)
    if squares.any() and rounding[0] > BLURRED * np.abs(squares[squares != 0]).min():
        warn(
            f"Rounding blurs the lowest frequencies: those below about "
            f"{rounding[0] ** 0.5 / (2 * np.pi):.2g} are given as 0. Use float64, and supports in "
            "place of very stiff springs."
        )
    return squares[:count], shapes[:, :count]


def _nearest(
    stiffness: sp.sparray, mass: sp.sparray, count: int, shifted: Shifted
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
    rounding = 4 * eps * np.sum(np.abs(shapes) * (abs(stiffness) @ np.abs(shapes)), axis=0)
    rounding += eps * np.abs(squares).max()
    squares = np.where(np.abs(squares) > rounding, squares, 0)
    order = np.argsort(squares, kind="stable")
    return squares[order], shapes[:, order], rounding[order]
