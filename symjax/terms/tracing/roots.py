"""The nonlinear values that an energy is a weighted sum of."""

from symjax.terms.graph.builder import Builder
from symjax.terms.graph.labels import Degree


def find_roots(builder: Builder, energy: int) -> tuple[list[int], list[int]]:
    """Return the nonlinear values that `energy` is linear in, and the nodes in between."""
    labels = builder.labels
    reached = builder.reached([energy], lambda i: labels[i].linear and labels[i].degree > 1)
    nonlinear = [i for i in reached if labels[i].degree == Degree.NONLINEAR]
    roots = [i for i in nonlinear if not labels[i].linear]
    between = [i for i in nonlinear if labels[i].linear]
    return roots, between


def is_quadratic(builder: Builder, root: int) -> bool:
    node = builder.nodes[root]
    product = node.op in ("mul", "dot_general", "convolve", "sparse_dot") or (
        node.op == "integer_pow" and node.options["y"] == 2
    )
    return product and all(builder.labels[i].degree <= Degree.AFFINE for i in node.operands)
