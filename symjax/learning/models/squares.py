"""A polynomial that is a sum of squares, on the host and at many states at once."""

import functools
import math

import numpy as np
import scipy.sparse as sp


class SumOfSquares:
    """`½ ξᵀ C ξ`, where `ξᵢ = y[firstᵢ] y[secondᵢ] / scalesᵢ` for `y = (1, z)`.

    Args:
        factors: `first` and `second`, as two rows.
        sizes: The typical size of each entry of `z`, which gives the `scales`.
    """

    def __init__(self, factors: np.ndarray, sizes: np.ndarray) -> None:
        self.first, self.second = factors
        self.scales = np.r_[1, sizes][factors].prod(axis=0)
        self.order, self.dim = len(self.first), len(sizes)
        # `ξᵢ = ½ yᵀ formsᵢ y`.
        forms = np.zeros((self.order, self.dim + 1, self.dim + 1))
        forms[np.arange(self.order), self.first, self.second] = 1 / self.scales
        self.forms = forms + forms.mT
        self.linear = not self.first.any()

    def quadratic_form(self, matrix: np.ndarray) -> np.ndarray:
        """Return the matrix `A` for which a `linear` sum is `½ yᵀ A y`."""
        whole = np.zeros((self.dim + 1, self.dim + 1))
        whole[np.ix_(self.second, self.second)] = matrix / np.outer(self.scales, self.scales)
        return whole

    def gradient(self, matrix: np.ndarray, zs: np.ndarray) -> np.ndarray:
        ys = _with_one(zs)
        if self.linear:
            return ys @ self.quadratic_form(matrix)[:, 1:]
        return (self._bent(matrix, ys)[:, 1:] @ ys[..., None])[..., 0]

    def hessian(self, matrix: np.ndarray, zs: np.ndarray) -> np.ndarray:
        """Return that at each state, or the one of all."""
        if self.linear:
            return self.quadratic_form(matrix)[None, 1:, 1:]
        ys = _with_one(zs)
        gradients = (ys @ self._gradients).reshape(len(ys), self.dim, self.order)
        stretched = (gradients.reshape(-1, self.order) @ matrix).reshape(gradients.shape)
        return self._bent(matrix, ys)[:, 1:, 1:] + stretched @ gradients.mT

    def _values(self, ys: np.ndarray) -> np.ndarray:
        return ys[:, self.first] * ys[:, self.second] / self.scales

    def _bent(self, matrix: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return `Σᵢ (C ξ)ᵢ formsᵢ` at each state."""
        bent = self._values(ys) @ matrix @ self.forms.reshape(self.order, -1)
        return bent.reshape(len(ys), self.dim + 1, -1)

    def moments(self, zs: np.ndarray, blur: float) -> np.ndarray:
        """Return the mean of `ξ ξᵀ` over states that are each blurred by about so much."""
        ys = _with_one(zs)
        values = self._values(ys)
        gradients = np.einsum("iab,jac,bc->ij", *[self.forms[:, 1:]] * 2, ys.T @ ys, optimize=True)
        return (values.T @ values + blur**2 * gradients) / len(zs)

    def monomial_gradients(self, zs: np.ndarray, entry: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which distinct products `ξᵢ ξⱼ` contain an entry of `z`, and their gradients."""
        holds = self._monomials[0] == entry + 1
        which = np.flatnonzero(holds.any(axis=0))
        others = self._monomials[0][:, which]
        others[holds[:, which].argmax(axis=0), np.arange(len(which))] = 0
        ys, others = _with_one(zs), np.sort(others, axis=0)[3 if self.linear else 1 :]
        return which, math.prod(ys[:, x] for x in others) * holds[:, which].sum(axis=0)

    def hessians(self, zs: np.ndarray, size: int) -> np.ndarray:
        """Return `(entries, states, size, size)`, the Hessian's corner for each entry of `C`."""
        ys, (i, j), lead = _with_one(zs), np.triu_indices(self.order), slice(1, size + 1)
        values = self._values(ys).T[..., None, None]
        gradients, bends = (self.forms[:, lead] @ ys.T).mT, self.forms[:, None, lead, lead]
        crossed = gradients[i, :, :, None] * gradients[j, :, None]
        whole = crossed + crossed.mT + values[i] * bends[j] + values[j] * bends[i]
        return whole * (1 - (i == j) / 2)[:, None, None, None]

    @property
    def coefficients(self) -> sp.csr_array:
        """What takes the upper triangle of `C` to the coefficients of those monomials."""
        return self._monomials[1]

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return self.forms[:, 1:].T.reshape(self.dim + 1, -1)

    @functools.cached_property
    def _monomials(self) -> tuple[np.ndarray, sp.csr_array]:
        i, j = np.triu_indices(self.order)
        fours = np.sort([self.first[i], self.second[i], self.first[j], self.second[j]], axis=0)
        factors, places = np.unique(fours, axis=1, return_inverse=True)
        values = (1 - (i == j) / 2) / (self.scales[i] * self.scales[j])
        return factors, sp.csr_array((values, (places.ravel(), np.arange(len(i)))))


def _with_one(zs: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(zs)), zs])
