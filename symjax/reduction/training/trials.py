"""Trial runs of reduced models: on the host, which compiles nothing, or in a shared program."""

import numpy as np

from symjax.integration.scenario import Scenario, attempt
from symjax.reduction.model.polynomial import PolynomialTerm
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import ExactTerm, RowTerm
from symjax.reduction.training.linear_trials import LinearRun, host_step
from symjax.reduction.training.nonlinear_trials import NonlinearRun
from symjax.reduction.training.padding import IdleTerm, padded

# A trial run of fewer multiplications than this takes less time than optimising its program.
SHORT_TRIAL = 1e9
# A step of finite elements evaluates its rows about this many times, with its Jacobians.
STIFF_WORK = 50
# In a run of few steps a polynomial is padded to this many values; in any, to a multiple of this.
FEW_STEPS, COARSE, FINE = 2000, 32, 4


def trial(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    """Return the reduced states of a run; `None` if it fails."""
    zs = _on_host(scenario, rom)
    return _compiled(scenario, rom) if zs is None else zs


def shared_trial(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    """Do the same for one of many models on `diag(Φ, MΦ)`, which share any compiled program."""
    if (zs := _on_host(scenario, rom)) is not None:
        return zs
    if (zs := _compiled(scenario, padded(rom))) is None:
        return None
    return np.hstack([half[:, : rom.dim // 2] for half in np.split(zs, 2, axis=1)])


def interrupted(rom: ReducedSystem) -> ReducedSystem:
    """Return what a search offers of an exact Galerkin model, if the user stops it."""
    note = "the search was interrupted, so this is its best model so far, with exact terms"
    return rom.noting(note).untrained()


def _on_host(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    """Return `None` where the host cannot take the steps, or has doubts of its result."""
    run: LinearRun | NonlinearRun | None
    if rom.hamiltonian.time_dependent:
        return None
    if rom.is_linear and rom.structure.drive is None and (step := host_step(scenario)):
        run = LinearRun.of(rom, scenario, step)
    else:
        run = NonlinearRun.of(rom, scenario)
    zs = None if run is None else run.states()
    return None if zs is None else zs.astype(rom.basis.matrix.dtype)


def _compiled(scenario: Scenario, rom: ReducedSystem) -> np.ndarray | None:
    steps = scenario.grid.steps
    unit = COARSE if steps <= FEW_STEPS and rom.hamiltonian.of_kind(IdleTerm) else FINE
    polynomials = [x.compacted() for x in rom.hamiltonian.of_kind(PolynomialTerm)]
    rom = rom.replacing(x.padded(_rounded(len(x.offsets), unit)) for x in polynomials)
    trajectory = attempt(scenario, rom, optimise=is_long(scenario, rom))[0]
    return None if int(trajectory.status) else np.asarray(trajectory.states)


def _rounded(values: int, unit: int) -> int:
    unit = unit if values <= unit else FINE
    return -(-values // unit) * unit


def is_long(scenario: Scenario, rom: ReducedSystem) -> bool:
    energy = rom.hamiltonian
    values = sum(term.offsets.size for term in energy.of_kind(RowTerm))
    values += rom.n * len(energy.of_kind(ExactTerm))
    values *= STIFF_WORK if energy.geometrically_nonlinear else 1
    products = sum(term.matrices[0].size for term in energy.of_kind(PolynomialTerm))
    return scenario.grid.steps * ((values + rom.dim) * rom.dim + products) >= SHORT_TRIAL
