"""The data that models are learned from: the wave of Gruber and Tezaur, and CalculiX's strips."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import symjax as sj
from benchmarks.timing import DATA

POINTS, SPEED = 500, 0.1
DIMS = (16, 32, 48, 60)
# The widths `a` to train on and to test at, the step of the test, and the errors at `DIMS` in
# A. Gruber and I. Tezaur, "Canonical and noncanonical Hamiltonian operator inference" (2023).
WAVES = {
    "one pulse": ([5], [5], 0.1, (1.91e-3, 2.64e-4, 1.06e-4, 5.81e-5)),
    "eleven pulses": (
        range(5, 16),
        np.linspace(5.5, 14.5, 6),
        0.2,
        (5.17e-2, 1.07e-2, 2.43e-3, 1.90e-3),
    ),
}


def wave(width: float, dt: float, t_end: float) -> sj.Recording:
    """Return a run by the midpoint rule, made with SciPy alone."""
    s = width * np.abs(np.linspace(0, 1, POINTS) - 0.5)
    q = np.where(s <= 1, 1 - 1.5 * s**2 + 0.75 * s**3, 0.25 * np.maximum(2 - s, 0) ** 3)
    shift, identity = (
        sp.eye_array(POINTS, k=1) + sp.eye_array(POINTS, k=1 - POINTS),
        sp.eye_array(POINTS),
    )
    force = (SPEED * (POINTS - 1)) ** 2 * (shift + shift.T - 2 * identity)
    half = dt / 2 * sp.block_array([[None, identity], [force, None]], format="csc")
    solve, xs = splu(sp.eye_array(2 * POINTS, format="csc") - half).solve, [np.r_[q, 0 * q]]
    for _ in range(round(t_end / dt)):
        xs.append(solve(xs[-1] + half @ xs[-1]))
    q, p = np.split(np.array(xs), 2, axis=1)
    return sj.Recording(dt * np.arange(len(xs)), q, p=p)


def strip(name: str, noise: float = 0.0) -> tuple[list[sj.Recording], sj.Recording]:
    """Return two runs to train on, with `noise` times their root mean square, and the third."""
    with np.load(DATA / "references" / f"strip_{name}.npz") as file:
        ts, qs, loads = file["t"], file["displacement"], file["acceleration"]
    shake = np.random.default_rng(0).standard_normal(qs[:2].shape)
    qs[:2] += noise * np.sqrt(np.mean(qs[:2] ** 2)) * shake
    *training, test = (sj.Recording(ts, q, inputs=u) for q, u in zip(qs, loads, strict=True))
    return training, test


def predicted(model: sj.ReducedSystem, recording: sj.Recording) -> sj.Trajectory:
    """Run a model at the spacing of a recording, from its first state or else from rest."""
    x0 = np.r_[recording.q[0], 0 * recording.q[0] if recording.p is None else recording.p[0]]
    ts = recording.ts
    return sj.simulate(model, x0, dt=ts[1], t_end=ts[-1], forcing=recording.forcing)
