"""Systems given by an energy function."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.linalg.banded import MAX_DENSE_SIZE, find_band
from symjax.linalg.matrices import Inverse, Matrix, as_sparse, symmetric_part
from symjax.systems.checks import as_damping, as_loads, external_forces
from symjax.systems.energies import (
    ConstantKinetic,
    Energy,
    MechanicalEnergy,
    TracedEnergy,
    TracedKinetic,
    TracedPotential,
)
from symjax.systems.equations import Equations, with_frequency, with_pattern
from symjax.systems.mass import ConsistentMass, from_inverse
from symjax.systems.parameters import Leaves, array_leaves
from symjax.systems.phase_space import Canonical, Noncanonical
from symjax.systems.system import System
from symjax.systems.tracing import Reading, read_energy
from symjax.terms.tracing.capture import capture


class HamiltonianSystem(System):
    """The system `q̇ = ∂H/∂p`, `ṗ = -∂H/∂q - D q̇ + B u(t)`.

    Args:
        H: A scalar JAX function `H(q, p)` or `H(q, p, t)`. If `args` is given, it takes them last.
        n: The length of `q` and of `p`.
        args: A pytree of default parameters.
        damping: `D`, as a matrix, its diagonal or a number. Its symmetric part must be positive
            semidefinite, and its skew part is gyroscopic.
        loads: `B`, of shape `(n, inputs)`. `simulate` takes `u(t)` as `forcing`.

    Example:
        >>> pendulum = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 / 2 - jnp.cos(q)), 1)
        >>> print(pendulum.vector_field(np.array([np.pi / 2, 3.0])))  # [p, -sin q]
        [ 3. -1.]
    """

    def __init__(
        self,
        H: Callable[..., Any],
        n: int,
        *,
        args: Any = None,
        damping: Any = None,
        loads: Any = None,
    ) -> None:
        if callable(n) and not callable(H):
            raise TypeError("The function comes first: call HamiltonianSystem(H, n).")
        whole = isinstance(n, numbers.Integral) or (
            eqx.is_array(n)
            and not is_traced(n)
            and not np.ndim(n)
            and np.asarray(n).dtype.kind in "iu"
        )
        if isinstance(n, bool) or not whole or n < 1:
            raise ValueError(f"n must be a positive whole number, the length of q, not {n!r}.")
        n = operator.index(n)
        space, damping = Canonical(n), as_damping(damping, n)
        reading = read_energy(H, space.layout, args)
        found = reading.analysis
        energy, links = _mechanical_form(reading, n) or _general_form(reading, n, damping)
        if links is not None and damping is not None:
            links = links + abs(damping)
        equations = Equations(
            space,
            energy,
            find_band(links, n, 1 if isinstance(energy, MechanicalEnergy) else 2),
            separable=found.separable,
            linear=not found.split.terms,
            time_dependent=reading.time_dependent,
            **external_forces(damping, as_loads(loads, n)),
        )
        equations = with_frequency(equations, array_leaves(reading.args))
        self.equations = with_pattern(equations, links, found.split)
        self.split, self.args = found.split, reading.args
        self.original, self.graph = found.original, found.energy


class PoissonSystem(System):
    """The system `ẋ = J ∇H(x)` for a constant skew-symmetric `J`, which may be singular.

    Args:
        H: A scalar JAX function `H(x)` or `H(x, t)`. If `args` is given, it takes them last.
        poisson: `J`, dense or SciPy sparse.
        args: A pytree of default parameters.

    Example:
        A uniform rotation about the third axis, along which `J` is singular:

        >>> J = np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]])
        >>> system = sj.PoissonSystem(lambda x: jnp.sum(x**2) / 2, J)
        >>> print(system.vector_field(np.array([1.0, 2, 3])))
        [ 2. -1.  0.]
    """

    def __init__(self, H: Callable[..., Any], poisson: Any, *, args: Any = None) -> None:
        matrix = symmetric_part(as_sparse(poisson, "poisson"), "poisson", sign=-1)
        space = Noncanonical(Matrix.of(matrix))
        found, self.args, time_dependent = read_energy(H, space.layout, args)
        links = None if found.pattern is None else sp.csr_array(abs(matrix) @ found.pattern)
        equations = Equations(
            space,
            TracedEnergy(found.energy),
            find_band(links, space.layout.n),
            separable=False,
            linear=not found.split.terms,
            time_dependent=time_dependent,
        )
        self.equations = with_pattern(with_frequency(equations, array_leaves(self.args)), links)
        self.split, self.original, self.graph = found.split, found.original, found.energy


# An energy, and which unknowns its implicit steps link; `None` if any.
Form = tuple[Energy, sp.csr_array | None]


def _general_form(reading: Reading, n: int, damping: sp.csr_array | None) -> Form:
    energy, pattern = TracedEnergy(reading.analysis.energy), reading.analysis.pattern
    if pattern is None:
        return energy, None
    rows = pattern[:n] + pattern[n:]
    links = rows[:, :n] + rows[:, n:]
    return energy, links if damping is None else links + abs(damping) @ links


def _mechanical_form(reading: Reading, n: int) -> Form | None:
    """Return the energy as a mass and a potential, where that gives cheaper steps."""
    found, args = reading.analysis, array_leaves(reading.args)
    energy = TracedEnergy(found.energy)
    if not found.quadratic_kinetic:
        return None
    if found.lumped:
        if reading.time_dependent and _velocity_reads(energy, n, args)[0]:
            return None
        links = None if found.pattern is None else found.pattern[:n, :n]
        return MechanicalEnergy(TracedKinetic(energy, n), TracedPotential(energy)), links
    # The inverse of a sparse mass is dense, so that it fills the pattern of the whole energy.
    dense = find_band(_general_form(reading, n, None)[1], n, 2).width == 2 * n
    if (
        not dense
        or n > MAX_DENSE_SIZE
        or is_traced(energy)
        or any(_velocity_reads(energy, n, args))
    ):
        return None
    placeholders = [np.zeros(leaf.shape, leaf.dtype) for leaf in args]
    drift, inverse = map(np.asarray, run_once(inverse_mass, energy, n, 0.0, placeholders))
    if drift.any() or (mass := from_inverse(inverse)) is None:
        return None
    with jax.core.eval_context():
        kinetic = ConstantKinetic(ConsistentMass(Inverse.of(mass)))
    links = None if found.potential_pattern is None else found.potential_pattern + abs(mass)
    return MechanicalEnergy(kinetic, TracedPotential(energy)), links


def _velocity_reads(energy: Energy, n: int, args: Leaves) -> list[bool]:
    """Return whether `∂H/∂p` depends on the time, and on each parameter."""
    p, t = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((n,), ()))
    graph = capture(lambda p, t, *args: energy.velocity(p, t, args), p, t, *args)
    return [graph.reads(1 + index) for index in range(1 + len(args))]


def inverse_mass(energy: Energy, n: int, t: Any, args: Leaves) -> tuple[Array, Array]:
    """Return the velocity of a separable energy at `p = 0`, and its dense Jacobian there."""
    drift, jacobian = jax.linearize(lambda p: energy.velocity(p, t, args), jnp.zeros(n))
    return drift, jax.vmap(jacobian)(jnp.eye(n))
