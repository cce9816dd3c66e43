"""Minimising a smooth function on the host."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

# From a point to the value and the gradient there.
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


def lbfgs(
    loss: Loss, start: np.ndarray, steps: int, accept: Callable[[np.ndarray, float], bool | None]
) -> tuple[np.ndarray, bool]:
    """Minimise the logarithm of an error by L-BFGS. Return the end, and whether it converged.

    This drives SciPy's method from Python, where optimistix and optax compile the whole loop. A
    loss that runs a simulation is then compiled once, and not again in the line search; and one
    that is not finite, as when a run fails, only makes the line search step back.

    Args:
        accept: Is called with the start and with each step's point, and the value there. If it
            returns true after a step, the descent ends.
    """
    from scipy.optimize import minimize

    point, value, taken, ended = start, loss(start)[0], 0, False
    accept(point, value)

    def finite_loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        found, gradient = loss(x)
        finite = math.isfinite(found) and np.isfinite(gradient).all()
        return (found, gradient) if finite else (value + 1, 0 * x)

    def after_step(intermediate_result: Any) -> None:
        nonlocal point, value, taken, ended
        point, value, taken = intermediate_result.x.copy(), intermediate_result.fun, taken + 1
        if ended := bool(accept(point, value)):
            raise StopIteration

    # A line search that fails ends L-BFGS, which can often go on with a fresh memory.
    while math.isfinite(value) and taken < steps and not ended:
        before, options = value, {"maxiter": steps - taken, "maxcor": 50, "ftol": 1e-6}
        minimize(
            finite_loss, point, jac=True, method="L-BFGS-B", callback=after_step, options=options
        )
        ended |= not value < before - 1e-4
    return point, ended and taken < steps
