"""Running a reduced model beside its full model."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.analysis.report import Report
from symjax.bases.basis import Basis
from symjax.compiling import over_rows, setup_jit
from symjax.errors import SimulationError
from symjax.geometry.symplectic import symplectic_defect
from symjax.integration.integrators import ImplicitMidpoint
from symjax.integration.simulate import integrate, simulate
from symjax.integration.trajectory import Trajectory
from symjax.reduction.model import ReducedSystem
from symjax.reduction.training import half_sums, quadratic_energy
from symjax.systems.equations import Equations, Leaves
from symjax.systems.parameters import array_leaves
from symjax.systems.system import System

# A run shorter than this, in seconds, is repeated to time it.
SHORT_RUN = 0.25


def compare(
    system: System,
    rom: ReducedSystem,
    x0: Any,
    *,
    dt: float,
    t_end: float,
    save_every: int = 1,
    integrator: Any = ImplicitMidpoint(),  # noqa: B008
    args: Any = None,
    forcing: Callable[[Array], Any] | None = None,
    progress: bool | None = None,
) -> Report:
    """Run both models with the same integrator and step, and report on the reduced one.

    The arguments are those of `simulate`. A failure of the reduced run is reported, not raised.
    """
    if not isinstance(system, System) or not isinstance(rom, ReducedSystem):
        raise TypeError("compare takes the full system, then the reduced model, then x0.")
    if rom.state_size != system.state_size:
        raise ValueError(
            f"The reduced model has states of {rom.state_size} entries, and the system of "
            f"{system.state_size}. Pass the system that the model was made from."
        )
    settings: dict[str, Any] = {"dt": dt, "t_end": t_end, "save_every": save_every}
    settings |= {"integrator": integrator, "args": args, "forcing": forcing}
    full, *full_times = timed(lambda: simulate(system, x0, progress=progress, **settings))
    start = np.asarray(full.xs)[0]
    reduced, *reduced_times = timed(lambda: integrate(rom, start, **settings))
    failure = None
    try:
        reduced.raise_if_failed()
    except SimulationError as error:
        failure = str(error).partition(" Pass throw")[0]

    basis = Basis(reduced.basis.matrix, reduced.basis.reference, reduced.basis.dual)
    rows = _measure(system.equations, array_leaves(full.args), full.xs, basis, reduced.zs)
    errors, sizes, missed, energies, in_energy = (np.asarray(x, float) for x in rows)
    full_energies = np.asarray(full.energy)
    scale = np.abs(full_energies).max()
    conservative = forcing is None and system.equations.damping is None

    def relative(error: np.ndarray, size: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return math.inf if failure else math.sqrt(_ratio(error.sum(), size.sum()))

    # An energy that is negative on some state or error is no norm.
    noise = np.finfo(full.xs.dtype).eps ** 0.5 * np.abs(in_energy[:, 1]).max()
    has_norm = system.is_linear and noise > 0 and not (in_energy < -noise).any()
    with np.errstate(over="ignore", invalid="ignore"):
        drift = np.abs(energies - (energies[0] if conservative else full_energies)).max()
    return Report(
        error=relative(errors, sizes),
        q_error=relative(errors[:, 0], sizes[:, 0]) if full.canonical else None,
        p_error=relative(errors[:, 1], sizes[:, 1]) if full.canonical else None,
        energy_norm_error=relative(*np.abs(in_energy).T) if has_norm else None,
        projection_error=math.sqrt(_ratio(missed.sum(), sizes.sum())),
        energy_drift=_ratio(drift, scale),
        initial_energy_error=_ratio(abs(energies[0] - full_energies[0]), scale),
        symplectic_defect=float(symplectic_defect(basis.matrix)) if full.canonical else None,
        speedup=full_times[0] / reduced_times[0],
        full_time=full_times[0],
        reduced_time=reduced_times[0],
        full_compile_time=full_times[1],
        reduced_compile_time=reduced_times[1],
        state_size=system.state_size,
        dim=rom.dim,
        num_points=rom.num_points,
        basis=rom.basis.method,
        failure=failure,
        ts=np.asarray(full.ts),
        errors=np.sqrt(errors.sum(axis=1) / (sizes.sum(axis=1).mean() or 1)),
        full_energies=full_energies,
        reduced_energies=energies,
    )


def timed(run: Callable[[], Trajectory]) -> tuple[Trajectory, float, float]:
    """Return a run's result, its time, and the time that went to compiling it."""
    compiled: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if "compile" in event:
            compiled.append(time.perf_counter())

    def once() -> tuple[Trajectory, float, float]:
        compiled.clear()
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return result, time.perf_counter() - start, (compiled[-1] - start if compiled else 0.0)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result, total, compiling = once()
        seconds = total - compiling
        if seconds < SHORT_RUN:
            seconds = min(once()[1] for _ in range(1 if seconds > SHORT_RUN / 5 else 3))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return result, seconds, compiling


def _ratio(part: float, whole: float) -> float:
    if not math.isfinite(part):
        return math.inf
    return float(part / whole) if whole else math.inf if part else 0.0


@setup_jit
def _measure(equations: Equations, args: Leaves, xs: Array, basis: Basis, zs: Array) -> list[Array]:
    def row(pair: tuple[Array, Array]) -> list[Array]:
        x, lifted = pair[0], basis.lift(pair[1])
        in_energy = jnp.zeros(2)
        if equations.linear:
            in_energy = jnp.stack([quadratic_energy(equations, args, y) for y in (lifted - x, x)])
        return [
            half_sums((lifted - x) ** 2, equations.n),
            half_sums(x**2, equations.n),
            jnp.sum((basis.lift(basis.project(x)) - x) ** 2),
            equations.value(lifted, args),
            in_energy,
        ]

    return over_rows(row, (xs, zs), xs.shape[1])
