"""`learn`."""

import functools
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from symjax.bases.basis import check_dim
from symjax.compiling import is_transforming
from symjax.errors import ToleranceError, warn
from symjax.learning.data.checks import LEADING, check_alike, check_oscillates
from symjax.learning.data.dependence import ParameterDependence
from symjax.learning.data.problem import FitErrors, Problem
from symjax.learning.data.recording import Recording, as_recording, listed
from symjax.learning.data.schemes import FLOW, MIDPOINT, evident_scheme, given_scheme
from symjax.learning.data.subspace import Shapes
from symjax.learning.data.thinning import stride_for, thinned
from symjax.learning.fitting.candidates import Candidate, FormFit
from symjax.learning.fitting.search import least_within
from symjax.learning.models.ansatz import Inertia
from symjax.learning.notes import (
    error_note,
    form_note,
    parameter_notes,
    scheme_note,
    warned_if_poor,
)
from symjax.learning.result import model_of, monitored
from symjax.linalg.matrices import as_sparse, definiteness, symmetric_part
from symjax.progress import SearchLog
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.spelling import argument, either

# Without `dim` or `tol`, the search aims at this error, with at most so many modes.
AIM, MOST_MODES = 1e-3, 30
# With a `tol`, at most so many.
MOST_MODES_FOR_TOL = 50


def learn(
    recordings: Any,
    *,
    dim: int | None = None,
    tol: float | None = None,
    mass: Any = None,
    energy: Any = None,
    integrator: Any = None,
    progress: bool | None = None,
) -> ReducedSystem:
    """Return a Hamiltonian model of recorded motion, with passive damping and loads.

    Its energy is quadratic or quartic, and bounded below. Without momenta or a `mass`, the model's
    full state is `[q; v]`. The last fifth of each run, and sometimes one whole run, is validation
    data for choosing the form. `estimated_error` is the larger of the errors there and over whole
    runs, before a last fit to all the data.

    The fit starts from operator inference (Peherstorfer and Willcox, 2016), constrained to this
    structure, and then lowers the error of the model's simulation.

    Args:
        recordings: A `Recording`, a `Trajectory` or what `read_snapshots` returns; or a list.
        dim: The reduced dimension. Without it or `tol`, the search aims at an error of 1e-3, and
            stops where the data allow no better.
        tol: The relative error of `q`, and of `p` or `v` if recorded, to meet on validation data.
        mass: The mass matrix, its diagonal or a number. Without it, the reduced mass is learned.
        energy: In place of the polynomial, an Equinox module `H(q, p)` or `H(q, p, args)` of the
            full state, whose arrays are fitted. The fitted module is the model's `learned_energy`.
            Only one dimension is then tried: `dim`, or else one from the projection error.
        integrator: `ImplicitMidpoint()` if one midpoint or trapezoidal step joins the samples, or
            `GaussLegendre4()` if finer steps do. By default it is inferred from the data. Where
            they do not show it, midpoint is assumed, unless finer steps fit three times better.
        progress: Whether to show the trials; by default on a terminal, or once they take long.

    Returns:
        A `ReducedSystem` with no full `system`.

    Raises:
        ValueError: If the data are sampled too coarsely, too short, of too low a rank, or not
            Hamiltonian.
        ToleranceError: If no model meets `tol`.
        KeyboardInterrupt: On Ctrl-C. It has the `best` model so far, and its `error`.

    Example:
        >>> ts = np.linspace(0, 10, 1001)
        >>> model = sj.learn(sj.Recording(ts, np.cos(3 * ts), v=-3 * np.sin(3 * ts)))
        >>> print(f"{2 * np.pi * sj.modes(model, 1).frequencies[0]:.2f}")
        3.00
    """
    if is_transforming():
        raise TypeError("learn makes choices on the host, so it cannot run in jit, grad or vmap.")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < 1):
        raise ValueError(f"tol must be a relative error between 0 and 1, not {tol!r}.")
    data = listed(recordings)
    runs = [as_recording(each) for each in data]
    check_alike(runs)
    n, dependence = runs[0].q.shape[1], ParameterDependence(runs)
    mass = None if mass is None else _as_mass(mass, n)
    half_dim = None if dim is None else check_dim(dim, 2 * n) // 2
    known = evident_scheme(data, runs, mass) if integrator is None else given_scheme(integrator)
    shapes = Shapes(runs, mass, half_dim or (MOST_MODES_FOR_TOL if tol else MOST_MODES))
    inertia, velocities = _inertia(runs[0], mass), mass is None and runs[0].p is None

    def problem(half_dim: int) -> Problem:
        return Problem(
            runs, shapes.subspace(half_dim), dependence, inertia, known or MIDPOINT, known is None
        )

    def finished(rom: ReducedSystem, problem: Problem, errors: FitErrors) -> ReducedSystem:
        notes = scheme_note(problem), error_note(problem, errors)
        return monitored(rom, problem, errors, tol, velocities).noting(*notes)

    def polynomial(candidate: Candidate) -> ReducedSystem:
        rom = model_of(candidate, velocities).noting(
            form_note(candidate), *parameter_notes(candidate, tol)
        )
        return finished(rom, candidate.problem, candidate.errors)

    def report(candidate: Candidate) -> None:
        what = f"dim {2 * candidate.problem.half_dim}, {candidate.form}"
        log.tried(what, candidate.errors.error, functools.partial(polynomial, candidate))

    leading = problem(min(shapes.clear, LEADING))
    check_oscillates(leading.runs, leading.half_dim)
    if (stride := stride_for(leading)) > 1:
        runs, known = thinned(runs, stride), FLOW
        shapes = Shapes(runs, mass, shapes.most)
    sizes = _sizes(shapes, dependence, half_dim, tol)
    # A trial may overflow, and is then rejected. Its matrices are too small for threads to pay.
    with (
        SearchLog("learning", progress) as log,
        np.errstate(all="ignore"),
        threadpool_limits(1, "blas"),
    ):
        if energy is None:
            dependence.check()
            best = FormFit().completed(least_within(problem, sizes, tol or AIM, report))
            rom, errors = polynomial(best), best.errors
        else:
            from symjax.learning.given_form import fitted_energy

            chosen = problem(sizes[0]).whole
            rom, errors = fitted_energy(chosen, energy, mass, log)
            rom = finished(rom, chosen, errors)
    rom = warned_if_poor(rom, errors, tol, any(getattr(x, "holds", "") is None for x in data))
    if tol is not None and not errors.error <= tol:
        raise ToleranceError(
            f"The least error on validation data is {errors.error:.3g}, above "
            f"{argument('tol', tol)}; without their noise it is about {errors.motion:.2g}. Loosen "
            "tol, or record more runs" + either("; that model is this error's `best`.", "."),
            rom,
            errors.error,
        )
    return rom


