"""The same work in SciPy and in pyMOR."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu, spsolve


def second_difference(n: int, periodic: bool) -> sp.csr_array:
    """Return the matrix of `-Δx² ∂ₓₓ`."""
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    corners = sp.eye_array(n, k=n - 1) + sp.eye_array(n, k=1 - n)
    return sp.csr_array(matrix - corners if periodic else matrix)


def scipy_linear(
    stiffness: Any, mass: Any, x0: np.ndarray, dt: float, t_end: float, save_every: int
) -> np.ndarray:
    """Run the midpoint rule with one sparse LU, on the positions alone."""
    matrix = sp.csc_array(mass + dt**2 / 4 * stiffness)
    solve = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    (q, p), saved = np.split(x0, 2), [x0]
    for step in range(1, round(t_end / dt) + 1):
        velocity = solve(p - dt / 2 * (stiffness @ q))
        q, p = q + dt * velocity, 2 * (mass @ velocity) - p
        if step % save_every == 0:
            saved.append(np.concatenate([q, p]))
    return np.array(saved)


def scipy_kink(x0: np.ndarray, dx: float, dt: float, t_end: float, save_every: int) -> np.ndarray:
    """Run sine-Gordon by the midpoint rule, iterating with one tridiagonal factorisation."""
    (q, p), saved, h, side = np.split(x0, 2), [x0], dt**2 / 4, (dt / dx / 2) ** 2
    factors = lapack.dpttrf(np.full(len(q), 1 + 2 * side), np.full(len(q) - 1, -side))[:2]
    for step in range(1, round(t_end / dt) + 1):
        middle, change = q + dt / 2 * p, 1.0
        free = middle.copy()
        free[-1] += 2 * np.pi * side
        # An iteration gains the factor h, so the error after it is h times its change.
        while h * change > 1e-13:
            new = lapack.dpttrs(*factors, free - h * np.sin(middle))[0]
            middle, change = new, np.abs(new - middle).max()
        q, p = 2 * middle - q, 4 * (middle - q) / dt - p
        if step % save_every == 0:
            saved.append(np.concatenate([q, p]))
    return np.array(saved)


def scipy_solid(
    cells: np.ndarray,
    gradients: np.ndarray,
    weights: np.ndarray,
    lame: tuple[float, float],
    mass: sp.csr_array,
    free: np.ndarray,
    forces: np.ndarray,
    dt: float,
) -> np.ndarray:
    """Run a St Venant-Kirchhoff body from rest by the midpoint rule, with one force a step.

    Each step assembles and factorises the tangent at its guess, and again if that converges slowly.
    """
    (first, shear), n, (count, _, nodes, _) = lame, len(free), gradients.shape
    dofs, eye = (3 * cells[:, :, None] + np.arange(3)).reshape(count, -1), np.eye(3)
    rows, columns = (x.ravel() for x in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
    weighted = gradients * weights[:, :, None, None]

    def stresses(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = q.reshape(-1, 3)[cells][:, None].mT @ gradients
        strain = (h + h.mT + h.mT @ h) / 2
        return eye + h, first * np.einsum("eqii,jk->eqjk", strain, eye) + 2 * shear * strain

    def over_points(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a.reshape(count, -1, a.shape[-1]).mT @ b.reshape(count, -1, b.shape[-1])

    def factorise(f: np.ndarray, stress: np.ndarray) -> Any:
        pushed = (gradients @ f.mT).reshape(count, -1, 3 * nodes)
        outer = over_points(pushed * weights[:, :, None], pushed).reshape(count, nodes, 3, nodes, 3)
        dots = (weighted @ gradients.mT).reshape(count, -1, nodes**2)
        turned = over_points(dots, (f @ f.mT).reshape(count, -1, 9)).reshape(
            count, nodes, nodes, 3, 3
        )
        geometric = over_points((weighted @ stress).mT, gradients.mT)[..., None, None] * eye
        blocks = (
            first * outer
            + shear * outer.swapaxes(2, 4)
            + (shear * turned + geometric).swapaxes(2, 3)
        )
        tangent = sp.csr_array((blocks.ravel(), (rows, columns)), (n, n))
        matrix = (mass + dt**2 / 4 * tangent)[free][:, free].tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    q, v, saved = np.zeros(n), np.zeros(n), [np.zeros(n)]
    for force in forces:
        middle, factors, change = v.copy(), None, np.inf
        while change > 1e-12 * (np.abs(q).max() + dt * np.abs(middle).max()):
            f, stress = stresses(q + dt / 2 * middle)
            internal = np.bincount(
                dofs.ravel(), (weighted @ (f @ stress).mT).sum(axis=1).ravel(), n
            )
            factors = factors or factorise(f, stress)
            step = factors.solve((mass @ (v - middle) + dt / 2 * (force - internal))[free])
            middle[free] += step
            factors = None if dt * np.abs(step).max() > 0.3 * change else factors
            change = dt * np.abs(step).max()
        q, v = q + dt * middle, 2 * middle - v
        saved.append(q)
    return np.array(saved)


def numpy_power(
    matrix: np.ndarray, z0: np.ndarray, dt: float, t_end: float, save_every: int
) -> Any:
    """Run `ż = matrix @ z` by the midpoint rule, with one product for each saved step."""
    identity = np.eye(len(z0))
    step = np.linalg.solve(identity - dt / 2 * matrix, identity + dt / 2 * matrix)
    power, saved = np.linalg.matrix_power(step, save_every), [z0]
    for _ in range(round(t_end / dt) // save_every):
        saved.append(power @ saved[-1])
    return np.array(saved)


def scipy_newton(x0: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    """Run sine-Gordon by the textbook: Newton on the whole state, with a sparse solve each time."""
    n = len(x0) // 2
    stiffness, identity = second_difference(n, False) / dx**2, sp.eye_array(n)
    wall, x = np.eye(1, n, n - 1)[0] * 2 * np.pi / dx**2, x0
    for _ in range(steps):
        new = x.copy()
        for _ in range(20):
            q, p = np.split((x + new) / 2, 2)
            residual = new - x - dt * np.concatenate([p, wall - stiffness @ q - np.sin(q)])
            if np.abs(residual).max() < 1e-12:
                break
            slope = dt / 2 * (stiffness + sp.diags_array(np.cos(q)))
            jacobian = sp.block_array([[identity, -dt / 2 * identity], [slope, identity]])
            new -= spsolve(jacobian.tocsc(), residual)
        x = new
    return x


def pymor_states(xs: np.ndarray) -> Any:
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.block import BlockVectorSpace
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    half = NumpyVectorSpace(xs.shape[1] // 2)
    return BlockVectorSpace([half, half]).from_numpy(xs.T.copy())


def pymor_model(stiffness: Any, x0: np.ndarray, dt: float, t_end: float, save_every: int) -> Any:
    from pymor.models.symplectic import QuadraticHamiltonianModel
    from pymor.operators.block import BlockDiagonalOperator
    from pymor.operators.numpy import NumpyMatrixOperator

    blocks = stiffness, sp.eye_array(stiffness.shape[0])
    energy = BlockDiagonalOperator([NumpyMatrixOperator(sp.csc_matrix(x)) for x in blocks])
    steps = round(t_end / dt)
    start = pymor_states(x0[None])
    return QuadraticHamiltonianModel(
        t_end, start, energy, nt=steps, num_values=steps // save_every + 1
    )


def pymor_fit(method: str, states: Any, dim: int) -> Any:
    from pymor.algorithms import symplectic

    return getattr(symplectic, f"psd_{method}")(states, dim)


def pymor_reductor(model: Any, basis: Any) -> Any:
    from pymor.reductors.symplectic import QuadraticHamiltonianRBReductor

    return QuadraticHamiltonianRBReductor(model, basis)
