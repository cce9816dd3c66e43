"""The linearisation of a full model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.analysis.linearisation.base import Linearisation
from symjax.compiling import float_dtype, run_compiled
from symjax.errors import warn
from symjax.linalg.checks import unit_rows
from symjax.linalg.eigen import lowest_modes, shifted_cholesky, turning_modes
from symjax.systems.parameters import Leaves
from symjax.systems.stiffness import Stiffness
from symjax.systems.supports import named_unknowns
from symjax.systems.system import System


class FullLinearisation(Linearisation):
    """In the positions that are free."""

    def __init__(self, system: System, args: Leaves) -> None:
        self.system, self.args, self.n, equations = system, args, system.n, system.equations
        self.free = equations.free
        self.stiffness, self.loads = Stiffness(equations, args), equations.loads
        self.metric = equations.on_free(equations.known_mass(args).sparse())
        self.drive, self.driven = equations.drive, np.zeros(self.n)
        self.mode_count = int(np.count_nonzero(self.metric.diagonal()))

    def enter(self, state: Any) -> np.ndarray:
        positions = self._positions(state)
        if self.drive is not None:
            self.driven = positions * self.drive.host_mask
        return positions[self.free]

    def driven_to(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        assert self.drive is not None
        target = np.zeros(self.n)
        target[np.asarray(self.drive.unknowns)] = values
        change = self.system.equations.projection @ (target - self.driven)
        force = self.system.equations.force_change(self._whole(x), change, self.args)[self.free]
        shift, self.driven = shifted_cholesky(self.hessian(x), self.metric).solve(force), target
        return x + shift

    def leave(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._whole(x), np.zeros(self.n)])

    def force(self, u: Array | None) -> np.ndarray:
        if u is None:
            return np.zeros(self.metric.shape[0])
        force = np.asarray(self.loads, float) @ np.asarray(u)
        self.system.check_supported(force)
        return force[self.free]

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        q = self._whole(x).astype(float_dtype())
        value, gradient = run_compiled(_potential, self.system.equations.energy, q, self.args)
        return float(value), np.asarray(gradient, float)[self.free]

    def hessian(self, x: np.ndarray) -> sp.csr_array:
        stiffness = self.stiffness.at(self._whole(x))
        return self.system.equations.on_free(stiffness).astype(float_dtype())

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        self.system.check_mass()
        equations, stiffness = self.system.equations, self.hessian(x)
        if equations.turning and equations.damping is not None:
            damping = equations.on_free(equations.damping.sparse())
            squares, shapes = turning_modes(stiffness, damping, self.metric, count)
        else:
            squares, shapes = lowest_modes(stiffness, self.metric, count, self._sizes(stiffness))
        lone = unit_rows(stiffness, self.metric)
        if lone[np.abs(shapes).argmax(axis=0)].any():
            warn(
                f"Some of these modes move only {named_unknowns(self._spread(lone))}, whose rows "
                "of the stiffness and the mass are alike and coupled to nothing, as other "
                "programs leave supports. If they are supports, list them as fixed=."
            )
        return squares, self._spread(shapes).T

    def admits(self, x: np.ndarray) -> bool:
        domain = self.system.equations.domain
        return super().admits(x) and (domain is None or domain.violation(self._whole(x)) is None)

    def _sizes(self, stiffness: sp.csr_array) -> sp.csr_array | None:
        """Return how large the entries were before the ties joined them, and they cancelled."""
        if (ties := self.system.equations.ties) is None:
            return None
        shares = abs(ties.sparse()[:, self.free])
        return abs(stiffness) + stiffness.diagonal().max() * shares.T @ shares

    def _spread(self, x: np.ndarray) -> np.ndarray:
        q = np.zeros((self.n, *x.shape[1:]))
        q[self.free] = x
        return q if self.system.equations.ties is None else self.system.equations.projection @ q

    def _whole(self, x: np.ndarray) -> np.ndarray:
        """Return all positions, with the driven ones where they now stand."""
        return self._spread(x) + self.system.equations.projection @ self.driven


def _potential(energy: Any, q: Array, args: Leaves) -> tuple[Array, Array]:
    return jax.value_and_grad(energy.potential.value)(q, jnp.zeros(()), args)
