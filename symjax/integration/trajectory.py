"""The result of a simulation, and how it reports failure."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

from symjax.errors import SimulationError


class Status(enum.IntEnum):
    """How a run ended."""

    OK = 0
    NOT_CONVERGED = 1
    BLEW_UP = 2


class Held:
    """Keeps an object beside a pytree, out of reach of JAX's transformations."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Trajectory(eqx.Module):
    """The saved states of a run, time first. Under `vmap` each array gains a leading axis.

    Attributes:
        ts: The saved times, from 0.
        dt: The time step, which is not the spacing of `ts`.
        args: The parameters of the run.
        integrator: The integrator of the run.
        basis: What lifts the states of a reduced run; `None` for a full one.
        status: A `Status`, as an integer array.
        failure_time: When a run failed, or the first saved time after it; NaN if it did not.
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
    held_forcing: Held | None = eqx.field(static=True, default=None)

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
        return self.energies(self.states) if callable(self.energies) else self.energies

    @property
    def forcing(self) -> Any:
        """The `u(t)` of the run, if it had one and ran outside JAX's transformations."""
        return self.held_forcing and self.held_forcing.value

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    def observe(self, sensors: Any) -> Float[Array, "times outputs"]:
        """Return linear outputs at the saved times, without lifting a reduced state.

        `sensors` is a list of indices into the state, or a dense or sparse matrix `C` with one
        output a row, which multiplies the state or, if it has `n` columns, `q`.
        """
        size = self._size()
        if not sp.issparse(sensors):
            sensors = sensors if eqx.is_array(sensors) else np.asarray(sensors)
        if sensors.ndim <= 1 and sensors.dtype.kind in "iu":
            if isinstance(sensors, np.ndarray) and ((sensors < -size) | (sensors >= size)).any():
                raise ValueError(f"sensors holds indices outside the state's {size} entries.")
            return self._entries(sensors.reshape(-1))
        widths = (size, size // 2) if self.canonical else (size,)
        if sensors.ndim != 2 or sensors.shape[1] not in widths:
            raise ValueError(
                f"sensors has shape {sensors.shape}. Pass integer indices, or a matrix with one "
                f"output a row and {' or '.join(map(str, widths))} columns."
            )
        used: Any = slice(sensors.shape[1])
        if sp.issparse(sensors):
            used = np.unique(sp.coo_array(sensors).col)
            sensors = sp.csc_array(sensors)[:, used].toarray()
        if self.basis is None:
            return self.states[..., used] @ sensors.T
        matrix, reference = self.basis.matrix, self.basis.reference
        offset = None if reference is None else reference[..., used] @ sensors.T
        return self._read(jnp.einsum("oi,...id->...od", sensors, matrix[..., used, :]), offset)

    def raise_if_failed(self) -> None:
        """Raise `SimulationError` if the run, or any member of a batch of runs, failed."""
        status, times = np.asarray(self.status), np.asarray(self.failure_time)
        if not status.any():
            return
        failed = [tuple(map(int, index)) for index in np.argwhere(status)]
        message = self._explain(Status(status[failed[0]]), times[failed[0]])
        if status.ndim:
            names = [index[0] if status.ndim == 1 else index for index in failed]
            shown = ", ".join(map(str, names[:10])) + ", ..." * (len(names) > 10)
            message = (
                f"{len(names)} of {status.size} runs failed: {shown}. Member {names[0]}: {message}"
            )
        raise SimulationError(message)

    def _explain(self, status: Status, time: float) -> str:
        if status is Status.NOT_CONVERGED:
            message = (
                f"The implicit solve did not converge in the step from t = {time:.6g}. Use a "
                f"smaller dt than {self.dt:.6g}, and check that H and its gradient stay finite."
            )
        else:
            message = (
                f"The state blew up by t = {time:.6g}. Use a smaller dt than {self.dt:.6g} or an "
                "implicit integrator, and check that H is finite and bounded below."
            )
        if self.basis is not None and not self.basis.symplectic:
            message += (
                " A basis that is not symplectic can be unstable at any dt: use a symplectic one."
            )
        elif self.basis is not None:
            message += " The run may have left what the model was trained on: see estimate_error."
        return message + " Pass throw=False to get the trajectory and its status instead."

    def _size(self) -> int:
        return self.states.shape[-1] if self.basis is None else self.basis.matrix.shape[-2]

    def _half(self) -> int:
        if not self.canonical:
            raise AttributeError("The state of a Poisson system has no q and p. Use xs.")
        return self._size() // 2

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
