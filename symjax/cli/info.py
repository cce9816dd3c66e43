"""`symjax info`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from symjax.analysis.matrix_structure import MatrixStructure
from symjax.bases.basis import Basis
from symjax.cli.console import Outcome, table
from symjax.cli.parameters import named
from symjax.cli.settings import run_facts, run_text
from symjax.integration.trajectory import Status, Trajectory
from symjax.io.saved.files import load_file
from symjax.io.saved.models import needs
from symjax.io.saved.trajectories import integrator_name
from symjax.reduction.model.reduced_system import ReducedSystem

# A parameter with more entries is described by its shape alone.
SHORT = 8
# So many frequencies of a structure are given, unless --modes says otherwise.
MODES = 6


def execute(options: argparse.Namespace) -> Outcome:
    if options.matrices is not None:
        return _of_structure(options)
    saved = load_file(Path(options.files[0]).expanduser(), to_run=False)
    content = saved.content
    heading = {
        "kind": saved.kind,
        "format_version": saved.version,
        "written_by": saved.written_by,
        "precision": saved.precision,
    }
    if isinstance(content, ReducedSystem):
        facts = model_facts(content)
    else:
        facts = _basis_facts(content) if isinstance(content, Basis) else _trajectory_facts(content)
    rows = [row for name, value in (heading | facts).items() for row in _rows(name, value)]
    data = heading | {saved.kind: facts}
    if isinstance(content, ReducedSystem):
        rows.append(("default run", "none" if saved.run is None else run_text(saved.run)))
        rows.append(("map", saved.places.dofs and repr(saved.places.dofs)))
        data["run"] = saved.run and run_facts(saved.run)
    return Outcome(table(rows), data)


def _of_structure(options: argparse.Namespace) -> Outcome:
    structure, dofs = MatrixStructure(*options.matrices[:2]), options.matrices.dofs
    rigid, frequencies = structure.frequencies(options.modes or MODES)
    facts = {
        "unknowns": structure.n,
        "supports": int((~structure.free).sum()),
        "rigid_modes": rigid,
    }
    rows = [row for name, value in facts.items() for row in _rows(name, value)]
    rows += [
        ("map", dofs and repr(dofs)),
        ("frequencies", ", ".join(f"{x:.7g}" for x in frequencies)),
    ]
    return Outcome(table(rows), {"kind": "structure", **facts, "frequencies": frequencies.tolist()})


def model_facts(rom: ReducedSystem) -> dict[str, Any]:
    return {
        "state_size": rom.state_size,
        "dim": rom.dim,
        "basis": rom.basis.method,
        "linear": rom.is_linear,
        "points": rom.num_points,
        "hamiltonian": rom.is_hamiltonian,
        "damped": rom.structure.damped,
        "inputs": 0 if rom.loads is None else rom.loads.shape[1],
        "parameters": _parameter_facts(rom.args),
        "needs_system": bool(needs(rom)),
        "notes": list(rom.notes),
    }


def _basis_facts(basis: Basis) -> dict[str, Any]:
    return {
        "state_size": basis.matrix.shape[-2],
        "dim": basis.dim,
        "method": basis.method,
        "symplectic": basis.symplectic,
        "has_reference": basis.reference is not None,
    }


def _trajectory_facts(trajectory: Trajectory) -> dict[str, Any]:
    status, ts = np.asarray(trajectory.status), np.asarray(trajectory.ts)
    return {
        "state_size": trajectory.state_size,
        "dim": None if trajectory.basis is None else trajectory.basis.dim,
        "runs": status.size,
        "times": ts.shape[-1],
        "dt": trajectory.dt,
        "t_end": float(ts.max(initial=-np.inf)),
        "integrator": integrator_name(trajectory.integrator),
        "forced": trajectory.forced,
        "status": Status(status.max(initial=0)).name.lower(),
        "left_at": trajectory.left_at if not status.ndim else None,
        "parameters": _parameter_facts(trajectory.args),
    }


def _parameter_facts(args: Any) -> dict[str, Any]:
    return {
        name: {
            "shape": leaf.shape,
            "value": leaf.tolist() if leaf.size <= SHORT and leaf.dtype.kind != "c" else None,
        }
        for name, leaf in named(args).items()
    }


def _rows(name: str, value: Any) -> list[tuple[str, Any]]:
    title = name.replace("_", " ")
    if isinstance(value, dict):
        value = [
            f"{key} of shape {x['shape']}" if x["value"] is None else f"{key} = {x['value']}"
            for key, x in value.items()
        ]
    if isinstance(value, list):
        return [("" if i else title, line) for i, line in enumerate(value)]
    return [(title, ("no", "yes")[value] if isinstance(value, bool) else value)]
