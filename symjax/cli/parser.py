"""The arguments of each command, and their help."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import symjax
from symjax.cli import values
from symjax.cli.conflicts import settle

DEFAULT_DIM = 40
# The tolerances of a mesh and of a structure under a ground motion, unless a size is given.
MESH_TOL, GROUND_TOL = 1e-2, 1e-3

OVERVIEW = """\
examples:
  symjax demo
  symjax reduce --stiffness K.mtx --mass M.mtx --tol 1e-3 -o frame.symjax
  symjax reduce bracket.inp --tol 1e-2
  symjax reduce part.msh --young 2e8 --poisson 0.3 --density 1e3 --fixed 83 --traction 85:1e5,0,0
  symjax reduce model.py:system --x0 x0.npy --dt 0.01 --t-end 50 --dim 40
  symjax learn run1.csv run2.csv --holds q --inputs u1.csv --inputs u2.csv
  symjax run frame.symjax -o motion.h5

exit codes:
  0 done; 1 a fault in symjax; 2 a mistake in the command or its files; 3 a run failed;
  4 the model was saved, but is poor or misses --tol; 5 the result was written to another
  place, or could not be written; 130 interrupted
"""
REDUCE = """\
Make a reduced model, save it, and compare it with the full model on one run.
The model is made for that run, unless --snapshots is given, and keeps it as the default
of `symjax run`. For a mesh or a deck the full run is made only with --report."""
REDUCE_NOTES = """\
An Example brings its own run. A structure is by default released from a smooth deflection or, if
it has loads, driven from rest below its lowest frequency; it runs for ten of its longest periods,
with at least 200 steps in each. A model is valid only for motions like its training runs.

A load table or a ground motion sets the default step and end. A mesh usually needs no full run.
Nor does a deck, whose dynamic step gives the loads and the run. --young reads it as a mesh.

