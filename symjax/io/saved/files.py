"""`save` and `load`."""

import dataclasses
import hashlib
import io
import os
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import symjax
from symjax.bases.basis import Basis
from symjax.compiling import is_traced, is_transforming
from symjax.errors import warn
from symjax.formats.dofs import Dofs
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory
from symjax.io.atomic import atomic_write, check_target
from symjax.io.saved.archive import Unloadable, damaged, open_archive, write_archive
from symjax.io.saved.attaching import attach, check_size
from symjax.io.saved.bases import decode_basis, encode_basis
from symjax.io.saved.entries import Entry, Source
from symjax.io.saved.models import decode_model, encode_model, needs
from symjax.io.saved.parameters import in_classes_of
from symjax.io.saved.places import Places, decode_places, encode_places
from symjax.io.saved.scenarios import decode_scenario, encode_scenario, is_savable
from symjax.io.saved.trajectories import decode_trajectory, encode_trajectory, left_out
from symjax.io.saved.witness import encode_witness
from symjax.reduction.model.provenance import Annex
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.spelling import either
from symjax.systems.system import System

VERSION = 6

Content: TypeAlias = Basis | Trajectory | ReducedSystem


class SavedFile(NamedTuple):
    """All that a file holds.

    Attributes:
        run: A model's default run, if it has one.
        needs: The operations for which a model needs its system.
        places: Where a model's unknowns lie, as far as that is known.
        operations: About how many scalar operations one evaluation of a model takes.
    """

    content: Content
    kind: str
    version: int
    written_by: str
    precision: str
    run: Scenario | None = None
    needs: tuple[str, ...] = ()
    places: Places = Places()
    operations: int = 0


