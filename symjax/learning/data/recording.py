"""Data from elsewhere."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from symjax.compiling import is_traced, on_device
from symjax.integration.forcing import Forcing, Table, as_forcing, inputs_at
from symjax.integration.trajectory import Trajectory
from symjax.systems.parameters import as_parameters


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Recording:
    """One run of another program, or a measurement. Every array has time first, and is copied.

    Args:
        ts: The times, which increase. They need not be evenly spaced.
        q: The positions or displacements. Further axes, such as `(times, nodes, 3)`, are flattened.
        p: The momenta, if they were recorded.
        v: Or the velocities.
        inputs: The load history `u`: its values at `ts`, between which it is taken to be linear,
            or a JAX function of time.
        args: The parameters of the run: a number, an array or a pytree of these.

    Attributes:
        forcing: The `inputs` as a function, for `simulate`; `None` if there are none.

    Example:
        >>> ts = np.linspace(0, 1, 11)
        >>> recording = sj.Recording(ts, np.cos(ts), v=-np.sin(ts), inputs=2 * ts)
        >>> print(recording.q.shape, f"{recording.forcing(0.25).sum():.2f}")
        (11, 1) 0.50
    """

    ts: np.ndarray
    q: np.ndarray
    p: np.ndarray | None
    v: np.ndarray | None
    inputs: Any
    args: Any

    def __init__(
        self, ts: Any, q: Any, *, p: Any = None, v: Any = None, inputs: Any = None, args: Any = None
    ) -> None:
        ts = _as_times(ts)
        q = _as_history(q, "q", len(ts))
        if p is not None and v is not None:
            raise ValueError("Give either the momenta p or the velocities v, not both.")
        p = None if p is None else _as_history(p, "p", len(ts))
        v = None if v is None else _as_history(v, "v", len(ts))
        for name, values in (("p", p), ("v", v)):
            if values is not None and values.shape != q.shape:
                raise ValueError(
                    f"{name} has {values.shape[1]} entries at each time, but q has {q.shape[1]}. "
                    "Record both at the same unknowns."
                )
        if inputs is not None:
            inputs = (
                as_forcing(inputs) if callable(inputs) else _as_history(inputs, "inputs", len(ts))
            )
        # A parameter that was written as 2 may be 2.5 in the next run.
        args = as_parameters(jax.tree.map(_as_float, args))
        vars(self).update(ts=ts, q=q, p=p, v=v, inputs=inputs, args=args)

    @property
    def forcing(self) -> Forcing | None:
        if isinstance(self.inputs, np.ndarray):
            return Table(*on_device((self.ts, self.inputs)))
        return self.inputs

    @property
    def second(self) -> np.ndarray | None:
        """The momenta or the velocities, whichever were recorded."""
        return self.v if self.p is None else self.p

    @property
    def holds(self) -> str:
        return "q and p" if self.p is not None else "q and v" if self.v is not None else "q alone"

    def inputs_at(self, ts: np.ndarray) -> np.ndarray:
        """Return `(times, inputs)`, on the host."""
        if self.inputs is None:
            return np.zeros((len(ts), 0))
        if isinstance(self.inputs, np.ndarray):
            times, values = self.ts, self.inputs
        elif isinstance(self.inputs, Table):
            times, values = np.asarray(self.inputs.times), np.asarray(self.inputs.values)
        else:
            return _as_history(inputs_at(self.inputs, ts), "inputs", len(ts))
        return np.column_stack([np.interp(ts, times, x) for x in values.T])

    def __repr__(self) -> str:
        count = self.inputs_at(self.ts[:1]).shape[1]
        return (
            f"Recording of {self.holds}, n = {self.q.shape[1]}, at {len(self.ts)} times from "
            f"{self.ts[0]:g} to {self.ts[-1]:g}" + f", with {count} inputs" * bool(count)
        )


def _as_float(leaf: Any) -> Any:
    is_number = isinstance(leaf, int | np.ndarray | np.generic | jax.Array)
    return np.asarray(leaf, float) if is_number and np.asarray(leaf).dtype.kind in "iub" else leaf


def _as_real(values: Any, name: str) -> np.ndarray:
    if is_traced(values):
        raise TypeError(f"{name} is being traced, but a Recording is data. Make it outside jit.")
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return np.array(array, float)


def _as_times(values: Any) -> np.ndarray:
    ts = np.squeeze(_as_real(values, "ts"))
    if ts.ndim != 1 or len(ts) < 2 or not np.isfinite(ts).all():
        raise ValueError(
            f"ts must list two or more finite times, but has shape {np.shape(values)}. The times "
            "come first: Recording(ts, q)."
        )
    if (np.diff(ts) <= 0).any():
        at = int(np.argmax(np.diff(ts) <= 0)) + 1
        raise ValueError(
            f"The times do not increase: {ts[at]:g} follows {ts[at - 1]:g} at row {at}. Make one "
            "Recording for each run, and drop repeated times."
        )
    return ts


def _as_history(values: Any, name: str, times: int) -> np.ndarray:
    array = _as_real(values, name)
    if array.shape[:1] != (times,) or not array.size:
        remedy = "Give one row for each time."
        if array.ndim == 2 and array.shape[1] == times:
            remedy = f"Time comes first: pass {name}.T, or for several runs a Recording of each."
        elif array.shape[1:2] == (times,):
            remedy = "If its first axis counts runs, make a Recording of each."
        raise ValueError(f"{name} has shape {array.shape}, but there are {times} times. {remedy}")
    array = array.reshape(times, -1)
    if not np.isfinite(array).all():
        row, entry = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{name} holds NaN or infinity, first in row {row} at entry {entry}. Leave out those "
            "times or entries."
        )
    return array


def as_recording(data: Any) -> Recording:
    """Return a recording, or that of a trajectory or of what `read_snapshots` returns."""
    if isinstance(data, Recording):
        return data
    if isinstance(data, Trajectory):
        return _of_trajectory(data)
    if getattr(data, "ts", None) is None:
        raise TypeError(
            "Learning needs a Recording, a Trajectory, or snapshots that were read with their "
            f"times, but this {type(data).__name__} has none. Wrap it: Recording(ts, q, p=p)."
        )
    if (holds := getattr(data, "holds", None)) == "q":
        return Recording(data.ts, data)
    if data.shape[1] % 2:
        raise ValueError(
            f"These snapshots have {data.shape[1]} entries, so they are no states [q; p]. If they "
            "are positions alone, pass Recording(snapshots.ts, snapshots)."
        )
    q, second = np.split(np.asarray(data), 2, axis=1)
    return Recording(data.ts, q, v=second) if holds == "q,v" else Recording(data.ts, q, p=second)


def _of_trajectory(run: Trajectory) -> Recording:
    if run.ts.ndim != 1:
        raise ValueError("This is a batch of runs. Pass a list with a Recording of each member.")
    if not run.canonical:
        raise ValueError(
            "A Poisson system's run has no q and p, so no energy can be learned of it."
        )
    if run.forced and run.forcing is None:
        raise ValueError(
            "This run was saved without its forcing. Pass Recording(run.ts, run.q, p=run.p, "
            "inputs=...) with that function."
        )
    run.raise_if_failed()
    return Recording(run.ts, run.q, p=run.p, inputs=run.forcing, args=run.args)


def is_far(positions: np.ndarray) -> bool:
    """Return whether they move little beside their distance from zero, as coordinates do."""
    return bool(np.sum(positions.mean(axis=0) ** 2) > 25 * np.sum(positions.var(axis=0)))


def starts_undeformed(positions: np.ndarray) -> bool:
    """Return whether a run starts near zero, which is then its origin however far it settles."""
    return bool(np.abs(positions[0]).max() < 0.1 * np.abs(positions).max())


def listed(data: Any) -> list[Any]:
    """Return one run, or several, as a list."""
    several = (
        isinstance(data, Iterable) and not isinstance(data, str) and not hasattr(data, "shape")
    )
    runs = list(data) if several else [data]
    if not runs:
        raise ValueError("The list of recordings is empty. Pass at least one.")
    return runs
