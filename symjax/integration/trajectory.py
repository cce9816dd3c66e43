"""The result of a simulation, and how it reports failure."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from symjax.compiling import is_traced
from symjax.errors import SimulationError
from symjax.integration.forcing import Forcing
from symjax.integration.integrators import ImplicitRungeKutta
from symjax.integration.sensors import as_sensors
from symjax.spelling import either
from symjax.systems.phase_space import Layout


class Status(enum.IntEnum):
    """How a run ended: `OK`; `NOT_CONVERGED` in an implicit step; or `BLEW_UP`.

    Example:
        >>> spring, unstable = sj.structural_system(np.eye(1)), sj.StormerVerlet()
        >>> run = sj.simulate(spring, [1, 0], dt=3.0, t_end=3e3, integrator=unstable, throw=False)
        >>> sj.Status(run.status).name
        'BLEW_UP'
    """

    OK = 0
    NOT_CONVERGED = 1
    BLEW_UP = 2


class Cause(enum.IntEnum):
    """What made a run fail: its motion, a value that is not finite, or an inverted element."""

    MOTION = 0
    ENERGY_AT_START = 1
    FORCE_AT_START = 2
    FORCING = 3
    DOMAIN = 4


class Trajectory(eqx.Module):
    """The saved states of a run, time first. Under `vmap` each array gains a leading axis.

    Attributes:
        ts: The saved times.
        dt: The time step, which is not the spacing of `ts`.
        args: The parameters of the run.
        integrator: The integrator of the run.
        basis: What lifts the states of a reduced run; `None` for a full one.
        status: A `Status`, as an integer array.
        failure_time: When a run failed, or the first saved time after it; NaN if it did not.
        forcing: The `u(t)` of the run, with the numbers that it had then. It is `None` if there
            was none, or if it was `forced` by one that a file could not hold.
        cause: For a failed run, a `Cause`.
        departure: `left_at`, but infinite in place of `None`.
        violation: Where a run with the cause `DOMAIN` failed, if it was not traced.

    Example:
        >>> run = sj.simulate(sj.structural_system(np.eye(3)), np.ones(6), dt=0.1, t_end=1.0)
        >>> run.ts.shape, run.xs.shape, run.q.shape
        ((11,), (11, 6), (11, 3))
    """

    ts: Float[Array, " times"]
    states: Float[Array, "times size"]
    energies: Any
    dt: float = eqx.field(static=True)
    args: Any
    integrator: Any
    basis: Any
    status: Int[Array, ""]
    failure_time: Float[Array, ""]
    canonical: bool = eqx.field(static=True, default=True)
    forced: bool = eqx.field(static=True, default=False)
    forcing: Forcing | None = None
    cause: Any = eqx.field(default_factory=lambda: np.asarray(Cause.MOTION))
    departure: Any = eqx.field(default_factory=lambda: np.asarray(np.inf))
    violation: str = eqx.field(static=True, default="")

    @property
    def xs(self) -> Float[Array, "times 2n"]:
        """The full states. A reduced trajectory lifts them each time it is asked."""
        if self.basis is None:
            return self.states
        return self._read(self.basis.matrix, self.basis.reference)

    @property
    def zs(self) -> Float[Array, "times dim"]:
        """The reduced states."""
        if self.basis is None:
            raise AttributeError("A full trajectory has no reduced states. Use basis.project(xs).")
        return self.states

    @property
    def q(self) -> Float[Array, "times n"]:
        return self._entries(slice(self._half()))

    @property
    def p(self) -> Float[Array, "times n"]:
        return self._entries(slice(self._half(), None))

    @property
    def energy(self) -> Float[Array, " times"]:
        """The model's own Hamiltonian. A DEIM model has none, and computes the true energy."""
        return self.energies(self.states, self.ts) if callable(self.energies) else self.energies

    @property
    def initial_state(self) -> np.ndarray:
        """The first row of `xs` of a single run, without lifting the others."""
        return self.state_at(0)

    def state_at(self, row: int) -> np.ndarray:
        """Return one row of `xs` of a single run, without lifting the others."""
        state = np.asarray(self.states)[row]
        return state if self.basis is None else np.asarray(self.basis.lift(state))

    @property
    def left_at(self) -> Any:
        """The first saved time at which a reduced run went beyond its training data.

        `None` if there is no such time. A run under `jit`, `vmap` or `grad` has NaN for that.
        """
        if is_traced(self.departure) or np.ndim(self.departure):
            return jnp.where(jnp.isinf(self.departure), jnp.nan, self.departure)
        return None if np.isinf(self.departure) else float(self.departure)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    def observe(self, sensors: Any) -> Float[Array, "times outputs"]:
        """Return linear outputs at the saved times, without lifting a reduced state.

        `sensors` is a list of indices into the state, or a dense or sparse matrix `C` with one
        output a row, which multiplies the state or, if it has `n` columns, `q`.
        """
        used, sensors = as_sensors(sensors, Layout.of(self.state_size, self.canonical), "sensors")
        if sensors is None:
            return self._entries(used)
        if self.basis is None:
            return self.states[..., used] @ sensors.T
        matrix, reference = self.basis.matrix, self.basis.reference
        offset = None if reference is None else reference[..., used] @ sensors.T
        return self._read(jnp.einsum("oi,...id->...od", sensors, matrix[..., used, :]), offset)

    def raise_if_failed(self) -> None:
        """Raise `SimulationError` if the run, or any member of a batch of runs, failed."""
        if (failure := explain_failure(self)) is not None:
            raise SimulationError(
                failure + either(" Pass throw=False to get the trajectory and its status.")
            )

    @property
    def state_size(self) -> int:
        return self.states.shape[-1] if self.basis is None else self.basis.matrix.shape[-2]

    def _half(self) -> int:
        if not self.canonical:
            raise AttributeError("The state of a Poisson system has no q and p. Use xs.")
        return self.state_size // 2

    def _entries(self, index: Any) -> Array:
        if self.basis is None:
            return self.states[..., index]
        matrix, reference = self.basis.matrix, self.basis.reference
        return self._read(
            matrix[..., index, :], None if reference is None else reference[..., index]
        )

    def _read(self, matrix: Array, offset: Array | None) -> Array:
        values = jnp.einsum("...td,...od->...to", self.states, matrix)
        return values if offset is None else values + offset[..., None, :]


