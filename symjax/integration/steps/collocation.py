"""Gauss collocation in NumPy: the one time step on the host, where nothing is compiled."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class GaussStep:
    """The method of order `2 * stages`. One stage is the implicit midpoint rule.

    Over a step the state is a polynomial `X`, given by its values at `stages + 1` equidistant
    nodes. At each of the Gauss `points` it meets the equations: `X' - dt f(X) = 0`. Arrays of nodes
    have the shape `(..., stages + 1, dim)`.
    """

    stages: int = 1

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The times of the stages, from 0 to 1."""
        return (np.polynomial.legendre.leggauss(self.stages)[0] + 1) / 2

    @functools.cached_property
    def values(self) -> np.ndarray:
        """`values @ nodes` is `X` at the stages."""
        return self._from_monomials(self.points[:, None] ** np.arange(self.stages + 1))

    @functools.cached_property
    def derivatives(self) -> np.ndarray:
        """`derivatives @ nodes` is `X'` at the stages."""
        powers = np.arange(self.stages + 1)
        return self._from_monomials(powers * self.points[:, None] ** (powers - 1))

    def jacobian(self, in_state: np.ndarray, in_rate: np.ndarray | None = None) -> np.ndarray:
        """Return the derivative of the defects in the nodes, as `(..., stages dim, nodes dim)`.

        Args:
            in_state: `(..., stages, dim, dim)`, that of each defect in `X`: `-dt ∂f/∂x`.
            in_rate: That in `X'`, if it is not the identity.
        """
        dim = in_state.shape[-1]
        in_rate = np.eye(dim) if in_rate is None else in_rate
        whole = in_state[..., None, :] * self.values[:, None, :, None]
        whole += in_rate[:, None] * self.derivatives[:, None, :, None]
        return whole.reshape(*in_state.shape[:-3], self.stages * dim, -1)

    def responses(self, jacobian: np.ndarray, defects: np.ndarray) -> np.ndarray:
        """Solve the linearised equations for the later nodes, of which the last ends the step.

        The first `dim` columns are their changes for a unit change of the first node. The others
        are the changes that cancel each column of `defects`.
        """
        dim = jacobian.shape[-2] // self.stages
        sources = np.concatenate([jacobian[..., :dim], defects], axis=-1)
        return -np.linalg.solve(jacobian[..., dim:], sources)

    def _from_monomials(self, rows: np.ndarray) -> np.ndarray:
        powers = np.arange(self.stages + 1)
        return rows @ np.linalg.inv((powers[:, None] / self.stages) ** powers)
