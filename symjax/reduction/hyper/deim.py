"""Discrete empirical interpolation of the nonlinear gradient (Peng and Mohseni, section 5)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.basis import Basis
from symjax.bases.closed_form import cotangent_lift, numerical_rank
from symjax.bases.host_pod import host_pod
from symjax.compiling import setup_jit
from symjax.errors import warn
from symjax.reduction.hyper.method import HyperReduction, check_points
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import (
    DeferredTerm,
    InterpolatedTerm,
    NonlinearTerm,
    RowTerm,
    local_term,
)
from symjax.reduction.training.data import Training
from symjax.reduction.training.reference import is_automatic, resolve_reference
from symjax.spelling import argument
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout
from symjax.systems.system import System
from symjax.terms.graph.program import Graph


@dataclasses.dataclass(frozen=True)
class DEIM(HyperReduction):
    """The discrete empirical interpolation method, with which the model is not Hamiltonian.

    The nonlinear gradient becomes `f ≈ U (PᵀU)⁻¹ Pᵀ f`, where `U` is its POD basis and `P` picks
    entries greedily (Chaturantabut and Sorensen, 2010). `Quadrature` keeps it Hamiltonian.

    Args:
        points: How many entries to interpolate at; by default `dim`.

    Example:
        >>> kink = sj.examples.sine_gordon(200)
        >>> run = sj.simulate(*kink, dt=0.1, t_end=10.0)
        >>> rom = sj.reduce(kink.system, run.xs, dim=8, hyper=sj.DEIM(12))
        >>> print(rom.num_points, rom.is_hamiltonian)
        12 False
    """

    points: int | None = None

    def __post_init__(self) -> None:
        check_points(self.points)

    def fit(self, exact: ReducedSystem, training: Training) -> Sequence[NonlinearTerm]:
        points, active = self.points or exact.dim, _active(exact)
        snapshots = nonlinear_snapshots(exact.full_model("DEIM"), training)[:, active]
        if points > min(snapshots.shape):
            raise ValueError(
                f"DEIM cannot place {points} points from {len(snapshots)} snapshots of a nonlinear "
                f"term with {snapshots.shape[1]} entries. Use at most {min(snapshots.shape)}."
            )
        vectors, values = host_pod(snapshots, points)
        rank = max(numerical_rank(values), 1)
        if rank < points:
            warn(
                f"The nonlinear term's snapshots have rank {rank}, so DEIM uses only {rank} points."
            )
        return _interpolate(exact, vectors[:, :rank], active)


@dataclasses.dataclass(frozen=True)
class SDEIM(HyperReduction):
    """The symplectic DEIM of Peng and Mohseni (2016). The model is not exactly Hamiltonian.

    It is `DEIM` with the reduced basis in the place of `U`. Given `dim`, `reduce` therefore fits a
    cotangent lift to the states and the nonlinear gradients together.

    Example:
        >>> kink = sj.examples.sine_gordon(200)
        >>> run = sj.simulate(*kink, dt=0.1, t_end=10.0)
        >>> rom = sj.reduce(kink.system, run.xs, dim=12, hyper=sj.SDEIM())
        >>> print(rom.dim, rom.is_hamiltonian)
        12 False
    """

    def check(self, system: System, tol: float | None) -> None:
        if tol is not None or not system.layout.canonical:
            raise ValueError(
                "SDEIM needs a canonical system, and dim or basis. Use "
                f"{argument('hyper', 'auto')}."
            )

    def basis(self, system: System, training: Training, dim: int, reference: Any) -> Basis:
        origin = None if is_automatic(reference) else resolve_reference(reference, training)
        states = training.states if origin is None else training.states - origin[None]
        extended = jnp.concatenate([states, nonlinear_snapshots(system, training)])
        basis = cotangent_lift(extended, dim).with_reference(origin)
        return dataclasses.replace(basis, method="extended cotangent lift")

    def fit(self, exact: ReducedSystem, training: Training) -> Sequence[NonlinearTerm]:
        active = _active(exact) if exact.basis.block_diagonal else slice(None)
        columns = np.asarray(exact.basis.matrix)[active]
        return _interpolate(exact, columns[:, columns.any(axis=0)], active)


def greedy_points(basis: np.ndarray) -> np.ndarray:
    """Return the paper's Algorithm 4: each column adds the row where it is interpolated worst."""
    points: list[int] = []
    for count, column in enumerate(basis.T):
        known = basis[:, :count]
        residual = column - known @ np.linalg.solve(known[points], column[points])
        points.append(int(np.argmax(np.abs(residual))))
    return np.array(points)


def nonlinear_snapshots(system: System, training: Training) -> Array:
    """Return `f_N`, the gradient of the local terms, at each snapshot."""
    totals = [term.total for term in system.split.terms if term.local is not None]
    parts = [_gradients(totals, system.layout, run.xs, run.ts, run.args) for run in training.runs]
    return jnp.concatenate(parts)


def _active(rom: ReducedSystem) -> slice:
    """Return the part of the state on which `f_N` can be nonzero."""
    reads = {term.reads for term in rom.hamiltonian.local_terms}
    return slice(rom.n) if reads == {"q"} else slice(rom.n, None) if reads == {"p"} else slice(None)


def _interpolate(rom: ReducedSystem, collateral: np.ndarray, active: slice) -> list[NonlinearTerm]:
    """Return the terms that interpolate `f_N[active]` in the columns of `collateral`."""
    points, frame, split = greedy_points(collateral), rom.frame, rom.full_model("DEIM").split
    left = np.asarray(frame.tests)[active]
    spread = np.linalg.solve(collateral[points].T, collateral.T @ left)
    entries = np.arange(rom.state_size)[active][points]
    # Moving entry j along row j of `spread` makes a row's inputs change by its `tests`.
    columns = np.zeros((rom.state_size, rom.dim), left.dtype)
    columns[entries] = spread
    marker = np.zeros((rom.state_size, 1), left.dtype)
    marker[entries, 0] = np.random.default_rng(0).uniform(1, 2, len(entries))
    terms: list[NonlinearTerm] = []
    for exact in rom.hamiltonian.local_terms:
        term = local_term(split, exact.position)
        rows = np.flatnonzero(
            np.any(np.asarray(frame.row_maps(term, term.index, marker).maps), (1, 2))
        )
        if len(rows) > max(exact.rows / 2, 8 * len(points)):
            warn(
                f"The {len(points)} DEIM points depend on {len(rows)} of a term's {exact.rows} "
                "summands, so steps cost about as much as full ones. Use "
                f"{argument('hyper', 'auto')}."
            )
        if len(rows):
            tests = frame.row_maps(term, np.asarray(term.index)[rows], columns).maps
            kept = RowTerm.of(frame, split, exact.position, rows)
            terms.append(InterpolatedTerm(**kept.row_fields, tests=tests))
    return terms + [DeferredTerm.of(exact) for exact in rom.hamiltonian.local_terms]


@setup_jit
def _gradients(totals: list[Graph], layout: Layout, xs: Array, ts: Array, args: Leaves) -> Array:
    def energy(x: Array, t: Array) -> Array:
        return sum((total(*layout.operands(x), *args, t)[0] for total in totals), jnp.zeros(()))

    return jax.lax.map(lambda row: jax.grad(energy)(*row), (xs, ts))
