"""Which options go together."""

import argparse
from pathlib import Path

MESH_SUFFIXES = (".msh", ".inp", ".vtu", ".vtk", ".xdmf", ".xmf", ".med", ".mesh", ".nas", ".bdf")
DECK_SUFFIX = ".inp"
MATERIAL = ("young", "poisson", "density")
MESH_LOADS = ("traction", "point_load", "body_acceleration")


def settle(options: argparse.Namespace) -> str | None:
    """Say what the files are for, and return which options do not go together, if any."""
    if options.command == "info":
        if len(options.files) == 2 and not options.stiffness:
            (options.stiffness, options.mass), options.files = options.files, []
        if len(options.files) + bool(options.stiffness) != 1 or (options.files and options.mass):
            return "give one FILE, or a stiffness and a mass."
    if options.command not in ("reduce", "run"):
        return None
    if options.ground_motion and options.forcing:
        return "give either --ground-motion or --forcing."
    if options.ground_motion and options.scale is None:
        return "--ground-motion needs --scale: 9.81 for a record in g and a model in metres, or 1."
    if options.scale is not None and not (options.ground_motion or options.forcing):
        return "--scale can only go with --ground-motion or --forcing."
    if options.command == "run":
        return None
    options.mesh = options.deck = None
    described = _given(options, *MATERIAL, "material", "plane_stress")
    if options.model and Path(options.model).suffix.lower() == DECK_SUFFIX and not described:
        options.deck, options.model = options.model, None
        return _of_deck(options) or _of_loads(options) or _of_reduction(options)
    if options.step:
        return "--step can only go with a deck, and without --young, --poisson and --density."
    if options.model and (options.young or Path(options.model).suffix.lower() in MESH_SUFFIXES):
        options.mesh, options.model = options.model, None
    return _of_system(options) or _of_loads(options) or _of_reduction(options)


def _given(options: argparse.Namespace, *names: str) -> str:
    values = {name: getattr(options, name) for name in names}
    used = [name for name, x in values.items() if x is not None and x is not False and x != []]
    return " and ".join("--" + name.replace("_", "-") for name in used)


def _of_deck(options: argparse.Namespace) -> str | None:
    if flags := _given(options, "stiffness", "mass", "damping", "loads", "load", "dofs"):
        return f"{flags} cannot go with a deck, which has its own matrices."
    loads = _given(options, *MESH_LOADS, "ground_motion")
    if loads and options.step:
        return f"give either --step, for the deck's own loads, or {loads}."
    if not loads and (flags := _given(options, "fixed", "rayleigh")):
        return f"{flags} cannot change a deck's step. Edit the deck, or give a load of your own."
    return None


def _of_system(options: argparse.Namespace) -> str | None:
    if bool(options.model or options.mesh) == bool(options.stiffness):
        return "give either model.py:name or --stiffness FILE, or a mesh or a deck."
    matrices = "mass", "damping", "loads", "load", "dofs"
    if options.model and (flags := _given(options, *matrices, "rayleigh", "ground_motion")):
        return f"{flags} can only go with --stiffness. Build the whole system in {options.model}."
    if options.mesh and (flags := _given(options, *matrices)):
        return f"{flags} can only go with --stiffness. A mesh takes --traction and the like."
    if options.mesh and any(getattr(options, name) is None for name in MATERIAL):
        return "a mesh needs --young, --poisson and --density."
    flags = _given(options, *MATERIAL, *MESH_LOADS, "material", "plane_stress", "fixed")
    if flags and not options.mesh:
        return f"{flags} can only go with a mesh."
    return "give either --damping or --rayleigh." if options.damping and options.rayleigh else None


def _of_loads(options: argparse.Namespace) -> str | None:
    if options.loads and options.load:
        return "give either --loads or --load."
    if bool(options.ground_motion) != bool(options.direction):
        return "--ground-motion and --direction go together."
    if options.ground_motion and (flags := _given(options, "loads", "load", *MESH_LOADS)):
        return f"{flags} cannot go with --ground-motion, which is then the only load."
    if options.mesh and not _given(options, *MESH_LOADS, "ground_motion", "x0", "snapshots"):
        return "nothing moves this mesh. Give a load, such as --traction GROUP:X,Y,Z, or --x0."
    return None


def _of_reduction(options: argparse.Namespace) -> str | None:
    if options.report and options.no_report:
        return "give either --report or --no-report."
    if options.points and options.hyper not in ("auto", "deim"):
        return "--points can only go with --hyper auto or --hyper deim."
    if options.hyper == "sdeim" and options.tol:
        return "--hyper sdeim cannot go with --tol. Give --dim."
    reading = _given(options, "variable", "q", "p", "time", "layout", "skip_rows")
    if reading and not options.snapshots:
        return f"{reading} can only go with --snapshots. For another file, write FILE:NAME."
    if options.snapshots and (flags := _given(options, "vary", "save_snapshots")):
        return f"{flags} cannot go with --snapshots, since no training run is made."
    if options.vary and options.save_snapshots:
        return "--save-snapshots keeps one run, and --vary makes several. Leave one of them out."
    return None