def explain_failure(run: Trajectory) -> str | None:
    """Say why a run, or a member of a batch, failed; `None` if none did."""
    status, times = np.asarray(run.status), np.asarray(run.failure_time)
    if not status.any():
        return None
    failed = [tuple(map(int, index)) for index in np.argwhere(status)]
    cause = Cause(np.broadcast_to(run.cause, status.shape)[failed[0]])
    message = _explain(run, Status(status[failed[0]]), cause, times[failed[0]])
    if status.ndim:
        names = [index[0] if status.ndim == 1 else index for index in failed]
        shown = ", ".join(map(str, names[:10])) + ", ..." * (len(names) > 10)
        message = (
            f"{len(names)} of {status.size} runs failed: {shown}. Member {names[0]}: {message}"
        )
    return message


def _explain(run: Trajectory, status: Status, cause: Cause, time: float) -> str:
    if cause is Cause.ENERGY_AT_START:
        return (
            "H is NaN or infinite at x0, so no step size helps. Check that x0 lies where H is "
            "defined: no two particles in one place, no root or logarithm of a negative number."
        )
    if cause is Cause.FORCE_AT_START:
        return (
            "The force is NaN or infinite at x0, though H is finite, so no step size helps. "
            "The usual cause is a root of zero, such as a particle's distance to itself. "
            "Masking the result is not enough: leave those entries out, or replace them before "
            "the root, as in jnp.sqrt(jnp.where(mask, squares, 1))."
        )
    if cause is Cause.FORCING:
        return (
            f"The forcing is NaN or infinite by t = {time:.6g}, so no step size helps. Check "
            "u(t), and any table that it reads."
        )
    if cause is Cause.DOMAIN:
        unplaced = "an element turned inside out. Run outside jit and vmap to learn where."
        return f"At t = {time:.6g}, {run.violation or unplaced}"
    implicit = getattr(run.integrator, "implicit", False)
    if status is Status.NOT_CONVERGED:
        message = (
            f"The implicit solve did not converge in the step from t = {time:.6g}. Use a "
            f"smaller dt than {run.dt:.6g}, and check that H and its gradient stay finite."
        )
        if run.states.dtype == np.float32:
            message += " A stiff system may need float64: set JAX_ENABLE_X64=1."
    else:
        message = (
            f"The state blew up by t = {time:.6g}. Use a smaller dt than {run.dt:.6g}"
            f"{'' if implicit else ' or an implicit integrator'}, and check that H is finite "
            "and bounded below."
        )
    if isinstance(run.integrator, ImplicitRungeKutta):
        message += (
            f" On a stiff nonlinear structure {type(run.integrator).__name__} can feed energy "
            "into the highest modes; "
            f"{either('integrator=EnergyConserving()', '--integrator conserving')} cannot."
        )
    if run.basis is not None and not run.basis.symplectic:
        message += (
            " A basis that is not symplectic can be unstable at any dt: use a symplectic one."
        )
    elif run.basis is not None:
        message += " The run may go beyond the model's training data: see estimate_error."
    return message
