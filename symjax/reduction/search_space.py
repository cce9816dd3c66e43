"""The larger model inside which `tune` moves a basis, and the trajectory error as a loss there."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from symjax.bases.basis import Basis
from symjax.geometry.stiefel import retract
from symjax.geometry.symplectic import (
    apply_poisson,
    join_pairs,
    symplectic_gram_schmidt,
    symplectic_inverse,
)
from symjax.integration.implicit import Plan
from symjax.integration.loop import Schedule
from symjax.integration.run import evolve
from symjax.reduction.candidates import Span
from symjax.reduction.galerkin import project, resample
from symjax.reduction.model import ReducedSystem, origin
from symjax.reduction.poisson import PoissonGeometry, PoissonSpan
from symjax.reduction.training import Run, Training
from symjax.systems.equations import Leaves
from symjax.systems.parameters import array_leaves


def enlarged(rom: ReducedSystem, training: Training, pairs: int) -> ReducedSystem:
    """Return `rom` with up to `pairs` more pairs, those that hold the most of what it misses."""
    basis, system = rom.basis, training.system
    missed = [
        run._replace(xs=run.xs - rom.basis_through(run.x0).lift(basis.project(run.xs)))
        for run in training.runs
    ]
    residuals, linear = Training(system, missed), basis.with_reference(None)

    def outside(columns: Array) -> Array:
        for _ in range(2):
            columns -= linear.lift(linear.project(columns.T)).T
        return columns

    if system.equations.poisson is None:
        span = Span(residuals, None, pairs, 1)
        more = symplectic_gram_schmidt(outside(span.whole().matrix))
        larger = dataclasses.replace(basis, matrix=join_pairs(basis.matrix, more))
    else:
        geometry = PoissonGeometry(system.equations.poisson)
        fitted = PoissonSpan(geometry, residuals, None, pairs)
        columns = next(fitted.candidates(2 * max(min(pairs, fitted.rank), 1), lambda: True)).matrix
        extra = geometry.adapt(Basis(outside(columns)), training)
        assert basis.dual is not None and extra.dual is not None
        matrix, dual = join_pairs(basis.matrix, extra.matrix), join_pairs(basis.dual, extra.dual)
        larger = dataclasses.replace(basis, matrix=matrix, dual=dual)
    return resample(project(system, larger, rom.casimirs), rom)


def restricted_basis(large: Basis, c: Array) -> Basis:
    dual = None if large.dual is None else large.dual @ symplectic_inverse(c).T
    return Basis(large.matrix @ c, large.reference, dual, block_diagonal=large.block_diagonal)


class Chart(eqx.Module):
    """Coordinates, zero at the start, for the basis `A₁ C` and the logarithms of the weights.

    Attributes:
        scaling: Evens out how far the entries of a step move the snapshots.
        free: The entries of a step that may be nonzero: those that change the span of `C`.
    """

    start: Float[Array, "large dim"]
    scaling: Float[Array, "dim dim"]
    free: Float[Array, "large dim"]
    weight_scale: Float[Array, ""]

    def matrix(self, coordinates: Array) -> Float[Array, "large dim"]:
        step = coordinates[: self.free.size].reshape(self.free.shape)
        return retract(self.start, (self.free * step) @ self.scaling)

    def weights(self, large: ReducedSystem, coordinates: Array) -> list[Array]:
        ends = np.cumsum([self.free.size, *(len(term.rows) for term in large.sampled)])
        parts = jnp.split(jnp.exp(self.weight_scale * coordinates), ends)[1:-1]
        pairs = zip(large.sampled, parts, strict=True)
        return [term.weights * x for term, x in pairs if term.weights is not None]

    def model(self, large: ReducedSystem, coordinates: Array) -> ReducedSystem:
        c, zero = self.matrix(coordinates), jnp.zeros(large.dim)
        inverse = symplectic_inverse(c)
        structure = inverse @ large.structure @ inverse.T
        weighted = zip(large.sampled, self.weights(large, coordinates), strict=True)
        return dataclasses.replace(
            large,
            basis=restricted_basis(large.basis, c),
            quadratic=large.quadratic.restrict(c, zero),
            sampled=tuple(dataclasses.replace(x.restrict(c, zero), weights=w) for x, w in weighted),
            structure=structure if large.damped else apply_poisson(jnp.eye(c.shape[1])),
            loads=None if large.loads is None else inverse @ large.loads,
        )


class Target(NamedTuple):
    """One run, for which the squared relative error is `rest + ‖states - zs @ triangleᵀ‖²`."""

    model: ReducedSystem
    start: Float[Array, " large"]
    triangle: Float[Array, "large large"]
    states: Float[Array, "times large"]
    rest: Float[Array, ""]
    args: Leaves
    dt: Array
    schedule: Schedule
    integrator: Any
    forcing: Any

    @staticmethod
    def of(large: ReducedSystem, run: Run, most_rows: int) -> "Target":
        """Keep about `most_rows` evenly spaced states of a run."""
        assert run.settings is not None
        dt, t_end, every = (run.settings[name] for name in ("dt", "t_end", "save_every"))
        steps = round(t_end / dt)
        stride, every = -(-len(run.xs) // most_rows), min(every, steps)
        rows = steps // (stride * every)
        model = large.bare().through(run.x0)
        xs = np.asarray(run.xs)[: rows * stride + 1 : stride]
        size, xs = np.linalg.norm(xs) or 1, xs - np.asarray(origin(model.basis))
        columns, triangle = np.linalg.qr(np.asarray(model.basis.matrix))
        states = xs @ columns
        rest = np.sum((xs - states @ columns.T) ** 2) / size**2
        return Target(
            model,
            model.basis.project(run.x0),
            jax.device_put(triangle / size),
            jax.device_put(states / size),
            jax.device_put(rest),
            array_leaves(run.args),
            jax.device_put(np.asarray(dt, xs.dtype)),
            Schedule(rows * stride * every, stride * every),
            run.settings["integrator"],
            run.settings["forcing"],
        )


def squared_error(coordinates: Any, chart: Chart, target: Target, careful: bool) -> Array:
    c, plan = chart.matrix(coordinates), Plan(careful=careful)
    dynamics = chart.model(target.model, coordinates).dynamics(target.args, target.forcing)
    start = symplectic_inverse(c) @ target.start
    zs, _ = evolve(dynamics, start, target.dt, target.integrator, target.schedule, plan)
    states = zs @ (target.triangle @ c).T
    return target.rest + jnp.sum((states - target.states) ** 2)


error_and_gradient = eqx.filter_jit(eqx.filter_value_and_grad(squared_error))
error_alone = eqx.filter_jit(squared_error)
