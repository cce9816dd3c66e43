"""Pulling scalar parameters out of linear and quadratic expressions.

A value is rewritten as `Σⱼ θⱼ(args) Vⱼ`, with scalars `θⱼ` and arrays `Vⱼ` free of parameters. Each
`Vⱼ` is projected once, and a new parameter value then costs nothing of size `n`.
"""

import itertools
from collections import defaultdict

import jax
import numpy as np

from symjax.compiling import float_dtype
from symjax.terms.graph.builder import Builder
from symjax.terms.graph.operations import ELEMENTWISE, linear_groups
from symjax.terms.graph.program import Node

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
        labels = self.builder.labels
        for each in self.builder.reached(
            [index], lambda i: labels[i].parametric and i not in self._sums
        ):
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

    def _converted(self, index: int, like: Node | jax.ShapeDtypeStruct) -> int:
        return self.builder.add("convert", [index], like, dtype=like.dtype.name)

    def _factor(self, index: int) -> Sum | None:
        node, label = self.builder.nodes[index], self.builder.labels[index]
        if not label.parametric:
            return {(): index}
        if not label.degree and node.size == 1:
            return self._entries(index)
        result = self._distribute(index)
        if result is not None and len(result) <= MAX_SUMMANDS:
            return result
        if label.degree:
            return self._rewritten(node)
        return self._entries(index) if node.size <= MAX_SCALARS else self._piecewise(node)

    def _rewritten(self, node: Node) -> Sum | None:
        """Spell a quotient, or a choice that parameters make, with products."""
        builder = self.builder
        if node.op == "div" and not builder.labels[node.operands[1]].degree:
            top, bottom = node.operands
            inverse = builder.add("integer_pow", [bottom], builder.nodes[bottom], y=-1)
            return self(builder.add("mul", [top, inverse], node))
        if node.op != "select_n" or not builder.labels[node.operands[0]].parametric:
            return None
        which, *cases = node.operands
        like, products = builder.nodes[which], []
        for number, case in enumerate(cases):
            pair = [which, builder.literal(number, (), like.dtype)]
            chosen = builder.add("eq", pair, like._replace(dtype=np.dtype(bool)))
            weight = self._converted(chosen, like._replace(dtype=node.dtype))
            products.append(builder.add("mul", [weight, case], node))
        return self(self.total(products))

    def _piecewise(self, node: Node) -> Sum | None:
        """Factor any function of arrays that take a few values, such as one for each material."""
        builder = self.builder
        sums = [each for i in node.operands if (each := self._sums[i]) is not None]
        if node.op not in ELEMENTWISE or len(sums) < len(node.operands) or node.dtype.kind != "f":
            return None
        kinds = np.zeros(node.size, int)
        for value in (value for each in sums for value in each.values()):
            entries = np.broadcast_to(builder.value(value), node.shape).ravel()
            pairs = kinds * node.size + np.unique(entries, return_inverse=True)[1]
            _, examples, kinds = np.unique(pairs, return_index=True, return_inverse=True)
            if len(examples) > MAX_SCALARS:
                return None

        def at(example: int, index: int, summands: Sum) -> int:
            like, products = builder.nodes[index]._replace(shape=()), []
            for scalars, value in summands.items():
                entry = np.broadcast_to(builder.value(value), node.shape).flat[example]
                theta = self._converted(self.coefficient(scalars), like)
                entry = builder.literal(entry, (), like.dtype)
                products.append(builder.add("mul", [theta, entry], like) if scalars else entry)
            return self.total(products)

        summands: list[tuple[tuple[int, ...], int]] = []
        for kind, example in enumerate(examples):
            operands = [at(example, i, each) for i, each in zip(node.operands, sums, strict=True)]
            theta = builder.add(node.op, operands, node._replace(shape=()), **node.options)
            theta = self._converted(theta, self.scalar)
            mask = (kinds == kind).reshape(node.shape).astype(node.dtype)
            summands.append(((theta,), builder.constant(mask, node)))
        return self.collect(summands)

    def _entries(self, index: int) -> Sum | None:
        """Write a small array as the sum of its entries times unit arrays."""
        builder, node = self.builder, self.builder.nodes[index]
        if node.dtype.kind not in "fc" or not node.size:
            return None
        parts = {"real": 1, "imag": 1j} if node.dtype.kind == "c" else {"real": 1}
        summands: Sum = {}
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
            if builder.nodes[entry].options.get("value") == 0:
                continue
            entry = self._converted(entry, self.scalar)
            values = np.zeros(node.shape, node.dtype)
            values[place] = unit
            summands[(entry,)] = builder.constant(values, node)
        return summands or None

    def _distribute(self, index: int) -> Sum | None:
        builder, node = self.builder, self.builder.nodes[index]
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
        if node.op == "foreign" and builder.labels[index].linear:
            groups = [[s for s, i in enumerate(node.operands) if builder.labels[i].degree]]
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
