"""What `modes` and `equilibrium` need of a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.linalg.eigen import shifted_cholesky
from symjax.systems.checks import as_state_or_positions
from symjax.systems.drive import Drive
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout


class Linearisation:
    """An energy of some coordinates `x`, in which a state at rest is a stationary point.

    Attributes:
        metric: The mass, or what stands for it.
        loads: A column for each input.
        mode_count: How many modes there are.
        drive: Unknowns that are no part of `x`. They stand where `enter` or `driven_to` left them.
    """

    n: int
    args: Leaves
    metric: sp.csr_array
    loads: Array | None
    mode_count: int
    drive: Drive | None = None

    def enter(self, state: Any) -> np.ndarray:
        """Return the coordinates of a user's full state or positions; `None` stands for zero."""
        raise NotImplementedError

    def driven_to(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move the driven unknowns to these values, and return where `x` follows to first order."""
        raise NotImplementedError

    def leave(self, x: np.ndarray) -> np.ndarray:
        """Return the full state."""
        raise NotImplementedError

    def force(self, u: Array | None) -> np.ndarray:
        """Return the gradient of the work of the loads."""
        raise NotImplementedError

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its value and its gradient."""
        raise NotImplementedError

    def hessian(self, x: np.ndarray) -> sp.csr_array:
        raise NotImplementedError

    def inverse(self, hessian: sp.csr_array) -> tuple[Callable[[np.ndarray], np.ndarray], bool]:
        """Where the stiffness is not positive definite, it is shifted by the mass."""
        solve, _, stable = shifted_cholesky(hessian, self.metric)
        return solve, stable

    def length(self, x: np.ndarray) -> float:
        return float(np.sqrt(x @ (self.metric @ x)))

    def admits(self, x: np.ndarray) -> bool:
        """Return whether the model is defined there."""
        return bool(np.isfinite(self.energy(x)[0]))

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the squares of the lowest angular frequencies, and the shapes in rows."""
        raise NotImplementedError

    def _positions(self, state: Any) -> np.ndarray:
        if state is None:
            return np.zeros(self.n)
        layout = Layout.of(2 * self.n, canonical=True)
        return np.asarray(as_state_or_positions(layout, state, "The state"), float)[: self.n]
