"""Full and reduced mechanical models as `modes` and `equilibrium` see them, on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import (
    float_dtype,
    is_traced,
    is_transforming,
    run_compiled,
    run_once,
)
from symjax.errors import warn
from symjax.geometry.symplectic import apply_poisson
from symjax.linalg.checks import unit_rows
from symjax.linalg.eigen import lowest_modes, shifted_cholesky, turning_modes
from symjax.reduction.equations import ReducedEquations
from symjax.reduction.extent import warn_of_parameters, within_data
from symjax.reduction.model import ReducedSystem
from symjax.systems.checks import as_vector
from symjax.systems.drive import Drive, refuse_drive
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, array_leaves, override
from symjax.systems.stiffness import Stiffness
from symjax.systems.supports import named_unknowns
from symjax.systems.system import System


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

    def admits(self, x: np.ndarray) -> bool:
        """Return whether the model is defined there."""
        return bool(np.isfinite(self.energy(x)[0]))

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the squares of the lowest angular frequencies, and the shapes in rows."""
        raise NotImplementedError

    def _positions(self, state: Any) -> np.ndarray:
        if state is None:
            return np.zeros(self.n)
        whole = np.shape(state) != (self.n,)
        checked = as_vector(
            state, self.n * (1 + whole), "The state", f" Or pass {self.n} positions."
        )
        return np.asarray(checked, float)[: self.n]


def host_leaves(model: Any, args: Any, purpose: str) -> Leaves:
    """Return the parameters of a full or reduced model, for work on the host."""
    if not isinstance(model, System | ReducedSystem):
        raise TypeError(f"{purpose} takes a system or a reduced model, not {type(model).__name__}.")
    if is_transforming() or is_traced(model, args):
        raise TypeError(f"{purpose} works on the host, so it cannot run inside jit, grad or vmap.")
    leaves = array_leaves(override(model.args, args))
    if isinstance(model, ReducedSystem):
        warn_of_parameters(model.provenance.monitor, leaves)
    return leaves


def linearisation(model: Any, args: Any, purpose: str) -> Linearisation:
    leaves = host_leaves(model, args, purpose)
    if isinstance(model, System) and model.equations.mechanical:
        return _Full(model, leaves)
    if isinstance(model, ReducedSystem) and model.hamiltonian.mechanical and model.is_hamiltonian:
        if model.basis.block_diagonal:
            return (_Reduced if model.structure.drive is None else _Driven)(model, leaves)
        refuse_drive(model.structure.drive, f"{purpose}, on a basis that mixes q and p,")
        return _Mixed(model, leaves)
    if isinstance(model, ReducedSystem) and model.provenance.learned is not None:
        return _Mixed(model, leaves)
    raise ValueError(
        f"{purpose} needs a mechanical model, H = ½ pᵀM⁻¹p + V(q), and a reduced one must be "
        "Hamiltonian. Give the mass to mechanical_system, and reduce with a symplectic basis and "
        'hyper="auto".'
    )


