"""Systems given by a potential and a mass matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from symjax.compiling import is_traced, run_compiled
from symjax.errors import warn
from symjax.linalg.banded import find_band
from symjax.linalg.matrices import Matrix, as_sparse
from symjax.systems.checks import as_damping, as_indices, as_vector, external_forces
from symjax.systems.energies import (
    ConstantKinetic,
    MechanicalEnergy,
    TracedEnergy,
    TracedPotential,
)
from symjax.systems.equations import Equations, with_frequency, with_pattern
from symjax.systems.hamiltonian import HamiltonianSystem
from symjax.systems.mass import LumpedMass, Mass, as_mass
from symjax.systems.parameters import array_leaves
from symjax.systems.phase_space import Canonical
from symjax.systems.stiffness import Stiffness
from symjax.systems.supports import Supports
from symjax.systems.tracing import read_energy
from symjax.terms.structure.split import Split
from symjax.terms.tracing.capture import capture


class Rayleigh(NamedTuple):
    """The damping `D = mass M + stiffness K`, with the matrices at rest and the default `args`.

    A mode of angular frequency `ω` gets the damping ratio `(mass / ω + stiffness ω) / 2`.

    Args:
        mass: The coefficient of `M`, a rate.
        stiffness: That of `K`, a time.

    Example:
        >>> damping = sj.Rayleigh(mass=0.5, stiffness=0.25)  # D = 0.5 + 0.25 × 4
        >>> oscillator = sj.structural_system(np.array([[4.0]]), damping=damping)
        >>> print(oscillator.vector_field(np.array([0.0, 1.0])))
        [ 1.  -1.5]
    """

    mass: float = 0.0
    stiffness: float = 0.0

    def matrix(self, mass: sp.csr_array, stiffness: Callable[[], sp.csr_array]) -> sp.csr_array:
        if is_traced(self) or not all(0 <= x < np.inf for x in self):
            raise ValueError(f"{self} needs two numbers that are not negative, and are not traced.")
        return (
            self.mass * mass + self.stiffness * stiffness() if self.stiffness else self.mass * mass
        )


def mechanical_system(
    potential: Callable[..., Any],
    mass: Any,
    *,
    args: Any = None,
    damping: Any = None,
    loads: Any = None,
    fixed: Any = None,
) -> "MechanicalSystem":
    """Return the system `M q̈ + D q̇ + ∇V(q) = B u(t)`, with the momenta `p = M q̇`.

    Args:
        potential: A scalar JAX function `V(q)` or `V(q, t)`. It takes any `args` last.
        mass: `M`: a dense or SciPy sparse positive definite matrix, or its diagonal. Its inverse is
            never formed.
        args, loads: As for `HamiltonianSystem`.
        damping: The same, or `Rayleigh`.
        fixed: The indices, or a mask, of supported unknowns. They stay in the state, at zero.

    Returns:
        The system with `H = ½ pᵀM⁻¹p + V(q)`. It also has `momenta` and `velocities`.

    Example:
        >>> duffing = sj.mechanical_system(lambda q: jnp.sum(q**2 / 2 + q**4 / 4), np.array([2.0]))
        >>> print(duffing.energy(np.array([1.0, 2.0])))
        1.75
    """
    return MechanicalSystem(potential, mass, args=args, damping=damping, loads=loads, fixed=fixed)


class MechanicalSystem(HamiltonianSystem):
    """What `mechanical_system` returns.

    Attributes:
        potential: The split of `V`, to which `split` adds the kinetic energy.
    """

    potential: Split | None = None

    def __init__(
        self,
        potential: Callable[..., Any],
        mass: Any,
        *,
        args: Any,
        damping: Any,
        loads: Any,
        fixed: Any,
    ) -> None:
        matrix = _as_mass_matrix(mass)
        n = matrix.shape[0]
        supports = Supports.given(fixed, n)
        matrix, space = supports.released(matrix, True), Canonical(n)
        reading = read_energy(supports.applied(potential), space.layout, args, parts=("q",))
        found, self.args = reading.analysis, reading.args
        leaves = array_leaves(self.args)
        with jax.core.eval_context():
            kinetic = ConstantKinetic(inertia := as_mass(matrix))
        given = None
        if damping is not None and not isinstance(damping, Rayleigh):
            given = supports.released(as_sparse(damping, "damping", n), False)
        if (links := found.potential_pattern) is not None:
            links = links + abs(matrix) + (0 if given is None else abs(given))
        equations = Equations(
            space,
            MechanicalEnergy(kinetic, TracedPotential(TracedEnergy(found.energy))),
            find_band(links, n),
            separable=True,
            linear=not found.split.terms,
            time_dependent=reading.time_dependent,
            exportable=False,
            geometrically_nonlinear=_couples_strains(found.split),
            **supports.fields,
        )
        equations = with_pattern(equations, links, found.split)
        if isinstance(damping, Rayleigh):
            given = damping.matrix(matrix, lambda: Stiffness(equations, leaves).at(np.zeros(n)))
            given = supports.released(given, False)
        forces = external_forces(as_damping(given, n), supports.unloaded(loads))
        self.equations = dataclasses.replace(equations, **forces)
        if isinstance(inertia, LumpedMass):
            self.equations = with_frequency(self.equations, leaves)
        self.potential, self.split = found.split, with_kinetic(found.split, kinetic, leaves)
        self.original, self.graph, self.notes = found.original, found.energy, supports.notes

    @property
    def traced_split(self) -> Split:
        return self.split if self.potential is None else self.potential

    def with_traced_split(self, split: Split) -> "MechanicalSystem":
        energy = self.equations.energy
        assert isinstance(energy, MechanicalEnergy) and isinstance(energy.kinetic, ConstantKinetic)
        whole = with_kinetic(split, energy.kinetic, array_leaves(self.args))
        return eqx.tree_at(lambda x: (x.potential, x.split), self, (split, whole))

    def as_start(self, x0: Any) -> Array:
        x0, constrained, mass = super().as_start(x0), self.equations.constrained, self._mass(None)
        if constrained is None and not mass.constrains:
            return x0
        mask = np.False_ if constrained is None else constrained
        settled, change = run_compiled(_settled, mass, mask, self.equations.ties, x0)
        if not is_traced(change) and change > np.finfo(x0.dtype).eps ** (1 / 3):
            warn(
                "x0 was adjusted: supports stay at zero, constraints hold, and unknowns without "
                "mass have no momentum and are always in static equilibrium with the others. Start "
                "from the trajectory's first row to avoid this warning."
            )
        return settled

    def momenta(self, velocities: Any, args: Any = None) -> Float[Array, " n"]:
        """Return `p = M q̇`, as for an initial state."""
        velocities = as_vector(velocities, self.n, "velocities")
        constrained, ties = self.equations.constrained, self.equations.ties
        return self._mass(args)(
            velocities if constrained is None else _followed(constrained, ties, velocities)
        )

    def velocities(self, run: Any, at: Any = None) -> Float[Array, "times unknowns"]:
        """Return `q̇` along a full or reduced run, for the indices `at` or for all.

        A reduced run takes one solve with the mass for each column of its basis, and is not lifted.
        """
        rows = np.arange(self.n) if at is None else as_indices(at, self.n, "at")
        mass = self._mass(self.own_run(run).args)
        if run.basis is None:
            return run_compiled(_velocities, mass, run.p, rows)
        columns = run_compiled(_velocities, mass, run.basis.matrix[self.n :].T, rows)
        if run.basis.reference is None:
            return run.zs @ columns
        offset = run_compiled(_velocities, mass, run.basis.reference[None, self.n :], rows)
        return run.zs @ columns + offset

    def own_run(self, run: Any) -> Any:
        """Check that `run` is one trajectory, of this system's size."""
        if not hasattr(run, "observe") or run.ts.ndim != 1:
            raise TypeError(
                "This takes one Trajectory, as simulate returns. For a batch, use vmap."
            )
        if run.state_size != self.state_size:
            raise ValueError(
                f"The run has states of {run.state_size} entries, and this system of "
                f"{self.state_size}. Pass a run of this system, or of a model of it."
            )
        return run

    def _mass(self, args: Any) -> Mass:
        mass = self.equations.mass(self.leaves(args))
        assert mass is not None
        return mass


