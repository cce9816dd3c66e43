"""The larger model inside which `tune` moves a basis, and the trajectory error as a loss there."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from symjax.bases.basis import Basis
from symjax.compiling import on_device
from symjax.geometry.stiefel import retract
from symjax.geometry.symplectic import apply_poisson, symplectic_inverse
from symjax.integration.run.evolution import evolve
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import prepare
from symjax.integration.steps.stepper import Plan
from symjax.reduction.basis.geometry import geometry_of
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.terms import SampledTerm
from symjax.reduction.sampling import sample_times
from symjax.reduction.training.data import Motion, Training
from symjax.reduction.training.norm import Norm
from symjax.reduction.training.projected import ProjectedRun
from symjax.systems.drive import refuse_drive


def enlarged(rom: ReducedSystem, training: Training, spare: int) -> ReducedSystem:
    """Return `rom` with up to `spare` more modes, those that span the most of what it misses."""
    refuse_drive(rom.structure.drive, "tune")
    missed = [
        run._replace(stored=run.xs - rom.basis_for(run.x0).lift(rom.basis.project(run.xs)))
        for run in training.runs
    ]
    geometry = geometry_of(rom.full_model("tune"))
    return rom.reprojected(geometry.extended(rom.basis, training.with_runs(missed), spare))


def with_weights(energy: ReducedEnergy, weights: list[Array]) -> ReducedEnergy:
    """Return the energy with new weights for its sampled terms, in their order."""
    pairs = zip(energy.of_kind(SampledTerm), weights, strict=False)
    return energy.replacing(dataclasses.replace(term, weights=new) for term, new in pairs)


def restricted_basis(large: Basis, c: Array) -> Basis:
    dual = None if large.dual is None else large.dual @ symplectic_inverse(c).T
    return Basis(large.matrix @ c, large.reference, dual, block_diagonal=large.block_diagonal)


class Coordinates(eqx.Module):
    """Coordinates, zero at the start, for the basis `A₁ C` and the logarithms of the weights.

    Attributes:
        scaling: Evens out how far the entries of a step move the snapshots.
        free: The entries of a step that may be nonzero: those that change the span of `C`.
    """

    start: Float[Array, "large dim"]
    scaling: Float[Array, "dim dim"]
    free: Float[Array, "large dim"]
    weight_scale: Float[Array, ""]

    def matrix(self, point: Array) -> Float[Array, "large dim"]:
        step = point[: self.free.size].reshape(self.free.shape)
        return retract(self.start, (self.free * step) @ self.scaling)

    def weights(self, large: ReducedEnergy, point: Array) -> list[Array]:
        terms = large.of_kind(SampledTerm)
        ends = np.cumsum([self.free.size, *(term.points for term in terms)])
        parts = jnp.split(jnp.exp(self.weight_scale * point), ends)[1:-1]
        return [term.weights * factors for term, factors in zip(terms, parts, strict=True)]

    def model(self, large: ReducedEquations, point: Array) -> ReducedEquations:
        c, old = self.matrix(point), large.structure
        inverse, canonical = symplectic_inverse(c), apply_poisson(jnp.eye(c.shape[1]))
        structure = dataclasses.replace(
            old,
            matrix=inverse @ old.matrix @ inverse.T if old.damped else canonical,
            loads=None if old.loads is None else inverse @ old.loads,
        )
        energy = with_weights(large.hamiltonian, self.weights(large.hamiltonian, point))
        basis = restricted_basis(large.basis, c)
        return ReducedEquations(basis, energy.restrict(c, jnp.zeros(len(c))), structure)


class Target(NamedTuple):
    """One run, for which the squared relative error is `rest + ‖states - zs @ rootᵀ‖²`.

    Attributes:
        rows: The saved states that `zs` are taken from.
        scales: Their factors in that norm, by which each stands for its part of the run.
    """

    model: ReducedEquations
    run: PreparedRun
    start: Float[Array, " large"]
    root: Float[Array, "large large"]
    states: Float[Array, "times large"]
    rest: Float[Array, ""]
    rows: Int[Array, " times"]
    scales: Float[Array, " times"]

    @staticmethod
    def of(large: ReducedSystem, motion: Motion, norm: Norm, most_rows: int) -> "Target":
        """Keep up to `most_rows` states of a run, most where it is active."""
        assert motion.scenario is not None
        run = prepare(motion.scenario, large)
        model = large.equations.with_casimirs_of(run.x0)
        rows, weights = sample_times([np.asarray(model.basis.project(motion.xs))], most_rows)
        projected = ProjectedRun.of(motion, model.basis, norm, rows)
        gram, eps = projected.gram, np.finfo(motion.xs.dtype).eps
        # Each column is brought to unit length, since `q` and `p` have units of their own.
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        squares, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        roots = np.sqrt(np.where(squares > 1e3 * eps, squares, 0))
        root = roots[:, None] * vectors.T * lengths
        inverse = np.divide(vectors / lengths[:, None], roots, out=0 * vectors, where=roots > 0)
        # The projection that is orthogonal in the norm lies this far from the symplectic one.
        shifts = projected.overlaps @ inverse
        states = projected.coordinates @ root.T + shifts
        size = np.sqrt(weights @ projected.sizes) or 1
        rest = max(weights @ (projected.remainders - np.sum(shifts**2, axis=1)), 0) / size**2
        root, states, rest = on_device((root / size, states / size, rest))
        start, scales = model.basis.project(run.x0), on_device(np.sqrt(weights))
        return Target(model, run, start, root, states, rest, jax.device_put(rows), scales)


def squared_error(point: Any, chart: Coordinates, target: Target, newton_fallback: bool) -> Array:
    c, run = chart.matrix(point), target.run
    dynamics = chart.model(target.model, point).dynamics(run.args, run.forcing)
    start = symplectic_inverse(c) @ target.start
    zs = evolve(dynamics, start, run, Plan(newton_fallback=newton_fallback)).states
    states = zs[target.rows] @ (target.root @ c).T
    return target.rest + jnp.sum((target.scales[:, None] * (states - target.states)) ** 2)


squared_error_and_gradient = jax.value_and_grad(squared_error)
