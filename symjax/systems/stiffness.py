"""The forces `-∇V` and the tangent stiffness `∇²V` of a mechanical system, on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, on_device, run_once
from symjax.linalg.banded import Band
from symjax.linalg.pattern import Pattern
from symjax.systems.assembly import Assembly
from symjax.systems.drive import Drive
from symjax.systems.elements import ElementPotential
from symjax.systems.energies import MechanicalEnergy, Potential, QuadraticPotential
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves

# A band of more entries than this takes gigabytes and minutes to read off.
MAX_ENTRIES = 5e7


class Stiffness:
    """Gives them at any `q`, for fixed parameters and `t = 0`.

    Elements that are stated are summed in NumPy. The `rest` of the potential is differentiated by
    JAX. The rows and columns of driven unknowns may be left out of the matrix.
    """

    def __init__(self, equations: Equations, args: Leaves) -> None:
        assert isinstance(equations.energy, MechanicalEnergy)
        if is_traced(equations, args):
            raise TypeError(
                "The stiffness matrix is formed on the host, so the system and its args cannot be "
                "traced here. Do this outside jit, grad and vmap."
            )
        self.args, self.n, self.drive = args, equations.layout.n, equations.drive
        potential, operands = equations.energy.potential, [*args, on_device(0.0)]
        self.rest: Potential | None = potential
        self.pattern, self.band = equations.pattern, equations.band
        self.assembly = equations.assembly
        self.stated = []
        if isinstance(potential, ElementPotential):
            self.stated = [
                (x.elements, x.host_density(operands)) for x in potential.terms if x.elements
            ]
            self.rest, self.pattern, self.assembly = potential.rest, potential.pattern, None

    def at(self, q: np.ndarray) -> sp.csr_array:
        if isinstance(self.rest, QuadraticPotential):
            return self.rest.stiffness.sparse()
        q = np.asarray(q, float)
        matrices = [elements.hessian(density, q) for elements, density in self.stated]
        if self.rest is not None:
            self.pattern = self.pattern or _filled(self.band or Band(self.n, self.n))
            given = self.rest, self.assembly, self.drive, self.pattern, q.astype(float_dtype())
            matrix = self.pattern.matrix(run_once(_entries, *given, self.args)).astype(float)
            matrices.append(sp.csr_array((matrix + matrix.T) / 2))
        return sum(matrices[1:], matrices[0]) if matrices else sp.csr_array((self.n, self.n))

    def forces(self, positions: np.ndarray) -> np.ndarray:
        """Return a column for each column of positions."""
        forces = self._stated_forces(positions)
        if self.rest is not None:
            columns = positions.T.astype(float_dtype())
            forces += np.column_stack([run_once(_force, self.rest, x, self.args) for x in columns])
        return forces

    def second_derivatives(self, q: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return that of the forces at `q`, along each column of `a` and the same of `b`."""
        found = np.zeros(a.shape)
        if self.stated:
            # The inputs of elements are strains, which gives central differences their scale.
            rows = [(x.changes(np.hstack([a, b])), x.shape[0]) for x, _ in self.stated]
            sizes = [np.abs(x(np.arange(0, n, n // 1000 + 1))).max(axis=(0, 1)) for x, n in rows]
            strains = np.where(np.any(sizes, 0), np.max(sizes, 0), 1)
            steps = np.finfo(float_dtype()).eps ** 0.25 / strains
            first, second = np.split(steps, 2)
            plus, minus = a * first + b * second, a * first - b * second
            forces = self._stated_forces(q[:, None] + np.hstack([plus, -plus, minus, -minus]))
            differences = np.tensordot([1, 1, -1, -1], np.split(forces, 4, axis=1), 1)
            found += differences / (4 * first * second)
        if self.rest is not None:
            pairs = zip(a.T.astype(float_dtype()), b.T.astype(float_dtype()), strict=True)
            given = self.rest, q.astype(float_dtype()), self.args
            found += np.column_stack([run_once(_second_derivative, *given, *x) for x in pairs])
        return found

    def _stated_forces(self, positions: np.ndarray) -> np.ndarray:
        forces = np.zeros(positions.shape)
        for elements, density in self.stated:
            forces -= elements.gradients(density, positions)
        return forces


def _force(potential: Potential, q: Array, args: Leaves) -> Array:
    return potential.force(q, jnp.zeros(()), args)


def _second_derivative(potential: Potential, q: Array, args: Leaves, a: Array, b: Array) -> Array:
    def along_a(q: Array) -> Array:
        return jax.jvp(lambda q: _force(potential, q, args), (q,), (a,))[1]

    return jax.jvp(along_a, (q,), (b,))[1]


def _entries(
    potential: Potential,
    assembly: Assembly | None,
    drive: Drive | None,
    pattern: Pattern,
    q: Array,
    args: Leaves,
) -> Array:
    def probed(force: Callable[[Array], Array]) -> Array:
        _, product = jax.linearize(force, q)
        if drive is None:
            return -pattern.read(product, q.dtype)
        moving = ~drive.mask
        return -pattern.read(lambda v: moving * product(moving * v), q.dtype)

    if assembly is None:
        return probed(lambda q: _force(potential, q, args))
    operands = [*args, jnp.zeros(())]
    rest = probed(lambda q: assembly.rest_force(q, operands))
    return assembly.entries(q, operands, len(pattern.indices)) + rest


def _filled(band: Band) -> Pattern:
    """Return the pattern of a whole band."""
    size, width = band.size, min(band.width, band.size - 1)
    if size * min(2 * width + 1, size) > MAX_ENTRIES:
        raise ValueError(
            f"The stiffness of these {size} unknowns is too dense to factorise. If describe() "
            "shows an opaque term, declare it with symjax.local_sum; otherwise reduce the system "
            "first."
        )
    offsets = np.arange(-width, width + 1)
    links = sp.diags_array(np.ones(len(offsets)), offsets=offsets, shape=(size, size), format="csr")
    rank = np.arange(size) if band.rank is None else np.asarray(band.rank)
    with jax.core.eval_context():
        return Pattern.of(links[rank][:, rank])