def _couples_strains(potential: Split) -> bool:
    """Return whether its elements couple several strains, as `u' + w'² / 2` or `FᵀF` do."""
    shapes = (term.local.index.shape for term in potential.terms if term.local is not None)
    return any(points > 1 and strains > 1 for points, strains in shapes)


class WithKinetic(eqx.Module):
    """The quadratic pieces of a potential, and last `½ pᵀM⁻¹p`."""

    pieces: Callable[[Array, Array], list[Array]]
    mass: Mass

    def __call__(self, q: Array, p: Array) -> list[Array]:
        return [*self.pieces(q, p), p @ self.mass.solve(p) / 2]


def with_kinetic(split: Split, kinetic: ConstantKinetic, args: list[Array]) -> Split:
    """Return the split of the whole energy, from that of the potential."""
    coefficient = capture(lambda *args: 1 / kinetic.factor_at(args), *args)
    coefficients = split.coefficients.followed_by(coefficient)
    return Split(WithKinetic(split.pieces, kinetic.matrix), coefficients, split.field, split.terms)


def _as_mass_matrix(mass: Any) -> sp.csr_array:
    shape = mass.shape if hasattr(mass, "shape") else np.shape(mass)
    if not shape:
        raise ValueError(
            "mass must be a matrix or its diagonal, since it sets the number of unknowns. For "
            "equal masses, pass numpy.full(n, mass)."
        )
    return as_sparse(mass, "mass", shape[0])


def _followed(constrained: Any, ties: Matrix | None, q: Array) -> Array:
    return q * ~constrained if ties is None else q * ~constrained + ties(q)


def _settled(mass: Mass, constrained: Array, ties: Matrix | None, x: Array) -> tuple[Array, Array]:
    """Return the nearest possible state, and how much that changes `q` or `p`, relatively."""
    q, p = jnp.split(x, 2)
    # A consistent mass gives a support some of its neighbours' momentum, which is no mistake.
    given = jnp.stack([q, p * ~constrained])
    settled = jnp.stack(
        [mass.settle(_followed(constrained, ties, q)), given[1] * (mass.diagonal > 0)]
    )
    change, size = (jnp.abs(each).max(axis=1) for each in (settled - given, given))
    return settled.ravel(), jnp.max(jnp.where(size > 0, change / size, 0))


def _velocities(mass: Mass, momenta: Array, rows: Array) -> Array:
    return jax.lax.map(lambda p: mass.solve(p)[rows], momenta)
