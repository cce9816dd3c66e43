"""Pickling operations that have no name, by tracing the user's function again on loading."""

import copy
import hashlib
import pickle
import re
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from symjax.compiling import is_traced
from symjax.terms.graph.fingerprint import Keyed, jaxpr_key
from symjax.terms.graph.program import Graph, Node, Program

# From a closed jaxpr to the operations without a name that reading it gives, in a fixed order.
Reader = Callable[[Any], Sequence[Keyed]]


class TracedSource:
    """How to make the unnamed operations of one energy again, in any process.

    Args:
        retrace: Returns the closed jaxpr of the energy again; `None` if nothing does.
        fingerprint: What `fingerprint_of` gave for that jaxpr when the energy was read.
        read: Finds the operations in it.
    """

    def __init__(self, retrace: Callable[[], Any] | None, fingerprint: str, read: Reader) -> None:
        self.retrace, self.fingerprint, self.read = retrace, fingerprint, read
        self._operations: Sequence[Keyed] = ()

    # A source says nothing of what a graph computes, so it must not tell two pytrees apart.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedSource)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple:
        need = (
            "This energy has operations that symjax has no name for, such as a sort, an eigenvalue "
            "or a long loop, so it is pickled by way of its function H"
        )
        if self.retrace is None:
            raise pickle.PicklingError(f"{need}, which is not known. Build it in each process.")
        try:
            recipe = pickle.dumps(self.retrace)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"{need}, but H does not pickle ({error}). Define H at the top level of a module, "
                "and give it its data by `args` or functools.partial."
            ) from error
        return _load_source, (recipe, self.fingerprint, self.read)

    def claim(self, operations: Sequence[Keyed]) -> None:
        """Tell each of the operations that `read` gives where it comes from."""
        for number, operation in enumerate(operations):
            operation.remake = TracedSource.operation, (self, number)

    def operation(self, number: int) -> Keyed:
        """Return one operation of a source that has been unpickled."""
        return self._operations[number]


def _load_source(recipe: bytes, fingerprint: str, read: Reader) -> TracedSource:
    try:
        retrace = pickle.loads(recipe)
    except (AttributeError, ImportError) as error:
        raise pickle.UnpicklingError(
            f"This model needs its function H, which cannot be found ({error}). Define or import "
            "H here as it was where the model was pickled."
        ) from error
    source = TracedSource(retrace, fingerprint, read)
    with jax.core.eval_context():
        closed = retrace()
        if fingerprint_of(closed, jaxpr_key(closed.jaxpr)) != fingerprint:
            raise pickle.UnpicklingError(
                "H is no longer the function that this model was built from: its code, a variable "
                "or an array that it reads, the precision or the release of JAX has changed. "
                "Restore it, or build the model anew and pass what varies as `args`."
            )
        source._operations = read(closed)
    source.claim(source._operations)
    return source


def fingerprint_of(closed: Any, key: Hashable) -> str:
    """Return what identifies a closed jaxpr, whose `jaxpr_key` is `key`, in any process."""
    # Every build pays for this, and a checksum is several times faster than a hash.
    sums = [
        zlib.crc32(np.ascontiguousarray(x).view(np.uint8).data)
        for x in closed.consts
        if not is_traced(x) and isinstance(x.dtype, np.dtype)
    ]
    return hashlib.blake2b(
        re.sub(r" at 0x[0-9a-fA-F]+", "", repr((key, sums))).encode()
    ).hexdigest()


def unnamed_operations(tree: Any) -> list[Keyed]:
    """Return the `foreign` operations in the graphs of a pytree, in a fixed order."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Graph))
    graphs = [leaf for leaf in leaves if isinstance(leaf, Graph)]
    return [call.function for graph in graphs for call in graph.program.foreign_calls()]  # type: ignore[misc]


class Original(Graph):
    """The user's function as one operation, which pickles as the graph that was read from it.

    Attributes:
        reading: That graph, which has passed its check against this one.
        source: Makes this one again.
    """

    reading: Graph
    source: TracedSource = eqx.field(static=True)

    def __reduce__(self) -> tuple:
        return Graph, (self.reading.program, self.reading.arrays)

    def __deepcopy__(self, memo: dict) -> "Original":
        arrays, reading = copy.deepcopy((self.arrays, self.reading), memo)
        return Original(self.program, arrays, reading, self.source)


def by_retracing(whole: Graph, source: TracedSource) -> Graph:
    """Return a copy of a graph of one unnamed operation, which `source` makes on unpickling."""

    def renewed(node: Node) -> Node:
        if node.op != "foreign":
            return node
        call = node.options["call"]
        operation = call.function.twin()
        source.claim([operation])
        return node._replace(params=(("call", call._replace(function=operation)),))

    program = Program([renewed(node) for node in whole.program.nodes], whole.program.outputs)
    return Graph(program, whole.arrays)
