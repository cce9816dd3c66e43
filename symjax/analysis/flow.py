"""The vector field of a small model about its state of rest, for work on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array

from symjax.analysis.extrapolation import extrapolates
from symjax.analysis.linearisation.choice import host_leaves
from symjax.analysis.rest import RestSearch
from symjax.compiling import float_dtype, run_compiled
from symjax.errors import SimulationError
from symjax.geometry.symplectic import apply_poisson
from symjax.integration.sensors import as_sensors
from symjax.integration.steps.full import FullDynamics
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.validity.data_range import within_data
from symjax.systems.checks import as_state_or_positions
from symjax.systems.drive import refuse_drive
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves
from symjax.systems.system import System

# The dense Jacobians of a full model are affordable up to this size of its state.
MOST_ENTRIES = 200


def checked_leaves(model: Any, args: Any, purpose: str) -> Leaves:
    """Return the parameters of a model whose equations do not change in time."""
    leaves = host_leaves(model, args, purpose)
    if (model.equations if isinstance(model, System) else model.hamiltonian).time_dependent:
        raise ValueError(f"{purpose} needs an energy that does not depend on time. Use simulate.")
    refuse_drive(model.equations.drive, purpose)
    if isinstance(model, System):
        model.check_mass()
    return leaves


def sensor_matrix(model: System | ReducedSystem, sensors: Any) -> sp.csr_array:
    """Return the matrix of a user's `sensors` on the full state; by default that of `q`."""
    entries, matrix = (
        (slice(model.n), None) if sensors is None else as_sensors(sensors, model.layout, "sensors")
    )
    picked = sp.eye_array(model.state_size, format="csr")[np.arange(model.state_size)[entries]]
    return picked if matrix is None else sp.csr_array(np.asarray(matrix, float)) @ picked


class Flow:
    """`ẏ = field(y) + loads @ u`, where the full state is `rest + lift @ y`.

    Args:
        conservative: Whether to leave out the damping.
        batch: How many states each call evaluates, so that one program serves all.
        about: The full state, or the positions, near which to look for the state of rest.
    """

    def __init__(
        self,
        model: System | ReducedSystem,
        args: Leaves,
        conservative: bool,
        batch: int,
        about: Any,
    ) -> None:
        self.model, self.args, self.conservative, self.batch = model, args, conservative, batch
        start = np.zeros(model.state_size)
        loads: Any
        if about is not None:
            start[:] = as_state_or_positions(model.layout, about, "about")
        if isinstance(model, ReducedSystem):
            self.kept, loads = np.ones(model.dim, bool), model.loads
            self.lift = np.asarray(model.basis.matrix, float)
            self.origin = np.array(model.basis.project(start), float)
            if about is None:
                self.origin = within_data(model.provenance.monitor, self.origin)
        else:
            _check_small(model)
            self.kept, loads = np.tile(model.equations.free, 2), model.equations.loads
            self.ties = scipy.linalg.block_diag(
                model.equations.projection.toarray(), np.eye(model.n)
            )
            self.lift, self.origin = self.ties[:, self.kept], start * self.kept
            loads = None if loads is None else np.vstack([0 * np.asarray(loads), loads])
        self.loads = None if loads is None else np.asarray(loads, float)[self.kept]
        self.size, self.rest_energy = int(self.kept.sum()), 0.0
        try:
            search = RestSearch(_Roots(self), np.zeros(self.size), max_jacobians=50)
            self.origin[self.kept] = search.run(self.origin[self.kept])[0]
        except (SimulationError, ValueError) as error:
            raise SimulationError(
                "No state of rest was found near the start. Pass one as about=, such as that of "
                "equilibrium(model)."
            ) from error
        _, (self.jacobian,), (self.rest_energy,) = self(np.zeros((1, self.size)))

    @functools.cached_property
    def rigid(self) -> int:
        """How many eigenvalues of the Jacobian are zero, as those of rigid motions are."""
        rates = np.abs(np.linalg.eigvals(self.jacobian))
        return int(np.count_nonzero(rates <= np.finfo(float_dtype()).eps ** 0.5 * rates.max()))

    @property
    def rest(self) -> np.ndarray:
        if isinstance(self.model, ReducedSystem):
            return np.asarray(self.model.basis.lift(self.origin), float)
        return self.ties @ self.origin

    def __call__(self, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the field, its Jacobian and the energy above that of rest, at each state."""
        zs = np.tile(self.origin, (self.batch, 1))
        zs[: len(ys), self.kept] += ys
        given = self.model.equations, zs.astype(float_dtype()), self.args, self.conservative
        field, jacobian, energy = (
            np.asarray(x, float)[: len(ys)] for x in run_compiled(_evaluate, *given)
        )
        return (
            field[:, self.kept],
            jacobian[:, self.kept][:, :, self.kept],
            energy - self.rest_energy,
        )

    def extrapolates(self, ys: np.ndarray, frequency: float, u: np.ndarray | None) -> bool:
        """Return whether a period of these states, under `u sin(2π f t)`, is an extrapolation."""
        model, zs = self.model, self.origin[self.kept] + ys
        return isinstance(model, ReducedSystem) and extrapolates(
            model, self.args, self.origin, zs, frequency, u
        )


class _Roots:
    """A flow as `RestSearch` sees it. Its energy may be indefinite, so any root will do."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.scales = flow, np.ones(flow.size)

    def energy(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, self.flow(x[None] - self.flow.origin[self.flow.kept])[0][0]

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self.flow(x[None] - self.flow.origin[self.flow.kept])[1][0]

    def inverse(self, hessian: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], bool]:
        # Balancing keeps the units of q and p from deciding which directions are free.
        balanced, (self.scales, _) = scipy.linalg.matrix_balance(hessian, False, separate=True)
        return lambda field: self.scales * np.linalg.lstsq(balanced, field / self.scales)[0], True

    def length(self, x: np.ndarray) -> float:
        return float(np.abs(x / self.scales).max())


def _check_small(system: System) -> None:
    if not system.layout.canonical:
        raise ValueError(
            "This needs a state [q; p]. Reduce the Poisson system, and pass that model."
        )
    if system.state_size > MOST_ENTRIES:
        raise ValueError(
            f"This needs dense Jacobians of a state [q; p] of at most {MOST_ENTRIES} entries, and "
            f"this system's has {system.state_size}. Reduce it on runs like the motion that you "
            "want, and pass that model."
        )


def _evaluate(
    equations: Equations | ReducedEquations, zs: Array, args: Leaves, conservative: bool
) -> tuple[Array, Array, Array]:
    t = jnp.zeros(())
    dynamics = (
        FullDynamics(equations, args, None)
        if isinstance(equations, Equations)
        else equations.dynamics(args)
    )

    def field(z: Array) -> tuple[Array, tuple[Array, Array]]:
        if not conservative:
            return (motion := dynamics.field(z, t)), (motion, t)
        energy, gradient = jax.value_and_grad(dynamics.energy)(z, t)
        return (motion := apply_poisson(gradient)), (motion, energy)

    jacobians, (fields, energies) = jax.vmap(jax.jacfwd(field, has_aux=True))(zs)
    return fields, jacobians, energies
