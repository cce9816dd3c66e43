"""The arguments of each command, and their help."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import symjax

DEFAULT_DIM = 40

OVERVIEW = """\
examples:
  symjax demo
  symjax reduce --stiffness K.mtx --mass M.mtx -o frame.symjax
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
That run is also the training run, unless --snapshots is given, and is saved as the default
of `symjax run`."""
REDUCE_NOTES = """\
An Example brings its own run. A structure is by default released from a smooth deflection or, if
it has loads, driven from rest below its lowest frequency; it runs for ten of its longest periods,
with at least 200 steps in each. A model holds only motions like those that it was trained on.

A FILE may be NumPy, MATLAB, HDF5, Matrix Market or text. FILE:NAME picks one of its variables.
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
        usage="symjax reduce (model.py:name | --stiffness FILE [--mass FILE]) [options]",
    )
    learn = command(
        "learn",
        "learn a model from data alone",
        LEARN,
        usage="symjax learn FILE... --holds WHAT [options]",
    )
    run = command("run", "run a saved model", RUN, usage="symjax run MODEL [-o FILE] [options]")
    info = command("info", "describe a saved file", "Check a saved file and say what it holds.")
    demo = command(
        "demo",
        "simulate, reduce and compare a nonlinear wave",
        "Simulate a sine-Gordon kink, reduce it, and print the comparison.",
    )
    _add_reduce(reduce)
    _add_learn(learn)
    _add_run(run)
    info.add_argument("file", type=_path, metavar="FILE", help="a model, trajectory or basis")
    _add_output(demo, "also save the model, for `symjax run`")
    for each in (reduce, learn, run, info, demo):
        _add_general(each, compiles=each is not info)
    options, unknown = parser.parse_known_args(argv or ["--help"])
    if unknown:
        commands.choices[options.command].error(f"unknown arguments: {' '.join(unknown)}")
    if options.command == "reduce" and (conflict := _conflict(options)):
        reduce.error(conflict)
    return options


def _add_reduce(parser: Parser) -> None:
    add = parser.add_argument_group("the system").add_argument
    add(
        "model",
        nargs="?",
        metavar="model.py:name",
        help="a system, an Example, or a function that returns one; also package.module:name",
    )
    add("--stiffness", metavar="FILE", help="K of the structure M q'' + D q' + K q = B u(t)")
    add("--mass", metavar="FILE", help="M, or its diagonal (default: the identity)")
    add("--damping", metavar="FILE", help="D, or its diagonal")
    add("--rayleigh", nargs=2, type=_not_negative, metavar=("A", "B"), help="D = A M + B K")
    add("--loads", metavar="FILE", help="B, with one column for each input")

    group = parser.add_argument_group("the reduced model")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dim", type=_count, metavar="N", help=f"its even dimension (default: {DEFAULT_DIM})")
    add("--tol", type=_fraction, help="search for the least dim with this relative error")
    add("--basis", metavar="FILE", help="a saved basis, or a symplectic matrix")
    add = group.add_argument
    add(
        "--hyper",
        choices=["auto", "none", "deim", "sdeim"],
        default="auto",
        help="how to sample nonlinear terms (default: auto, a weighted sum over few rows)",
    )
    add("--points", type=_count, metavar="N", help="how many points auto or deim may use")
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
        type=_path,
        metavar="FILE",
        help="train on these: a file, a folder or a saved trajectory; repeat it for more runs",
    )
    _add_reading(add)

    add = _add_output(parser, "the model (default: the input's name with .symjax, in this folder)")
    add("--save-snapshots", type=_path, metavar="FILE", help="also save the training trajectory")
    add("--no-report", action="store_true", help="skip the comparison and its full run")


def _add_reading(add: Callable[..., Any]) -> None:
    add("--variable", metavar="NAME", help="the array that holds the states")
    add("--q", metavar="NAME", help="the array, or the stem of the columns, of the positions")
    add("--p", metavar="NAME", help="the same for the momenta")
    add("--time", metavar="NAME", help="the times: a name, a position from 0, or none")
    add("--layout", choices=["rows", "columns"], help="which of the two are the snapshots")
    add("--skip-rows", type=_whole, metavar="N", help="lines to pass over at the top of a table")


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
    add("--dt", type=_positive, help="the spacing of snapshots that have no times")
    _add_reading(add)
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of text tables")

    group = parser.add_argument_group("the model")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dim", type=_count, metavar="N", help="its even dimension (default: as the data allow)")
    add("--tol", type=_fraction, help="search for the least dim with this error on held-back data")
    add = group.add_argument
    add(
        "--integrator",
        choices=["midpoint", "gauss4"],
        help="midpoint if one midpoint or trapezoidal step joins the snapshots, and gauss4 "
        "if finer steps do (default: read from the data, or else midpoint)",
    )
    add(
        "--test",
        type=_whole,
        default=0,
        metavar="N",
        help="keep the last N runs out, and report on them",
    )
    _add_output(parser, "the model (default: the first input's name with .symjax, in this folder)")