A FILE may be an array, a table, a spreadsheet, or an export of Abaqus, ANSYS, CalculiX or Nastran.
FILE:NAME picks one of its variables, and `symjax info FILE` lists them.
"""
LEARN = """\
Learn a Hamiltonian model from the runs of another program, and save it. The first run is saved as
the default of `symjax run`. A FILE holds snapshots as for `symjax reduce`, or an array
(times, nodes, axes), or one of those for each of several runs. FILE:NAME picks a variable."""
RUN = "Run a saved model. What is not given is taken from the run that was saved with it."


class UsageError(Exception):
    """The arguments cannot be read."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}\nSee `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="symjax", description="Symplectic model reduction.", epilog=OVERVIEW)
    parser.add_argument("--version", action="version", version=f"symjax {symjax.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, description: str, **options: Any) -> Any:
        return commands.add_parser(name, help=summary, description=description, **options)

    reduce = command(
        "reduce",
        "make a reduced model, save it and report on it",
        REDUCE,
        epilog=REDUCE_NOTES,
        usage="symjax reduce (model.py:name | DECK | MESH | --stiffness FILE) [options]",
    )
    learn = command(
        "learn",
        "learn a model from data alone",
        LEARN,
        usage="symjax learn FILE... --holds WHAT [options]",
    )
    run = command("run", "run a saved model", RUN, usage="symjax run MODEL [-o FILE] [options]")
    info = command(
        "info",
        "describe a file, or give a structure's lowest frequencies",
        "Check any file that symjax reads, and say what it holds. Given a stiffness and a mass,\n"
        "or a deck and --modes, give the lowest frequencies.",
        usage="symjax info (FILE | STIFFNESS MASS) [options]",
    )
    demo = command(
        "demo",
        "simulate, reduce and compare a nonlinear wave",
        "Simulate a sine-Gordon kink, reduce it, and print the comparison.",
    )
    _add_reduce(reduce)
    _add_learn(learn)
    _add_run(run)
    _add_info(info)
    _add_output(demo, "also save the model, for `symjax run`")
    for each in (reduce, learn, run, info, demo):
        _add_general(each, compiles=each is not info)
    options, unknown = parser.parse_known_args(argv or ["--help"])
    if unknown:
        commands.choices[options.command].error(f"unknown arguments: {' '.join(unknown)}")
    if conflict := settle(options):
        commands.choices[options.command].error(conflict)
    return options


def _add_reduce(parser: Parser) -> None:
    add = parser.add_argument_group("the system").add_argument
    add(
        "model",
        nargs="?",
        metavar="model.py:name",
        help="a system, an Example, or a function that returns one; also package.module:name; "
        "or an Abaqus or CalculiX deck; or a mesh",
    )
    add("--step", metavar="NAME|N", help="the deck's step to take (default: its dynamic one)")
    add("--stiffness", metavar="FILE", help="K of the structure M q'' + D q' + K q = B u(t)")
    add("--mass", metavar="FILE", help="M, or its diagonal (default: the identity)")
    add("--damping", metavar="FILE", help="D, or its diagonal")
    add("--rayleigh", nargs=2, type=values.not_negative, metavar=("A", "B"), help="D = A M + B K")
    add("--loads", metavar="FILE", help="B, with one column for each input")
    add(
        "--load",
        action="append",
        default=[],
        metavar="NODE:DIR[=F]",
        help="a column of B, as 51:y or 51:y=2,52:y=-1; may be repeated",
    )
    add("--dofs", metavar="FILE", help="the map of rows to nodes (default: the stiffness's own)")
    add(
        "--direction",
        metavar="DIR|FILE",
        help="of --ground-motion: x, y or z; or the influence vector",
    )
    _add_mesh(parser)

    group = parser.add_argument_group("the reduced model")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--dim",
        type=values.count,
        metavar="N",
        help=f"its even dimension (default: {DEFAULT_DIM}; but without --snapshots, --tol "
        f"{MESH_TOL:g} for a mesh or a deck, and {GROUND_TOL:g} for a ground motion)",
    )
    add("--tol", type=values.fraction, help="search for a small dim with this relative error")
    add("--basis", metavar="FILE", help="a saved basis, or a symplectic matrix")
    add = group.add_argument
    add(
        "--norm",
        choices=["state", "q", "energy"],
        help="what --tol and the report measure (default: q for a mesh, a deck or a ground motion, "
        "and otherwise state)",
    )
    add(
        "--hyper",
        choices=["auto", "none", "deim", "sdeim"],
        default="auto",
        help="how to make nonlinear terms cheap (default: auto, a polynomial or a few points)",
    )
    add("--points", type=values.count, metavar="N", help="how many points auto or deim may use")
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="train at each of these values of a parameter; repeat it for a grid",
    )
    _add_settings(parser)

    add = parser.add_argument_group("given snapshots").add_argument
    add(
        "--snapshots",
        action="append",
        default=[],
        type=values.path,
        metavar="FILE",
        help="train on these: a file, a folder or a saved trajectory; repeat it for more runs",
    )
    _add_reading(add)

    add = _add_output(parser, "the model (default: the input's name with .symjax, in this folder)")
    add(
        "--save-snapshots",
        type=values.path,
        metavar="FILE",
        help="also save the training trajectory",
    )
    add("--no-report", action="store_true", help="skip the comparison and its full run")
    add(
        "--report",
        action="store_true",
        help="run the full model and compare, also for a mesh or a deck",
    )


def _add_mesh(parser: Parser) -> None:
    about = "A GROUP is a tag, a name, or a plane such as x=0. Each load is one input."
    add = parser.add_argument_group("a mesh", about).add_argument
    add("--young", type=values.positive, metavar="E", help="Young's modulus")
    add("--poisson", type=values.finite, metavar="NU", help="Poisson's ratio")
    add("--density", type=values.positive, metavar="RHO", help="the mass of a unit of volume")
    add("--material", choices=["svk", "neo-hookean"], help="(default: St Venant-Kirchhoff)")
    add("--plane-stress", action="store_true", help="for a plane mesh (default: plane strain)")
    for flag, kind, form, meaning in (
        ("--fixed", values.support, "GROUP[:xyz]", "hold a group, or some of its components"),
        ("--traction", values.group_load, "GROUP:X,Y,Z", "a force on each unit of its area"),
        ("--point-load", values.group_load, "GROUP:X,Y,Z", "a force on each of its nodes"),
        ("--body-acceleration", values.vector, "X,Y,Z", "a force on each unit of mass"),
    ):
        add(flag, action="append", default=[], type=kind, metavar=form, help=meaning)