class _Full(Linearisation):
    """In the positions that are free."""

    def __init__(self, system: System, args: Leaves) -> None:
        self.system, self.args, self.n, equations = system, args, system.n, system.equations
        self.free = equations.free
        self.stiffness, self.loads = Stiffness(equations, args), equations.loads
        self.metric = equations.on_free(run_once(Equations.mass, equations, args).sparse())
        self.drive, self.driven = equations.drive, np.zeros(self.n)
        self.mode_count = int(np.count_nonzero(self.metric.diagonal()))

    def enter(self, state: Any) -> np.ndarray:
        positions = self._positions(state)
        if self.drive is not None:
            self.driven = positions * self.drive.host_mask
        return positions[self.free]

    def driven_to(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        assert self.drive is not None
        target = np.zeros(self.n)
        target[np.asarray(self.drive.unknowns)] = values
        change = self.system.equations.projection @ (target - self.driven)
        force = self.system.equations.force_change(self._whole(x), change, self.args)[self.free]
        shift, self.driven = shifted_cholesky(self.hessian(x), self.metric).solve(force), target
        return x + shift

    def leave(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._whole(x), np.zeros(self.n)])

    def force(self, u: Array | None) -> np.ndarray:
        if u is None:
            return np.zeros(self.metric.shape[0])
        force = np.asarray(self.loads, float) @ np.asarray(u)
        self.system.check_held(force)
        return force[self.free]

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        q = self._whole(x).astype(float_dtype())
        value, gradient = run_compiled(_potential, self.system.equations.energy, q, self.args)
        return float(value), np.asarray(gradient, float)[self.free]

    def hessian(self, x: np.ndarray) -> sp.csr_array:
        stiffness = self.stiffness.at(self._whole(x))
        return self.system.equations.on_free(stiffness).astype(float_dtype())

    def modes(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        self.system.check_mass()
        equations, stiffness = self.system.equations, self.hessian(x)
        if equations.turning and equations.damping is not None:
            damping = equations.on_free(equations.damping.sparse())
            squares, shapes = turning_modes(stiffness, damping, self.metric, count)
        else:
            squares, shapes = lowest_modes(stiffness, self.metric, count, self._sizes(stiffness))
        lone = unit_rows(stiffness, self.metric)
        if lone[np.abs(shapes).argmax(axis=0)].any():
            warn(
                f"Some of these modes move only {named_unknowns(self._spread(lone))}, whose rows "
                "of the stiffness and the mass are alike and coupled to nothing, as other "
                "programs leave supports. If they are supports, list them as fixed=."
            )
        return squares, self._spread(shapes).T

    def admits(self, x: np.ndarray) -> bool:
        domain = self.system.equations.domain
        return super().admits(x) and (domain is None or domain.violation(self._whole(x)) is None)

    def _sizes(self, stiffness: sp.csr_array) -> sp.csr_array | None:
        """Return how large the entries were before the ties joined them, and they cancelled."""
        if (ties := self.system.equations.ties) is None:
            return None
        shares = abs(ties.sparse()[:, self.free])
        return abs(stiffness) + stiffness.diagonal().max() * shares.T @ shares

    def _spread(self, x: np.ndarray) -> np.ndarray:
        q = np.zeros((self.n, *x.shape[1:]))
        q[self.free] = x
        return q if self.system.equations.ties is None else self.system.equations.projection @ q

    def _whole(self, x: np.ndarray) -> np.ndarray:
        """Return all positions, with the driven ones where they now stand."""
        return self._spread(x) + self.system.equations.projection @ self.driven


def _potential(energy: Any, q: Array, args: Leaves) -> tuple[Array, Array]:
    return jax.value_and_grad(energy.potential.value)(q, jnp.zeros(()), args)


class _Mixed(Linearisation):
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
        push = (
            np.zeros(self.rom.dim) if u is None else np.asarray(self.loads, float) @ np.asarray(u)
        )
        return np.asarray(apply_poisson(push), float)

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
            return np.kron([[0, 1], [-1, 0]], np.eye(self.rom.dim // 2))
        matrix = np.asarray(self.rom.structure.matrix, float)
        return (matrix - matrix.T) / 2


class _Reduced(_Mixed):
    """In the reduced positions `origin + motions @ x`, with the momenta at rest."""

    def __init__(self, rom: ReducedSystem, args: Leaves) -> None:
        super().__init__(rom, args)
        z, k = super().enter(None), rom.dim // 2
        self.momenta, self.motions, self.origin = z[k:], np.eye(k), np.zeros(k)
        mass = np.linalg.inv(super().hessian(z).toarray()[k:, k:].astype(float))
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


class _Driven(_Reduced):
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
        force = self.motions.T @ (_Mixed.hessian(self, before)[:k, :k] @ change)
        shift = shifted_cholesky(self.hessian(x), self.metric).solve(force)
        return self._coordinates(before[:k] + change - self.motions @ shift)


def _energy(equations: ReducedEquations, z: Array, args: Leaves) -> tuple[Array, Array]:
    return jax.value_and_grad(equations.dynamics(args).energy)(z, jnp.zeros(()))


def _hessian(equations: ReducedEquations, z: Array, args: Leaves) -> Array:
    return jax.hessian(equations.dynamics(args).energy)(z, jnp.zeros(()))