def _add_run(parser: Parser) -> None:
    parser.add_argument("file", type=_path, metavar="MODEL", help="a saved reduced model")
    parser.add_argument("--system", metavar="model.py:name", help="for a model that needs it")
    _add_settings(parser)(
        "--arg",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter to a number, a list such as [1,2], or a FILE; may be repeated",
    )
    add = _add_output(parser, ".npy, .h5, .csv or .symjax (default: print a summary only)")
    add("--reduced", action="store_true", help="write the reduced states, not the full ones")
    add(
        "--sensors",
        metavar="LIST|FILE",
        help="write entries of the state, as in q0,q5,p5, or the outputs C x for a matrix C",
    )


def _add_settings(parser: Parser) -> Callable[..., Any]:
    add = parser.add_argument_group("the run").add_argument
    add("--x0", metavar="FILE", help="the initial state, or q alone; also zero, or model.py:name")
    add("--dt", type=_positive, help="the time step")
    add("--t0", type=_finite, metavar="T", help="the time of x0 (default: 0)")
    add("--t-end", type=_positive, metavar="T", help="the end time, a whole number of steps")
    add("--save-every", type=_count, metavar="N", help="keep every N-th step")
    add(
        "--integrator",
        choices=["midpoint", "verlet", "euler", "gauss4", "conserving"],
        help="implicit midpoint (the default), Stormer-Verlet, symplectic Euler, Gauss-Legendre, "
        "or the one that conserves any energy",
    )
    add(
        "--forcing",
        metavar="U",
        help="u(t): none, step, sine:FREQUENCY, or a FILE with the columns t, u1, u2, ...",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of text tables")
    return add


def _add_output(parser: Parser, meaning: str) -> Callable[..., Any]:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=_path, metavar="FILE", help=meaning)
    add("--overwrite", action="store_true", help="replace files that exist")
    return add


def _add_general(parser: Parser, compiles: bool) -> None:
    add = parser.add_argument_group("general").add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    if compiles:
        add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
    add("--debug", action="store_true", help="show the traceback of an error")


def _conflict(options: argparse.Namespace) -> str | None:
    """Say which options of `reduce` do not go together."""

    def given(*names: str) -> str:
        used = [name for name in names if getattr(options, name) not in (None, [])]
        return " and ".join("--" + name.replace("_", "-") for name in used)

    if (options.model is None) == (options.stiffness is None):
        return "give either model.py:name or --stiffness FILE."
    if options.model and (flags := given("mass", "damping", "rayleigh", "loads")):
        return f"{flags} can only go with --stiffness. Build the whole system in {options.model}."
    if options.damping and options.rayleigh:
        return "give either --damping or --rayleigh."
    if options.points and options.hyper not in ("auto", "deim"):
        return "--points can only go with --hyper auto or --hyper deim."
    if options.hyper == "sdeim" and options.tol:
        return "--hyper sdeim cannot go with --tol. Give --dim."
    reading = given("variable", "q", "p", "time", "layout", "skip_rows")
    if reading and not options.snapshots:
        return f"{reading} can only go with --snapshots. For another file, write FILE:NAME."
    if options.snapshots and (flags := given("vary", "save_snapshots")):
        return f"{flags} cannot go with --snapshots, since no training run is made."
    if options.vary and options.save_snapshots:
        return "--save-snapshots keeps one run, and --vary makes several. Leave one of them out."
    return None


def _number(kind: type, accepts: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}.")

    return convert


def _path(text: str) -> Path:
    return Path(text).expanduser()


_count = _number(int, lambda x: x > 0, "a positive whole number")
_whole = _number(int, lambda x: x >= 0, "a whole number from 0 on")
_finite = _number(float, math.isfinite, "a number")
_positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
_not_negative = _number(float, lambda x: 0 <= x < math.inf, "a number from 0 on")
_fraction = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")
