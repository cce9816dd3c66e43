"""Loops and branches, rewritten as operations on whole arrays."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.entrywise import entrywise, pays
from symjax.terms.graph.fingerprint import body_of
from symjax.terms.graph.lines import is_users
from symjax.terms.graph.program import Graph
from symjax.terms.tracing.inlining import Inliner

# A recurrence of up to this many steps is written out.
MAX_UNROLLED = 32


def scan(tracer: Inliner, equation: Any, operands: list[int]) -> list[int] | None:
    """Read a loop whose steps are independent but for sums, or else a short one."""
    loop = _Loop(tracer, equation, operands)
    if not loop.length or must_not_speculate(loop.body):
        return None
    results = loop.side_by_side()
    return loop.unrolled() if results is None and loop.length <= MAX_UNROLLED else results


def declared(tracer: Inliner, equation: Any, operands: list[int]) -> list[int]:
    """Read the loop of a `local_sum` as one operation, without looking into its density."""
    builder, closed = tracer.builder, body_of(equation)
    rows = [var.aval for var in closed.jaxpr.invars]
    mapped = [builder.nodes[i].shape != row.shape for i, row in zip(operands, rows, strict=True)]

    def graph_of(closed: Any) -> Graph:
        inner = tracer.scratch()
        outputs = inner.jaxpr(closed, [inner.builder.input(row, "q") for row in rows])
        inner.builder.fold(outputs)
        return inner.builder.graph(outputs)

    body = graph_of(closed)
    if pays(body, max(row.size for row in rows)):
        shapes = [jax.ShapeDtypeStruct(row.shape, row.dtype) for row in rows]
        body = graph_of(jax.make_jaxpr(entrywise(body))(*shapes))
    shared = [builder.constant(array, array) for array in body.arrays]
    program = body.program.with_arrays_as_inputs(len(operands))
    mapped += [False] * len(shared)
    like = equation.outvars[0].aval
    return [builder.add("map", operands + shared, like, body=program, mapped=mapped)]


def cond(tracer: Inliner, equation: Any, operands: list[int]) -> list[int] | None:
    """Read a branch as a choice between the results of all its cases."""
    builder, branches = tracer.builder, equation.params["branches"]
    which, *inputs = operands
    if builder.labels[which].fixed:
        return tracer.inline(branches[int(builder.value(which))], inputs)
    if any(map(must_not_speculate, branches)):
        return None

    def masked(number: int, index: int) -> int:
        # A case that is not taken may be NaN there, and this keeps that out of the gradient.
        varies = builder.nodes[index].dtype.kind in "fc" and builder.varies(index)
        if not (varies and tracer.for_gradients):
            return index
        return tracer.function(lambda i, x: jnp.where(i == number, x, 0), [which, index])[0]

    cases = [
        tracer.inline(branch, [masked(number, index) for index in inputs])
        for number, branch in enumerate(branches)
    ]
    return [
        builder.add("select_n", [which, *results], var.aval)
        for var, *results in zip(equation.outvars, *cases, strict=True)
    ]


def must_not_speculate(closed: Any) -> bool:
    """Return whether a jaxpr calls Python or may not end, so it must run only as written."""
    return any(
        equation.primitive.name in ("while", "pure_callback", "io_callback")
        or any(map(must_not_speculate, core.jaxprs_in_params(equation.params)))
        for equation in closed.eqns
    )


class _Loop:
    def __init__(self, tracer: Inliner, equation: Any, operands: list[int]) -> None:
        self.tracer, self.body = tracer, body_of(equation)
        self.length, self.reverse = equation.params["length"], equation.params["reverse"]
        jaxpr, nodes = self.body.jaxpr, tracer.builder.nodes
        outputs = zip(equation.outvars, jaxpr.outvars, strict=True)
        carried = sum(whole.aval.ndim == step.aval.ndim for whole, step in outputs)
        inputs = zip(operands, jaxpr.invars, strict=True)
        end = sum(nodes[i].shape == step.aval.shape for i, step in inputs)
        self.shared, self.starts = operands[: end - carried], operands[end - carried : end]
        self.sequences = self.in_order(operands[end:])

    def in_order(self, sequences: Sequence[int]) -> list[int]:
        if not self.reverse:
            return list(sequences)
        return self.tracer.function(lambda *xs: [x[::-1] for x in xs], sequences)

    def unrolled(self) -> list[int]:
        tracer, carry, collected = self.tracer, self.starts, []
        for step in range(self.length):
            current = tracer.function(functools.partial(_at, step), self.sequences)
            results = tracer.inline(self.body, self.shared + carry + current)
            carry, outputs = results[: len(carry)], results[len(carry) :]
            collected.append(outputs)
        stacks = [
            tracer.function(lambda *x: jnp.stack(x), x)[0] for x in zip(*collected, strict=True)
        ]
        return carry + self.in_order(stacks)

    def side_by_side(self) -> list[int] | None:
        """Resolve the carries in turn: each must be a running sum, or forget its last value."""
        needs, sums = self.recurrences()
        entering: dict[int, int] = {}
        finals = list(self.starts)
        while pending := [slot for slot in range(len(finals)) if slot not in entering]:
            ready = [slot for slot in pending if needs[slot] - ({slot} & sums) <= entering.keys()]
            if not ready:
                return None
            steps = self.all_steps(entering)
            for slot in ready:
                follow = _running_sum if slot in sums else _delayed
                pair = [self.starts[slot], steps[slot]]
                entering[slot], finals[slot] = self.tracer.function(follow, pair)
        if len(self.body.jaxpr.outvars) == len(finals):
            return finals
        return finals + self.in_order(self.all_steps(entering)[len(finals) :])

    def all_steps(self, entering: dict[int, int]) -> list[int]:
        """Run every step at once, with zero for the carries that are not known yet."""
        builder, slots = self.tracer.builder, range(len(self.starts))
        zeros = [
            builder.literal(0, builder.nodes[i].shape, builder.nodes[i].dtype) for i in self.starts
        ]
        operands = self.shared + [entering.get(s, zeros[s]) for s in slots] + self.sequences
        axes = [None] * len(self.shared) + [0 if s in entering else None for s in slots]
        axes += [0] * len(self.sequences)
        steps = jax.vmap(core.jaxpr_as_fun(self.body), axes, axis_size=self.length)
        return self.tracer.function(steps, operands, is_users(self.body.jaxpr))

    def recurrences(self) -> tuple[list[set[int]], set[int]]:
        """Return the carries that each new carry depends on, and those that are only added to."""
        scratch = self.tracer.scratch()
        scratch.for_gradients = False
        inputs = [scratch.builder.input(var.aval, "q") for var in self.body.jaxpr.invars]
        carries = inputs[len(self.shared) :][: len(self.starts)]
        outputs = scratch.jaxpr(self.body, inputs)[: len(carries)]
        needs, sums = [], set()
        for slot, output in enumerate(outputs):
            reached = scratch.builder.reached([output])
            needs.append({other for other, carry in enumerate(carries) if carry in reached})
            if _adds_to(scratch.builder, carries[slot], reached):
                sums.add(slot)
        return needs, sums


def _adds_to(builder: Builder, carry: int, reached: list[int]) -> bool:
    """Return whether the last of `reached` is `carry` plus something that does not depend on it."""
    depends, adds = {carry}, {carry}
    for index in reached:
        node = builder.nodes[index]
        slots = [slot for slot, i in enumerate(node.operands) if i in depends]
        if slots:
            depends.add(index)
            forms = {"add": [[0], [1]], "sub": [[0]], "select_n": [[*range(1, len(node.operands))]]}
            if slots in forms.get(node.op, []) and all(node.operands[s] in adds for s in slots):
                adds.add(index)
    return reached[-1] in adds and builder.nodes[carry].dtype.kind != "b"


def _at(step: int, *sequences: Array) -> list[Array]:
    return [jax.lax.index_in_dim(x, step, keepdims=False) for x in sequences]


def _running_sum(start: Array, steps: Array) -> tuple[Array, Array]:
    before = jnp.concatenate([jnp.zeros_like(steps[:1]), jax.lax.cumsum(steps)[:-1]])
    return start[None] + before, start + steps.sum(0, dtype=steps.dtype)


def _delayed(start: Array, steps: Array) -> tuple[Array, Array]:
    return jnp.concatenate([start[None], steps[:-1]]), steps[-1]
