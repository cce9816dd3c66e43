"""Materials that obey Hooke's law in Green's strain, as sums of squares."""

from typing import Any

import numpy as np

from symjax.solids.materials import (
    VOIGT,
    Anisotropic,
    Material,
    Orthotropic,
    PlaneStress,
    StVenantKirchhoff,
)
from symjax.terms.graph.program import Graph
from symjax.terms.structure.squares import Squares

# Scalars `θⱼ`, which may be traced, and matrices `Cⱼ` with `W = Σ θⱼ eᵀ Cⱼ e` for Voigt's strains.
Pieces = tuple[list[Any], list[np.ndarray]]


def hooke_pieces(material: Material) -> Pieces | None:
    """Return those of a material; `None` for any other law, which a subclass may have too."""
    if type(material) in (Anisotropic, Orthotropic):
        assert isinstance(material, Anisotropic)
        return ([0.5], [material.moduli]) if isinstance(material.moduli, np.ndarray) else None
    solid = material.material if type(material) is PlaneStress else material
    if type(solid) is not StVenantKirchhoff:
        return None
    lame, shear = solid.lame
    lame = lame if solid is material else 2 * lame * shear / (lame + 2 * shear)
    trace = np.array([1.0, 1, 1, 0, 0, 0])
    return [lame / 2, shear], [np.outer(trace, trace), np.diag((1 + trace) / 2)]


def hooke_squares(
    coefficients: Graph,
    moduli: list[np.ndarray],
    weights: np.ndarray,
    axes: np.ndarray | None,
    dim: int,
) -> Squares:
    """Return the density of points with these `weights` and material `axes`, as one of `∇u`."""
    kept = [s for s, pair in enumerate(VOIGT) if max(pair) < dim]
    # `strains[s] : E` is the strain `s` of Voigt.
    strains = np.zeros((len(kept), dim, dim))
    for strain, (i, j) in zip(strains, (VOIGT[s] for s in kept), strict=True):
        strain[i, j] = strain[j, i] = 1
    forms = np.zeros((len(kept), 1 + dim**2, 1 + dim**2))
    forms[:, 0, 1:] = forms[:, 1:, 0] = strains.reshape(len(kept), -1) / 2
    forms[:, 1:, 1:] = np.kron(np.eye(dim), strains) / 2
    turns = np.eye(len(kept))[None]
    if axes is not None:
        axes = axes[:1] if (axes == axes[0]).all() else axes
        turned = axes[:, None] @ strains @ axes.mT[:, None]
        turns = np.einsum("psij,tij->pst", turned, strains) / strains.sum(axis=(1, 2))
    roots = tuple(_root(matrix[np.ix_(kept, kept)]) @ turns for matrix in moduli)
    return Squares(coefficients, forms, roots, weights)


def _root(moduli: np.ndarray) -> np.ndarray:
    """Return `R` of the fewest rows with `RᵀR = moduli`, which is positive semidefinite."""
    values, vectors = np.linalg.eigh((moduli + moduli.T) / 2)
    kept = values > 10 * np.finfo(float).eps * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T
