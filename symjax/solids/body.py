"""A body while it is put together: its unknowns, and what its pieces add to their equations."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import is_traced
from symjax.solids.elimination import Conflict, Elimination
from symjax.solids.faces import Patch
from symjax.solids.mesh import Mesh, place
from symjax.solids.regions import Regions
from symjax.solids.terms import resized
from symjax.systems.drive import Driven
from symjax.systems.mass import TRACE_MASS
from symjax.systems.mechanical import Rayleigh
from symjax.systems.supports import Supports

AXES = "xyz"


class BodyTerm(Protocol):
    def energy(self, q: Array) -> Array: ...

    def stiffness(self, q: np.ndarray) -> sp.csr_array: ...


class Piece:
    """A discrete element, a constraint or a support."""

    def add_to(self, body: "Body") -> None:
        raise NotImplementedError


class Load:
    """What one input of the forcing multiplies."""

    def apply(self, body: "Body", channel: int) -> None:
        """Add itself to a body, for the input with that number."""
        raise NotImplementedError


class Body:
    """The unknowns are the displacements of the nodes, and then any that the pieces `allocate`.

    Attributes:
        linear: Whether displacements are small, so that loads do not follow them.
        elastic, external: The terms of the energy beside that of the `regions`.
        pressures: Those of the `external` terms that are follower pressures.
        rotations: The angles of each rigid body, and its place.
        drives: For each input that is carried by an unknown, that unknown and its gain.
    """

    def __init__(self, mesh: Mesh, material: Any, args: Any = None, linear: bool = False) -> None:
        # Pieces attach nodes to the mesh, which other bodies may share.
        self.mesh, self.dim, self.linear = copy.copy(mesh), mesh.dim, linear
        self.regions = regions = Regions(mesh, material, args)
        self.size, self.inputs, self.turning = regions.nodes * self.dim, 0, False
        self.mass_factor = regions.mass_factor()
        self.elastic: list[BodyTerm] = []
        self.external: list[BodyTerm] = []
        self.pressures: list[Any] = []
        self.rotations: list[tuple[np.ndarray, np.ndarray]] = []
        self.drives: dict[int, tuple[int, float]] = {}
        self.region_masses = [
            density * region.mass(regions.nodes)
            for density, region in zip(regions.densities(args), regions.members, strict=True)
        ]
        self._masses, self._dampings = list(self.region_masses), list[sp.csr_array]()
        self._angles: dict[int, np.ndarray] = {}
        self._touched, self._held = [np.zeros(0, int)], [np.zeros(0, int)]
        self._forces: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._motions: dict[int, dict[int, float]] = {}
        self._rows: list[tuple[bool, np.ndarray, np.ndarray]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"mass_factor": None}

    def unknowns(self, nodes: Any) -> np.ndarray:
        """Return those of each node, along a new last axis."""
        return self.dim * np.asarray(nodes)[..., None] + np.arange(self.dim)

    def allocate(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def angles_of(self, node: int, create: bool = False) -> np.ndarray:
        """Return the unknowns of a reference node's rotation; none for any other node."""
        if create and node not in self._angles:
            self._angles[node] = self.allocate(3 if self.dim == 3 else 1)
        return self._angles.get(node, np.zeros(0, int))

    def driven(self, channel: int, gain: float) -> tuple[int, float]:
        """Return the unknown that carries an input, and its gain: the first that was asked for."""
        self.require_fixed_mass("Pressure or a Prescribed")
        if channel not in self.drives:
            self.drives[channel] = int(self.allocate(1)[0]), float(gain)
        return self.drives[channel]

    def vector(self, value: Any, name: str) -> np.ndarray:
        """Check a user's vector."""
        if is_traced(value):
            raise TypeError(f"{name} cannot be traced. Vary the forcing instead.")
        vector = np.asarray(value, float)
        if vector.shape not in ((self.dim,), (3,)) or vector[self.dim :].any():
            raise ValueError(f"{name} on this mesh has {self.dim} components, not {value}.")
        return vector[: self.dim]

    def thickness(self, patch: Patch) -> np.ndarray:
        """Return that of the cell behind each face."""
        values = np.ones(len(self.mesh.blocks[patch.block].nodes))
        for region in self.regions.members:
            if region.block == patch.block:
                values[region.rows] = region.section.thickness
        return values[patch.rows]

    def modulus(self) -> float:
        """Return the largest Young's modulus among the materials, or 1 if that is zero."""
        materials = self.regions.materials(self.regions.args)
        return max(0, *(material.known_modulus() for material in materials)) or 1.0

    def require_fixed_mass(self, name: str) -> None:
        if self.mass_factor is not None:
            raise ValueError(
                f"The mass that a {name} acts on is fixed when the solid is built, so the density "
                "cannot be in `args` beside it. Build one solid for each density."
            )

    def add_term(self, term: BodyTerm, unknowns: Any = (), elastic: bool = True) -> None:
        (self.elastic if elastic else self.external).append(term)
        self._touched.append(np.ravel(unknowns).astype(int))

    def add_mass(self, matrix: sp.csr_array) -> None:
        self.require_fixed_mass("Truss or a PointMass")
        self._masses.append(matrix)

    def add_damping(self, matrix: sp.csr_array) -> None:
        self._dampings.append(matrix)
        self._touched.append(matrix.nonzero()[0])

    def add_force(self, channel: int, unknowns: np.ndarray, values: np.ndarray) -> None:
        unknowns, values = np.broadcast_arrays(unknowns, values)
        self._forces.append((channel, unknowns.ravel(), values.ravel()))

    def hold(self, unknowns: np.ndarray) -> None:
        self._held.append(unknowns.ravel())

    def move(self, channel: int, unknowns: np.ndarray, values: np.ndarray) -> None:
        """Support some unknowns, and move them by `values` times an input."""
        self.hold(unknowns)
        if values.any():
            driver, gain = self.driven(channel, np.abs(values).max())
            for i, x in np.broadcast(unknowns, values / gain):
                motion = self._motions.setdefault(int(i), {int(i): -1.0})
                motion[driver] = motion.get(driver, 0) + x

    def constrain(self, unknowns: np.ndarray, coefficients: Any, yielding: bool = False) -> None:
        """Add `Σ coefficients q[unknowns] = 0` for each row.

        A `yielding` one is left out where its first unknown is removed already.
        """
        unknowns, coefficients = np.broadcast_arrays(unknowns, np.asarray(coefficients, float))
        self._rows.append((yielding, unknowns, coefficients))
        self._touched.append(unknowns[coefficients != 0])

    def energy(self, q: Array, args: Any = None) -> Array:
        energies = [*(x.energy for x in self.regions.strain_energies(args)), *self.other_energies()]
        return sum((energy(q, args) for energy in energies), jnp.zeros(()))

    def other_energies(self) -> list[Callable[[Array, Any], Array]]:
        """Return all terms but the regions' strain energies, as functions of `q` and `args`."""
        terms = [functools.partial(_energy_of, term) for term in self.elastic + self.external]
        return [*self.regions.hourglass_energies(), *terms]

    def stiffness(self, q: np.ndarray | None = None, linear_stress: bool = False) -> sp.csr_array:
        """Return the tangent stiffness at positions `q`, or else the elastic one at rest."""
        terms = self.elastic + ([] if q is None else self.external)
        q = np.zeros(self.size) if q is None else q
        matrices = self._region_stiffnesses(q, linear_stress)
        return self._sum(matrices + [term.stiffness(q) for term in terms])

    def nodal_mass(self) -> sp.csr_array:
        return resized(self._sum(self._masses), self.mesh.points.shape[0] * self.dim)

    def mass(self) -> sp.csr_array:
        """Return one that is positive definite."""
        mass = self._sum(self._masses)
        if not (diagonal := mass.diagonal()).any():
            raise ValueError("The body has no mass. Give it a density, or a PointMass.")
        return mass + sp.diags_array(TRACE_MASS * diagonal[diagonal > 0].mean() * (diagonal == 0))

    def damping(self, given: Any = None) -> sp.csr_array | None:
        """Return that of the pieces and the sections, plus a `Rayleigh` or a matrix for all."""
        matrices = list(self._dampings)
        if isinstance(given, Rayleigh):
            matrices.append(given.matrix(self._sum(self._masses), self.stiffness))
        elif given is not None:
            matrices.append(given)
        rayleighs = [region.section.damping for region in self.regions.members]
        if any(rayleighs):
            parts = rayleighs, self.region_masses, self._region_stiffnesses(np.zeros(self.size))
            for own, mass, stiffness in zip(*parts, strict=True):
                if own is not None:
                    matrices.append(own.matrix(resized(mass, self.size), stiffness.copy))
        return self._sum(matrices) if matrices else None

    def loads(self) -> np.ndarray | None:
        """Return a column of forces for each input."""
        matrix = np.zeros((self.size, self.inputs))
        for channel, unknowns, values in self._forces:
            matrix[:, channel] += np.bincount(unknowns, values, self.size)
        return matrix if self.inputs else None

    def drive(self) -> Driven | None:
        if not self.drives:
            return None
        unknowns, gains = map(np.array, zip(*self.drives.values(), strict=True))
        return Driven(unknowns, gains[:, None] * np.eye(self.inputs)[list(self.drives)])

    def idle(self) -> np.ndarray:
        """Return which unknowns nothing reads, such as those of a node in no element."""
        idle = self._sum(self._masses).diagonal() == 0
        idle[np.concatenate(self._touched)] = False
        idle[[driver for driver, _ in self.drives.values()]] = False
        return idle

    def supports(self) -> Supports:
        """Solve the supports and constraints for the unknowns that they remove."""
        constrained = self.idle()
        constrained[np.concatenate(self._held)] = True
        constrained[list(self._motions)] = False
        elimination = Elimination(constrained, (driver for driver, _ in self.drives.values()))
        try:
            for motion in self._motions.values():
                elimination.add(motion)
            for yielding, unknowns, coefficients in sorted(self._rows, key=lambda x: x[0]):
                for indices, values in zip(unknowns.tolist(), coefficients.tolist(), strict=True):
                    if not (yielding and elimination.constrained[indices[0]]):
                        elimination.add(_row(indices, values))
        except Conflict as conflict:
            node = min(conflict.args[0] // self.dim, len(self.mesh.points) - 1)
            raise ValueError(
                f"The supports and constraints at node {self.mesh.numbers[node]}, at "
                f"{place(self.mesh.points[node])}, contradict a prescribed motion. Remove one."
            ) from None
        return Supports.given(elimination.constrained, self.size, elimination.ties())

    def _region_stiffnesses(self, q: np.ndarray, linear_stress: bool = False) -> list[sp.csr_array]:
        regions, u = self.regions, q[: self.regions.nodes * self.dim].reshape(-1, self.dim)
        with jax.core.eval_context():
            pairs = zip(regions.members, regions.materials(regions.args), strict=True)
            return [
                region.stiffness(u, material, self.size, linear_stress)
                for region, material in pairs
            ]

    def _sum(self, matrices: list[sp.csr_array]) -> sp.csr_array:
        zero = sp.csr_array((self.size, self.size))
        return sum((x if x.shape == zero.shape else resized(x, self.size) for x in matrices), zero)


def as_amount(piece: Piece, name: str) -> float:
    """Check that a field is one number that is not negative."""
    value = getattr(piece, name)
    if is_traced(value) or np.ndim(value) or not 0 <= value < np.inf:
        raise ValueError(
            f"The {name} of a {type(piece).__name__} must be one number that is neither negative "
            f"nor traced, not {value!r}."
        )
    return float(value)


def _energy_of(term: BodyTerm, q: Array, args: Any) -> Array:
    return term.energy(q)


def _row(indices: list[int], values: list[float]) -> dict[int, float]:
    row: dict[int, float] = {}
    for i, x in zip(indices, values, strict=True):
        row[i] = row.get(i, 0) + x
    return row
