"""A polynomial that is a sum of squares, on the host and at many states at once."""

import functools

import numpy as np
import scipy.sparse as sp


class Squares:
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

    def derivatives(self, matrix: np.ndarray, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient at each state, and the Hessian at each or the one of all."""
        ys = _with_one(zs)
        if self.linear:
            whole = self.quadratic_form(matrix)
            return ys @ whole[:, 1:], whole[None, 1:, 1:]
        pulls = (ys[:, self.first] * ys[:, self.second] / self.scales) @ matrix
        bent = (pulls @ self.forms.reshape(self.order, -1)).reshape(len(ys), self.dim + 1, -1)
        slopes = (ys @ self._slopes).reshape(len(ys), self.dim, self.order)
        stretched = (slopes.reshape(-1, self.order) @ matrix).reshape(slopes.shape)
        return (bent[:, 1:] @ ys[..., None])[..., 0], bent[:, 1:, 1:] + stretched @ slopes.mT

    def moments(self, zs: np.ndarray, blur: float) -> np.ndarray:
        """Return the mean of `ξ ξᵀ` over states that are each blurred by about so much."""
        ys = _with_one(zs)
        values = ys[:, self.first] * ys[:, self.second] / self.scales
        slopes = np.einsum("iab,jac,bc->ij", *[self.forms[:, 1:]] * 2, ys.T @ ys, optimize=True)
        return (values.T @ values + blur**2 * slopes) / len(zs)

    def monomial_gradients(self, zs: np.ndarray) -> np.ndarray:
        """Return `(states, dim, monomials)`, for the distinct products `ξᵢ ξⱼ` without scales."""
        factors, ys = self._monomials[0], _with_one(zs).T
        gradients = np.zeros((self.dim + 1, factors.shape[1], len(zs)))
        for place in range(4):
            others = ys[np.delete(factors, place, axis=0)].prod(axis=0)
            gradients[factors[place], np.arange(factors.shape[1])] += others
        return gradients[1:].transpose(2, 0, 1)

    def hessians(self, zs: np.ndarray, size: int) -> np.ndarray:
        """Return `(entries, states, size, size)`: the Hessian's leading block for each entry of `C`."""
        ys, (i, j), lead = _with_one(zs), np.triu_indices(self.order), slice(1, size + 1)
        values = (ys[:, self.first] * ys[:, self.second] / self.scales).T[..., None, None]
        slopes, bends = (self.forms[:, lead] @ ys.T).mT, self.forms[:, None, lead, lead]
        crossed = slopes[i, :, :, None] * slopes[j, :, None]
        whole = crossed + crossed.mT + values[i] * bends[j] + values[j] * bends[i]
        return whole * (1 - (i == j) / 2)[:, None, None, None]

    @property
    def coefficients(self) -> sp.csr_array:
        """What takes the upper triangle of `C` to the coefficients of those monomials."""
        return self._monomials[1]

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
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
