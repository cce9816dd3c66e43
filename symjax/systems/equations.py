"""The equations of motion of a full model: all that an integrator needs to know of it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from symjax.compiling import float_dtype, is_traced, on_device, run_once
from symjax.linalg.banded import ALWAYS_AFFORDABLE_WIDTH, DENSE_SIZE, Band
from symjax.linalg.matrices import Matrix, fits_on_host
from symjax.linalg.pattern import Pattern
from symjax.systems.assembly import Assembly
from symjax.systems.drive import Drive
from symjax.systems.energies import ConstantKinetic, Energy, MechanicalEnergy
from symjax.systems.mass import Mass
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Layout, PhaseSpace
from symjax.terms.structure.split import Split


class Domain(eqx.Module):
    """The positions that a model admits: those at which all its margins are positive."""

    def margins(self, q: Array) -> Array:
        raise NotImplementedError

    def violation(self, q: Any) -> str | None:
        """Describe the least margin at these positions, unless it is positive."""
        margins = np.asarray(run_once(type(self).margins, self, np.asarray(q, float_dtype())))
        return self.describe(int(margins.argmin())) if margins.min() <= 0 else None

    def suspects(self, shapes: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return those rows of `coordinates` whose positions `shapes @ row` may lie outside."""
        return np.arange(len(coordinates))

    def describe(self, index: int) -> str:
        """Say what it means that this margin is not positive."""
        raise NotImplementedError