def _as_mass(mass: Any, n: int) -> sp.csr_array:
    matrix = symmetric_part(as_sparse(mass, "mass", n), "mass")
    if not matrix.nnz or definiteness(matrix) == "indefinite":
        raise ValueError("mass is zero or indefinite. Check that it is the mass matrix.")
    return matrix


def _inertia(recording: Recording, mass: sp.csr_array | None) -> Inertia:
    if mass is not None:
        return Inertia.KNOWN
    return Inertia.FROM_VELOCITIES if recording.p is None else Inertia.FROM_MOMENTA


def _sizes(
    shapes: Shapes, dependence: ParameterDependence, half_dim: int | None, tol: float | None
) -> range:
    """Return the numbers of modes that may be tried."""
    if half_dim is None:
        # More would give even a linear model nearly as many unknowns as there are numbers.
        supported = sum(map(len, shapes.times)) // (6 + 6 * len(dependence.varying))
        most = max(1, min(shapes.clear, shapes.most, supported))
        # The dynamics add an error of their own to that of the shapes.
        return range(shapes.fewest(tol / 2 if tol else AIM / 3, most), most + 1)
    if half_dim > shapes.rank:
        warn(
            f"The data are too poor for {argument('dim', 2 * half_dim)}: they have the rank "
            f"{shapes.rank}, so the model has {argument('dim', 2 * shapes.rank)}. For more, add "
            "runs from other starts."
        )
    half_dim = min(half_dim, shapes.rank)
    return range(half_dim, half_dim + 1)
