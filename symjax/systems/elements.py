"""A potential whose maker states its finite elements, so that nothing is probed at full size."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from symjax.linalg.matrices import Matrix
from symjax.linalg.pattern import Pattern
from symjax.systems.drive import Drive, unlinked
from symjax.systems.energies import Potential, TracedEnergy, TracedPotential
from symjax.systems.parameters import Leaves
from symjax.systems.phase_space import Canonical
from symjax.systems.supports import Supports
from symjax.systems.tracing import read_energy
from symjax.terms.analysis import Analysis, Known
from symjax.terms.graph.local import local_sum
from symjax.terms.structure.elements import ElementMap
from symjax.terms.structure.split import Split, SplitTerm, no_terms
from symjax.terms.structure.squares import Squares


@dataclasses.dataclass(frozen=True, eq=False)
class ElementSum:
    """A `local_sum` over the quadrature points of finite elements, with its structure stated.

    Attributes:
        density: From the parameters to the function of one point's tensor and its `data`.
        data: Arrays with one entry for each point.
        squares: The same density, if it has that form.
        plain: Whether it is written in plain operations, whose reading needs no check.
    """

    elements: ElementMap
    density: Callable[[Any], Callable[..., Array]]
    data: tuple[np.ndarray, ...]
    squares: Squares | None = None
    plain: bool = False

    def energy(self, q: Array, args: Any = None) -> Array:
        tensors, offset = self.elements.tensors(q), self.elements.offset
        tensors = tensors + offset[None] if offset.any() else tensors
        return local_sum(self.density(args), tensors, *self.data)


class ElementPotential(Potential):
    """The `terms` of sums over elements, and any `rest`, whose Hessian has the `pattern`."""

    terms: tuple[SplitTerm, ...]
    rest: TracedPotential | None
    pattern: Pattern | None

    @staticmethod
    def of(
        sums: Sequence[ElementSum],
        others: Sequence[Callable[[Array, Any], Array]],
        supports: Supports,
        drive: Drive | None,
        args: Any,
    ) -> tuple["ElementPotential", Split]:
        """Return the potential of some sums and `others`, which are plain, and its split."""
        layout = Canonical(len(supports.constrained)).layout
        projection = Matrix.of(supports.projection) if supports.constrained.any() else None

        def read(energy: Callable[..., Array], known: Known) -> Analysis:
            return read_energy(supports.applied(energy), layout, args, ("q",), known).analysis

        terms, unstated = [], []
        for each in sums:
            found = read(each.energy, Known(sparsity=True, plain=each.plain)).split.terms
            local = found[0].local if len(found) == 1 else None
            # The rows may have been read in another way, as those of a tiny mesh can be.
            if local is None or local.index.shape != each.elements.shape:
                unstated.append(each)
                continue
            elements = dataclasses.replace(each.elements, projection=projection)
            terms.append(dataclasses.replace(found[0], elements=elements, squares=each.squares))
        rest, pattern, split = None, None, no_terms()
        if energies := [*(each.energy for each in unstated), *others]:
            other = read(_Total(energies).energy, Known(plain=all(x.plain for x in unstated)))
            rest, split = TracedPotential(TracedEnergy(other.energy)), other.split
            if (links := other.potential_pattern) is not None:
                pattern = Pattern.of(unlinked(links.astype(float), drive))
        # The user's line must not tell compiled programs apart.
        own = tuple(dataclasses.replace(term, line="") for term in terms)
        split = dataclasses.replace(split, terms=(*terms, *split.terms))
        return ElementPotential(own, rest, pattern), split

    def value(self, q: Array, t: Array, args: Leaves) -> Array:
        total = jnp.zeros(()) if self.rest is None else self.rest.value(q, t, args)
        return sum((term.total(q, jnp.zeros_like(q), *args, t)[0] for term in self.terms), total)

    def links(self, n: int) -> sp.csr_array | None:
        """Return where the Hessian can be nonzero; `None` if anywhere."""
        if self.pattern is None and self.rest is not None:
            return None
        links = sp.csr_array((n, n))
        if self.pattern is not None:
            links = self.pattern.matrix(np.ones(len(self.pattern.indices)))
        return sum((term.elements.links(n) for term in self.terms if term.elements), links)


@dataclasses.dataclass(frozen=True, eq=False)
class _Total:
    energies: Sequence[Callable[[Array, Any], Array]]

    def energy(self, q: Array, args: Any = None) -> Array:
        return sum((energy(q, args) for energy in self.energies), jnp.zeros(()))
