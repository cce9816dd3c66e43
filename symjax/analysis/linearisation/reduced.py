"""The linearisations of reduced models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array

from symjax.analysis.linearisation.base import Linearisation
from symjax.compiling import float_dtype, run_once
from symjax.geometry.symplectic import apply_poisson, poisson_matrix
from symjax.linalg.eigen import lowest_modes, shifted_cholesky, turning_modes
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.validity.data_range import within_data
from symjax.systems.parameters import Leaves


class StateLinearisation(Linearisation):
    """In the whole reduced state, as a basis that mixes `q` and `p` needs."""

    def __init__(self, rom: ReducedSystem, args: Leaves) -> None:
        self.rom, self.args, self.n, self.loads = rom, args, rom.n, rom.loads
        self.equations, self.mode_count = rom.equations, rom.dim // 2
        self.columns = np.asarray(rom.basis.matrix, float)
        self.metric = sp.diags_array(np.sum(self.columns**2, axis=0), format="csr")

    def enter(self, state: Any) -> np.ndarray:
        at_rest = np.concatenate([self._positions(state), np.zeros(self.n)])
        z = np.asarray(self.rom.basis.project(at_rest.astype(float_dtype())), float)
        return within_data(self.rom.provenance.monitor, z) if state is None else z

    def leave(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.rom.basis.lift(x.astype(float_dtype())))

    def force(self, u: Array | None) -> np.ndarray:
        # At rest `J ∇H + loads u = 0`.
        force = (
            np.zeros(self.rom.dim) if u is None else np.asarray(self.loads, float) @ np.asarray(u)
        )
        return np.asarray(apply_poisson(force), float)

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = run_once(_energy, self.equations, x.astype(float_dtype()), self.args)
        return float(value), np.asarray(gradient, float)

    def hessian(self, x: np.ndarray) -> sp.csr_array:
        matrix = np.asarray(run_once(_hessian, self.equations, x.astype(float_dtype()), self.args))
        return sp.csr_array((matrix + matrix.T) / 2)

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        rates, vectors = np.linalg.eig(self._structure() @ self.hessian(x).toarray().astype(float))
        # Of each pair ±iω, or ±σ, the one that turns or grows forwards.
        forward = np.argsort(-(rates.imag + rates.real))[: len(x) // 2]
        squares = -(rates[forward] ** 2).real
        order = np.argsort(squares)[:count]
        lifted = self.columns @ vectors[:, forward[order]]
        q, p = np.split(lifted * np.exp(-0.5j * np.angle(np.sum(lifted[: self.n] ** 2, axis=0))), 2)
        # With `p = M q̇`, the modal mass needs no `M`.
        masses = np.abs(np.sum(q.conj() * p, axis=0) / rates[forward[order]])
        return squares[order], (q.real / np.sqrt(masses)).T

    def _structure(self) -> np.ndarray:
        """Return `J`, with any Coriolis force."""
        if not self.rom.structure.turning:
            return poisson_matrix(self.rom.dim)
        matrix = np.asarray(self.rom.structure.matrix, float)
        return (matrix - matrix.T) / 2


class PositionLinearisation(StateLinearisation):
    """In the reduced positions `origin + motions @ x`, with the momenta at rest."""

    def __init__(self, rom: ReducedSystem, args: Leaves) -> None:
        super().__init__(rom, args)
        z, k = super().enter(None), rom.dim // 2
        self.momenta, self.motions, self.origin = z[k:], np.eye(k), np.zeros(k)
        mass = reduced_mass(rom, args)[0]
        self.metric = sp.csr_array((mass + mass.T) / 2)

    def enter(self, state: Any) -> np.ndarray:
        return self._coordinates(super().enter(state)[: len(self.momenta)])

    def _coordinates(self, positions: np.ndarray) -> np.ndarray:
        self.origin = positions - self.motions @ (x := positions @ self.motions)
        return x

    def _state(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.origin + self.motions @ x, self.momenta])

    def leave(self, x: np.ndarray) -> np.ndarray:
        state = super().leave(self._state(x))
        return np.concatenate([state[: self.n], np.zeros(self.n)])

    def force(self, u: Array | None) -> np.ndarray:
        return super().force(u)[: len(self.momenta)] @ self.motions

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = super().energy(self._state(x))
        return value, gradient[: len(self.momenta)] @ self.motions

    def hessian(self, x: np.ndarray) -> sp.csr_array:
        k, whole = len(self.momenta), super().hessian(self._state(x))
        return sp.csr_array((self.motions.T @ whole[:k, :k] @ self.motions).astype(whole.dtype))

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        k = len(self.momenta)
        if self.rom.structure.turning:
            coriolis = sp.csr_array(self.motions.T @ -self._structure()[k:, k:] @ self.motions)
            squares, shapes = turning_modes(self.hessian(x), coriolis, self.metric, count)
        else:
            squares, shapes = lowest_modes(self.hessian(x), self.metric, count)
        return squares, (self.columns[: self.n, :k] @ self.motions @ shapes).T


class DrivenLinearisation(PositionLinearisation):
    """In those reduced positions that leave the driven unknowns where they are."""

    def __init__(self, rom: ReducedSystem, args: Leaves) -> None:
        super().__init__(rom, args)
        self.drive, k = rom.structure.drive, rom.dim // 2
        assert self.drive is not None
        self.constraint = self.drive.constraint(rom.basis.matrix, rom.basis.reference)
        self.normals = np.asarray(self.constraint.normals, float)[:k, : len(self.drive.unknowns)]
        sizes = np.linalg.norm(self.normals, axis=0)
        self.motions = scipy.linalg.null_space((self.normals / np.where(sizes, sizes, 1)).T)
        self.metric = sp.csr_array(self.motions.T @ self.metric @ self.motions)
        self.mode_count = self.motions.shape[1]

    def driven_to(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        k, before = len(self.momenta), self._state(x)
        change = np.asarray(self.constraint.placed(before, np.r_[values, 0 * values]) - before)[:k]
        force = self.motions.T @ (StateLinearisation.hessian(self, before)[:k, :k] @ change)
        shift = shifted_cholesky(self.hessian(x), self.metric).solve(force)
        return self._coordinates(before[:k] + change - self.motions @ shift)


def reduced_mass(rom: ReducedSystem, args: Leaves) -> tuple[np.ndarray, np.ndarray]:
    """Return `M` and `v` of `ȧ = M⁻¹ b + v`, for the state `(a, b)` of a block-diagonal basis."""
    inverse, drift = (np.asarray(x, float) for x in run_once(_velocity, rom.equations, args))
    return np.linalg.pinv(inverse), drift


def _velocity(equations: ReducedEquations, args: Leaves) -> tuple[Array, Array]:
    dynamics, zero = equations.dynamics(args), jnp.zeros(equations.basis.dim // 2)

    def velocity(b: Array) -> Array:
        return dynamics.field(jnp.concatenate([zero, b]), jnp.zeros(()))[: len(b)]

    return jax.jacfwd(velocity)(zero), velocity(zero)


def _energy(equations: ReducedEquations, z: Array, args: Leaves) -> tuple[Array, Array]:
    return jax.value_and_grad(equations.dynamics(args).energy)(z, jnp.zeros(()))


def _hessian(equations: ReducedEquations, z: Array, args: Leaves) -> Array:
    return jax.hessian(equations.dynamics(args).energy)(z, jnp.zeros(()))
