"""Pulling scalar parameters out of linear and quadratic expressions.

A value is rewritten as `Σⱼ θⱼ(args) Vⱼ`, with scalars `θⱼ` and arrays `Vⱼ` that do not depend on the
parameters. Each `Vⱼ` is projected once, and a new parameter value then costs nothing of size `n`.
"""

import itertools
from collections import defaultdict

import jax
import numpy as np

from symjax.compiling import float_dtype
from symjax.terms.builder import Builder
from symjax.terms.graph import Node
from symjax.terms.operations import linear_groups

# The scalar nodes whose product is θ, mapped to the node V.
Sum = dict[tuple[int, ...], int]

MAX_SUMMANDS = 64
# A parameter array up to this size counts as so many scalars, rather than as a field.
MAX_SCALARS = 16


class Factoring:
    """Factors the nodes of one builder, remembering the results."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.scalar = jax.ShapeDtypeStruct((), float_dtype())
        self._sums: dict[int, Sum | None] = {}

    def __call__(self, index: int) -> Sum | None:
        """Return the factored form of a node, or `None` where a parameter acts as a field."""
        for each in self.builder.reached([index]):
            if each not in self._sums:
                self._sums[each] = self._factor(each)
        return self._sums[index]

    def coefficient(self, scalars: tuple[int, ...]) -> int:
        """Return the node of one `θ`."""
        product = self.builder.literal(1.0, (), self.scalar.dtype)
        for scalar in scalars:
            product = self.builder.add("mul", [product, scalar], self.scalar)
        return product

    def collect(self, summands: list[tuple[tuple[int, ...], int]]) -> Sum:
        """Add up the summands that share their `θ`."""
        groups = defaultdict(list)
        for scalars, value in summands:
            groups[tuple(sorted(scalars))].append(value)
        return {scalars: self.total(values) for scalars, values in groups.items()}

    def total(self, values: list[int]) -> int:
        total = values[0]
        for value in values[1:]:
            total = self.builder.add("add", [total, value], self.builder.nodes[total])
        return total

    def _factor(self, index: int) -> Sum | None:
        node, label = self.builder.nodes[index], self.builder.labels[index]
        if not label.parametric:
            return {(): index}
        if not label.degree and node.size == 1:
            return self._entries(index)
        result = self._distribute(node)
        if result is not None and len(result) <= MAX_SUMMANDS:
            return result
        return self._entries(index) if not label.degree and node.size <= MAX_SCALARS else None

    def _entries(self, index: int) -> Sum | None:
        """Write a small array as the sum of its entries times unit arrays."""
        builder, node = self.builder, self.builder.nodes[index]
        if node.dtype.kind not in "fc" or not node.size:
            return None
        parts = {"real": 1, "imag": 1j} if node.dtype.kind == "c" else {"real": 1}
        summands = {}
        for place, (part, unit) in itertools.product(np.ndindex(node.shape), parts.items()):
            ends = [i + 1 for i in place]
            like = node._replace(shape=(1,) * len(place))
            entry = builder.add(
                "slice", [index], like, start_indices=place, limit_indices=ends, strides=None
            )
            like = node._replace(shape=())
            entry = builder.add("reshape", [entry], like, new_sizes=(), dimensions=None)
            if len(parts) > 1:
                entry = builder.add(part, [entry], like._replace(dtype=np.finfo(node.dtype).dtype))
            entry = builder.add("convert", [entry], self.scalar, dtype=self.scalar.dtype.name)
            values = np.zeros(node.shape, node.dtype)
            values[place] = unit
            summands[(entry,)] = builder.constant(values, node)
        return summands

    def _distribute(self, node: Node) -> Sum | None:
        builder = self.builder
        sums = [each for i in node.operands if (each := self._sums[i]) is not None]
        if not sums or len(sums) < len(node.operands) or node.dtype.kind not in "fc":
            return None
        parametric = {s for s, i in enumerate(node.operands) if builder.labels[i].parametric}

        def again(operands: list[int], op: str = node.op) -> int:
            return builder.add(op, operands, node, **(node.options if op == node.op else {}))

        if node.op == "integer_pow" and node.options["y"] == 2:
            pairs = itertools.product(sums[0].items(), repeat=2)
            return self.collect([(s + t, again([a, b], "mul")) for (s, a), (t, b) in pairs])
        if node.op in ("integer_pow", "div") and len(sums[-1]) == 1 and len(sums) - 1 in parametric:
            ((scalars, last),) = sums[-1].items()
            exponent = node.options.get("y", -1)
            power = builder.add("integer_pow", [self.coefficient(scalars)], self.scalar, y=exponent)
            if node.op == "integer_pow":
                return {(power,): again([last])}
            return self.collect([((*s, power), again([a, last])) for s, a in sums[0].items()])
        groups = linear_groups(node.op, len(sums))
        if not parametric <= {slot for group in groups for slot in group}:
            return None
        if len(groups) > 1:
            products = itertools.product(*(each.items() for each in sums))
            return self.collect(
                [(sum((s for s, _ in x), ()), again([v for _, v in x])) for x in products]
            )

        def part(slot: int, scalars: tuple[int, ...]) -> int:
            if slot not in groups[0]:
                return node.operands[slot]
            like = builder.nodes[node.operands[slot]]
            return sums[slot].get(scalars, builder.literal(0, like.shape, like.dtype))

        keys = dict.fromkeys(scalars for slot in groups[0] for scalars in sums[slot])
        return {s: again([part(slot, s) for slot in range(len(sums))]) for s in keys}
