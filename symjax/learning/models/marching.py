"""Simulating a fit on the host, where a new form costs no compilation.

Newton's method solves a window of steps at once, so that NumPy works on arrays of useful size.
"""

import numpy as np

from symjax.learning.models.ansatz import Ansatz, Operators
from symjax.learning.models.grid import Grid

ITERATIONS, TOLERANCE = 8, 1e-6
# A window has at most so many steps. It halves where Newton's method fails, and grows elsewhere.
WIDEST = 128


def simulate(grid: Grid, ansatz: Ansatz, model: Operators, starts: np.ndarray) -> np.ndarray:
    """Return the states at the samples, from each run's start; NaN once a step has failed."""
    states, (firsts, ends) = np.full(grid.guess.shape, np.nan), (grid.firsts[:-1], grid.firsts[1:])
    states[grid.nodes[firsts, 0]], width = starts, WIDEST // 4
    while len(firsts) and width:
        steps = firsts[:, None] + np.arange(min(width, *(ends - firsts)))
        nodes = grid.nodes[steps]
        # The data's own changes are the best guess of the model's.
        guess = grid.guess[nodes] + (states[nodes[:, :1, :1]] - grid.guess[nodes[:, :1, :1]])
        if (solved := _window(grid, ansatz, model, steps, guess)) is None:
            width = steps.shape[1] // 2
            continue
        states[nodes], firsts = solved, steps[:, -1] + 1
        firsts, ends = firsts[firsts < ends], ends[firsts < ends]
        width = min(WIDEST, width + 1 + width // 4)
    return states[grid.sampled]


def _window(
    grid: Grid, ansatz: Ansatz, model: Operators, steps: np.ndarray, states: np.ndarray
) -> np.ndarray | None:
    """Return `(runs, steps, nodes, dim)` that meet the equations; `None` if none are found."""
    (runs, width, _, dim), linear = states.shape, not ansatz.form.nonlinear
    # A linear model has one Jacobian for all steps of one length.
    alike = linear and np.allclose(grid.dt[steps], grid.dt[steps[:, :1]], rtol=1e-10, atol=0)
    distinct = slice(1 if alike else None)
    for _ in range(ITERATIONS if width > 1 else 4 * ITERATIONS):
        at = grid.points(states.reshape(runs * width, -1, dim), steps.ravel())
        defects = grid.defects(ansatz, model, at, steps.ravel()).reshape(runs, width, -1, 1)
        some = steps[:, distinct].ravel()
        at = grid.points(states[:, distinct].reshape(len(some), -1, dim), some)
        jacobian = grid.jacobian(ansatz, model, at, some).reshape(
            runs, -1, defects.shape[2], states[0, 0].size
        )
        try:
            inverse = np.linalg.inv(jacobian[..., dim:])
        except np.linalg.LinAlgError:
            return None
        changes, links = inverse @ defects, inverse @ jacobian[..., :dim]
        for step in range(1, width):
            changes[:, step] -= links[:, 0 if alike else step] @ changes[:, step - 1, -dim:]
        states[:, :, 1:] -= changes.reshape(runs, width, -1, dim)
        states[:, 1:, 0] = states[:, :-1, -1]
        if (largest := np.abs(changes).max()) < (np.inf if linear else TOLERANCE):
            return states
        if not largest < 1e3:
            break
    return None
