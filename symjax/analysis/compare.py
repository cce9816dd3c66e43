"""Running a reduced model beside its full model."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.analysis.replay import replay, scenario_of
from symjax.analysis.report import Report
from symjax.analysis.resolution import step_error
from symjax.analysis.timing import Timed, timed, timed_attempt
from symjax.bases.basis import Basis
from symjax.compiling import over_rows, setup_jit
from symjax.geometry.symplectic import symplectic_defect
from symjax.integration.scenario import Scenario, as_scenario
from symjax.integration.trajectory import Trajectory
from symjax.learning.data.recording import Recording, as_recording
from symjax.reduction.model.criterion import Criterion, relative_error
from symjax.reduction.model.identity import check_own_system
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.norm import Norm, norm_of
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, array_leaves
from symjax.systems.system import System


def compare(
    system: System | Recording | Trajectory,
    rom: ReducedSystem,
    x0: Any = None,
    *,
    dt: float | None = None,
    t_end: float | None = None,
    t0: float | None = None,
    save_every: int | None = None,
    integrator: Any = None,
    args: Any = None,
    forcing: Callable[[Array], Any] | None = None,
    norm: Any = None,
    progress: bool | None = None,
) -> Report:
    """Run both models with the same integrator and step, and report on the reduced one.

    A failure of the reduced run is reported, not raised.

    Args:
        system: The full model. In its place, a `Recording` or a `Trajectory` is compared with the
            model's run under the same inputs and parameters. Only `x0`, `dt`, `integrator` and
            `norm` can then be given.
        rom: The reduced model.
        x0: A full state or a `Scenario`, as for `simulate`. Or the `Trajectory` of a full run,
            which spares making that again, and leaves the speed-up unknown.
        dt, t_end, t0, save_every, integrator, args, forcing, progress: As for `simulate`.
        norm: That of `Report.error`, as for `reduce`; by default the model's.

    Returns:
        A `Report`, whose `error` is `‖X - X̃‖ / ‖X‖` over the saved states of the two runs.

    Raises:
        ValueError: If `system` is not the one that `rom` was made from.

    Example:
        A model of the first of two equal oscillators misses the small motion of the second.

        >>> pair = sj.structural_system(np.eye(2))
        >>> rom = sj.reduce(pair, None, basis=np.eye(4)[:, [0, 2]])
        >>> print(f"{sj.compare(pair, rom, [1, 0.01, 0, 0], dt=0.1, t_end=1.0).error:.4f}")
        0.0100
    """
    if isinstance(rom, ReducedSystem) and hasattr(system, "ts"):
        if any(x is not None for x in (t_end, t0, save_every, args, forcing)):
            raise TypeError("A recording holds its own times, inputs and args. Leave those out.")
        return replay(as_recording(system), rom, scenario_of(system, rom, x0, dt, integrator), norm)
    if not isinstance(system, System) or not isinstance(rom, ReducedSystem) or x0 is None:
        raise TypeError(
            "compare takes the full system, then the reduced model, then x0; or a recording and "
            "then the model."
        )
    if rom.provenance.learned is not None and rom.system is None:
        raise ValueError(
            "A learned model is no projection of a system. Compare it with a run of that: "
            "compare(scenario.run(system), model)."
        )
    times = {"dt": dt, "t_end": t_end, "t0": t0, "save_every": save_every}
    made = x0 if isinstance(x0, Trajectory) else None
    settings = times | {"integrator": integrator, "args": args, "forcing": forcing}
    if made is not None and any(x is not None for x in settings.values()):
        raise TypeError("A full run holds its own settings, so none can be given beside it.")
    x0 = x0 if made is None else _scenario_of(made)
    scenario = as_scenario(x0, **settings)
    check_own_system(rom, system, scenario)
    criterion = rom.criterion(norm)
    scenario = dataclasses.replace(scenario, x0=system.as_start(scenario.x0))
    if made is not None:
        return report_on(system, rom, scenario, Timed(made, math.nan, 0.0), criterion)
    full = timed(lambda: scenario.run(system, progress=progress))
    return report_on(system, rom, scenario, full, criterion)


def _scenario_of(full: Trajectory) -> Scenario:
    scenario = Scenario.of(full) if full.basis is None and full.ts.ndim == 1 else None
    if scenario is None:
        raise ValueError(
            "compare takes one whole run of the full model, with its integrator and forcing, as "
            "simulate returns it. Pass that, or a Scenario."
        )
    full.raise_if_failed()
    return scenario


def report_on(
    system: System, rom: ReducedSystem, scenario: Scenario, made: Timed, criterion: Criterion
) -> Report:
    """Run the model, and measure it against the full run that was `made`."""
    full = made.run
    (reduced, seconds, compiling), failure = timed_attempt(scenario, rom)
    basis = Basis(reduced.basis.matrix, reduced.basis.reference, reduced.basis.dual)
    equations, leaves = system.equations, array_leaves(full.args)
    norm = norm_of(equations, leaves, criterion)
    rows = _measure(equations, norm, leaves, basis, (full.ts, full.xs, reduced.zs))
    errors, sizes, energies, in_energy = (np.asarray(x, float) for x in rows[:-1])
    wrong, missed, whole = np.asarray(rows[-1]).T
    full_energies = np.asarray(full.energy)
    scale = np.abs(full_energies).max()
    conservative = not (full.forced or equations.time_dependent or equations.damping is not None)

    def relative(error: np.ndarray, size: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return math.inf if failure else math.sqrt(_ratio(error.sum(), size.sum()))

    # An energy that is negative on some state or error is no norm.
    noise = np.finfo(full.xs.dtype).eps ** 0.5 * np.abs(in_energy[:, 1]).max()
    has_norm = noise > 0 and not (in_energy < -noise).any()
    with np.errstate(over="ignore", invalid="ignore"):
        drift = np.abs(energies - (energies[0] if conservative else full_energies)).max()
    return Report(
        error=math.inf if failure else relative_error(wrong, whole),
        norm=criterion.name,
        q_error=relative(errors[:, 0], sizes[:, 0]) if full.canonical else None,
        p_error=relative(errors[:, 1], sizes[:, 1]) if full.canonical else None,
        energy_norm_error=relative(*np.abs(in_energy).T) if has_norm else None,
        projection_error=relative_error(missed, whole),
        energy_drift=_ratio(drift, scale),
        initial_energy_error=_ratio(abs(energies[0] - full_energies[0]), scale),
        symplectic_defect=float(symplectic_defect(basis.matrix)) if full.canonical else None,
        speedup=made.seconds / seconds,
        full_time=made.seconds,
        reduced_time=seconds,
        full_compile_time=made.compiling,
        reduced_compile_time=compiling,
        state_size=system.state_size,
        dim=rom.dim,
        num_points=rom.num_points,
        basis=rom.basis.method,
        failure=failure,
        left_at=reduced.left_at,
        step_error=step_error(rom, scenario, reduced),
        ts=np.asarray(full.ts),
        errors=np.sqrt(np.abs(wrong) / (np.abs(whole).mean() or 1)),
        full_energies=full_energies,
        reduced_energies=energies,
    )


def _ratio(part: float, whole: float) -> float:
    if not math.isfinite(part):
        return math.inf
    return float(part / whole) if whole else math.inf if part else 0.0


@setup_jit
def _measure(equations: Equations, norm: Norm, args: Leaves, basis: Basis, rows: tuple) -> list:
    """Measure each of the `rows`: a time, the full state and the reduced one."""
    origin = norm.origin(args, rows[1][0], rows[0][0])

    def measure(row: tuple[Array, Array, Array]) -> list[Array]:
        t, x, lifted = row[0], row[1], basis.lift(row[2])
        missed = basis.lift(basis.project(x)) - x
        return [
            norm.layout.squares(lifted - x),
            norm.layout.squares(x),
            equations.value(lifted, t, args),
            jnp.stack([norm.energy(y, args) for y in (lifted - x, x)]),
            jnp.stack([norm.criterion.square(y, origin) for y in (lifted - x, missed, x)]),
        ]

    return over_rows(measure, rows, norm.layout.size)
