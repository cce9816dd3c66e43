"""The tangent stiffness `∇²V` of a mechanical system, as a SciPy matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.compiling import float_dtype, is_traced, run_once
from symjax.linalg.banded import Band
from symjax.linalg.pattern import Pattern
from symjax.systems.energies import MechanicalEnergy, QuadraticPotential
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves

# A band of more entries than this takes gigabytes and minutes to read off.
MAX_ENTRIES = 5e7


class Stiffness:
    """Gives the matrix at any `q`, for fixed parameters and `t = 0`.

    The rows and columns of driven unknowns may be left out.
    """

    def __init__(self, equations: Equations, args: Leaves) -> None:
        assert isinstance(equations.energy, MechanicalEnergy)
        if is_traced(equations, args):
            raise TypeError(
                "The stiffness matrix is formed on the host, so the system and its args cannot be "
                "traced here. Do this outside jit, grad and vmap."
            )
        self.equations, self.args, self.given = equations, args, None
        if isinstance(potential := equations.energy.potential, QuadraticPotential):
            self.given = potential.stiffness.sparse()
        else:
            self.pattern = equations.pattern or _filled(equations.band)

    def at(self, q: np.ndarray) -> sp.csr_array:
        if self.given is not None:
            return self.given
        given = self.equations, self.pattern, np.asarray(q, float_dtype()), self.args
        matrix = self.pattern.matrix(run_once(_entries, *given)).astype(float)
        return sp.csr_array((matrix + matrix.T) / 2)


def _entries(equations: Equations, pattern: Pattern, q: Array, args: Leaves) -> Array:
    assembly, t = equations.assembly, jnp.zeros(())

    def probed(force: Callable[[Array], Array]) -> Array:
        _, product = jax.linearize(force, q)
        if equations.drive is None:
            return -pattern.read(product, q.dtype)
        moving = ~equations.drive.mask
        return -pattern.read(lambda v: moving * product(moving * v), q.dtype)

    if assembly is None:
        return probed(lambda q: equations.energy.force(q, t, args))
    rest = probed(lambda q: assembly.rest_force(q, [*args, t]))
    return assembly.entries(q, [*args, t], len(pattern.indices)) + rest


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