def save(path: str | os.PathLike[str], obj: Content, overwrite: bool = False) -> None:
    """Write a basis, a trajectory or a reduced model to one file that holds data only.

    The file appears whole or not at all. A warning names whatever is code and so is left out: an
    operation for which a model will need its system, a forcing with such an operation, or a diffrax
    solver.

    Args:
        path: The file, by custom ending in `.symjax`.
        overwrite: Whether to replace a file of that name.
        obj: A `Basis`, a `Trajectory` or a `ReducedSystem`.

    Raises:
        FileExistsError: If the file exists and `overwrite` is false.

    Example:
        >>> sj.save("basis.symjax", sj.Basis(np.eye(4)[:, [0, 2]]))
        >>> sj.load("basis.symjax").dim
        2
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the path first, not a {type(path).__name__}: save(path, obj).")
    write_file(Path(path).expanduser(), obj, overwrite)


def load(path: str | os.PathLike[str], system: System | None = None) -> Any:
    """Return the `Basis`, `Trajectory` or `ReducedSystem` that `save` wrote. No code is run.

    Args:
        path: A file from this release or any earlier one.
        system: The full system that it was made from, which is checked. A model then has it for
            `tune`, `estimate_error` and `with_basis`, and `args` regains the system's classes.
            Only a model with an operation that could not be saved needs it.

    Returns:
        An object of the kind that was saved.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, foreign or newer, or the system is missing or wrong.

    Example:
        >>> chain = sj.structural_system(np.diag([1.0, 4.0]))
        >>> sj.save("model.symjax", sj.reduce(chain, None, basis=np.eye(4)[:, [0, 2]]))
        >>> run = sj.simulate(sj.load("model.symjax"), [1, 0, 0, 0], dt=0.01, t_end=1.0)
        >>> print(f"{run.q[-1, 0]:.4f}")  # cos 1
        0.5403
    """
    return load_file(Path(path).expanduser(), system).content


def write_file(
    path: Path, obj: Content, overwrite: bool, run: Scenario | None = None, dofs: Dofs | None = None
) -> None:
    """Save an object, and with a model its default run and its map of nodes.

    Where those are not given, a model that was loaded has the ones of its file.
    """
    if not isinstance(obj, Content):
        hint = " A full system is code: keep its source." * isinstance(obj, System)
        raise TypeError(
            "save takes a Basis, a Trajectory or a ReducedSystem, "
            f"not a {type(obj).__name__}.{hint}"
        )
    if is_traced(obj) or is_transforming():
        raise TypeError("save cannot run inside jit, grad or vmap. Return the result and save it.")
    check_target(path, overwrite)
    if run is not None and not is_savable(run):
        warn("The default run is not saved, since a file cannot hold its integrator or forcing.")
        run = None
    document: dict[str, Any] = {"format": "symjax", "version": VERSION}
    document |= {"written_by": f"symjax {symjax.__version__}", **_encode(obj, run, dofs)}
    with atomic_write(path, overwrite) as stream:
        write_archive(stream, document)
    # Only now, so that a warning that is turned into an error does not cost the file.
    if isinstance(obj, ReducedSystem) and needs(obj):
        warn(f"{path} was saved, but {_needs_system(needs(obj))}")
    if isinstance(obj, Trajectory) and left_out(obj):
        warn(
            f"{path} was saved without the run's {' and '.join(left_out(obj))}, since a file holds "
            "no code. The states are whole, but reduce cannot repeat the loaded run, and treats "
            "it as snapshots without times."
        )


def _encode(obj: Content, run: Scenario | None, dofs: Dofs | None) -> dict[str, Any]:
    if isinstance(obj, Basis):
        return {"kind": "basis", "content": encode_basis(obj)}
    if isinstance(obj, Trajectory):
        return {"kind": "trajectory", "content": encode_trajectory(obj)}
    if obj.structure.matrix.ndim != 2:
        raise ValueError(
            "This is a batch of models, as vmap returns. Save each member apart, taking it with "
            "jax.tree.map(lambda x: x[i], models)."
        )
    if needs(obj):
        obj.full_model(f"Saving a model with {', '.join(needs(obj))}")
    places = Places.of(obj.system, dofs)
    if obj.provenance.annex is not None:
        kept_run, kept = obj.provenance.annex.content
        run = kept_run if run is None else run
        places = Places(dofs or kept.dofs or places.dofs, kept.mesh or places.mesh)
    return {
        "kind": "model",
        "content": encode_model(obj),
        "system": None if obj.system is None else encode_witness(obj.system, obj.basis),
        **_encode_annex(run, places),
    }


def _encode_annex(run: Scenario | None, places: Places) -> dict[str, Any]:
    return {"run": None if run is None else encode_scenario(run), **encode_places(places)}


def _with_annex(rom: ReducedSystem, run: Scenario | None, places: Places) -> ReducedSystem:
    if run is None and places == Places():
        return rom
    write_archive(encoded := io.BytesIO(), _encode_annex(run, places))
    return rom.recording(annex=Annex(hashlib.sha256(encoded.getbuffer()).digest(), (run, places)))


def load_file(path: Path, system: System | None = None, to_run: bool = True) -> SavedFile:
    """Read and check a file. Unless it is `to_run`, a model may lack the system that it needs."""
    if not isinstance(system, System | None):
        raise TypeError(
            f"system must be the full system, not a {type(system).__name__}. Of an example, pass "
            "its .system."
        )
    with open_archive(path) as archive:
        source = Source(archive)
        try:
            saved = _decode(Entry(archive.document(), "", source), system)
        except RecursionError:
            raise damaged("its description is nested without end") from None
        if to_run and saved.needs and system is None:
            raise Unloadable(_needs_system(list(saved.needs)))
    if source.rounded and saved.precision == "float64":
        warn(
            f"{path} holds float64, which was rounded to float32 because JAX's 64-bit mode is off. "
            "Set JAX_ENABLE_X64=1 to keep every digit."
        )
    return saved


def _decode(document: Entry, system: System | None) -> SavedFile:
    document["format"].choice(["symjax"])
    version = document["version"].integer(1)
    if version > VERSION:
        raise Unloadable(
            f"it has format version {version}, and symjax {symjax.__version__} reads up to "
            f"{VERSION}. Upgrade symjax."
        )
    kind, entry = document["kind"].choice(["basis", "trajectory", "model"]), document["content"]
    heading = kind, version, document["written_by"].text()
    if kind == "basis":
        basis = decode_basis(entry)
        if system is not None:
            check_size(basis.matrix.shape[-2], system)
        return SavedFile(basis, *heading, entry["matrix"]["dtype"].text())
    if kind == "trajectory":
        trajectory = decode_trajectory(entry)
        if system is not None:
            check_size(trajectory.state_size, system)
            args = in_classes_of(system.args, trajectory.args, trajectory.status.ndim)
            trajectory = dataclasses.replace(trajectory, args=args)
        return SavedFile(trajectory, *heading, entry["states"]["dtype"].text())
    rom, precision = decode_model(entry), entry["precision"].text()
    run, needed = document["run"].maybe(decode_scenario, rom), tuple(needs(rom))
    if system is not None and rom.provenance.learned and document["system"].value is None:
        raise Unloadable("it was learned from data, and has no system. Load it without one.")
    if system is not None:
        rom = attach(
            rom, system.as_given() if version == 1 else system, document["system"], precision
        )
    places = decode_places(document, rom.n)
    operations = document.source.budget.operations + rom.dim**2
    rom = _with_annex(rom, run, places)
    return SavedFile(rom, *heading, precision, run, needed, places, operations)


def _needs_system(names: list[str]) -> str:
    parts = ", ".join("the energy as a whole" if name == "H" else f"`{name}`" for name in names)
    remedy = either("Load it with load(path, system=system)", "Run it with --system model.py:name")
    return f"this model needs its system, since a file cannot hold {parts}. {remedy}."
