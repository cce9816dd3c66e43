"""A density that is a sum of squares of quadratics, as Hooke's law is in Green's strain."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from symjax.terms.graph.host_density import HostDensity
from symjax.terms.graph.program import Graph

# So many numbers stay in a processor's cache between two operations.
CACHED = 2**16


class Squares(eqx.Module):
    """`φ(y) = weight Σⱼ θⱼ(args) ‖rootsⱼ e‖²`, with the strains `eₛ = ŷᵀ formsₛ ŷ` of `ŷ = (1, y)`.

    It is a quartic whose derivatives and projection need nothing but products of matrices.

    Attributes:
        coefficients: `(*args) ↦` the `θⱼ`.
        roots: For each of those, a matrix for each row, or one for all.
    """

    coefficients: Graph
    forms: Float[np.ndarray, "strains 1+width 1+width"]
    roots: tuple[Float[np.ndarray, "#rows rank strains"], ...]
    weights: Float[np.ndarray, " rows"]
    degree: ClassVar[int] = 4

    def on_host(self, operands: Sequence[Any]) -> HostDensity:
        pairs = zip(self.coefficients.on_host(*operands), self.roots, strict=True)
        moduli = sum(float(theta) * root.mT @ root for theta, root in pairs)
        return _HostSquares(np.asarray(self.forms), np.asarray(moduli), np.asarray(self.weights))

    def grams(
        self,
        offsets: np.ndarray,
        maps: np.ndarray,
        rows: np.ndarray,
        places: np.ndarray,
        known: int,
    ) -> np.ndarray:
        """Return each piece as `ξᵀ G ξ`, summed over some rows with `y = offsets + maps @ z`.

        Args:
            places: Where each entry of `ξ` lies in the flat matrix of the products of `(1, z)`. A
                product of two different factors counts once, though the strains have it twice.
            known: So many of the first columns of `G` are left out.
        """
        size, grams = maps.shape[2] + 1, []
        affine = np.zeros((len(rows), 1 + maps.shape[1], size))
        affine[:, 0, 0], affine[:, 1:, 0], affine[:, 1:, 1:] = 1, offsets, maps
        few = max(CACHED // size**2 // len(self.forms), 1)
        for root in self.roots:
            scaled = _of_rows(np.asarray(root), rows) * np.sqrt(self.weights[rows])[:, None, None]
            forms = np.tensordot(scaled, self.forms, 1)
            strains = np.empty((*forms.shape[:2], len(places)))
            for some in (slice(start, start + few) for start in range(0, len(rows), few)):
                products = affine[some, None].mT @ (forms[some] @ affine[some, None])
                flat = products.reshape(*products.shape[:2], -1)
                # In any other mode, `take` would fill a buffer first.
                flat.take(places, axis=2, out=strains[some], mode="clip")
            old, new = np.split(strains.reshape(-1, len(places)), [known], axis=1)
            grams.append(np.vstack([old.T @ new, new.T @ new]))
        return np.stack(grams)


class _HostSquares(HostDensity):
    """`weight eᵀ moduli e`."""

    in_numpy: ClassVar[bool] = True

    def __init__(self, forms: np.ndarray, moduli: np.ndarray, weights: np.ndarray) -> None:
        self.forms, self.moduli, self.weights = forms, moduli, weights

    def select(self, rows: np.ndarray) -> HostDensity:
        return _HostSquares(self.forms, _of_rows(self.moduli, rows), self.weights[rows])

    def gradients(self, y: np.ndarray) -> np.ndarray:
        # With the states last, each operation has a long and contiguous inner loop.
        states = np.moveaxis(y.reshape(-1, *y.shape[-2:]), 0, -1)
        found, few = np.empty(states.shape), max(CACHED // states[0].size // len(self.forms), 1)
        for some in (slice(start, start + few) for start in range(0, len(states), few)):
            halves, stresses = self._stresses(states[some], some)
            np.einsum("rsik,rsk->rik", halves, 4 * stresses, out=found[some])
        return np.moveaxis(found, -1, 0).reshape(y.shape)

    def hessians(self, y: np.ndarray) -> np.ndarray:
        halves, stresses = (x[..., 0] for x in self._stresses(y[..., None], slice(None)))
        # With `∇e = 2 halves` and `∇²e = 2 forms`, it is `2 ∇eᵀ moduli ∇e + 2 stresses · ∇²e`.
        material = halves.mT @ (self.weights[:, None, None] * self.moduli) @ halves
        return 8 * material + 4 * np.tensordot(stresses, self.forms[:, 1:, 1:], 1)

    def _stresses(self, y: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return half of each strain's gradient, and `weight moduli e`. `y` has its states last."""
        extended = np.concatenate([np.ones_like(y[:, :1]), y], axis=1)
        images = self.forms.reshape(-1, extended.shape[1]) @ extended
        images = images.reshape(len(y), len(self.forms), *extended.shape[1:])
        stresses = _of_rows(self.moduli, rows) @ np.einsum("rsik,rik->rsk", images, extended)
        return images[:, :, 1:], self.weights[rows, None, None] * stresses


def _of_rows(matrices: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return matrices if len(matrices) == 1 else matrices[rows]
