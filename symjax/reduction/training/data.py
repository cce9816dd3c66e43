"""The motions that a model is trained on, and its errors when run over them."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis, projected_on_host
from symjax.bases.snapshots import as_snapshots, split_parts
from symjax.compiling import on_device, over_rows, setup_jit
from symjax.errors import warn
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory
from symjax.linalg.pencil import Pencil
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm
from symjax.reduction.training.errors import Errors, SquaredErrors, failed, worst
from symjax.reduction.training.norm import Norm, norm_of
from symjax.reduction.training.trials import trial
from symjax.systems.parameters import Leaves, array_leaves
from symjax.systems.system import System


class Motion(NamedTuple):
    """States of the full model, one a row.

    Attributes:
        stored: The states; or with a `matrix`, their coordinates in its columns.
        ts: Their times; zeros if those are unknown.
        args: The parameter arrays that they belong to.
        scenario: What repeats them; `None` if that is unknown.
    """

    stored: Any
    ts: np.ndarray
    args: Leaves
    scenario: Scenario | None
    matrix: np.ndarray | None = None

    @property
    def xs(self) -> Array:
        """All states. Coordinates are lifted each time, which the methods below avoid."""
        return self.stored if self.matrix is None else on_device(self.at(slice(None)))

    def at(self, rows: Any) -> np.ndarray:
        """Return the states in some rows."""
        chosen = np.asarray(self.stored)[rows]
        return chosen if self.matrix is None else chosen @ self.matrix.T

    def coordinates(self, basis: Basis) -> np.ndarray:
        """Return the projections of all states."""
        if self.matrix is None:
            return np.asarray(basis.project(self.xs))
        assert basis.reference is None
        return (self.stored @ projected_on_host(basis, self.matrix.T)).astype(self.stored.dtype)

    def moments(self) -> tuple[np.ndarray, Any]:
        """Return the mean and the variance of each entry of the state."""
        stored = np.asarray(self.stored)
        mean = stored.mean(axis=0, dtype=float)
        if self.matrix is None:
            return mean, sum((x - mean) ** 2 for x in stored) / len(stored)
        root: Any = np.linalg.qr(stored - mean, mode="r")
        spread = self.matrix @ root.T
        return self.matrix @ mean, np.einsum("ij,ij->i", spread, spread) / len(stored)

    @property
    def x0(self) -> np.ndarray:
        return self.at(0)

    @property
    def peak(self) -> float:
        """The length of the largest state."""
        stored = np.asarray(self.stored)
        weighted = stored if self.matrix is None else stored @ (self.matrix.T @ self.matrix)
        return float(np.sqrt(np.einsum("ti,ti->t", stored, weighted).max()))

    def repeat(self, rom: ReducedSystem) -> np.ndarray | None:
        """Return the reduced states of the same run; `None` if it fails."""
        assert self.scenario is not None
        return trial(self.scenario, rom)


@dataclasses.dataclass(eq=False)
class Training:
    """The motions of a `system` that a model must reproduce, and the norm of its errors.

    Attributes:
        simulated: Whether `reduce` ran the full model to get them.
        notes: How they were got.
        uncertainty: Their own estimated error, if they come from a proxy model.
        pencil: The matrices at the start of the typical run, if they have been factorised already.
    """

    system: System
    runs: list[Motion]
    norm: Norm
    simulated: bool = False
    notes: tuple[str, ...] = ()
    uncertainty: float = 0.0
    pencil: Pencil | None = None

    @staticmethod
    def of(system: System, snapshots: Any, norm: Any = "state") -> "Training":
        """Read a user's snapshots or trajectories of a system."""
        parts = [member for part in split_parts(snapshots) for member in _members(part)]
        runs = [_as_motion(system, part) for part in parts]
        with _device_of(runs[0].stored):
            typical = runs[len(runs) // 2]
            return Training(system, runs, norm_of(system.equations, typical.args, norm))

    def with_runs(self, runs: list[Motion]) -> "Training":
        return Training(self.system, runs, self.norm)

    @property
    def timed(self) -> bool:
        return all(run.scenario is not None for run in self.runs)

    def require_times(self, purpose: str) -> None:
        if not self.timed:
            raise ValueError(
                f"{purpose} repeats the runs, so it needs the Trajectory objects that simulate "
                "returns, not bare snapshots."
            )

    def on_device(self) -> contextlib.AbstractContextManager:
        """Return a context in which new arrays go to the snapshots' device, if they are on one."""
        return _device_of(self.runs[0].stored)

    @functools.cached_property
    def states(self) -> Array:
        return (
            self.runs[0].xs if len(self.runs) == 1 else jnp.concatenate([r.xs for r in self.runs])
        )

    @property
    def typical(self) -> Motion:
        """The middle run, at whose parameters and start modes and masses are taken."""
        return self.runs[len(self.runs) // 2]

    def quadrature(self, term: ExactTerm) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of a local term that the runs were made with, and their weights."""
        return np.arange(term.rows), np.ones(term.rows)

    def errors(self, rom: ReducedSystem) -> Errors:
        """Run the model, and measure it against the runs."""
        results = []
        for run in self.runs:
            if (zs := run.repeat(rom)) is None:
                return failed(len(rom.layout.names))
            results.append(self._measure(run, rom.basis_for(run.x0), zs))
        return worst(results)

    def projection_errors(self, rom: ReducedSystem) -> Errors:
        bases = [(run, rom.basis_for(run.x0)) for run in self.runs]
        return worst([self._measure(run, basis, basis.project(run.xs)) for run, basis in bases])

    def _measure(self, run: Motion, basis: Basis, zs: Any) -> Errors:
        rows = _squares(
            self.norm, run._replace(scenario=None), Basis(basis.matrix, basis.reference), zs
        )
        return SquaredErrors(*map(np.asarray, rows)).summed(run.ts, self.norm.by_parts)


def _device_of(array: Any) -> contextlib.AbstractContextManager:
    devices = array.devices() if isinstance(array, jax.Array) else ()
    return jax.default_device(*devices) if len(devices) == 1 else contextlib.nullcontext()


def _members(part: Any) -> Iterator[Any]:
    """Take a batch of trajectories apart."""
    if not isinstance(part, Trajectory) or part.ts.ndim == 1:
        yield part
        return
    for i in range(len(part.ts)):
        yield from _members(jax.tree.map(lambda x, i=i: x[i] if hasattr(x, "shape") else x, part))


def _as_motion(system: System, part: Any) -> Motion:
    xs = as_snapshots(part, system.state_size)
    if xs.dtype != jnp.result_type(float):
        xs = xs.astype(float)
    if getattr(part, "holds", None) == "q,v":
        xs = _with_momenta(system, xs)
    if not isinstance(part, Trajectory):
        return Motion(xs, np.zeros(len(xs), xs.dtype), array_leaves(system.args), None)
    ts = np.asarray(part.ts, xs.dtype) if len(part.ts) == len(xs) else np.zeros(len(xs), xs.dtype)
    return Motion(xs, ts, system.leaves(part.args), Scenario.of(part))


def _with_momenta(system: System, xs: Array) -> Array:
    """Return the states of snapshots that hold velocities."""
    if not system.equations.mechanical:
        warn(
            "The snapshots hold velocities, which are taken for momenta as the system has no mass."
        )
        return xs
    q, v = np.split(np.asarray(xs), 2, axis=1)
    mass = system.equations.known_mass(array_leaves(system.args))
    return on_device(np.hstack([q, v @ mass.sparse()]))


@setup_jit
def _squares(norm: Norm, run: Motion, basis: Basis, zs: Array) -> list[Array]:
    xs, args = run.xs, run.args
    mean, origin = xs.mean(axis=0), norm.origin(args, xs[0], run.ts[0])

    def row(pair: tuple[Array, Array]) -> list[Array]:
        x, z = pair
        error = basis.lift(z) - x
        return [
            *(norm.criterion.square(each, origin) for each in (error, x)),
            *(norm.squares(each) for each in (error, x - mean, x)),
            *(norm.energy(each, args) for each in (error, x - mean)),
        ]

    return over_rows(row, (xs, zs), len(mean))
