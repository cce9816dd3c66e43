"""The Hilber-Hughes-Taylor method on a linear system, as Abaqus and CalculiX take their steps."""

import functools

import numpy as np
import scipy.sparse as sp

from symjax.integration.forcing import inputs_at
from symjax.integration.scenario import Scenario
from symjax.linalg.direct import Factors, Solve
from symjax.systems.equations import Equations
from symjax.systems.stiffness import Stiffness


def hht(equations: Equations, scenario: Scenario, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the saved states, and their energies.

    It solves `M a₊ = (1 + α) f₊ - α f` for the net force `f`, with Newmark's `β = (1 - α)² / 4`
    and `γ = 1/2 - α`. That damps the modes that the step does not resolve, and with `α = 0` it is
    the trapezoidal rule. Loads are read at the ends of the steps.
    """
    grid, dt, n, drive = scenario.grid, scenario.dt, equations.layout.n, equations.drive
    stiffness, inertia = Stiffness(equations, []).at(np.zeros(n)), equations.mass([])
    assert inertia is not None
    mass, motions = inertia.sparse(), equations.projection[:, equations.free]
    damping = 0 * mass if equations.damping is None else equations.damping.sparse()
    loads, u = np.zeros((n, 0)), np.zeros((grid.steps + 1, 0))
    if scenario.forcing is not None:
        loads = np.asarray(equations.loads, float)
        u = inputs_at(scenario.forcing, dt * np.arange(grid.steps + 1))
    # Supports move the shapes that are orthogonal in the mass to all free motions.
    shapes = 0 * loads if drive is None else drive.shapes() @ np.asarray(drive.gains, float)
    rates = np.gradient(u, dt, axis=0)
    forces = motions.T @ np.hstack([loads - stiffness @ shapes, -(damping @ shapes)])
    K, D, M = map(equations.on_free, (stiffness, damping, mass))
    beta, gamma = (1 - alpha) ** 2 / 4, 0.5 - alpha

    def solver(drag: float, step: float) -> Solve:
        matrix = sp.csr_array(M + (1 + alpha) * (gamma * drag * D + beta * step**2 * K))
        return functools.partial(Factors(matrix.sorted_indices(), True).solve, transpose=False)

    def net_force(step: int, q: np.ndarray, v: np.ndarray) -> np.ndarray:
        return forces @ np.r_[u[step], rates[step]] - D @ v - K @ q

    q, p = np.split(np.asarray(scenario.x0, float), 2)
    q, v = (q - shapes @ u[0])[equations.free], solver(0, 0)(p @ motions)
    # The method overshoots from the exact acceleration of a sudden load. CalculiX takes that after
    # a tenth of a step without damping.
    a, solve = solver(0, dt / 10 if alpha else 0)(force := net_force(0, q, v)), solver(dt, dt)
    states, energies, saved = [], [], set(grid.saved_steps().tolist())
    for step in range(grid.steps + 1):
        if step:
            q, v = q + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a
            a = solve((1 + alpha) * net_force(step, q, v) - alpha * force)
            q, v = q + beta * dt**2 * a, v + gamma * dt * a
            force = net_force(step, q, v)
        if step in saved:
            positions = motions @ q + shapes @ u[step]
            velocities = motions @ v + shapes @ rates[step]
            states.append(np.r_[positions, momenta := mass @ velocities])
            energies.append((positions @ (stiffness @ positions) + momenta @ velocities) / 2)
    return np.array(states), np.array(energies)
