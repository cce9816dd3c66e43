"""What all full models share."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from symjax.compiling import is_traced, run_compiled
from symjax.errors import SimulationError
from symjax.systems.checks import as_inputs, as_state, as_time
from symjax.systems.equations import Equations
from symjax.systems.parameters import Leaves, array_leaves, override
from symjax.systems.phase_space import Layout
from symjax.terms.graph.program import Graph
from symjax.terms.structure.split import Split, SplitTerm


class System(eqx.Module):
    """A full model. A kind of system is a subclass whose `__init__` sets these fields.

    Attributes:
        equations: What is integrated.
        split: The same energy as quadratic, local and opaque terms, which is what is reduced.
        args: The default parameters, or `None`.
        original, graph: The user's function as JAX traced it and as symjax read it, against
            which the split is checked; `None` if there is no such function.
        notes: What was recognised in the input, for `describe`.
    """

    equations: Equations
    split: Split
    args: Any = None
    original: Graph | None = None
    graph: Graph | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def layout(self) -> Layout:
        return self.equations.layout

    @property
    def n(self) -> int:
        """The number of positions; for a Poisson system, of entries of the state."""
        return self.layout.n

    @property
    def state_size(self) -> int:
        return self.layout.size

    @property
    def is_linear(self) -> bool:
        return self.equations.linear

    @property
    def is_separable(self) -> bool:
        """Whether `H = T(p) + V(q)`."""
        return self.equations.decoupled

    def energy(self, x: Float[Array, " size"], args: Any = None, *, t: Any = 0) -> Float[Array, ""]:
        """Return `H` at one state, and at the time `t` if it depends on that."""
        state = as_state(self.layout, x, "x")
        return run_compiled(Equations.value, self.equations, state, as_time(t), self.leaves(args))

    def vector_field(
        self, x: Float[Array, " size"], args: Any = None, u: Any = None, *, t: Any = 0
    ) -> Float[Array, " size"]:
        """Return `ẋ` at one state, with the loads scaled by `u` if that is given."""
        equations, u = self.equations, as_inputs(u, self.equations.loads)
        state = as_state(self.layout, x, "x")
        return run_compiled(Equations.field, equations, state, as_time(t), self.leaves(args), u)

    def describe(self) -> str:
        """Say what was found in the energy. Print the result to read it."""
        equations, split = self.for_steps(), self.split
        traits = ["linear" if self.is_linear else "nonlinear"]
        if self.layout.canonical:
            traits.append("separable" if self.is_separable else "not separable")
        traits += ["time-dependent"] * equations.time_dependent
        traits += ["turning" if equations.turning else "damped"] * (equations.damping is not None)
        traits += ["gyroscopic"] * equations.gyroscopic
        traits += ["loaded"] * (equations.loads is not None)
        lines = [f"{type(self).__name__} with n = {self.n}: {', '.join(traits)}"]
        lines += [f"  {note}" for note in self.notes]
        quadratic = "  quadratic part: projected exactly"
        if split.field is not None:
            quadratic += ", anew for each value of a parameter field"
        lines.append(quadratic)
        lines += [f"  {_described(term, self.layout)}" for term in split.terms]
        band = equations.band
        assert band is not None
        shape = "dense" if band.width == band.size else f"half-bandwidth {band.width}"
        if equations.assembly is not None:
            shape += f", assembled from {_count(equations.assembly.count, 'element')}"
        lines.append(f"  implicit steps: {band.size} unknowns, {shape}")
        return Description("\n".join(lines))

    def for_steps(self) -> Equations:
        """Return the `equations` with the sparsity of their implicit steps."""
        return self.equations

    def leaves(self, args: Any) -> list[Array]:
        """Return the parameter arrays of a run with `args`."""
        return array_leaves(override(self.args, args))

    @property
    def traced_split(self) -> Split:
        """The part of `split` that was read from the user's function."""
        return self.split

    def with_traced_split(self, split: Split) -> "System":
        return eqx.tree_at(lambda system: system.split, self, split)

    def check_supported(self, force: np.ndarray) -> None:
        """Raise `ValueError` if it is plain that nothing resists this constant force."""

    def check_mass(self) -> None:
        """Raise `ValueError` if the mass is unknown, so that only statics make sense."""

    def check_admissible(self, positions: Any, what: str) -> None:
        """Raise `SimulationError` if any of these rows lies outside the system's domain."""
        if (domain := self.equations.domain) is not None:
            for violation in filter(None, map(domain.violation, positions)):
                raise SimulationError(f"In {what}, {violation}")

    def caveats(self, states: Any, args: Leaves) -> list[str]:
        """Return a warning for each assumption of the system that these states strain."""
        return []

    def as_given(self) -> "System":
        """Return the system with its input taken literally, as files of format 1 know it."""
        return self

    def as_traced(self) -> "System":
        """Return it with the split that tracing its whole energy gives, as older files have it."""
        return self

    def as_start(self, x0: Any) -> Array:
        """Check an initial state."""
        self.check_mass()
        return as_state(self.layout, x0, "x0")


def _described(term: SplitTerm, layout: Layout) -> str:
    of = " and ".join(layout.names["qp".index(half)] for half in term.reads)
    polynomial = None if is_traced(term) else term.polynomial(layout.sizes)
    degree = "" if polynomial is None else f"degree {polynomial.degree}"
    if term.rows is None:
        found = f"polynomial term at {term.line}: of {degree} in {of}"
        return found if degree else f"opaque term at {term.line}: {term.obstacle}"
    rows, width = term.rows.index.shape
    kind = "local term"
    if term.sums is not None:
        kind = f"function of {_count(term.sums.outer.count, 'sum')}"
    found = (
        f"{kind} at {term.line}: {_count(rows, 'row')}, each of {_count(width, 'value')} of {of}"
    )
    return f"{found}; a polynomial of {degree}" if degree else found


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


class Description(str):
    """Text that an interactive session shows without quotes."""

    def __repr__(self) -> str:
        return str(self)
