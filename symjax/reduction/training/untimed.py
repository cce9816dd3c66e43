"""Snapshots that come without their times: guessing a run like theirs, and checking their order."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import over_rows, setup_jit
from symjax.errors import warn
from symjax.integration.scenario import Scenario, attempt
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.norm import Norm
from symjax.reduction.training.trials import is_long
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, with_leaves
from symjax.systems.system import System

# A wrap spans nearly the whole range of its entry, and many times that entry's usual change.
SPAN, SUDDEN = 0.8, 10


def proxy_runs(rom: ReducedSystem, training: Training) -> Training:
    """Return runs of `rom` itself from the first snapshots, over about the same time as those."""
    runs = []
    for run in training.runs:
        scenario = run.scenario or GuessedRun().scenario(
            rom.full_model("Sampling"), training.norm, run
        )
        trajectory = attempt(scenario, rom, optimise=is_long(scenario, rom))[0]
        runs.append(Motion(trajectory.xs, np.asarray(trajectory.ts), run.args, scenario))
    return training.with_runs(runs)


@dataclasses.dataclass(frozen=True)
class GuessedRun:
    """The scenario that stands for snapshots without times.

    Attributes:
        steps: The fewest and the most of them.
        angle: That of the typical motion in each, which gives 125 steps in a period.
    """

    steps: tuple[int, int] = (200, 20_000)
    angle: float = 0.05

    def scenario(self, system: System, norm: Norm, run: Motion) -> Scenario:
        """Guess the duration of snapshots from the distances between them and the speed."""
        duration, rate = map(float, _pace(system.equations, norm, run.args, run.xs, run.ts))
        dt = self.angle / rate if 0 < rate < math.inf else 1.0
        if 0 < duration < math.inf:
            dt = min(dt, duration / (len(run.xs) - 1))
        steps = int(np.clip(np.nan_to_num(duration / dt), *self.steps))
        every, t0 = steps // self.steps[0], float(run.ts[0])
        args = with_leaves(system.args, run.args)
        t_end = t0 + dt * (steps - steps % every)
        return Scenario(run.x0, dt=dt, t0=t0, t_end=t_end, save_every=every, args=args)


@setup_jit
def _pace(equations: Equations, norm: Norm, args: Leaves, xs: Array, ts: Array) -> tuple:
    """Return the time that the snapshots span, and their typical angular frequency."""
    fields = over_rows(lambda row: equations.field(row[0], row[1], args), (xs, ts), xs.shape[1])
    speed, spread, gaps = map(
        norm.squares, (fields, xs - xs.mean(axis=0, keepdims=True), jnp.diff(xs, axis=0))
    )
    scale = jnp.where(spread.sum(0) > 0, 1 / spread.sum(0), 0)
    typical = jnp.sqrt(jnp.mean(speed @ scale))
    return jnp.sqrt(gaps @ scale).sum() / typical, typical / jnp.sqrt(jnp.mean(spread @ scale))


def warn_if_wrapped(system: System, run: Motion) -> None:
    """Warn if a position jumps by a period of the energy, as in data wrapped into a box."""
    if len(run.xs) < 4:
        return
    xs = np.asarray(run.xs)
    q = system.layout.operands(xs)[0]
    changes = np.abs(np.diff(q, axis=0))
    largest = changes.max(axis=0)
    suspects = np.flatnonzero(largest > SPAN * np.ptp(q, axis=0))
    suspects = suspects[largest[suspects] > SUDDEN * np.median(changes[:, suspects], axis=0)]
    for entry in suspects[np.argsort(-largest[suspects])[:3]]:
        row = changes[:, entry].argmax() + 1
        steps = np.diff(q[:, entry])
        # The entry also moved by about as much as in the step before or after.
        period = steps[row - 1] - min(np.r_[steps[: row - 1][-1:], steps[row:][:1]], key=abs)
        shifts = np.outer([0, 1 / 4, 1 / 3, 1 / 2, 1], period * np.eye(1, xs.shape[1], entry))
        states = (xs[row] - shifts).astype(xs.dtype)
        gradients = np.asarray(_gradients(system.equations, run.args, states, run.ts[row]))
        *between, whole = np.abs(gradients[1:] - gradients[0]).max(axis=1)
        if whole < np.max(between) / 5:
            warn(
                f"Entry {entry} of the snapshots jumps by {period:.3g} at row {row}, where the "
                "forces do not, so they seem wrapped into a periodic box. A basis wastes its "
                "columns on such jumps. Undo them first, with numpy.unwrap(q, period=..., axis=0)."
            )
            return


@setup_jit
def _gradients(equations: Equations, args: Leaves, xs: Array, t: Array) -> Array:
    return jax.lax.map(lambda x: equations.gradient(x, t, args), xs)
