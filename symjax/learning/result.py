"""A fit as an ordinary reduced model, in the units of the data."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from symjax.bases.basis import Basis
from symjax.compiling import on_device
from symjax.geometry.symplectic import poisson_matrix
from symjax.learning.data.problem import FitErrors, Problem
from symjax.learning.fitting.candidates import Candidate
from symjax.learning.models.ansatz import Inertia
from symjax.learning.models.squares import SumOfSquares
from symjax.reduction.model.criterion import Criterion, Positions
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.monitor import Monitor, Signal, real_numbers, tolerance_for
from symjax.reduction.model.polynomial import PolynomialTerm, places, product_count
from symjax.reduction.model.provenance import Learned, Provenance
from symjax.reduction.model.quadratic import Quadratic
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import Structure
from symjax.reduction.model.terms import QuadraticTerm, Term
from symjax.reduction.validity.data_range import NewStart, OutsideData, OutsideParameters, PoorFit
from symjax.systems.parameters import array_leaves
from symjax.systems.phase_space import Layout
from symjax.terms.tracing.capture import capture

# A run may pass the range of the data by this share of it: a nonlinear one, and a linear one.
MARGINS = 0.15, 1.0
# And a parameter may pass its own by this share.
PARAMETER_MARGIN = 0.05


def model_of(candidate: Candidate, velocities: bool) -> ReducedSystem:
    """Return the model, without notes or checks. Its state is `[q; v]` if it holds `velocities`."""
    problem, ansatz = candidate.problem, candidate.ansatz
    k, units, model = problem.half_dim, problem.units, ansatz.matrices(candidate.unknowns)
    dissipation = np.kron(np.diag([0, 1]), model.damping) * units.second / units.first
    loads = (
        np.vstack([0 * model.loads, model.loads]) * units.second * units.frequency / units.inputs
    )
    basis = basis_of(problem, model.inverse_mass, velocities)
    structure = Structure(
        Layout.of(len(basis.matrix), True),
        on_device(poisson_matrix(2 * k) - dissipation),
        on_device(loads) if loads.size else None,
        on_device(np.zeros((len(basis.matrix), 0))),
        ansatz.form.damped,
    )
    separable, quartic = ansatz.form.separable, bool(ansatz.form.nonlinear)
    energy = ReducedEnergy(
        _terms(candidate), separable, separable, False, geometrically_nonlinear=quartic
    )
    return ReducedSystem(basis, energy, structure, Provenance(), problem.recordings[0].args, None)


def basis_of(problem: Problem, inverse_mass: np.ndarray, velocities: bool) -> Basis:
    """Return the basis for `z = (a, M b)`, with a dual if it lifts to `velocities`."""
    reference, first, second, values = problem.subspace
    matrix = on_device(scipy.linalg.block_diag(first.lift, second.lift @ inverse_mass))
    dual = on_device(scipy.linalg.block_diag(first.dual, second.dual @ np.linalg.inv(inverse_mass)))
    origin = on_device(np.r_[reference, 0 * reference]) if reference.any() else None
    return Basis(
        matrix, origin, dual if velocities else None, on_device(values), "learned", True, True
    )


def _terms(candidate: Candidate) -> tuple[Term, ...]:
    problem, ansatz = candidate.problem, candidate.ansatz
    k, units, model = problem.half_dim, problem.units, ansatz.matrices(candidate.unknowns)
    scales, unit = np.repeat(units[:2], k), math.prod(units[:3])
    leaves = array_leaves(problem.recordings[0].args)

    def weights(*args: Any) -> list[Any]:
        return problem.dependence.weights(ansatz.form.degree, real_numbers(args), jnp)

    count = 1 + max(weight for _, weight in ansatz.pieces)
    # The last quadratic form has the weight 1, for a kinetic energy that no parameter changes.
    forms, quartics = np.zeros((count + 1, 2 * k + 1, 2 * k + 1)), []
    if problem.inertia is not Inertia.FROM_MOMENTA:
        forms[-1, k + 1 :, k + 1 :] = model.inverse_mass
    read = k if ansatz.form.separable else 2 * k
    for (squares, weight), matrix in zip(ansatz.pieces, model.energies, strict=True):
        if squares.linear:
            forms[weight] += squares.quadratic_form(matrix)
        else:
            quartics.append(unit / 2 * _in_all_products(squares, matrix, read))
    forms *= unit / np.outer(*[np.r_[1, scales]] * 2)
    quadratic = Quadratic(*on_device((forms[:, 1:, 1:], forms[:, 0, 1:], forms[:, 0, 0] / 2)))
    terms: list[Term] = [
        QuadraticTerm(capture(lambda *x: [*weights(*x), jnp.ones(())], *leaves), quadratic)
    ]
    if quartics:
        arrays = on_device((np.stack(quartics), np.diag(1 / scales)[:read], np.zeros(read)))
        reads = "q" if ansatz.form.separable else "qp"
        terms.append(PolynomialTerm(0, reads, capture(weights, *leaves), *arrays))
    return tuple(terms)


def _in_all_products(squares: SumOfSquares, matrix: np.ndarray, values: int) -> np.ndarray:
    whole = np.zeros((product_count(values),) * 2)
    rows = places(values)[squares.first, squares.second]
    whole[np.ix_(rows, rows)] = matrix / np.outer(squares.scales, squares.scales)
    return whole


def monitored(
    rom: ReducedSystem, problem: Problem, errors: FitErrors, tol: float | None, velocities: bool
) -> ReducedSystem:
    """Return the model with its error, and with what detects extrapolation."""
    tolerance, dependence = tolerance_for(tol), problem.dependence
    a = (
        np.vstack([run.samples[:, : problem.half_dim] for run in problem.runs])
        * problem.units.first
    )
    slack = MARGINS[rom.is_linear] * np.ptp(a, axis=0) / 2
    # A coordinate that hardly moves may grow until it matters.
    slack += tolerance / 3 * problem.units.first
    missed = max(part.missed.max() for part in problem.subspace.recorded) ** 0.5
    duration = max(np.ptp(x.ts) for x in problem.recordings)
    motion = min(errors.motion, 1.0)
    floor = min(motion, problem.subspace.error)
    signals: list[Signal] = [
        NewStart(on_device(1.25 * missed)),
        OutsideData(on_device(a.min(axis=0) - slack), on_device(a.max(axis=0) + slack)),
        PoorFit(on_device(floor**2), on_device(3 * (motion**2 - floor**2) / duration**2)),
    ]
    if dependence.values.size:
        least, most = dependence.least, dependence.most
        margin = PARAMETER_MARGIN * (most - least) + 1e-6 * np.abs(most)
        signals.insert(0, OutsideParameters(on_device(least - margin), on_device(most + margin)))
    return rom.recording(
        criterion=Criterion() if len(problem.subspace.recorded) == 2 else Positions(),
        monitor=Monitor.of(rom.frame, tuple(signals), tolerance),
        estimated_error=errors.error,
        learned=Learned(
            velocities, problem.scheme.stages, problem.scheme.substeps, rom.system is None
        ),
    )
