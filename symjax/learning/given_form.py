"""Learning an energy whose form the user gives, as an Equinox module of the full state."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

from symjax.compiling import float_dtype, on_device, run_compiled
from symjax.learning.data.problem import FitErrors, Problem
from symjax.learning.fitting import descent
from symjax.learning.fitting.descent import GivenEnergy, Steps, Unknowns
from symjax.learning.fitting.search import FormSearch
from symjax.learning.models.grid import Grid, Run
from symjax.learning.result import basis_of
from symjax.progress import SearchLog
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.reduce import reduce
from symjax.systems.hamiltonian import HamiltonianSystem

# The runs that are fitted last so many initial windows, first the short ones and then the long.
LENGTHS = (1, 8)
# The damping starts as the square of this, in units of the main frequency.
FIRST_ROOT = 0.03
# The nonlinear terms are sampled at about so many of the recorded states.
SNAPSHOTS = 400


def fitted_energy(
    problem: Problem, module: Any, mass: sp.csr_array | None, log: SearchLog
) -> tuple[ReducedSystem, FitErrors]:
    """Fit the module, the loads and a damping in proportion to the mass, and reduce the result."""
    model = _model(problem, module, mass)
    changes = jax.tree.map(jnp.zeros_like, eqx.filter(model.module, eqx.is_inexact_array))
    unknowns = Unknowns(
        changes, jnp.asarray(FIRST_ROOT), jnp.zeros((problem.half_dim, len(problem.units.inputs)))
    )
    grid = _grid(problem, problem.training)
    data = model, *on_device((grid.guess[grid.nodes], Steps(grid.dt, grid.inputs, grid.weights)))
    unknowns = descent.EnergyFit().run(descent.step_error, unknowns, False, *data)
    trials = []
    for length in LENGTHS:
        unknowns = _through_simulation(problem, model, unknowns, length, problem.kept)
        damped, undamped = (
            (_evaluated(problem, model, x), length, x)
            for x in (unknowns, unknowns._replace(root=0 * unknowns.root))
        )
        trials.append(damped if damped[0].score < FormSearch.gain * undamped[0].score else undamped)
        log.tried(f"dim {2 * problem.half_dim}, the given energy", trials[-1][0].error)
    errors, length, unknowns = min(trials, key=lambda trial: trial[0].score)
    whole = _through_simulation(problem, model, unknowns, length, [len(x.ts) for x in problem.runs])
    if _evaluated(problem, model, whole).error <= errors.error:
        unknowns = whole
    return _reduced(problem, model, unknowns, mass), errors


def _model(problem: Problem, module: Any, mass: sp.csr_array | None) -> GivenEnergy:
    is_array = [eqx.is_inexact_array(x) for x in jax.tree.leaves(module)]
    if not callable(module) or not any(is_array):
        raise TypeError(
            "energy must be an Equinox module, called as H(q, p), that holds what is to be fitted "
            "as arrays of floats. Python numbers in it stay fixed: write jnp.array(1.0) for 1.0."
        )
    module = jax.tree.map(
        lambda x: jnp.asarray(x, float_dtype()) if eqx.is_inexact_array(x) else x, module
    )
    args, units = problem.recordings[0].args, problem.units
    # Tracing it as a system gives the usual messages for a wrong signature or result.
    if HamiltonianSystem(
        module, len(problem.subspace.reference), args=args
    ).equations.time_dependent:
        raise ValueError("A learned energy cannot depend on time. Record what drives it as inputs.")
    arrays, rest = eqx.partition(args, eqx.is_array)
    unravel = ravel_pytree(arrays)[1]

    def args_of(numbers: jax.Array) -> tuple:
        return () if args is None else (eqx.combine(unravel(numbers), rest),)

    basis, shapes = basis_of(problem, np.eye(problem.half_dim), False), problem.subspace.first.lift
    damping = shapes.T @ (shapes if mass is None else mass @ shapes)
    numbers = (
        np.r_[problem.subspace.reference, 0 * problem.subspace.reference],
        np.asarray(basis.matrix) * np.repeat(units[:2], problem.half_dim),
        math.prod(units[:3]),
        damping,
    )
    return GivenEnergy(module, args_of, problem.scheme, *on_device(numbers))


def _through_simulation(
    problem: Problem, model: GivenEnergy, unknowns: Unknowns, length: int, counts: Sequence[int]
) -> Unknowns:
    """Fit the first `counts` samples of the runs, cut into pieces that each have a start."""
    size = length * max(map(problem.initial_window, problem.runs))
    size = min(size, *(count for count in problem.kept if count))
    pieces = [
        run.part(start, start + size)
        for run, count in zip(problem.runs, counts, strict=True)
        for start in np.linspace(0, count - size, -(-count // size)).astype(int)
    ]
    return _descended(problem, model, unknowns, pieces, starts_only=False)


def _descended(
    problem: Problem, model: GivenEnergy, unknowns: Unknowns, runs: Sequence[Run], starts_only: bool
) -> Unknowns:
    grid = _grid(problem, runs)
    steps, nodes = _side_by_side(grid)
    samples, weights = np.zeros((len(grid.guess), grid.samples.shape[1])), np.zeros(len(grid.guess))
    samples[grid.sampled], weights[grid.sampled] = grid.samples, 1
    start = unknowns._replace(starts=on_device(grid.guess[nodes[:, 0]]))
    data = on_device((steps, samples[nodes], weights[nodes] * (np.diff(nodes, prepend=-1) > 0)))
    return descent.EnergyFit().run(descent.run_error, start, starts_only, model, *data)


def _evaluated(problem: Problem, model: GivenEnergy, unknowns: Unknowns) -> FitErrors:
    unknowns = _descended(problem, model, unknowns, problem.initial_windows, starts_only=True)
    grid = _grid(problem, problem.trial_runs)
    (steps, nodes), states = _side_by_side(grid), np.zeros_like(grid.guess)
    states[nodes] = run_compiled(descent.simulated, unknowns, model, on_device(steps))
    return problem.errors(states[grid.sampled])


def _grid(problem: Problem, runs: Sequence[Run]) -> Grid:
    return Grid(runs, [run.parameters for run in runs], problem.scheme, 2 * problem.half_dim)


def _side_by_side(grid: Grid) -> tuple[Steps, np.ndarray]:
    """Return the steps with a row for each run, and their ends. Steps of no length fill a row."""
    wanted = grid.firsts[:-1, None] + np.arange(np.diff(grid.firsts).max())
    steps = np.minimum(wanted, grid.firsts[1:, None] - 1)
    nodes = np.column_stack([grid.nodes[steps[:, 0], 0], grid.nodes[steps, -1]])
    return Steps(grid.dt[steps] * (steps == wanted), grid.inputs[steps], grid.weights[steps]), nodes


def _reduced(
    problem: Problem, model: GivenEnergy, unknowns: Unknowns, mass: sp.csr_array | None
) -> ReducedSystem:
    units, module, n = problem.units, model.fitted(unknowns), len(problem.subspace.reference)
    rate = float(unknowns.root) ** 2 * units.second / units.first
    lifted = problem.subspace.second.lift @ np.asarray(unknowns.loads)
    loads = lifted * units.second * units.frequency / units.inputs
    system = HamiltonianSystem(
        module,
        n,
        args=problem.recordings[0].args,
        damping=rate * (1 if mass is None else mass) if rate else None,
        loads=loads if loads.size else None,
    )
    grid = _grid(problem, problem.runs)
    zs = grid.guess[grid.sampled[:: max(1, len(grid.sampled) // SNAPSHOTS)]]
    snapshots = np.asarray(model.reference) + zs @ np.asarray(model.lift).T
    basis = basis_of(problem, np.eye(problem.half_dim), False)
    rom = reduce(system, snapshots, basis=basis, hyper="auto" if problem.half_dim < n else None)
    note = "learned through the simulation: the given energy" + ", damped" * bool(rate)
    return rom.recording(notes=(note, *rom.notes), learned_energy=module, training_residual=None)