class Equations(eqx.Module):
    """`ẋ = J ∇H(x, t)`, and on a state `[q; p]` the further forces `B u - D q̇`.

    Attributes:
        band: The shape of the matrix of an implicit step: `n × n` for a `MechanicalEnergy`, and
            otherwise of the state's size. It and the next two are `None` in a system that finds
            them only for a run; see `System.for_steps`.
        pattern: The same matrix entry by entry, where the band is wide and the host may do better.
        assembly: The Hessian of a potential on that pattern, where it has elements.
        length: That of an `Assembly`, where it is known.
        exportable: Whether a run under `jit` must not call the host, as `jax.export` demands.
        geometrically_nonlinear: Whether it is a structure whose stiffness changes much as it bends
            and turns. That is a fact of the physics, whatever the size or the solver.
        constrained: Which positions are supports, or are removed by a constraint, if any are.
        ties: Gives the constrained positions from the others, if they are not all zero.
        drive: The positions that the inputs dictate, if there are any.
        domain: What each step is checked against, if anything.
        separable: Whether `H = T(p, t) + V(q, t)`.
        linear: Whether `H` is quadratic in the state.
        damping, loads: `D` and `B`.
        gyroscopic: Whether `D` has a skew part.
        turning: Whether that is the Coriolis force of a turning frame, which `modes` includes.
        frequency: A rough highest frequency, where the choice of solver depends on it.
    """

    space: PhaseSpace
    energy: Energy
    band: Band | None
    separable: bool = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True, default=False)
    damping: Matrix | None = None
    loads: Float[Array, "n inputs"] | None = None
    gyroscopic: bool = eqx.field(static=True, default=False)
    frequency: float = eqx.field(static=True, default=float("inf"))
    pattern: Pattern | None = None
    assembly: Assembly | None = None
    length: Float[Array, ""] | None = None
    constrained: Bool[np.ndarray, " n"] | None = None
    exportable: bool = eqx.field(static=True, default=True)
    geometrically_nonlinear: bool = eqx.field(static=True, default=False)
    turning: bool = eqx.field(static=True, default=False)
    ties: Matrix | None = None
    drive: Drive | None = None
    domain: Domain | None = None

    @property
    def layout(self) -> Layout:
        return self.space.layout

    @property
    def mechanical(self) -> bool:
        return isinstance(self.energy, MechanicalEnergy)

    @property
    def decoupled(self) -> bool:
        """Whether `H = T(p) + V(q)`, and no Coriolis force couples `q` and `p` either."""
        return self.separable and not self.turning

    @property
    def constant_jacobian(self) -> bool:
        return self.linear and not self.time_dependent

    @property
    def _unconstrained(self) -> np.ndarray:
        if self.constrained is None:
            return np.ones(self.layout.n, bool)
        return ~np.asarray(self.constrained)

    @property
    def free(self) -> np.ndarray:
        """Which positions are neither constrained nor driven, on the host."""
        free = self._unconstrained
        return free if self.drive is None else free & ~self.drive.host_mask

    @property
    def projection(self) -> sp.csr_array:
        """The matrix that gives all positions from the unconstrained ones, on the host."""
        kept = sp.diags_array(1.0 * self._unconstrained, format="csr")
        return kept if self.ties is None else kept + self.ties.sparse()

    def on_free(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return a mass, damping or stiffness in the free positions, which the tied ones follow."""
        if self.ties is None:
            return matrix[self.free][:, self.free]
        motions = self.projection[:, self.free]
        return sp.csr_array(motions.T @ matrix @ motions)

    def mass(self, args: Leaves) -> Mass | None:
        """Return the mass of a mechanical system, and `None` for any other."""
        energy = self.energy
        return energy.kinetic.mass(args) if isinstance(energy, MechanicalEnergy) else None

    def known_mass(self, args: Leaves) -> Mass:
        """Return that of a mechanical system for concrete parameters, even inside `jit`."""
        assert isinstance(self.energy, MechanicalEnergy)
        if type(self.energy.kinetic) is ConstantKinetic:
            return self.energy.kinetic.matrix
        return run_once(Equations.mass, self, args)

    def value(self, x: Array, t: Array, args: Leaves) -> Array:
        return self.energy.value(*self.layout.operands(x), t, args)

    def gradient(self, x: Array, t: Array, args: Leaves) -> Array:
        return jnp.concatenate(self.energy.gradient(*self.layout.operands(x), t, args))

    def force_change(self, q: np.ndarray, change: np.ndarray, args: Leaves) -> np.ndarray:
        """Return `-∇²V change`, on the host."""
        given = self.energy, *on_device((q, change)), args
        return np.asarray(run_once(_force_change, *given), float)

    def structure(self, gradient: Array) -> Array:
        """Apply `J - R`, which turns the gradient of the energy into the unforced motion."""
        motion, n = self.space.poisson(gradient), self.layout.n
        return motion if self.damping is None else motion - self.impulse(self.damping(gradient[n:]))

    def impulse(self, force: Array) -> Array:
        """Return `[0; force]`, the change of the state by a force in unit time."""
        return jnp.concatenate([jnp.zeros_like(force), force])

    def external_force(self, velocity: Array, u: Array | None) -> Array | float:
        """Return `B u - D q̇`."""
        force = 0.0 if self.damping is None else -self.damping(velocity)
        return force if u is None or self.loads is None else force + self.loads @ u

    def field(self, x: Array, t: Array, args: Leaves, u: Array | None = None) -> Array:
        motion = self.structure(self.gradient(x, t, args))
        if u is not None and self.loads is not None:
            motion += self.impulse(self.loads @ u)
        return motion if self.drive is None else self.drive.constraint().tangent(motion)


def _force_change(energy: Energy, q: Array, change: Array, args: Leaves) -> Array:
    return jax.jvp(lambda q: energy.force(q, jnp.zeros(()), args), (q,), (change,))[1]


def _is_narrow(band: Band) -> bool:
    """Return whether a factorisation on the device is cheap enough to have no rival."""
    return band.width <= ALWAYS_AFFORDABLE_WIDTH or band.size <= 2 * DENSE_SIZE


def with_pattern(
    equations: Equations, links: sp.sparray | None, split: Split | None = None
) -> Equations:
    """Prepare sparse steps, given which nodes a step `links`, and the `split` of a potential."""
    band = equations.band
    assert band is not None
    # A Jacobian that is renewed often is worth assembling on a narrow band too. On strips, the
    # calls to the host outweigh that up to about 60 unknowns.
    renewed = equations.geometrically_nonlinear and band.size > DENSE_SIZE // 2
    if links is None or (_is_narrow(band) and not renewed):
        return equations
    copies = band.size // links.shape[0]
    if not fits_on_host(band, links.nnz * copies**2):
        return equations
    with jax.core.eval_context():
        pattern = Pattern.of(sp.kron(np.ones((copies, copies)), links, format="csr"))
        assembly = Assembly.of(split, pattern) if split and equations.mechanical else None
    length = equations.length if assembly is None else assembly.length
    return dataclasses.replace(equations, pattern=pattern, assembly=assembly, length=length)


def with_frequency(equations: Equations, args: Leaves) -> Equations:
    """Estimate the highest frequency, if the band is wide enough for iterating to compete."""
    assert equations.band is not None
    if _is_narrow(equations.band) or is_traced(equations, args):
        return equations
    noise = np.random.default_rng(0).standard_normal(equations.layout.size).astype(float_dtype())
    estimate = float(run_once(_highest_frequency, equations, noise, args))
    if not 0 < estimate < np.inf:
        return equations
    return dataclasses.replace(equations, frequency=2.0 ** np.ceil(np.log2(estimate)).item())


def _highest_frequency(equations: Equations, noise: Array, args: Leaves) -> Array:
    _, jacobian = jax.linearize(lambda x: equations.field(x, jnp.zeros(()), args), 0.01 * noise)

    def power(_: int, vector: Array) -> Array:
        return jacobian(jacobian(vector / jnp.linalg.norm(vector)))

    return jnp.sqrt(jnp.linalg.norm(jax.lax.fori_loop(0, 12, power, noise)))
