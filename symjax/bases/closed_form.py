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
    """Return `A = diag(Φ, Φ)`, where `Φ` best spans every `q` and every `γp` (Algorithm 1).

    Args:
        snapshots: An array `(times, 2n)`, a `Trajectory` or a list of these. A memory map, an
            HDF5 dataset or a function that returns an iterator of chunks is read in blocks.
        dim: The number of columns, `2k`. If the data holds fewer modes, the basis is completed
            and a warning gives the rank.
        gamma: The weight of `p` against `q`. The basis is in the user's coordinates.
        reference: The state about which to fit: `None`, `"mean"`, `"initial"` or a state.

    Returns:
        An orthonormal symplectic basis, with `k` singular values.
    """
    view, vectors, values = _fit(snapshots, dim, gamma, reference, "halves")
    return Basis(
        repeat_on_diagonal(vectors),
        view.reference,
        singular_values=values,
        method="cotangent_lift",
        block_diagonal=True,
    )


def tangent_lift(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return `A = diag(Φ, Φ)`, where `Φ` best spans the positions `q` alone.

    With unit masses this is the Lagrangian reduction of Lall, Krysl and Marsden (2003). The
    arguments are those of `cotangent_lift`; `gamma` has no effect.
    """
    view, vectors, values = _fit(snapshots, dim, gamma, reference, "positions")
    return Basis(
        repeat_on_diagonal(vectors),
        view.reference,
        singular_values=values,
        method="tangent_lift",
        block_diagonal=True,
    )


def complex_svd(
    snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None
) -> Basis:
    """Return `A = [Φ, -Ψ; Ψ, Φ]`, where `Φ + iΨ` best spans every `q + iγp` (Algorithm 2).

    No orthonormal symplectic basis has a smaller projection error. The arguments are those of
    `cotangent_lift`.
    """
    view, vectors, values = _fit(snapshots, dim, gamma, reference, "complex")
    matrix = view.to_user(real_form(vectors))
    return Basis(matrix, view.reference, singular_values=values, method="complex_svd")


def pod(snapshots: Any, dim: int, *, gamma: ArrayLike = 1.0, reference: Reference = None) -> Basis:
    """Return the `dim` columns that best span every `[q; γp]`. They are not symplectic.

    Projection is orthogonal in the weighted coordinates. The reduced model is not Hamiltonian
    and may blow up: this is the baseline. The arguments are those of `cotangent_lift`.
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
