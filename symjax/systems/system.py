"""What all full models share."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from symjax.systems.checks import as_vector, check_inputs
from symjax.systems.equations import Equations
from symjax.systems.parameters import array_leaves, override
from symjax.terms.graph import Graph
from symjax.terms.split import Split


class System(eqx.Module):
    """A full model.

    Attributes:
        args: The default parameters, or `None`.
        split: The energy, as quadratic, local and opaque terms.
        original: The user's function as JAX traced it, against which the split is checked.
    """

    equations: Equations
    split: Split
    original: Graph | None
    args: Any

    @property
    def n(self) -> int:
        """The number of positions; for a Poisson system, of entries of the state."""
        return self.equations.n

    @property
    def state_size(self) -> int:
        return self.equations.size

    @property
    def is_linear(self) -> bool:
        return self.equations.linear

    @property
    def is_separable(self) -> bool:
        """Whether `H = T(p) + V(q)`."""
        return self.equations.separable

    def energy(self, x: Float[Array, " size"], args: Any = None) -> Float[Array, ""]:
        """Return `H` at one state."""
        return _energy(self.equations, self.as_state(x, "x"), self.leaves(args))

    def vector_field(
        self, x: Float[Array, " size"], args: Any = None, u: Any = None
    ) -> Float[Array, " size"]:
        """Return `ẋ` at one state, with the loads scaled by `u` if that is given."""
        u = None if u is None else check_inputs(u, self.equations.loads)
        return _field(self.equations, self.as_state(x, "x"), self.leaves(args), u)

    def describe(self) -> str:
        """Say what was found in the energy. Print the result to read it."""
        equations, split = self.equations, self.split
        traits = ["linear" if self.is_linear else "nonlinear"]
        if equations.poisson is None:
            traits.append("separable" if self.is_separable else "not separable")
        traits += ["damped"] * (equations.damping is not None)
        traits += ["loaded"] * (equations.loads is not None)
        lines = [f"{type(self).__name__} with n = {self.n}: {', '.join(traits)}"]
        quadratic = "  quadratic part: projected exactly"
        if split.field is not None:
            quadratic += ", anew for each value of a parameter field"
        lines.append(quadratic)
        for term in split.terms:
            if term.local is None:
                lines.append(f"  opaque term at {term.line}: {term.obstacle}")
                continue
            rows, width = term.local.index.shape
            of = "x" if equations.poisson is not None else " and ".join(term.reads)
            lines.append(
                f"  local term at {term.line}: {_count(rows, 'row')}, "
                f"each of {_count(width, 'value')} of {of}"
            )
        band = equations.band
        shape = "dense" if band.width == band.size else f"half-bandwidth {band.width}"
        lines.append(f"  implicit steps: {band.size} unknowns, {shape}")
        return Description("\n".join(lines))

    def leaves(self, args: Any) -> list[Array]:
        """Return the parameter arrays of a run with `args`."""
        return array_leaves(override(self.args, args))

    def as_state(self, x: Any, name: str) -> Array:
        layout = " A state is [q; p], as from jnp.concatenate([q, p])."
        return as_vector(x, self.state_size, name, layout * (self.equations.poisson is None))

    def as_start(self, x0: Any) -> Array:
        """Check an initial state."""
        return System.as_state(self, x0, "x0")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


class Description(str):
    """Text that an interactive session shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


_energy = eqx.filter_jit(Equations.value)
_field = eqx.filter_jit(Equations.field)
