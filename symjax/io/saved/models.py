"""A reduced model as data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.compiling import float_dtype
from symjax.io.saved.bases import decode_basis, encode_basis
from symjax.io.saved.entries import Entry, encode_scalar
from symjax.io.saved.graphs import Shapes, decode_graph, encode_graph, obstacles
from symjax.io.saved.parameters import decode_args, encode_args
from symjax.reduction.model import ReducedSystem
from symjax.reduction.parts import ExactTerm, Quadratic, SampledTerm
from symjax.systems.parameters import array_leaves
from symjax.terms.graph import Graph
from symjax.terms.local import Density

READS = ("q", "p", "qp")


def unsaved(part: Any) -> set[str]:
    """Return the operations in a part of a model that a file cannot hold."""
    leaves = jax.tree.leaves(part, is_leaf=lambda x: isinstance(x, Graph))
    return set().union(*(obstacles(x.program) for x in leaves if isinstance(x, Graph)))


def needs(rom: ReducedSystem) -> list[str]:
    """Return the operations for which a saved model needs its system."""
    return sorted(unsaved([rom.coefficients, rom.field, rom.sampled, rom.exact, rom.interpolated]))


def encode_model(rom: ReducedSystem) -> dict[str, Any]:
    galerkin = None
    if rom.test is not None and rom.tested is not None:
        galerkin = {"test": rom.test, "quadratic": _encode_quadratic(rom.tested)}
    return {
        "precision": rom.structure.dtype.name,
        "n": int(rom.n),
        "canonical": bool(rom.canonical),
        "separable": bool(rom.separable),
        "mechanical": bool(rom.mechanical),
        "damped": bool(rom.damped),
        "basis": encode_basis(rom.basis),
        "args": encode_args(rom.args),
        "structure": rom.structure,
        "loads": rom.loads,
        "casimirs": rom.casimirs,
        "quadratic": _encode_quadratic(rom.quadratic),
        "coefficients": encode_graph(rom.coefficients),
        "field": None if rom.field is None else encode_graph(rom.field),
        "sampled": [_encode_sampled(term) for term in rom.sampled],
        "exact": [_encode_exact(term) for term in rom.exact],
        "interpolated": [_encode_exact(term) for term in rom.interpolated],
        "galerkin": galerkin,
        "training_residual": encode_scalar(rom.training_residual),
        "notes": list(rom.notes),
    }


def decode_model(entry: Entry) -> ReducedSystem:
    """Return the model without its system, in the precision of this process."""
    single = entry["precision"].choice(("float32", "float64")) == "float32"
    entry.source.widen = single and float_dtype() == np.float64
    n, canonical = entry["n"].integer(1), entry["canonical"].flag()
    size = 2 * n if canonical else n
    basis = decode_basis(entry["basis"], ())
    if len(basis.matrix) != size:
        raise entry["basis"].fault(f"has {len(basis.matrix)} rows, not {size}")
    dim, args = basis.dim, decode_args(entry["args"])
    casimirs = entry["casimirs"].maybe(Entry.array, (size, None))
    columns = dim + (0 if casimirs is None else casimirs.shape[1])
    parameters = [leaf.shape for leaf in array_leaves(args)]
    inputs = [(n,), (size - n,), *parameters]
    quadratic = _decode_quadratic(entry["quadratic"], None, columns, columns)
    pieces = len(quadratic.levels)
    test = tested = None
    if (galerkin := entry["galerkin"]).value is not None:
        test = galerkin["test"].array((size, dim))
        tested = _decode_quadratic(galerkin["quadratic"], pieces, dim, columns)
    return ReducedSystem(
        basis=basis,
        args=args,
        system=None,
        coefficients=decode_graph(entry["coefficients"], parameters, [()] * pieces),
        quadratic=quadratic,
        field=entry["field"].maybe(decode_graph, inputs, [()]),
        sampled=tuple(
            _decode_sampled(each, parameters, dim, columns) for each in entry["sampled"].members()
        ),
        exact=tuple(_decode_exact(each, inputs) for each in entry["exact"].members()),
        structure=entry["structure"].array((dim, dim)),
        loads=entry["loads"].maybe(Entry.array, (dim, None)),
        n=n,
        separable=entry["separable"].flag(),
        mechanical=entry["mechanical"].flag(),
        damped=entry["damped"].flag(),
        canonical=canonical,
        interpolated=tuple(_decode_exact(each, inputs) for each in entry["interpolated"].members()),
        test=test,
        tested=tested,
        casimirs=casimirs,
        training_residual=entry["training_residual"].maybe(Entry.real),
        notes=tuple(each.text() for each in entry["notes"].members()),
    )


def _encode_quadratic(quadratic: Quadratic) -> dict[str, Any]:
    return {"hessians": quadratic.hessians, "slopes": quadratic.slopes, "levels": quadratic.levels}


def _decode_quadratic(entry: Entry, pieces: int | None, rows: int, columns: int) -> Quadratic:
    levels = entry["levels"].array((pieces,))
    return Quadratic(
        hessians=entry["hessians"].array((len(levels), rows, columns)),
        slopes=entry["slopes"].array((len(levels), rows)),
        levels=levels,
    )


def _encode_exact(term: ExactTerm) -> dict[str, Any]:
    total = encode_graph(term.total)
    return {"term": int(term.term), "reads": term.reads, "rows": int(term.rows), "energy": total}


def _decode_exact(entry: Entry, inputs: Shapes) -> ExactTerm:
    return ExactTerm(
        total=decode_graph(entry["energy"], inputs, [()]),
        term=entry["term"].integer(),
        reads=entry["reads"].choice(READS),
        rows=entry["rows"].integer(),
    )


def _encode_sampled(term: SampledTerm) -> dict[str, Any]:
    return {
        "term": int(term.term),
        "reads": term.reads,
        "rows": term.rows,
        "maps": term.maps,
        "offsets": term.offsets,
        "weights": term.weights,
        "tests": term.tests,
        "density": encode_graph(term.density.function),
        "constants": list(term.density.coefficients),
        "parameters": encode_graph(term.density.parameters),
        "lookups": list(term.density.lookups),
    }


def _decode_sampled(entry: Entry, parameters: Shapes, dim: int, columns: int) -> SampledTerm:
    rows = entry["rows"].array((None,), "iu")
    offsets = entry["offsets"].array((len(rows), None))
    weights = entry["weights"].maybe(Entry.array, rows.shape)
    tests = entry["tests"].maybe(Entry.array, (*offsets.shape, dim))
    if weights is None and tests is None:
        raise entry.fault("has neither weights nor tests")
    return SampledTerm(
        density=_decode_density(entry, parameters, *offsets.shape),
        rows=rows,
        maps=entry["maps"].array((*offsets.shape, columns)),
        offsets=offsets,
        weights=weights,
        tests=tests,
        term=entry["term"].integer(),
        reads=entry["reads"].choice(READS),
    )


def _decode_density(entry: Entry, parameters: Shapes, points: int, width: int) -> Density:
    def by_row(each: Entry, kinds: str) -> Array:
        shared = len(each["shape"].shape()) == 1
        return each.array((None,) if shared else (points, None), kinds)

    constants = tuple(by_row(each, "biufc") for each in entry["constants"].members())
    lookups = tuple(by_row(each, "iu") for each in entry["lookups"].members())
    tables = decode_graph(entry["parameters"], parameters, [None] * len(lookups))
    # JAX would clamp an index that is out of range, without a word.
    for index, output in zip(map(np.asarray, lookups), tables.program.outputs, strict=False):
        if ((index < 0) | (index >= tables.program.nodes[output].size)).any():
            raise entry["lookups"].fault("holds an index that is out of range")
    inputs = [(width,), *(each.shape[-1:] for each in constants + lookups)]
    return Density(decode_graph(entry["density"], inputs, [()]), constants, tables, lookups)
