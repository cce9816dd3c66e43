"""A rigorous bound on the error of a linear reduced model under the midpoint rule."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from symjax.compiling import setup_jit
from symjax.integration.run.model import PreparedRun
from symjax.integration.scenario import Scenario, attempt, prepare
from symjax.reduction.model.equations import ReducedEquations
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import origin
from symjax.systems.equations import Equations


def error_bounds(rom: ReducedSystem, scenario: Scenario) -> tuple[np.ndarray | None, float | None]:
    """Return the `bounds` and the `bound` of an `ErrorEstimate`; `None` if `H` gives no norm."""
    every = attempt(dataclasses.replace(scenario, save_every=1), rom)[0]
    given = rom.full_model("A bound").equations, rom.equations, prepare(scenario, rom)
    bounds, sizes, is_norm = map(np.asarray, _bounds(*given, every.ts, every.states))
    if not is_norm:
        return None, None
    saved = scenario.grid.saved_steps()
    bounds, least = bounds[saved], np.linalg.norm(np.maximum(sizes - bounds, 0)[saved])
    return bounds, float(np.linalg.norm(bounds) / least) if least else math.inf


@setup_jit
def _bounds(
    full: Equations, equations: ReducedEquations, run: PreparedRun, ts: Array, zs: Array
) -> tuple[Array, Array, Array]:
    """Return the bound and the size of the state at every step, and whether the norm is one.

    The midpoint rule never lengthens an error in the energy norm, so after `m` steps it is at most
    `‖e₀‖ + dt Σ ‖r‖`, with the residuals `r` at the midpoints. Those are affine in `z` and `u`.
    """
    x0, args, forcing, t0 = run.x0, run.args, run.forcing, ts[0]
    equations = equations.with_casimirs_of(x0)
    reduced, basis, dim = equations.dynamics(args), equations.basis, zs.shape[1]
    _, curvature = jax.linearize(lambda x: full.gradient(x, t0, args), origin(basis))
    middle = jnp.hstack([(zs[1:] + zs[:-1]) / 2, jnp.ones_like(zs[1:, :1])])
    if forcing is not None:
        middle = jnp.hstack([middle, forcing.sample((ts[1:] + ts[:-1]) / 2)])

    def residual(w: Array) -> Array:
        z, u = w[:dim], None if forcing is None else w[dim + 1 :]
        rate = reduced.field(z, t0) if u is None else reduced.field(z, t0) + reduced.impulse(u)
        return full.field(basis.lift(z), t0, args, u) - basis.matrix @ rate

    def norms(columns: Array, coefficients: Array) -> tuple[Array, Array]:
        gram = jax.lax.map(curvature, columns) @ columns.T
        squares = jnp.sum(coefficients @ gram * coefficients, axis=1)
        rounding = (jnp.abs(coefficients) @ jnp.sqrt(jnp.abs(jnp.diag(gram)))) ** 2 * eps
        is_norm = jnp.all(squares >= -rounding / eps**0.5 - eps * scale)
        return jnp.sqrt(jnp.maximum(squares, 0) + dim * rounding), is_norm

    eps, scale = jnp.finfo(zs.dtype).eps, jnp.abs(x0 @ curvature(x0))
    constant, jacobian = jax.linearize(residual, jnp.zeros(middle.shape[1]))
    columns = jax.lax.map(jacobian, jnp.eye(middle.shape[1])).at[dim].set(constant)
    kicks, first = norms(columns, middle)
    start, second = norms((x0 - basis.lift(zs[0]))[None], jnp.ones((1, 1)))
    states = jnp.hstack([zs, jnp.ones_like(zs[:, :1])])
    sizes, third = norms(jnp.vstack([basis.matrix.T, origin(basis)]), states)
    bounds = jnp.cumsum(jnp.concatenate([start, jnp.diff(ts) * kicks]))
    # Both runs carry rounding errors, which the theory leaves out.
    return bounds + eps**0.5 * jnp.max(sizes), sizes, first & second & third
