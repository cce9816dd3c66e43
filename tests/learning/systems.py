"""Recordings of small systems, made without symjax."""

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp

import symjax as sj

MASSES = np.array([1.0, 3.0, 0.5])
STIFFNESS = 40 * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1))
DAMPING = np.diag(0.02 * MASSES + [0.1, 0, 0]) + 0.001 * STIFFNESS
CHAIN = np.block([[0 * DAMPING, np.eye(3)], [-np.hstack([STIFFNESS, DAMPING]) / MASSES[:, None]]])


def chain(dt=0.04, count=200, midpoint=False):
    """Return the times, positions and velocities: exact, or by the midpoint rule."""
    step = scipy.linalg.expm(dt * CHAIN)
    if midpoint:
        step = np.linalg.solve(np.eye(6) - dt / 2 * CHAIN, np.eye(6) + dt / 2 * CHAIN)
    states = [np.array([1, -0.3, 0.6, 2, 0, -5])]
    for _ in range(count):
        states.append(step @ states[-1])
    return dt * np.arange(count + 1), *np.split(np.array(states), 2, axis=1)


def poles(matrix):
    values = np.linalg.eigvals(matrix)
    values = values[values.imag > 0]
    return values[np.argsort(values.imag)]


def solved(rates, x0, t_end, count):
    ts = np.linspace(0, t_end, count + 1)
    states = solve_ivp(rates, (0, t_end), x0, "DOP853", ts, rtol=1e-10, atol=1e-12).y.T
    return ts, *np.split(states, 2, axis=1)


def duffing(start, linear=1.0, cubic=1.0, args=None):
    ts, q, v = solved(lambda t, x: (x[1], -linear * x[0] - cubic * x[0] ** 3), (start, 0), 12, 150)
    return sj.Recording(ts, q, v=v, args=args)
