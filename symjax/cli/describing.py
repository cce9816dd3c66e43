"""What `symjax info` says of files that other programs wrote."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from symjax.cli.arrays import split_spec
from symjax.cli.conflicts import DECK_SUFFIX, MESH_SUFFIXES
from symjax.cli.console import Outcome, table
from symjax.cli.deck_info import describe_deck, is_model
from symjax.formats import mesh_series
from symjax.formats.abaqus.cards import read_cards
from symjax.formats.detect import open_variables
from symjax.formats.dofs import Dofs
from symjax.formats.variable import Refusal, Variable, listing
from symjax.io.readers import read_snapshots
from symjax.io.selection import TIME_NAME, find_variable
from symjax.solids.mesh import Mesh, place

# Larger arrays are described by their shapes alone.
MOST_ENTRIES = 20_000_000


def describe_file(options: argparse.Namespace) -> Outcome:
    spot, name = split_spec(options.files[0])
    path = Path(spot).expanduser()
    suffix = path.suffix.lower()
    if suffix == DECK_SUFFIX and is_model(cards := read_cards(path)):
        outcome, mesh = describe_deck(path, cards, options.modes)
        if mesh is None:
            with contextlib.suppress(ValueError):
                mesh = Mesh(path)
        if mesh is not None:
            described = _of_mesh(mesh)
            outcome.data["mesh"] = described.data["mesh"]
            outcome.text += "\n\n" + described.text
        return outcome
    if suffix in MESH_SUFFIXES and suffix not in mesh_series.SUFFIXES:
        return _of_mesh(Mesh(path))
    try:
        facts = _of_variables(path, name, options)
    except ValueError:
        # Such a file may hold a mesh and no fields.
        if suffix not in MESH_SUFFIXES:
            raise
        return _of_mesh(Mesh(path))
    rows = [
        (name or "array", "; ".join(map(_phrase, each.items()))) for name, each in facts.items()
    ]
    return Outcome(table(rows), {"kind": "data", "variables": facts})


def _of_variables(path: Path, name: str, options: argparse.Namespace) -> dict[str, Any]:
    if path.is_dir():
        series = read_snapshots(path, variable=name or None, decimal=options.decimal)
        return {"": {"shape": series.shape, **_timing(series.ts)}}
    with open_variables(path, options.decimal, options.skip_rows) as variables:
        names = [find_variable(variables, name, "variable")] if name else variables
        return {each: _of_variable(variables[each], len(names) == 1) for each in names}


def _of_variable(variable: Variable, alone: bool) -> dict[str, Any]:
    facts: dict[str, Any] = {"shape": variable.shape} if variable.shape else {}
    try:
        if math.prod(variable.shape) > MOST_ENTRIES and not variable.loaded:
            return facts
        if variable.runs:
            runs = variable.read_runs()
            return facts | {"runs": len(runs)} | _timing(runs[0].times)
        values = variable.read()
    except Refusal as refusal:
        if alone:
            raise
        return facts | {"unread": str(refusal)}
    if variable.columns:
        facts["columns"] = variable.columns
        if TIME_NAME.fullmatch(variable.columns[0]) and values.shape[1] > 1:
            facts, values = facts | _timing(values[:, 0]), values[:, 1:]
    if not isinstance(values, np.ndarray):
        facts["entries"] = values.nnz
    if values.ndim == 2 and values.shape[0] == values.shape[1] > 1 and not variable.columns:
        facts["symmetric"] = bool(abs(values - values.T).max() <= 1e-6 * abs(values).max())
    if variable.dofs is not None:
        facts["map"] = repr(Dofs(*variable.dofs.T))
    return facts | {"least": float(values.min()), "most": float(values.max())}


def _timing(times: np.ndarray | None) -> dict[str, Any]:
    if times is None:
        return {}
    steps = {"spacing": float(np.median(np.diff(times)))} if len(times) > 1 else {}
    return {"times": len(times), "from": float(times[0]), "to": float(times[-1]), **steps}


def _phrase(fact: tuple[str, Any]) -> str:
    match fact:
        case "shape", shape:
            return " x ".join(map(str, shape))
        case "columns", names:
            return f"columns {listing(names)}"
        case "symmetric", symmetric:
            return "symmetric" if symmetric else "not symmetric"
        case "map" | "unread", text:
            return text
    return f"{fact[0]} {fact[1]:.7g}"


def _of_mesh(mesh: Mesh) -> Outcome:
    facts = {
        "nodes": len(mesh.points),
        "elements": {block.element.name: len(block.nodes) for block in mesh.blocks},
        "groups": mesh.groups.names,
    }
    rows = [
        ("mesh", f"{len(mesh.points)} nodes in {mesh.dim} dimensions"),
        ("elements", ", ".join(f"{len(x.nodes)} {x.element.name}" for x in mesh.blocks)),
        ("extent", f"{place(mesh.points.min(axis=0))} to {place(mesh.points.max(axis=0))}"),
        ("groups", listing(mesh.groups.names) or "none"),
    ]
    return Outcome(table(rows), {"kind": "mesh", "mesh": facts})
