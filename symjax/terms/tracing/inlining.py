"""Walking a jaxpr into a `Builder`: the part that the readers of loops and rules call back."""

import abc
import enum
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse as sp
from jax.extend import core

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.indexing import Unreadable
from symjax.terms.graph.lines import is_users
from symjax.terms.sparsity.hessian import Dependence


class Rewriting(enum.Enum):
    """How much of a jaxpr is spelled anew. Each level is tried only if the one before fails."""

    # A custom derivative that stands in the way is taken to be the true derivative.
    DROP_RULES = enum.auto()
    # Every custom derivative is kept.
    KEEP_RULES = enum.auto()
    # Custom derivatives, loops, branches and solves all run as JAX traced them.
    NONE = enum.auto()


class Inliner(abc.ABC):
    """Adds functions and jaxprs to a builder. Operands and results are indices of its nodes.

    Attributes:
        rule_depth: How many custom derivatives enclose the equation that is being read.
        in_local_sum: Whether that equation is directly inside a `local_sum`.
        for_gradients: Whether the nodes must give the derivatives too, and not only the values.
    """

    # Whether what a custom rule's function closes over gets the true derivative. JAX gives none.
    differentiates_closures = False

    def __init__(self, builder: Builder, rewriting: Rewriting) -> None:
        self.builder, self.rewriting = builder, rewriting
        self.rule_depth = 0
        self.in_local_sum = False
        self.for_gradients = True

    def scratch(self) -> Self:
        """Return an inliner like this one, with an empty builder."""
        return type(self)(type(self.builder)(), self.rewriting)

    def function(
        self, function: Callable[..., Any], operands: Sequence[int], record_lines: bool = False
    ) -> list[int]:
        """Trace a function of the nodes `operands`, and return its flattened outputs."""
        nodes = [self.builder.nodes[i] for i in operands]
        shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in nodes]
        return self.jaxpr(jax.make_jaxpr(function)(*shapes), operands, record_lines)

    def jaxpr(self, closed: Any, operands: Sequence[int], record_lines: bool = False) -> list[int]:
        """Add a jaxpr. With `record_lines`, its nodes are blamed on its own source lines."""
        builder = self.builder
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = builder.constant(value, var.aval)

        def read(var: Any) -> int:
            if isinstance(var, core.Literal):
                return builder.constant(var.val, var.aval)
            return known[var]

        outer = builder.traceback
        for equation in jaxpr.eqns:
            if record_lines:
                builder.traceback = equation.source_info.traceback
            results = self.equation(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        builder.traceback = outer
        return [read(var) for var in jaxpr.outvars]

    def inline(self, closed: Any, operands: Sequence[int]) -> list[int]:
        """Add the body of a call, with its own source lines if the user wrote it."""
        return self.jaxpr(closed, operands, is_users(getattr(closed, "jaxpr", closed)))

    @abc.abstractmethod
    def equation(self, equation: Any, operands: list[int]) -> list[int]:
        """Add one equation of a jaxpr, and return its results."""

    def coupling(self, closed: Any, slot: int) -> tuple[np.ndarray, ...] | None:
        """Return which entries of a jaxpr's output read which entries of its input `slot`."""
        scratch, avals = self.scratch(), [var.aval for var in closed.jaxpr.invars]
        source = scratch.builder.input(avals[slot], "q")
        inputs = [source if i == slot else scratch.builder.input(x) for i, x in enumerate(avals)]
        (output,) = scratch.jaxpr(closed, inputs)
        try:
            found = Dependence(scratch.builder, (avals[slot].size, 0)).of(output)
        except Unreadable:
            return None
        return sp.coo_array(found).coords
