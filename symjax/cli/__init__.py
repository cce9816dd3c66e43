"""The command line. Nothing imports JAX until the arguments are read, so that help is instant."""

import argparse
import importlib
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from symjax.cli.console import Exit, Outcome, collecting_warnings, deliver, diverting_stdout
from symjax.cli.parser import UsageError, parse
from symjax.errors import SimulationError
from symjax.io.saved.mark import is_saved_file
from symjax.precision import prefer_float64
from symjax.spelling import on_command_line


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        options = parse(argv)
    except UsageError as error:
        return deliver(Outcome(code=Exit.BAD_INPUT, error=str(error)), [], "--json" in argv)
    except SystemExit as stop:  # After --help or --version.
        return int(stop.code or 0)
    with collecting_warnings() as warnings, diverting_stdout(), on_command_line():
        try:
            outcome = _execute(options)
        except (Exception, KeyboardInterrupt) as error:
            if options.debug:
                traceback.print_exc()
            outcome = _failure(error)
    return deliver(outcome, warnings, options.json)


def _execute(options: argparse.Namespace) -> Outcome:
    if options.command != "demo":
        from symjax.cli.preflight import read_ahead

        read_ahead(options)
    if options.command == "info" and options.files and not _is_saved(options.files[0]):
        from symjax.cli.describing import describe_file

        return describe_file(options)
    prefer_float64()
    if options.command != "info":
        from symjax.cli.cache import set_up_cache

        set_up_cache(wanted=not options.no_cache)
    return importlib.import_module(f"symjax.cli.{options.command}").execute(options)


def _is_saved(spec: str) -> bool:
    return spec.endswith(".symjax") or is_saved_file(Path(spec).expanduser())


def _failure(error: BaseException) -> Outcome:
    message = " ".join([str(error), *getattr(error, "__notes__", ())])
    if isinstance(error, KeyboardInterrupt):
        return Outcome(code=Exit.INTERRUPTED, error="interrupted.")
    if isinstance(error, SimulationError):
        return Outcome(code=Exit.RUN_FAILED, error=message)
    if isinstance(error, ValueError | TypeError | OSError):
        return Outcome(code=Exit.BAD_INPUT, error=message)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        message = (
            "out of memory. Keep fewer steps, with a larger --save-every or a shorter --t-end."
        )
        return Outcome(code=Exit.BAD_INPUT, error=message)
    return Outcome(
        code=Exit.FAULT,
        error=f"{type(error).__name__}: {message}\nThis may be a fault in symjax. Run again with "
        "--debug to see where it arose.",
    )
