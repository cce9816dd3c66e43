"""Telling whether a reduced model is one of a given system."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype, run_once
from symjax.geometry.symplectic import apply_poisson
from symjax.integration.scenario import Scenario
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.polynomial import PolynomialTerm
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import Frame
from symjax.reduction.model.terms import (
    DeferredTerm,
    ExactTerm,
    FieldTerm,
    NonlinearPart,
    NonlinearTerm,
    QuadraticTerm,
    RowTerm,
    SampledSums,
    Term,
)
from symjax.systems.checks import as_state
from symjax.systems.drive import Drive
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, array_leaves, override
from symjax.systems.system import System
from symjax.terms.structure.split import Split

# A time at which no usual drive vanishes. Files record values at it, so it must not change.
PROBE_TIME = 0.618
# Two models are compared at this many states, each at a time of its own.
PROBES = 9


def agree(saved: Any, found: Any, tolerance: float, scale: Any = None) -> bool:
    """Return whether two arrays are finite in the same places, and close there."""
    saved, found = (np.asarray(x) + 0.0 for x in (saved, found))
    if saved.shape != found.shape or (np.isfinite(saved) != np.isfinite(found)).any():
        return False
    saved, found = saved[np.isfinite(saved)], found[np.isfinite(saved)]
    scale = np.abs(saved).max(initial=0) if scale is None else scale
    return not (np.abs(saved - found) > tolerance * scale).any()


def twin_of(rom: ReducedSystem, system: System) -> ReducedSystem | None:
    """Project a system on a model's basis and rows, term for term.

    Terms and rows are known by position, so the right system gives the same numbers again. The
    result is `None` if its terms are not even of the same kinds and shapes.
    """
    fresh = ReducedSystem.galerkin(system, rom.basis, rom.structure.casimirs)
    exact = {term.position: term for term in fresh.hamiltonian.of_kind(ExactTerm)}
    linear = [term for term in fresh.hamiltonian.terms if term.linear]
    own = rom.hamiltonian
    if (
        {term.position for term in own.of_kind(NonlinearTerm)} != exact.keys()
        or [type(term) for term in own.terms if term.linear] != list(map(type, linear))
        or (rom.loads is None) != (fresh.loads is None)
        or rom.structure.damped != fresh.structure.damped
        or not _same_drive(rom.structure.drive, fresh.structure.drive)
        or own.time_dependent != fresh.hamiltonian.time_dependent
    ):
        return None

    def twin(term: Term) -> Term | None:
        if not isinstance(term, NonlinearTerm):
            return linear.pop(0)
        full = exact[term.position]
        if term.reads != full.reads:
            return None
        if isinstance(term, PolynomialTerm):
            found = term.reprojected(fresh.frame, system.split)
            return found if isinstance(found, PolynomialTerm) else None
        if isinstance(term, RowTerm):
            return _row_twin(term, fresh.frame, system.split)
        if isinstance(term, DeferredTerm):
            return DeferredTerm.of(full) if term.exact.rows == full.rows else None
        return full if term.points == full.rows or not full.rows else None

    twins = [found for term in own.terms if (found := twin(term)) is not None]
    pieces = (x.of_kind(QuadraticTerm)[0].forms.constants.shape for x in (own, fresh.hamiltonian))
    if len(twins) != len(own.terms) or len(set(pieces)) != 1:
        return None
    return dataclasses.replace(fresh, hamiltonian=own.with_terms(twins))


def _row_twin(term: RowTerm, frame: Frame, split: Split) -> RowTerm | None:
    source = split.terms[term.position]
    if source.rows is None or (np.asarray(term.rows) >= len(source.rows.index)).any():
        return None
    fields = RowTerm.of(frame, split, term.position, term.rows).row_fields
    if source.sums is not None:
        fields["outer"] = source.sums.outer
    alike = isinstance(term, SampledSums) == ("outer" in fields)
    fits = alike and fields["maps"].shape == term.maps.shape
    return dataclasses.replace(term, **fields) if fits else None


def same_terms(
    rom: ReducedSystem,
    twin: ReducedSystem,
    args: list[Any],
    twin_args: list[Any],
    tolerance: float,
    ts: Any = PROBE_TIME,
) -> bool:
    """Return whether two models with like terms give like values, each at its own parameters."""
    noise = np.random.default_rng(0).standard_normal((PROBES, rom.frame.columns.shape[1]))
    zs = (noise * np.resize([1, 0.1], (PROBES, 1))).astype(float_dtype())
    ts = np.broadcast_to(ts, PROBES).astype(float_dtype())
    first = run_once(_readings, rom.equations, zs, ts, args)
    second = run_once(_readings, twin.equations, zs, ts, twin_args)
    return all(agree(a, b, tolerance) for a, b in zip(first, second, strict=True))


def _readings(equations: ReducedEquations, zs: Array, ts: Array, args: Leaves) -> list[Array]:
    """Return the values of each part of a model at the reduced states `zs`."""
    structure = equations.structure
    frame, dim = structure.frame(equations.basis), equations.basis.dim

    def values(term: Term, z: Array, t: Array) -> list[Array]:
        operands = [*args, t]
        term = term.exact if isinstance(term, DeferredTerm) else term
        if isinstance(term, QuadraticTerm):
            hessian, gradient, _ = term.forms.combine(jnp.stack(term.coefficients(*operands)))
            return [hessian @ z + gradient]
        if isinstance(term, PolynomialTerm | SampledSums):
            (part,) = term.bind(frame, operands)
            assert isinstance(part, NonlinearPart)
            return [jnp.asarray(part.inner.energy(part.inputs @ z + part.offsets))]
        if isinstance(term, RowTerm):
            inputs = term.maps @ z + term.offsets
            return [inputs, term.density.bind(operands)(inputs)]
        assert isinstance(term, ExactTerm | FieldTerm)
        x = frame.origin + frame.columns[:, :dim] @ z[:dim]
        return term.total(*frame.layout.operands(x), *operands)

    canonical = apply_poisson(jnp.eye(dim))
    fixed = [structure.matrix - canonical, *([] if structure.loads is None else [structure.loads])]
    terms = equations.hamiltonian.terms
    return fixed + jax.lax.map(
        lambda row: [x for term in terms for x in values(term, *row)], (zs, ts)
    )


def check_own_system(rom: ReducedSystem, system: System, scenario: Scenario) -> None:
    """Raise unless the model is one of the system, each with the parameters of a scenario."""
    if rom.layout != system.layout:
        raise _not_its_own(
            f"its states have {rom.state_size} entries as {', '.join(rom.layout.names)}, and the "
            f"system's {system.state_size} as {', '.join(system.layout.names)}"
        )
    x0, theirs = as_state(system.layout, scenario.x0, "x0"), system.leaves(scenario.args)
    ours = array_leaves(override(rom.args, scenario.args))
    ts = np.linspace(scenario.t0, scenario.t_end, PROBES, dtype=float_dtype())
    tolerance = float(np.finfo(float_dtype()).eps) ** 0.5
    if rom.system is system and all(map(np.array_equal, ours, theirs)):
        return

    def is_own(candidate: System) -> bool:
        if rom.system is not None:
            own = rom.system.equations
            return _same_motion(own, ours, candidate.equations, theirs, (x0, ts), tolerance)
        # A loaded model may have been saved in single precision.
        twin = twin_of(rom, candidate)
        return twin is not None and same_terms(rom, twin, ours, theirs, max(tolerance, 1e-5), ts)

    earlier = (reading() for reading in (system.as_given, system.as_traced))
    if not is_own(system) and not any(x is not system and is_own(x) for x in earlier):
        raise _not_its_own("they differ in the energy, its parameters, damping or loads")


def _not_its_own(difference: str) -> ValueError:
    return ValueError(
        f"The reduced model is not one of this system: {difference}. Pass the system that the "
        "model was made from, and give other parameters to both as args=."
    )


def _same_motion(
    first: Equations, args: Leaves, second: Equations, others: Leaves, run: tuple, tolerance: float
) -> bool:
    """Compare two full models at the times of a run, near to and far from its start."""
    parts, ts = first.layout.parts(np.asarray(run[0])), run[1]
    sizes = np.abs(parts).max(axis=1, keepdims=True)
    distances = np.resize([1e-3, 0.1, 1], (PROBES, 1, 1)) * np.where(sizes > 0, sizes, 1)
    noise = np.random.default_rng(0).standard_normal((PROBES, *parts.shape))
    states = (parts + distances * noise).reshape(PROBES, -1).astype(float_dtype())
    ours, theirs = (run_once(_probe, *x, states, ts) for x in ((first, args), (second, others)))
    return len(ours) == len(theirs) and all(
        agree(a, b, tolerance)
        for x, y in zip(ours, theirs, strict=True)
        for a, b in zip(np.asarray(x), np.asarray(y), strict=True)
    )


def _probe(equations: Equations, args: Leaves, states: Array, ts: Array) -> list[Array]:
    # Each apart, since a stiffness may outweigh the rest by more than the tolerance.
    def at(x: Array, t: Array) -> list[Array]:
        layout = equations.layout
        values = [*layout.parts(equations.gradient(x, t, args))]
        values += [*layout.parts(equations.structure(x) - equations.space.poisson(x))]
        values.append(equations.space.poisson(x))
        return values if equations.loads is None else [*values, x[: layout.n] @ equations.loads]

    return jax.lax.map(lambda row: at(*row), (states, ts))


def _same_drive(first: Drive | None, second: Drive | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.gains.shape == second.gains.shape and np.allclose(
        first.gains, second.gains, atol=0
    )
