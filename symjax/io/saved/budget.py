"""The memory and the arithmetic that one file may ask for, counted before either is spent."""

import math
from collections.abc import Sequence

from symjax.formats.limits import GIB
from symjax.io.saved.archive import Archive, Unloadable
from symjax.terms.graph.program import Node, Program

# Of one evaluation of all of a file's graphs: minutes of one processor.
MOST_OPERATIONS = 10**12
# These read no more of their operand than they return.
SELECTIONS = ("slice", "dynamic_slice", "gather")


class Budget:
    """Running totals over all arrays and all nodes of graphs in a file.

    Every node counts as if its value were kept, as reverse-mode differentiation may do.
    """

    def __init__(self, archive: Archive) -> None:
        self.memory, self.bytes, self.operations = archive.memory, archive.bytes, 0

    def add_bytes(self, count: int, what: str) -> None:
        self.bytes += count
        if self.bytes > self.memory:
            raise Unloadable(
                f"with {what} it needs {self.bytes / GIB:.3g} GiB, which exceeds this computer's "
                f"memory of {self.memory / GIB:.3g} GiB. Load it on a larger one, if you trust "
                "its source."
            )

    def add_program(self, program: Program, what: str, rows: int) -> None:
        """Count the arithmetic of a program whose nodes are known to be valid."""
        self.operations += rows * operation_count(program)
        if self.operations > MOST_OPERATIONS:
            raise Unloadable(
                f"with {what}, one evaluation takes {self.operations:.3g} operations, and the "
                f"limit is {MOST_OPERATIONS:.0e}. Reduce the system again, with hyper-reduction."
            )


def extent(shape: Sequence[int]) -> int:
    """Return the size, with empty axes as 1: a sum over one leaves an array of the others."""
    return math.prod(max(1, length) for length in shape)


def operation_count(program: Program) -> int:
    """Return about how many scalar operations a program takes, without the bodies of its maps."""
    return sum(_cost(node, [program.nodes[i] for i in node.operands]) for node in program.nodes)


def _cost(node: Node, operands: Sequence[Node]) -> int:
    size, sizes = extent(node.shape), [extent(x.shape) for x in operands]
    if node.op in ("dot_general", "sparse_dot"):
        # The last operand is the dense one, and these are its contracted axes.
        length = extent([operands[-1].shape[axis] for axis in node.options["numbers"][0][1]])
        return size * length if node.op == "dot_general" else size + sizes[0] * sizes[-1] // length
    if node.op == "convolve":
        # The kernel's first entry of `numbers` is its axis of output features.
        return size * sizes[1] // max(1, operands[1].shape[node.options["numbers"][1][0]])
    if node.op == "polynomial":
        return size * len(operands)
    if node.op in ("input", "array"):
        return 0
    return size if node.op in SELECTIONS else max(size, sum(sizes))
