"""`reduce`: the whole path from snapshots to a checked reduced model."""

import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from symjax.bases.basis import Basis, as_basis, check_dim
from symjax.bases.closed_form import cotangent_lift
from symjax.compiling import float_dtype, is_traced, is_transforming
from symjax.errors import ToleranceError, warn
from symjax.progress import progress_bar
from symjax.reduction.deim import deim, nonlinear_snapshots, sdeim
from symjax.reduction.galerkin import project, sample
from symjax.reduction.hyper import DEIM, SDEIM, Quadrature, auto_quadrature
from symjax.reduction.indicator import with_training_residual
from symjax.reduction.model import ReducedSystem
from symjax.reduction.quadrature import QuadratureFit
from symjax.reduction.selection import Selection, resolve_reference
from symjax.reduction.training import Errors, Training
from symjax.systems.parameters import array_leaves
from symjax.systems.system import System
from symjax.terms.analysis import agrees, unread

# A model this far from its own training runs has not captured them.
POOR = 0.5


def reduce(
    system: System,
    snapshots: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    basis: Basis | Any = None,
    hyper: Any = "auto",
    reference: Any = "auto",
    progress: bool | None = None,
) -> ReducedSystem:
    """Return a small model of `system`. Give one of `dim`, `tol` and `basis`.

    Args:
        snapshots: Trajectories, or states in rows. Trajectories are better: candidates are then
            judged by repeating their runs. May be `None` with a `basis`, if nothing is sampled.
        dim: The reduced dimension. The basis is the best of several that ignore units.
        tol: The relative error of the state, as in `Report.error`, to meet on each trajectory.
        basis: A `Basis`, or a symplectic matrix.
        hyper: `"auto"` samples the local terms at enough points to match exact Galerkin, and
            `None` keeps them exact. Or a `Quadrature`, `SDEIM` or `DEIM`.
        reference: The state at `z = 0`: `"initial"`, which makes the first run's initial energy
            exact, `"mean"`, a state, or `None` for zero. `"auto"` keeps that of a given basis, and
            otherwise takes the mean position where that is large.
        progress: Whether to show the trials; by default on a terminal.

    Raises:
        ToleranceError: If no model meets `tol`.
    """
    _check_request(system, dim, tol, basis, hyper)
    sampling = hyper is not None and any(term.local is not None for term in system.split.terms)
    keeps_reference = isinstance(reference, str) and reference == "auto"
    if basis is not None:
        basis = as_basis(basis, system.state_size)
        if basis.matrix.dtype != float_dtype():
            basis = jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, basis)
    if snapshots is None or is_transforming():
        if basis is None or sampling or system.equations.poisson is not None:
            raise ValueError(
                "Choosing a basis or points needs concrete snapshots, so it cannot be done without "
                "them or inside jit, grad or vmap. Pass basis= with hyper=None for a canonical "
                "system, or reduce once outside and vary the basis with rom.with_basis."
            )
        return project(system, basis if keeps_reference else basis.with_reference(reference))

    training = _verified(Training.of(system, snapshots))
    with progress_bar("reducing", None, progress) as bar, training.on_device():
        selection, errors = Selection(training, reference, bar), None
        if basis is None and isinstance(hyper, SDEIM):
            basis = _extended_basis(training, check_dim(dim, system.state_size), reference)
        elif basis is not None and not keeps_reference:
            basis = basis.with_reference(resolve_reference(reference, training))
        if basis is not None:
            rom = selection.given(basis)
        elif tol is not None:
            training.require_times("tol")
            rom, errors, _ = selection.for_tolerance(float(tol))
        else:
            choice = selection.for_dim(check_dim(dim, system.state_size))
            rom, errors = choice.rom, choice.errors if choice.ran else None
        rom, errors = hyper_reduce(rom, training, hyper, errors, tol, bar)
    if hyper is not None:
        _warn_of_opaque(training.system)
    if tol is not None and errors is not None and not errors.state <= tol:
        raise ToleranceError(
            f"With {hyper} the best reached is an error of {errors.state:.3g}, above tol={tol:g}. "
            'Use more points, or hyper="auto".',
            rom,
            errors.state,
        )
    return _reported(rom, training, errors, basis is None)


def hyper_reduce(
    rom: ReducedSystem,
    training: Training,
    hyper: Any,
    errors: Errors | None,
    tol: float | None,
    bar: Any,
) -> tuple[ReducedSystem, Errors | None]:
    """Apply `hyper` to an exact model with these `errors`; return the result and its own."""
    if hyper is None:
        return rom, errors
    local = any(term.rows for term in rom.exact)
    searching = hyper == "auto" or hyper == Quadrature()
    if searching and errors is None and training.timed and (local or rom.is_hamiltonian):
        errors = training.errors(rom)
    if not local:
        return rom, errors
    if searching:
        return auto_quadrature(rom, training, errors, tol, bar)
    if isinstance(hyper, Quadrature):
        assert hyper.points is not None
        rom = sample(rom, QuadratureFit(rom, training).grow(hyper.points))
    else:
        rom = (
            deim(rom, training, hyper.points or rom.dim) if isinstance(hyper, DEIM) else sdeim(rom)
        )
    check = training.timed and (errors is not None or rom.is_hamiltonian)
    return rom.noting(f"{type(hyper).__name__} at {rom.num_points} points"), training.errors(
        rom
    ) if check else None


