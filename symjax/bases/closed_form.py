"""The bases that one SVD gives (Peng and Mohseni, 2016, section 4)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from symjax.bases.basis import Basis, check_dim
from symjax.bases.data import (
    Layout,
    Reference,
    Source,
    View,
    make_view,
    open_snapshots,
    snapshot_count,
    state_size,
)
from symjax.bases.svd import decompose, noise_level
from symjax.compiling import is_traced
from symjax.errors import warn
from symjax.spelling import argument


def cotangent_lift(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return `A = diag(Φ, Φ)`, where `Φ` is the POD basis of every `q` and every `γp`.

    This is Algorithm 1 of Peng and Mohseni (2016).

    Args:
        snapshots: An array `(times, 2n)`, a `Trajectory` or a list of these. A memory map, an
            HDF5 dataset or a function that returns an iterator of chunks is read in blocks.
        dim: The number of columns, `2k`. If the data holds fewer modes, the basis is completed
            and a warning gives the rank.
        gamma: The weight of `p` against `q`. The basis is in the user's coordinates.
        reference: The state about which to fit: `None`, `"mean"`, `"initial"` or a state.

    Returns:
        An orthonormal symplectic basis, with `k` singular values.

    Example:
        >>> snapshots = np.random.default_rng(0).normal(size=(30, 20))
        >>> basis = sj.cotangent_lift(snapshots, dim=6)
        >>> print(basis.matrix.shape, sj.symplectic_defect(basis.matrix) < 1e-12)
        (20, 6) True
    """
    return _lift("cotangent_lift", *_fit(snapshots, dim, gamma, reference, "halves"))


def tangent_lift(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return `A = diag(Φ, Φ)`, where `Φ` is the POD basis of the positions `q` alone.

    With unit masses this is the Lagrangian reduction of Lall, Krysl and Marsden (2003).

    Args:
        snapshots, dim, reference: As for `cotangent_lift`.
        gamma: Has no effect.

    Returns:
        An orthonormal symplectic basis, with `k` singular values.

    Example:
        >>> basis = sj.tangent_lift(np.array([[3.0, 4, 9, 0], [6, 8, 0, 9]]), dim=2)
        >>> print(abs(basis.matrix[:2, 0]).round(3))
        [0.6 0.8]
    """
    return _lift("tangent_lift", *_fit(snapshots, dim, gamma, reference, "positions"))


def _lift(method: str, view: Any, modes: Array, values: Array) -> Basis:
    matrix = repeat_on_diagonal(modes)
    return Basis(matrix, view.reference, None, values, method, block_diagonal=True)


def complex_svd(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return `A = [Φ, -Ψ; Ψ, Φ]`, where `Φ + iΨ` is the POD basis of every `q + iγp`.

    This is Algorithm 2 of Peng and Mohseni (2016). No orthonormal symplectic basis has a smaller
    projection error.

    Args:
        snapshots, dim, gamma, reference: As for `cotangent_lift`.

    Returns:
        A symplectic basis with `k` singular values. In the user's coordinates it is
        `[Φ, -γΨ; Ψ/γ, Φ]`, which is orthonormal if `gamma` is 1.

    Example:
        A travelling wave needs one complex mode.

        >>> phase = np.linspace(0, 6, 30)[:, None] - np.arange(10)
        >>> snapshots = np.hstack([np.cos(phase), np.sin(phase)])
        >>> basis = sj.complex_svd(snapshots, dim=2)
        >>> np.allclose(basis.lift(basis.project(snapshots)), snapshots)
        True
    """
    view, vectors, values = _fit(snapshots, dim, gamma, reference, "complex")
    matrix = view.to_user(real_form(vectors))
    return Basis(matrix, view.reference, singular_values=values, method="complex_svd")


def pod(snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None) -> Basis:
    """Return the proper orthogonal decomposition (POD) of `[q; γp]`, which is not symplectic.

    Its columns are the leading left singular vectors of the snapshots (Sirovich, 1987), and
    projection is orthogonal in the weighted coordinates. The reduced model is not Hamiltonian and
    may blow up: this is the baseline.

    Args:
        snapshots, dim, gamma, reference: As for `cotangent_lift`.

    Returns:
        A basis with `dim` singular values.

    Example:
        >>> basis = sj.pod(np.diag([4.0, 3, 2, 1]), dim=2)
        >>> print(basis.singular_values[:2].round(6), basis.symplectic)
        [4. 3.] False
    """
    view, vectors, values = _fit(snapshots, dim, gamma, reference, "states")
    matrix = dual = vectors
    if view.gamma is not None:
        weights = view.weights(len(vectors), vectors.dtype)[:, None]
        matrix, dual = vectors / weights, vectors * weights
    return Basis(matrix, view.reference, dual, values, method="pod", symplectic=False)


@jax.jit
def repeat_on_diagonal(modes: Float[Array, "n k"]) -> Float[Array, "2n 2k"]:
    """Return `diag(Φ, Φ)`."""
    zero = jnp.zeros_like(modes)
    return jnp.block([[modes, zero], [zero, modes]])


@jax.jit
def real_form(modes: Complex[Array, "n k"]) -> Float[Array, "2n 2k"]:
    """Return `[Φ, -Ψ; Ψ, Φ]` for `Φ + iΨ`."""
    return jnp.block([[modes.real, -modes.imag], [modes.imag, modes.real]])


def _fit(
    snapshots: Any, dim: int, gamma: ArrayLike, reference: Reference, layout: Layout
) -> tuple[View, Array, Array]:
    source = open_snapshots(snapshots)
    dim = check_dim(dim, state_size(source))
    columns_per_mode = 1 if layout == "states" else 2
    columns_per_snapshot = 4 if layout == "halves" else columns_per_mode
    check_span(source, dim, columns_per_snapshot)
    view = make_view(source, gamma, reference, layout)
    vectors, values = decompose(source, view, dim // columns_per_mode)
    # A function's chunks have been counted only now.
    check_span(source, dim, columns_per_snapshot)
    if not is_traced(values):
        rank = numerical_rank(values)
        warn_if_completed(rank, rank * columns_per_mode, dim)
    return view, vectors, values


def check_span(source: Source, dim: int, columns_per_snapshot: int) -> None:
    """Raise if there are too few snapshots for `dim` columns, whatever their values."""
    count = snapshot_count(source)
    if count is not None and dim > count * columns_per_snapshot:
        raise ValueError(
            f"{argument('dim', dim)} is too large for {count} snapshots, which give this method "
            f"at most {count * columns_per_snapshot} columns. Lower dim or save more snapshots. "
            "symjax takes one snapshot a row: if yours are columns, pass snapshots.T."
        )


def numerical_rank(singular_values: ArrayLike) -> int:
    """Return the number of singular values that stand above rounding error."""
    values = np.asarray(singular_values)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The snapshots overflow {values.dtype} in the fit. Rescale them, or lower gamma."
        )
    return int(np.sum(values > noise_level(values.dtype) * values[0]))


def warn_if_completed(rank: int, filled: int, dim: int) -> None:
    """Warn if the data, of this rank, determines fewer than `dim` columns."""
    if filled < dim:
        enough = f"Use {argument('dim', filled + filled % 2)}, or add" if filled else "Use"
        warn(
            f"The snapshots have numerical rank {rank}, which fills {filled} of the {dim} columns "
            f"asked for. The rest complete a valid basis but hold no data. {enough} snapshots of "
            "other motions."
        )