def _add_info(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="a saved file, a deck, a mesh, or arrays and tables",
    )
    add("--stiffness", metavar="FILE", help="K, as for `symjax reduce`")
    add("--mass", metavar="FILE", help="M, or its diagonal (default: the identity)")
    add(
        "--modes",
        type=values.count,
        metavar="N",
        help="how many frequencies (default: 6 of matrices, and none of a deck)",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of text tables")
    add("--skip-rows", type=values.whole, metavar="N", help="lines to pass over at a table's top")


def _add_reading(add: Callable[..., Any]) -> None:
    add("--variable", metavar="NAME", help="the array that holds the states")
    add("--q", metavar="NAME", help="the array of positions, or the prefix of their columns")
    add("--p", metavar="NAME", help="the same for the momenta")
    add("--time", metavar="NAME", help="the name or index (from 0) of the times, or none")
    add("--layout", choices=["rows", "columns"], help="whether a snapshot is a row or a column")
    add(
        "--skip-rows",
        type=values.whole,
        metavar="N",
        help="lines to pass over at the top of a table",
    )


def _add_learn(parser: Parser) -> None:
    add = parser.add_argument_group("the data").add_argument
    add("files", nargs="+", metavar="FILE", help="a run: a file, a folder or a saved trajectory")
    add(
        "--holds",
        choices=["q", "q,v", "q,p"],
        metavar="WHAT",
        help="q for positions alone; q,v or q,p if velocities or momenta follow them",
    )
    add(
        "--inputs",
        action="append",
        default=[],
        metavar="FILE",
        help="the load history of each run in turn, as the columns t, u1, u2, ... "
        "or as one value a snapshot; or one array with a row for each run",
    )
    add(
        "--arg",
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="a parameter, with its value in each run; may be repeated",
    )
    add("--mass", metavar="FILE", help="M, or its diagonal (default: it is learned)")
    add("--dt", type=values.positive, help="the spacing of snapshots that have no times")
    _add_reading(add)
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of text tables")

    group = parser.add_argument_group("the model")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--dim",
        type=values.count,
        metavar="N",
        help="its even dimension (default: as the data allow)",
    )
    add(
        "--tol",
        type=values.fraction,
        help="search for a small dim with this error on validation data",
    )
    add = group.add_argument
    add(
        "--integrator",
        choices=["midpoint", "gauss4"],
        help="midpoint if one midpoint or trapezoidal step joins the snapshots, and gauss4 "
        "if finer steps do (default: inferred from the data)",
    )
    add(
        "--test",
        type=values.whole,
        default=0,
        metavar="N",
        help="keep the last N runs out, and report on them",
    )
    _add_output(parser, "the model (default: the first input's name with .symjax, in this folder)")


def _add_run(parser: Parser) -> None:
    parser.add_argument("file", type=values.path, metavar="MODEL", help="a saved reduced model")
    parser.add_argument(
        "--system", metavar="model.py:name", help="the full system, if the saved model needs it"
    )
    _add_settings(parser)(
        "--arg",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter to a number, a list such as [1,2], or a FILE; may be repeated",
    )
    add = _add_output(parser, ".npy, .h5, .csv, .xdmf or .symjax (default: print a summary only)")
    add("--reduced", action="store_true", help="write the reduced states, not the full ones")
    add(
        "--sensors",
        metavar="LIST|FILE",
        help="write entries of the state, as q0,p5 or NODE:DIR; or the outputs C x for a matrix C",
    )


def _add_settings(parser: Parser) -> Callable[..., Any]:
    add = parser.add_argument_group("the run").add_argument
    add("--x0", metavar="FILE", help="the initial state, or q alone; also zero, or model.py:name")
    add("--dt", type=values.positive, help="the time step")
    add("--t0", type=values.finite, metavar="T", help="the time of x0 (default: 0)")
    add("--t-end", type=values.positive, metavar="T", help="the end time, a whole number of steps")
    add("--save-every", type=values.count, metavar="N", help="keep every N-th step")
    add(
        "--integrator",
        choices=["midpoint", "verlet", "euler", "gauss4", "conserving"],
        help="implicit midpoint (the default), Stormer-Verlet, symplectic Euler, Gauss-Legendre, "
        "or an energy-conserving discrete gradient method",
    )
    add(
        "--forcing",
        metavar="U",
        help="u(t): none, step, sine:FREQUENCY, or a FILE with the columns t, u1, u2, ...",
    )
    add("--ground-motion", metavar="FILE", help="a PEER record, or the columns t, acceleration")
    add("--scale", type=values.finite, help="a factor on --ground-motion or --forcing")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of text tables")
    return add


def _add_output(parser: Parser, meaning: str) -> Callable[..., Any]:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=values.path, metavar="FILE", help=meaning)
    add("--overwrite", action="store_true", help="replace files that exist")
    return add


def _add_general(parser: Parser, compiles: bool) -> None:
    add = parser.add_argument_group("general").add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    if compiles:
        add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
    add("--debug", action="store_true", help="show the traceback of an error")