def _check_request(system: Any, dim: Any, tol: Any, basis: Any, hyper: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"reduce needs a full system first, not {type(system).__name__}. "
            "Wrap an energy function as HamiltonianSystem(H, n)."
        )
    given = [name for name, x in (("dim", dim), ("tol", tol), ("basis", basis)) if x is not None]
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of dim, tol and basis, not {' and '.join(given) or 'none'}."
        )
    if tol is not None and not (isinstance(tol, numbers.Real | jax.Array) and 0 < float(tol) < 1):
        raise ValueError(f"tol is a relative error, so it must lie between 0 and 1, not {tol!r}.")
    if not (hyper is None or isinstance(hyper, Quadrature | DEIM | SDEIM) or hyper == "auto"):
        raise ValueError(
            f'hyper must be "auto", None, Quadrature(points=...), SDEIM() or DEIM(points=...), '
            f"not {hyper!r}."
        )
    if isinstance(hyper, SDEIM) and (tol is not None or system.equations.poisson is not None):
        raise ValueError(
            'SDEIM needs a canonical system, and dim or basis. Use hyper="auto" instead.'
        )


def _verified(training: Training) -> Training:
    """Check the split once more, now at states that the system really visits."""
    system = training.system
    if system.original is None or is_traced(system):
        return training
    picks = [(training.runs[i * (len(training.runs) - 1) // 3], i / 3) for i in range(4)]
    states = np.stack([np.asarray(run.xs)[round(at * (len(run.xs) - 1))] for run, at in picks])
    # At an equilibrium the gradient is all rounding, so step a little way off.
    noise = np.random.default_rng(0).standard_normal(states.shape).astype(states.dtype)
    halves = [(x, noise[:, : x.shape[1]]) for x in np.split(states, [system.n], axis=1)]
    q, p = (x + 1e-3 * np.abs(x).max(initial=0) * shake for x, shake in halves)
    args = [np.stack(x) for x in zip(*(array_leaves(run.args) for run, _ in picks), strict=True)]
    if agrees(system.original, system.equations.energy.graph, system.split, q, p, args):  # type: ignore[attr-defined]
        return training
    split = unread(
        system.original, "could not be split in a way that holds along the snapshots"
    ).split
    return Training(eqx.tree_at(lambda s: s.split, system, split), training.runs)


def _extended_basis(training: Training, dim: int, reference: Any) -> Basis:
    """Fit the paper's basis for SDEIM, to the states and their nonlinear gradients."""
    keeps = isinstance(reference, str) and reference == "auto"
    origin = None if keeps else resolve_reference(reference, training)
    states = training.states if origin is None else training.states - origin[None]
    extended = jnp.concatenate([states, nonlinear_snapshots(training)])
    basis = cotangent_lift(extended, dim).with_reference(origin)
    return dataclasses.replace(basis, method="extended cotangent lift")


def _warn_of_opaque(system: System) -> None:
    opaque = [f"{term.line} {term.obstacle}" for term in system.split.terms if term.local is None]
    if opaque:
        warn(
            f"Part of the energy cannot be sampled: {'; '.join(dict.fromkeys(opaque))}. It stays "
            "exact, so a reduced step costs about as much as a full one. If it is a sum over rows, "
            "declare it with symjax.local_sum; hyper=None accepts the cost."
        )


def _reported(
    rom: ReducedSystem, training: Training, errors: Errors | None, chosen: bool
) -> ReducedSystem:
    """Note the training error, and warn if the model does not follow its own snapshots."""
    if errors is not None:
        rom = rom.noting(f"error {errors.state:.2g} on the training runs")
        rom = with_training_residual(rom, training)
    elif chosen:
        errors = training.projection_errors(rom)
    if errors is None or errors.halves.max() <= POOR:
        return rom
    if math.isinf(errors.score):
        found = "The reduced model fails on its own training runs"
    else:
        sizes = zip(errors.halves, "qp" if rom.canonical else "x", strict=False)
        found = (
            f"The motion does not reduce well to dim {rom.dim}: on the training runs the error is "
            + " and ".join(f"{size:.0%} of the variation of {name}" for size, name in sizes)
        )
    warn(
        f"{found}. This model is poor. Raise dim{'' if chosen else ' or use the default basis'}; "
        "if that does not help, the motion has no small linear model."
    )
    return rom.noting("poor: it does not follow its training runs")
