"""The snapshots that a model is trained on, and its errors when run over them."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.snapshots import as_snapshots, split_parts
from symjax.compiling import float_dtype, over_rows, setup_jit
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.simulate import integrate
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model import ReducedSystem
from symjax.systems.equations import Equations, Leaves
from symjax.systems.parameters import array_leaves, override
from symjax.systems.system import System

# The steps of a trial run over snapshots that have no times.
TRIAL_STEPS = (200, 20_000)
# A trial run of fewer multiplications than this takes less time than optimising its program.
SHORT_TRIAL = 1e9


class Run(NamedTuple):
    """States, and the settings of `simulate` that repeat them; `None` if those are unknown."""

    xs: Array
    args: Any
    settings: dict[str, Any] | None

    @property
    def x0(self) -> np.ndarray:
        return np.asarray(self.xs)[0]

    def repeat(self, rom: ReducedSystem) -> Trajectory:
        assert self.settings is not None
        values = sum(term.offsets.size for term in rom.sampled) + rom.n * len(rom.exact)
        work = self.settings["t_end"] / self.settings["dt"] * (values + rom.dim) * rom.dim
        return integrate(rom, self.x0, args=self.args, quickly=work < SHORT_TRIAL, **self.settings)


class Errors(NamedTuple):
    """Relative errors of a model: the largest over the runs, and infinite if one failed.

    Attributes:
        state: In the Frobenius norm of the state, as `Report.error`.
        halves: Of `q` and of `p` apart, weighted by the masses and relative to their variation.
        score: One number that does not depend on the units.
    """

    state: float
    halves: np.ndarray
    score: float


class Training:
    """The runs of a system that a model must reproduce."""

    def __init__(self, system: System, runs: list[Run]) -> None:
        self.system, self.runs = system, runs

    @staticmethod
    def of(system: System, snapshots: Any) -> "Training":
        parts = [member for part in split_parts(snapshots) for member in _members(part)]
        return Training(system, [_as_run(system, part) for part in parts])

    @property
    def timed(self) -> bool:
        return all(run.settings is not None for run in self.runs)

    def require_times(self, purpose: str) -> None:
        if not self.timed:
            raise ValueError(
                f"{purpose} repeats the runs, so it needs the Trajectory objects that simulate "
                "returns, not bare snapshots. A forced run must also have been made outside jit."
            )

    def on_device(self) -> contextlib.AbstractContextManager:
        """Return a context in which new arrays go to the snapshots' device, if they are on one."""
        devices = self.runs[0].xs.devices()
        return jax.default_device(*devices) if len(devices) == 1 else contextlib.nullcontext()

    @functools.cached_property
    def states(self) -> Array:
        return (
            self.runs[0].xs if len(self.runs) == 1 else jnp.concatenate([r.xs for r in self.runs])
        )

    @functools.cached_property
    def leaves(self) -> list[Array]:
        """The parameters of the middle run, at which modes and masses are taken."""
        return array_leaves(self.runs[len(self.runs) // 2].args)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return mass_weights(self.system, self.leaves)

    def errors(self, rom: ReducedSystem) -> Errors:
        """Run the model, and measure it against the runs."""
        results = []
        for run in self.runs:
            trajectory = run.repeat(rom)
            if int(trajectory.status):
                return Errors(math.inf, np.full(2, math.inf), math.inf)
            results.append(self._measure(run, trajectory.basis, trajectory.states))
        return _worst(results)

    def projection_errors(self, rom: ReducedSystem) -> Errors:
        bases = [rom.basis_through(run.x0) for run in self.runs]
        return _worst(
            [self._measure(run, b, None) for run, b in zip(self.runs, bases, strict=True)]
        )

    def rehearsed(self, rom: ReducedSystem) -> "Training":
        """Return the runs of `rom` itself over about the same time, for snapshots without times."""
        runs = []
        for run in self.runs:
            trial = run._replace(settings=run.settings or self._trial_settings(run))
            runs.append(trial._replace(xs=trial.repeat(rom).xs))
        return Training(self.system, runs)

    def _measure(self, run: Run, basis: Basis, zs: Array | None) -> Errors:
        plain = Basis(basis.matrix, basis.reference, basis.dual)
        zs = plain.project(run.xs) if zs is None else zs
        sums = _sums(self.system.equations, array_leaves(run.args), self.weights, run.xs, plain, zs)
        error, size, weighted, variation, magnitude, energy, total = map(np.asarray, sums)
        # A half that hardly varies is judged against its size, and one that is zero not at all.
        scale = np.maximum(variation, np.finfo(error.dtype).eps * magnitude)
        halves = np.sqrt(np.divide(weighted, scale, out=np.zeros(2), where=scale > 0))
        # The geometric mean rewards either half, whichever the user's units make the larger.
        score = np.sqrt(halves.max() * max(halves.min(), halves.max() / 100))
        if total > 0 and energy >= 0:
            score = np.sqrt((halves[0] ** 2 + energy / total) / 2)
        state = math.sqrt(error / size) if size else float(error > 0)
        return Errors(state, halves, float(score))

    def _trial_settings(self, run: Run) -> dict[str, Any]:
        """Guess the duration of snapshots from the distances between them and the speed."""
        equations = self.system.equations
        duration, rate = map(float, _pace(equations, array_leaves(run.args), self.weights, run.xs))
        dt = 0.05 / rate if 0 < rate < math.inf else 1.0
        if 0 < duration < math.inf:
            dt = min(dt, duration / (len(run.xs) - 1))
        steps = int(np.clip(np.nan_to_num(duration / dt), *TRIAL_STEPS))
        every = steps // TRIAL_STEPS[0]
        return {
            "dt": dt,
            "t_end": dt * (steps - steps % every),
            "save_every": every,
            "integrator": ImplicitMidpoint(),
        }


def mass_weights(system: System, args: Leaves) -> np.ndarray:
    """Return square roots of the masses for `q`, and their inverses for `p`."""
    equations = system.equations
    if not equations.mechanical:
        return np.ones(equations.size, float_dtype())
    known = equations.diagonals
    mass = np.asarray(_masses(equations, args)) if known is None else np.asarray(known)[0]
    root = np.sqrt(np.where(mass > 0, mass, mass.mean()))
    return np.concatenate([root, 1 / root])


def _worst(results: list[Errors]) -> Errors:
    state, halves, score = (
        np.nan_to_num(np.max(x, axis=0), nan=np.inf, posinf=np.inf)
        for x in zip(*results, strict=True)
    )
    return Errors(float(state), halves, float(score))


def _members(part: Any) -> Iterator[Any]:
    """Take a batch of trajectories apart."""
    if not isinstance(part, Trajectory) or part.ts.ndim == 1:
        yield part
        return
    for i in range(len(part.ts)):
        yield from _members(jax.tree.map(lambda x, i=i: x[i] if hasattr(x, "shape") else x, part))


def _as_run(system: System, part: Any) -> Run:
    xs = as_snapshots(part, system.state_size)
    if xs.dtype != jnp.result_type(float):
        xs = xs.astype(float)
    if not isinstance(part, Trajectory):
        return Run(xs, system.args, None)
    args, ts = override(system.args, part.args), np.asarray(part.ts, float)
    lost = part.integrator is None or (part.forced and part.forcing is None)
    if len(ts) < 2 or ts[0] or len(ts) != len(xs) or lost:
        return Run(xs, args, None)
    steps, every = round(ts[-1] / part.dt), round(ts[1] / part.dt)
    if -(-steps // every) + 1 != len(ts):
        return Run(xs, args, None)
    settings = {"dt": part.dt, "t_end": steps * part.dt, "save_every": every}
    return Run(xs, args, settings | {"integrator": part.integrator, "forcing": part.forcing})


def half_sums(values: Array, n: int) -> Array:
    """Sum the last axis over `q` and over `p`."""
    return jnp.stack([values[..., :n].sum(-1), values[..., n:].sum(-1)], axis=-1)


def quadratic_energy(equations: Equations, args: Leaves, x: Array) -> Array:
    """Return `xᵀ ∇²H x` for a linear system: the square of the energy norm, if it is one."""
    return x @ jax.jvp(lambda x: equations.gradient(x, args), (jnp.zeros_like(x),), (x,))[1]


@setup_jit
def _sums(
    equations: Equations, args: Leaves, weights: Array, xs: Array, basis: Basis, zs: Array
) -> list[Array]:
    mean, n = xs.mean(axis=0), equations.n

    def row(pair: tuple[Array, Array]) -> list[Array]:
        x, z = pair
        error = basis.lift(z) - x
        plain = [jnp.sum(error**2), jnp.sum(x**2)]
        weighted = [half_sums((weights * each) ** 2, n) for each in (error, x - mean, x)]
        if not equations.linear:
            return [*plain, *weighted, jnp.zeros(()), jnp.zeros(())]
        return [
            *plain,
            *weighted,
            *(quadratic_energy(equations, args, each) for each in (error, x - mean)),
        ]

    return [each.sum(axis=0) for each in over_rows(row, (xs, zs), len(mean))]


@setup_jit
def _masses(equations: Equations, args: Leaves) -> Array:
    return equations.energy.mass(equations.n, args).values


@setup_jit
def _pace(equations: Equations, args: Leaves, weights: Array, xs: Array) -> tuple[Array, Array]:
    """Return the time that the snapshots span, and their typical angular frequency."""
    n = equations.n
    fields = over_rows(lambda x: equations.field(x, args), xs, xs.shape[1])
    speed, spread, gaps = (
        half_sums((weights[None] * each) ** 2, n)
        for each in (fields, xs - xs.mean(axis=0, keepdims=True), jnp.diff(xs, axis=0))
    )
    scale = jnp.where(spread.sum(0) > 0, 1 / spread.sum(0), 0)
    typical = jnp.sqrt(jnp.mean(speed @ scale))
    return jnp.sqrt(gaps @ scale).sum() / typical, typical / jnp.sqrt(jnp.mean(spread @ scale))
