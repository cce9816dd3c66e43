"""The search for a state of rest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from symjax.compiling import float_dtype
from symjax.errors import SimulationError, warn


class Stationary(Protocol):
    """What the search needs of a model, in coordinates `x` of the model's choice."""

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value to lower and its gradient; or 0 and a field, if any root will do."""

    def hessian(self, x: np.ndarray) -> Any:
        """Return the derivative of that gradient."""

    def inverse(self, hessian: Any) -> tuple[Callable[[np.ndarray], np.ndarray], bool]:
        """Return the solve that gives a Newton step, and whether the state is stable."""

    def length(self, x: np.ndarray) -> float: ...


class _Iterate(NamedTuple):
    """A state, with the total energy there, the rounding error of that, and its gradient."""

    x: np.ndarray
    energy: float
    rounding: float
    gradient: np.ndarray


@dataclasses.dataclass
class RestSearch:
    """Newton's method for `gradient(x) = force`, with a watchdog on the energy less the work.

    optimistix's solvers run on the device, with dense or iterative linear solves. This one takes
    the sparse factors of the host, and learns from them whether the state is stable.

    Attributes:
        trusted_steps: A whole Newton step stretches a slender part as it turns it, so the energy
            first rises. So many are taken on trust before going back to search along the first
            (Chamberlain and others, 1982).
        max_jacobians: A cap.
        imbalance: There is a warning if rounding leaves this share of the load out of balance.
    """

    model: Stationary
    force: np.ndarray
    trusted_steps: int = 6
    max_jacobians: int = 300
    imbalance: float = 1e-3

    @property
    def eps(self) -> float:
        return float(np.finfo(float_dtype()).eps)

    def at(self, x: np.ndarray) -> _Iterate:
        energy, gradient = self.model.energy(x)
        sizes = abs(energy) + (np.abs(gradient) + np.abs(self.force)) @ np.abs(x)
        total = energy - self.force @ x if np.isfinite(gradient).all() else np.nan
        return _Iterate(x, total, 1e3 * self.eps * sizes, gradient - self.force)

    def distance(self, x: np.ndarray) -> float:
        """Return the length of one Newton step from `x`, relative to where it leads."""
        solve, _ = self.model.inverse(self.model.hessian(x))
        change = -solve(self.at(x).gradient)
        return self.model.length(change) / (self.model.length(x + change) or 1)

    @np.errstate(all="ignore")
    def run(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the equilibrium, and whether it is stable."""
        point = best = self.at(x)
        if not np.isfinite(point.energy):
            raise ValueError("The energy or its force is not finite at the start. Pass another.")
        trusted, before, first = 0, np.inf, 0 * x
        for _ in range(self.max_jacobians):
            hessian = self.model.hessian(point.x)
            solve, stable = self.model.inverse(hessian)
            change = -solve(point.gradient)
            size = self.model.length(change)
            scale = max(self.model.length(point.x), self.model.length(x))
            # Where rounding rules, the changes stop shrinking.
            if size <= self.eps**0.75 * scale or before / 1.1 <= size <= self.eps**0.4 * scale:
                return self.checked(point.x + change), stable
            if before / 1.1 <= size and self.is_rounding(point, hessian):
                return self.checked(point.x), stable
            first, before = first if trusted else change, size
            point, trusted = self.at(point.x + change), trusted + 1
            if not point.energy <= best.energy + best.rounding:
                if trusted < self.trusted_steps and np.isfinite(point.energy):
                    continue
                point, before = self.search(best, first), np.inf
            best, trusted = point, 0
        raise SimulationError(
            f"No equilibrium was found with {self.max_jacobians} Jacobians. If nothing holds a "
            "part against this load, there is none: add a support. Otherwise raise the load in "
            "steps, with each result as the next start=. A very small load may be lost in rounding."
        )

    def is_rounding(self, point: _Iterate, hessian: Any) -> bool:
        """Return whether the net force is mere rounding, which may still move a free body."""
        sizes = abs(hessian) @ np.abs(point.x)
        return bool(np.abs(point.gradient).max() <= 100 * self.eps * sizes.max())

    def checked(self, x: np.ndarray) -> np.ndarray:
        """Warn if the internal forces do not do the work of the load."""
        work, unbalanced = np.abs(self.force) @ np.abs(x), abs(self.at(x).gradient @ x)
        if unbalanced > self.imbalance * work > 0:
            warn(
                f"Rounding leaves {unbalanced / work:.1%} of the load out of balance, so this "
                "equilibrium is at least that far off. Use float64, and hold what is nearly free."
            )
        return x

    def search(self, start: _Iterate, change: np.ndarray) -> _Iterate:
        """Return the first of ½, ¼, … times `change` that lowers the energy."""
        for length in 0.5 ** np.arange(1, np.finfo(float).nmant):
            point = self.at(start.x + length * change)
            if (
                point.energy
                <= start.energy + start.rounding + length * start.gradient @ change / 10
            ):
                return point
        return start
