"""A reduced model as data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from symjax.analysis.replay import GAUSS_METHODS
from symjax.compiling import float_dtype
from symjax.io.saved.bases import decode_basis, encode_basis
from symjax.io.saved.entries import Entry, encode_scalar
from symjax.io.saved.graphs import Shapes, decode_graph, encode_graph, obstacles
from symjax.io.saved.monitors import encode_monitor, with_monitor
from symjax.io.saved.parameters import decode_args, encode_args
from symjax.reduction.model.criterion import NAMED, Criterion, Sensors
from symjax.reduction.model.energy import ReducedEnergy
from symjax.reduction.model.polynomial import PolynomialTerm, product_count
from symjax.reduction.model.provenance import Learned, Provenance
from symjax.reduction.model.quadratic import Quadratic
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.model.structure import PetrovGalerkin, Structure
from symjax.reduction.model.terms import (
    DeferredTerm,
    ExactTerm,
    FieldTerm,
    InterpolatedTerm,
    PetrovQuadraticTerm,
    PetrovSampledTerm,
    QuadraticTerm,
    RowTerm,
    SampledSums,
    SampledTerm,
    Term,
)
from symjax.systems.drive import Drive
from symjax.systems.parameters import array_leaves
from symjax.systems.phase_space import Layout
from symjax.terms.graph.local import Density
from symjax.terms.graph.program import Graph
from symjax.terms.structure.sums import Outer

# Flags of the provenance, each with the start of the note that stood for it before format 6.
FACTS = {
    "poor": "poor",
    "ran_full_model": "ran the full model",
    "ground_motion": "its input is the acceleration of the ground",
}
READS = ("q", "p", "qp")
# Of a learned model's steps between two samples. `learn` itself takes far fewer.
MOST_SUBSTEPS = 64
KINDS = (
    QuadraticTerm,
    PetrovQuadraticTerm,
    FieldTerm,
    ExactTerm,
    DeferredTerm,
    SampledTerm,
    PetrovSampledTerm,
    InterpolatedTerm,
    SampledSums,
    PolynomialTerm,
)


def unsaved(part: Any) -> set[str]:
    """Return the operations in a part of a model that a file cannot hold."""
    leaves = jax.tree.leaves(part, is_leaf=lambda x: isinstance(x, Graph))
    return set().union(*(obstacles(x.program) for x in leaves if isinstance(x, Graph)))


def needs(rom: ReducedSystem) -> list[str]:
    """Return the operations for which a saved model needs its system."""
    return sorted(unsaved(rom.hamiltonian))


def encode_model(rom: ReducedSystem) -> dict[str, Any]:
    energy, structure = rom.hamiltonian, rom.structure
    if unknown := [type(term).__name__ for term in energy.terms if type(term) not in KINDS]:
        raise TypeError(f"The file format has no entry for a term of the kind {unknown[0]}.")
    (quadratic,), fields = energy.of_kind(QuadraticTerm), energy.of_kind(FieldTerm)
    galerkin = None
    if not structure.symplectic:
        tested = _encode_quadratic(quadratic.driving)
        galerkin = {"test": structure.tests(rom.basis), "quadratic": tested}
    return {
        "precision": structure.matrix.dtype.name,
        "n": int(rom.n),
        "canonical": rom.layout.canonical,
        "separable": bool(energy.separable),
        "mechanical": bool(energy.mechanical),
        "time_dependent": bool(energy.time_dependent),
        "stiffening": bool(energy.geometrically_nonlinear),
        "damped": bool(structure.damped),
        "basis": encode_basis(rom.basis),
        "args": encode_args(rom.args),
        "structure": structure.matrix,
        "loads": structure.loads,
        "drive": structure.drive and vars(structure.drive),
        "turning": bool(structure.turning),
        "casimirs": structure.casimirs if structure.casimirs.size else None,
        "quadratic": _encode_quadratic(quadratic.forms),
        "coefficients": encode_graph(quadratic.coefficients),
        "field": encode_graph(fields[0].total) if fields else None,
        "sampled": [_encode_rows(term) for term in energy.of_kind(RowTerm)],
        "polynomials": [_encode_polynomial(term) for term in energy.of_kind(PolynomialTerm)],
        "exact": [_encode_exact(term) for term in energy.of_kind(ExactTerm)],
        "interpolated": [_encode_exact(term.exact) for term in energy.of_kind(DeferredTerm)],
        "galerkin": galerkin,
        "training_residual": encode_scalar(rom.provenance.training_level),
        "estimated_error": encode_scalar(rom.estimated_error),
        "norm": _encode_criterion(rom.provenance.criterion),
        "learned": rom.provenance.learned and rom.provenance.learned._asdict(),
        "monitor": encode_monitor(rom),
        "notes": list(rom.notes),
        "facts": {name: bool(getattr(rom.provenance, name)) for name in FACTS},
    }


def decode_model(entry: Entry) -> ReducedSystem:
    """Return the model without its system, in the precision of this process."""
    single = entry["precision"].choice(("float32", "float64")) == "float32"
    entry.source.widen = single and float_dtype() == np.float64
    n, canonical = entry["n"].integer(1), entry["canonical"].flag()
    layout = Layout.of(2 * n if canonical else n, canonical)
    basis = decode_basis(entry["basis"], ())
    if len(basis.matrix) != layout.size:
        raise entry["basis"].fault(f"has {len(basis.matrix)} rows, not {layout.size}")
    args, structure = decode_args(entry["args"]), _decode_structure(entry, layout, basis.dim)
    energy = _decode_energy(entry, structure, [leaf.shape for leaf in array_leaves(args)])
    notes = tuple(each.text() for each in entry["notes"].members())
    provenance = Provenance(
        notes=notes,
        **_decode_facts(entry, notes),
        criterion=_decode_criterion(entry.optional("norm"), layout),
        training_residual=entry["training_residual"].maybe(Entry.real),
        estimated_error=entry.optional("estimated_error").maybe(Entry.real),
        learned=entry.optional("learned").maybe(_decode_learned),
    )
    rom = ReducedSystem(basis, energy, structure, provenance, args, system=None)
    return with_monitor(rom, entry.optional("monitor"))


def _decode_facts(entry: Entry, notes: tuple[str, ...]) -> dict[str, Any]:
    if "facts" in entry:
        return {name: entry["facts"][name].flag() for name in FACTS}
    return {name: any(x.startswith(start) for x in notes) for name, start in FACTS.items()}


def _decode_learned(entry: Entry) -> Learned:
    stages = entry["stages"].integer(1, max(GAUSS_METHODS) + 1)
    substeps = entry["substeps"].integer(1, MOST_SUBSTEPS + 1)
    return Learned(entry["velocities"].flag(), stages, substeps, entry["bounded"].flag())


def _encode_criterion(criterion: Criterion) -> dict[str, Any]:
    return {"kind": criterion.name, **vars(criterion)}


def _decode_criterion(entry: Entry, layout: Layout) -> Criterion:
    kind = "state" if entry.value is None else entry["kind"].choice([*NAMED, Sensors.name])
    if kind in NAMED:
        return NAMED[kind]()
    entries = entry["entries"].array((None,), "i")
    entry["entries"].check_indices(np.asarray(entries), layout.size)
    return Sensors(entries, entry["matrix"].maybe(Entry.array, (None, len(entries))))


def _decode_structure(entry: Entry, layout: Layout, dim: int) -> Structure:
    casimirs = entry["casimirs"].maybe(Entry.array, (layout.size, None))
    none = jax.device_put(np.zeros((layout.size, 0), float_dtype()))
    fields: dict[str, Any] = {
        "layout": layout,
        "matrix": entry["structure"].array((dim, dim)),
        "loads": entry["loads"].maybe(Entry.array, (dim, None)),
        "casimirs": none if casimirs is None else casimirs,
        "damped": entry["damped"].flag(),
        "turning": bool(entry.optional("turning").maybe(Entry.flag)),
    }
    fields["drive"] = entry.optional("drive").maybe(_decode_drive, layout, fields["loads"])
    if entry["galerkin"].value is None:
        return Structure(**fields)
    return PetrovGalerkin(
        **fields, test_vectors=entry["galerkin"]["test"].array((layout.size, dim))
    )


def _decode_drive(entry: Entry, layout: Layout, loads: Any) -> Drive:
    unknowns = entry["unknowns"].array((None,), "i")
    inside = (np.asarray(unknowns) >= 0) & (np.asarray(unknowns) < layout.n)
    if loads is None or not layout.canonical or not len(unknowns) or not inside.all():
        raise entry.fault("does not fit the model's inputs and unknowns")
    gains = entry["gains"].array((len(unknowns), loads.shape[1]))
    return Drive(unknowns, gains, entry["normals"].array((layout.size, 2 * len(unknowns))))


def _decode_energy(entry: Entry, structure: Structure, parameters: Shapes) -> ReducedEnergy:
    time_dependent = bool(entry.optional("time_dependent").maybe(Entry.flag))
    parameters = [*parameters, *[()] * time_dependent]
    layout, dim = structure.layout, len(structure.matrix)
    inputs = [(layout.n,), (layout.size - layout.n,), *parameters]
    columns = dim + structure.casimirs.shape[1]
    forms = _decode_quadratic(entry["quadratic"], None, columns, columns)
    pieces = len(forms.constants)
    coefficients = decode_graph(entry["coefficients"], parameters, [()] * pieces)
    terms: list[Term] = [QuadraticTerm(coefficients, forms)]
    if not structure.symplectic:
        tested = _decode_quadratic(entry["galerkin"]["quadratic"], pieces, dim, columns)
        terms = [PetrovQuadraticTerm(coefficients, forms, tested)]
    if entry["field"].value is not None:
        terms.append(FieldTerm(decode_graph(entry["field"], inputs, [()])))
    terms += [_decode_exact(each, inputs) for each in entry["exact"].members()]
    terms += [_decode_rows(each, parameters, dim, columns) for each in entry["sampled"].members()]
    polynomials = entry.optional("polynomials").maybe(Entry.members) or []
    terms += [_decode_polynomial(each, parameters, columns) for each in polynomials]
    terms += [DeferredTerm.of(_decode_exact(x, inputs)) for x in entry["interpolated"].members()]
    separable, mechanical = entry["separable"].flag(), entry["mechanical"].flag()
    geometrically_nonlinear = bool(entry.optional("stiffening").maybe(Entry.flag))
    return ReducedEnergy(
        tuple(terms), separable, mechanical, time_dependent, geometrically_nonlinear
    )


def _encode_quadratic(quadratic: Quadratic) -> dict[str, Any]:
    return {
        "hessians": quadratic.hessians,
        "slopes": quadratic.gradients,
        "levels": quadratic.constants,
    }


def _decode_quadratic(entry: Entry, pieces: int | None, rows: int, columns: int) -> Quadratic:
    constants = entry["levels"].array((pieces,))
    return Quadratic(
        hessians=entry["hessians"].array((len(constants), rows, columns)),
        gradients=entry["slopes"].array((len(constants), rows)),
        constants=constants,
    )


def _encode_exact(term: ExactTerm) -> dict[str, Any]:
    total = encode_graph(term.total)
    return {
        "term": int(term.position),
        "reads": term.reads,
        "rows": int(term.rows),
        "energy": total,
    }


def _decode_exact(entry: Entry, inputs: Shapes) -> ExactTerm:
    return ExactTerm(
        total=decode_graph(entry["energy"], inputs, [()]),
        position=entry["term"].integer(),
        reads=entry["reads"].choice(READS),
        rows=entry["rows"].integer(),
    )


def _encode_polynomial(term: PolynomialTerm) -> dict[str, Any]:
    return {
        "term": int(term.position),
        "reads": term.reads,
        "coefficients": encode_graph(term.coefficients),
        "matrices": term.matrices,
        "inputs": term.inputs,
        "offsets": term.offsets,
    }


def _decode_polynomial(entry: Entry, parameters: Shapes, columns: int) -> PolynomialTerm:
    offsets = entry["offsets"].array((None,))
    matrices = entry["matrices"].array((None, *[product_count(len(offsets))] * 2))
    return PolynomialTerm(
        position=entry["term"].integer(),
        reads=entry["reads"].choice(READS),
        coefficients=decode_graph(entry["coefficients"], parameters, [()] * len(matrices)),
        matrices=matrices,
        inputs=entry["inputs"].array((len(offsets), columns)),
        offsets=offsets,
    )


def _encode_rows(term: RowTerm) -> dict[str, Any]:
    outer = None
    if isinstance(term, SampledSums):
        outer = {"function": encode_graph(term.outer.function), "sums": term.outer.count}
    return {
        "term": int(term.position),
        "reads": term.reads,
        "rows": term.rows,
        "maps": term.maps,
        "offsets": term.offsets,
        "weights": getattr(term, "weights", None),
        "tests": getattr(term, "tests", None),
        "density": encode_graph(term.density.function),
        "constants": list(term.density.coefficients),
        "parameters": encode_graph(term.density.parameters),
        "lookups": list(term.density.lookups),
        "outer": outer,
    }


def _decode_rows(entry: Entry, parameters: Shapes, dim: int, columns: int) -> RowTerm:
    rows = entry["rows"].array((None,), "iu")
    offsets = entry["offsets"].array((len(rows), None))
    weights = entry["weights"].maybe(Entry.array, rows.shape)
    tests = entry["tests"].maybe(Entry.array, (*offsets.shape, dim))
    outer = None
    if (given := entry.optional("outer")).value is not None:
        parameters = [(count := given["sums"].integer(1),), *parameters]
        entry.source.budget.add_bytes(count * offsets.dtype.itemsize, given["sums"].where)
        outer = Outer(decode_graph(given["function"], parameters, [()]), count)
    fields: dict[str, Any] = {
        "position": entry["term"].integer(),
        "reads": entry["reads"].choice(READS),
        "density": _decode_density(entry, parameters, *offsets.shape),
        "rows": rows,
        "offsets": offsets,
        "maps": entry["maps"].array((*offsets.shape, columns)),
    }
    if outer is not None:
        return SampledSums(**fields, weights=entry["weights"].array(rows.shape), outer=outer)
    if weights is not None and tests is not None:
        return PetrovSampledTerm(**fields, weights=weights, tests=tests)
    if weights is not None:
        return SampledTerm(**fields, weights=weights)
    if tests is not None:
        return InterpolatedTerm(**fields, tests=tests)
    raise entry.fault("has neither weights nor tests")


def _decode_density(entry: Entry, parameters: Shapes, points: int, width: int) -> Density:
    def by_row(each: Entry, kinds: str) -> Array:
        shared = len(each["shape"].shape()) == 1
        return each.array((None,) if shared else (points, None), kinds)

    constants = tuple(by_row(each, "biufc") for each in entry["constants"].members())
    lookups = tuple(by_row(each, "iu") for each in entry["lookups"].members())
    tables = decode_graph(entry["parameters"], parameters, [None] * len(lookups))
    # JAX would clamp an index that is out of range, without a word.
    for index, output in zip(map(np.asarray, lookups), tables.program.outputs, strict=False):
        entry["lookups"].check_indices(index, tables.program.nodes[output].size)
    inputs = [(width,), *(each.shape[-1:] for each in constants + lookups)]
    density = decode_graph(entry["density"], inputs, [()], rows=max(1, points))
    return Density(density, constants, tables, lookups)
