"""The state at rest under a constant load, as a minimum of the energy less the work of the load."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from symjax.analysis.leaving import has_left
from symjax.analysis.linearisation.base import Linearisation
from symjax.analysis.linearisation.choice import linearisation
from symjax.compiling import float_dtype
from symjax.errors import SimulationError, warn
from symjax.linalg.eigen import shifted_cholesky
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.systems.checks import as_inputs
from symjax.systems.parameters import override

MAX_JACOBIANS = 300
# A whole Newton step stretches a slender part as it turns it, so the energy first rises. This many
# are taken on trust before going back to search along the first (Chamberlain and others, 1982).
TRUSTED_STEPS = 6
HALVINGS = 60
IMBALANCE = 1e-3
# A step of a moving support that inverts an element is halved up to so many times.
SUBDIVISIONS = 8


def equilibrium(
    model: Any, u: Any = None, *, start: Any = None, args: Any = None
) -> Float[Array, " 2n"]:
    """Return the full state in which a full or reduced mechanical model rests under the load `B u`.

    It is the stable one that a descent of the energy finds, which may lie past a snap-through. A
    reduced model that has its system is checked by one step of that, and warns if it is far off.
    Without its system, it warns if the state or the load lies outside what it holds.

    Args:
        u: One number for each column of `loads`; `None` for no load.
        start: The full state, or the positions, to descend from; by default zero. To follow one
            branch, raise the load in steps, each from the last result.
        args: Parameters in place of the model's defaults.

    Raises:
        ValueError: If nothing holds a part of a solid against the load.
        SimulationError: If no equilibrium is found.
    """
    linearised = linearisation(model, args, "equilibrium")
    u = as_inputs(u, linearised.loads)
    if u is not None and not np.isfinite(u).all():
        raise ValueError(f"u holds NaN or infinite values: {u}.")
    state = settled(linearised, start, u)
    if (system := model.system if isinstance(model, ReducedSystem) else model) is not None:
        system.check_admissible(state[None, : model.n], "this equilibrium")
        for message in system.caveats(state[None], linearised.args):
            warn(message)
    if isinstance(model, ReducedSystem) and model.system is not None:
        full = linearisation(model.system, override(model.args, args), "equilibrium")
        error = _Descent(full, full.force(u)).distance(full.enter(state))
        if not error <= model.provenance.tolerance:
            warn(
                f"The full model would move this equilibrium by about {error:.0%}, so it lies "
                "outside what the reduced model holds. Reduce again with runs under a like load."
            )
    elif isinstance(model, ReducedSystem) and u is not None:
        rest = np.asarray(model.basis.project(linearised.leave(linearised.enter(None))))
        z = np.asarray(model.basis.project(state))
        if has_left(model, linearised.args, rest, z[None], 0, u):
            warn(
                "This state or load lies outside what the model is known to hold, so the "
                "equilibrium may be wrong. Make the model from runs under a like load, or have a "
                "saved one checked: load(path, system)."
            )
    return jax.device_put(state)


def settled(model: Linearisation, start: Any, u: Any) -> np.ndarray:
    """Return the full state at rest, and warn if it is unstable."""
    x, stable = _Descent(model, model.force(u)).run(_approach(model, start, u))
    if not stable:
        warn(
            "This equilibrium is unstable, as a straight column past its buckling load is. For a "
            "stable one, pass a start= that is moved a little along the first of its `modes`."
        )
    return model.leave(x).astype(float_dtype())


def _approach(model: Linearisation, start: Any, u: Any) -> np.ndarray:
    """Return where to descend from. Driven unknowns go to their place, in steps if need be."""
    x = model.enter(start)
    if model.drive is None:
        return x
    first = model.leave(x)[np.asarray(model.drive.unknowns)]
    last = 0 * first if u is None else np.asarray(model.drive.gains, float) @ np.asarray(u)
    reached, stride = 0.0, 1.0
    while reached < 1 and stride > 0.5**SUBDIVISIONS:
        state, share = model.leave(x), min(reached + stride, 1)
        x = model.driven_to(x, first + share * (last - first))
        if not model.admits(x):
            x, stride = model.enter(state), stride / 2
        elif (reached := share) < 1:
            x = _Descent(model, reached * model.force(u)).run(x)[0]
    return x if reached == 1 else model.driven_to(x, last)


class _Iterate(NamedTuple):
    """A state, with the total energy there, the rounding error of that, and its gradient."""

    x: np.ndarray
    energy: float
    rounding: float
    gradient: np.ndarray


class _Descent:
    """Newton's method, with the stiffness shifted by the mass where it is not positive."""

    def __init__(self, model: Linearisation, force: np.ndarray) -> None:
        self.model, self.force, self.eps = model, force, float(np.finfo(float_dtype()).eps)

    def at(self, x: np.ndarray) -> _Iterate:
        energy, gradient = self.model.energy(x)
        sizes = abs(energy) + (np.abs(gradient) + np.abs(self.force)) @ np.abs(x)
        total = energy - self.force @ x if np.isfinite(gradient).all() else np.nan
        return _Iterate(x, total, 1e3 * self.eps * sizes, gradient - self.force)

    def length(self, x: np.ndarray) -> float:
        return float(np.sqrt(x @ (self.model.metric @ x)))

    def distance(self, x: np.ndarray) -> float:
        """Return the length of one Newton step from `x`, relative to where it leads."""
        solve = shifted_cholesky(self.model.hessian(x), self.model.metric).solve
        change = -solve(self.at(x).gradient)
        return self.length(change) / (self.length(x + change) or 1)

    @np.errstate(all="ignore")
    def run(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the equilibrium, and whether it is stable."""
        point = best = self.at(x)
        if not np.isfinite(point.energy):
            raise ValueError("The energy or its force is not finite at the start. Pass a start=.")
        trusted, before, first = 0, np.inf, 0 * x
        for _ in range(MAX_JACOBIANS):
            hessian = self.model.hessian(point.x)
            solve, _, stable = shifted_cholesky(hessian, self.model.metric)
            change = -solve(point.gradient)
            size, scale = self.length(change), max(self.length(point.x), self.length(x))
            # Where rounding rules, the changes stop shrinking.
            if size <= self.eps**0.75 * scale or before / 1.1 <= size <= self.eps**0.4 * scale:
                return self.checked(point.x + change), stable
            if before / 1.1 <= size and self.is_rounding(point, hessian):
                return self.checked(point.x), stable
            first, before = first if trusted else change, size
            point, trusted = self.at(point.x + change), trusted + 1
            if not point.energy <= best.energy + best.rounding:
                if trusted < TRUSTED_STEPS and np.isfinite(point.energy):
                    continue
                point, before = self.search(best, first), np.inf
            best, trusted = point, 0
        raise SimulationError(
            f"No equilibrium was found with {MAX_JACOBIANS} Jacobians. If nothing holds a part "
            "against this load, there is none: add a support. Otherwise raise the load in steps, "
            "with each result as the next start=. A very small load may be lost in rounding."
        )

    def is_rounding(self, point: _Iterate, hessian: sp.csr_array) -> bool:
        """Return whether the net force is, though it may still push a free body along."""
        sizes = abs(hessian) @ np.abs(point.x)
        return bool(np.abs(point.gradient).max() <= 100 * self.eps * sizes.max())

    def checked(self, x: np.ndarray) -> np.ndarray:
        """Warn if the internal forces do not do the work of the load."""
        work, unbalanced = np.abs(self.force) @ np.abs(x), abs(self.at(x).gradient @ x)
        if unbalanced > IMBALANCE * work > 0:
            warn(
                f"Rounding leaves {unbalanced / work:.1%} of the load out of balance, so this "
                "equilibrium is at least that far off. Use float64, and hold what is nearly free."
            )
        return x

    def search(self, start: _Iterate, change: np.ndarray) -> _Iterate:
        """Return the first of ½, ¼, … times `change` that lowers the energy."""
        for length in 0.5 ** np.arange(1, HALVINGS):
            point = self.at(start.x + length * change)
            if (
                point.energy
                <= start.energy + start.rounding + length * start.gradient @ change / 10
            ):
                return point
        return start
