"""Discrete empirical interpolation of the nonlinear gradient (Peng and Mohseni, section 5)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.bases.closed_form import numerical_rank
from symjax.bases.svd import truncated_svd
from symjax.compiling import setup_jit
from symjax.errors import warn
from symjax.reduction.galerkin import local_term, row_maps, sample_term
from symjax.reduction.model import ReducedSystem
from symjax.reduction.training import Training
from symjax.systems.equations import Leaves
from symjax.systems.parameters import array_leaves
from symjax.terms.graph import Graph


def greedy_points(basis: np.ndarray) -> np.ndarray:
    """Return the paper's Algorithm 4: each column adds the row where it is interpolated worst."""
    points: list[int] = []
    for count, column in enumerate(basis.T):
        known = basis[:, :count]
        residual = column - known @ np.linalg.solve(known[points], column[points])
        points.append(int(np.argmax(np.abs(residual))))
    return np.array(points)


def nonlinear_snapshots(training: Training) -> Array:
    """Return `f_N`, the gradient of the local terms, at each snapshot."""
    system = training.system
    totals = [term.total for term in system.split.terms if term.local is not None]
    parts = [_gradients(totals, run.xs, array_leaves(run.args), system.n) for run in training.runs]
    return jnp.concatenate(parts)


def deim(rom: ReducedSystem, training: Training, points: int) -> ReducedSystem:
    """Interpolate `f_N` in the POD basis of its own snapshots."""
    active = _active(rom)
    snapshots = nonlinear_snapshots(training)[:, active]
    if points > min(snapshots.shape):
        raise ValueError(
            f"DEIM cannot place {points} points from {len(snapshots)} snapshots of a nonlinear "
            f"term with {snapshots.shape[1]} entries. Use at most {min(snapshots.shape)}."
        )
    vectors, values = truncated_svd(snapshots, points)
    rank = max(numerical_rank(values), 1)
    if rank < points:
        warn(f"The nonlinear term's snapshots have rank {rank}, so DEIM uses only {rank} points.")
    return _interpolate(rom, np.asarray(vectors)[:, :rank], active)


def sdeim(rom: ReducedSystem) -> ReducedSystem:
    """Interpolate `f_N` in the basis itself, at one point for each column that it needs."""
    matrix, active = np.asarray(rom.basis.matrix), _active(rom)
    if not rom.basis.block_diagonal:
        active = slice(None)
    return _interpolate(rom, matrix[active][:, matrix[active].any(axis=0)], active)


def _active(rom: ReducedSystem) -> slice:
    """Return the part of the state on which `f_N` can be nonzero."""
    reads = {term.reads for term in rom.exact if term.rows}
    return slice(rom.n) if reads == {"q"} else slice(rom.n, None) if reads == {"p"} else slice(None)


def _interpolate(rom: ReducedSystem, collateral: np.ndarray, active: slice) -> ReducedSystem:
    points = greedy_points(collateral)
    left = np.asarray(rom.basis.matrix if rom.test is None else rom.test)[active]
    spread = np.linalg.solve(collateral[points].T, collateral.T @ left)
    entries = np.arange(rom.state_size)[active][points]
    # Moving entry j along row j of `spread` makes a row's inputs change by its `tests`.
    columns = np.zeros((rom.state_size, rom.dim), left.dtype)
    columns[entries] = spread
    marker = np.zeros((rom.state_size, 1), left.dtype)
    marker[entries, 0] = np.random.default_rng(0).uniform(1, 2, len(entries))
    sampled, local = [], tuple(term for term in rom.exact if term.rows)
    for exact in local:
        term, zero = local_term(rom, exact.term), 0 * marker[:, 0]
        rows = np.flatnonzero(
            np.asarray(row_maps(term, term.index, zero, marker, rom.n)[1]).any(axis=(1, 2))
        )
        if len(rows) > max(exact.rows / 2, 8 * len(points)):
            warn(
                f"The {len(points)} DEIM points depend on {len(rows)} of a term's {exact.rows} "
                'rows, so steps stay about as dear as full ones. Use hyper="auto" instead.'
            )
        if len(rows):
            tests = row_maps(term, np.asarray(term.index)[rows], zero, columns, rom.n)[1]
            sampled.append(dataclasses.replace(sample_term(rom, exact, rows, None), tests=tests))
    opaque = tuple(term for term in rom.exact if not term.rows)
    return dataclasses.replace(rom, sampled=tuple(sampled), exact=opaque, interpolated=local)


@setup_jit
def _gradients(totals: list[Graph], xs: Array, args: Leaves, n: int) -> Array:
    def energy(x: Array) -> Array:
        return sum((total(x[:n], x[n:], *args)[0] for total in totals), jnp.zeros(()))

    return jax.lax.map(jax.grad(energy), xs)
