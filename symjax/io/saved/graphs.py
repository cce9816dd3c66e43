"""Functions as lists of named operations."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np

from symjax.io.saved.archive import DTYPES, Unloadable
from symjax.io.saved.budget import extent
from symjax.io.saved.entries import Entry, encode_scalar, is_scalar
from symjax.terms.graph.operations import OPERATIONS
from symjax.terms.graph.program import Foreign, Graph, Node, Program

SOURCES = ("input", "array", "literal")

Shapes = Sequence[tuple[int, ...]]


def obstacles(program: Program) -> set[str]:
    """Return the operations and types of a program that the format has no name for."""
    names = program.foreign_names()
    for node in program.nodes:
        if node.op == "map":
            names |= obstacles(node.options["body"])
        elif node.op != "foreign" and node.dtype.name not in DTYPES:
            names.add(node.dtype.name)
    return names


def encode_graph(graph: Graph) -> dict[str, Any]:
    if names := obstacles(graph.program):
        return {"needs": sorted(names)}
    return _encode_program(graph.program) | {"arrays": list(graph.arrays)}


def _encode_program(program: Program) -> dict[str, Any]:
    nodes = [
        {
            "op": node.op,
            "operands": node.operands,
            "params": {name: _encode_parameter(value) for name, value in node.params},
            "shape": node.shape,
            "dtype": node.dtype.name,
        }
        for node in program.nodes
    ]
    return {"nodes": nodes, "outputs": program.outputs}


def _encode_parameter(value: Any) -> Any:
    if isinstance(value, Program):
        return _encode_program(value)
    if isinstance(value, tuple):
        return [_encode_parameter(each) for each in value]
    if not is_scalar(value):
        raise TypeError(f"An operation has the parameter {value!r}, which cannot be saved.")
    return encode_scalar(value)


def decode_graph(
    entry: Entry, inputs: Shapes, outputs: Sequence[tuple[int, ...] | None], rows: int = 1
) -> Graph:
    """Return a graph that takes and gives arrays of these shapes, where `None` is any shape.

    One that could not be saved comes back as a placeholder with only its `obstacles`. Its cost
    counts towards the file's limits as if it were evaluated on so many `rows` at once.
    """
    if "needs" in entry:
        return _placeholder(entry["needs"])
    arrays = tuple(each.any_array() for each in entry["arrays"].members())
    program = _decode_program(entry, inputs, arrays, rows)
    entry["outputs"].members(len(outputs))
    for index, shape in zip(program.outputs, outputs, strict=True):
        if shape not in (None, program.nodes[index].shape):
            raise entry.fault(f"gives the shape {program.nodes[index].shape}, not {shape}")
    return Graph(program, arrays)


def _decode_program(entry: Entry, inputs: Shapes, arrays: Sequence[Any], rows: int) -> Program:
    nodes: list[Node] = []
    checked: set[tuple] = set()
    for each in entry["nodes"].members():
        node = _decode_node(each, nodes, rows)
        if node.op in ("input", "array"):
            _check_source(each, node, inputs, arrays)
        else:
            operands = tuple((nodes[i].shape, nodes[i].dtype) for i in node.operands)
            if (case := (node._replace(operands=()), operands)) not in checked:
                _check_operation(each, node, operands)
                checked.add(case)
        nodes.append(node)
    program = Program(nodes, [each.integer(0, len(nodes)) for each in entry["outputs"].members()])
    entry.source.budget.add_program(program, entry.where, rows)
    return program


def _decode_node(entry: Entry, earlier: Sequence[Node], rows: int) -> Node:
    op, shape, dtype = entry["op"].text(), entry["shape"].shape(), entry["dtype"].dtype()
    if op not in OPERATIONS and op not in SOURCES:
        raise Unloadable(
            f"it uses the operation {op!r}, which this release of symjax does not know. If a "
            "newer one wrote it, upgrade symjax; if not, the file is damaged."
        )
    # A constant was counted when it was read, and an input may be one table that all rows share.
    copies = {"array": 0, "input": 1}.get(op, rows)
    entry.source.budget.add_bytes(copies * extent(shape) * dtype.itemsize, entry.where)
    operands = tuple(each.integer(0, len(earlier)) for each in entry["operands"].members())
    params = {}
    for name, value in sorted(entry["params"].named().items()):
        if (op, name) == ("map", "body"):
            flags = [each.flag() for each in entry["params"]["mapped"].members(len(operands))]
            inputs = [earlier[i].shape[mapped:] for i, mapped in zip(operands, flags, strict=True)]
            params[name] = _decode_program(value, inputs, (), rows * extent(shape[:1]))
        elif name == "dtype":
            params[name] = value.dtype().name  # type: ignore[assignment]
        else:
            params[name] = _decode_parameter(value)
    return Node(op, operands, tuple(params.items()), shape, dtype)


def _decode_parameter(entry: Entry) -> Any:
    if isinstance(entry.value, list):
        return tuple(_decode_parameter(each) for each in entry.members())
    return entry.scalar()


def _check_source(entry: Entry, node: Node, inputs: Shapes, arrays: Sequence[Any]) -> None:
    index = entry["params"]["index"].integer(0, len(inputs if node.op == "input" else arrays))
    if node.op == "input":
        fits = inputs[index] == node.shape
    else:
        fits = (arrays[index].shape, arrays[index].dtype) == (node.shape, node.dtype)
    if not fits:
        raise entry.fault(f"does not have the shape and type of {node.op} {index}")


def _check_operation(entry: Entry, node: Node, operands: Sequence[tuple]) -> None:
    """Apply the operation to shapes alone, which computes and allocates nothing."""
    try:
        shapes = [jax.ShapeDtypeStruct(*operand) for operand in operands]
        result = jax.eval_shape(lambda *values: node.apply(*values), *shapes)
    except Exception as error:  # JAX refuses wrong operands with assorted exception types.
        reason = str(error).partition("\n")[0].rstrip(".")
        raise entry.fault(f"is not a valid use of {node.op} ({reason})") from error
    if result.shape != node.shape:
        raise entry.fault(f"declares the shape {node.shape}, but {node.op} gives {result.shape}")


def _placeholder(entry: Entry) -> Graph:
    calls = [Foreign(each.text(), _missing) for each in entry.members()]
    if not calls:
        raise entry.fault("is empty")
    nodes = [Node("foreign", (), (("call", call),), (), np.dtype(bool)) for call in calls]
    return Graph(Program(nodes, ()), ())


def _missing(*operands: Any) -> NoReturn:
    raise ValueError("This model needs its system. Load it with load(path, system=system).")
