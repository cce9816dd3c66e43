"""Writing results, so that none is lost."""

import os
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from symjax.cli.arrays import split_spec
from symjax.cli.console import Exit, Outcome
from symjax.errors import ToleranceError
from symjax.formats.dofs import Dofs
from symjax.integration.scenario import Scenario
from symjax.io.atomic import check_target
from symjax.io.saved.files import write_file
from symjax.reduction.model.reduced_system import ReducedSystem

Writer = Callable[[Path, bool], None]


def keep(path: Path, overwrite: bool, write: Writer, outcome: Outcome) -> Path | None:
    """Write to `path` or, if that has become impossible, elsewhere. Return where it went."""
    try:
        write(path, overwrite)
        return path
    except OSError as error:
        reason = error.strerror or str(error).partition(". ")[0]
    name = f"{path.stem[:100]}-{secrets.token_hex(3)}{path.suffix}"
    for folder in (lambda: path.parent, os.getcwd, tempfile.gettempdir):
        try:
            spare = Path(folder(), name)
            write(spare, False)
        except OSError:
            continue
        outcome.fail(
            Exit.MISPLACED, f"{path} was not written ({reason}). The result is in {spare}."
        )
        return spare
    outcome.fail(
        Exit.MISPLACED,
        f"{path} was not written ({reason}), and neither this folder nor the temporary one could "
        "take the result. Free some space and run again.",
    )
    return None


def writer(obj: Any, run: Scenario | None = None, dofs: Dofs | None = None) -> Writer:
    """Return what saves an object in symjax's own format."""
    return lambda path, overwrite: write_file(path, obj, overwrite, run, dofs)


def check_apart(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse an output that is also an input or another output, even with `--overwrite`."""
    taken = {os.path.realpath(path) for path in inputs}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise ValueError(f"This command already reads or writes {path}. Choose another name.")
        taken.add(os.path.realpath(path))


def check_model_outputs(outputs: list[Path], specs: list[Any], overwrite: bool) -> None:
    """Refuse places for files of symjax's own format, before any time is spent."""
    check_apart(outputs, [Path(split_spec(str(spec))[0]) for spec in specs])
    for path in outputs:
        if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5", ".csv", ".mat"):
            raise ValueError(f"{path} would be in symjax's own format. End its name in .symjax.")
        check_target(path, overwrite)


def kept_best(search: Callable[[], ReducedSystem], outcome: Outcome) -> ReducedSystem:
    """Return the model of a search, or its best if it misses its tolerance or is interrupted."""
    try:
        return search()
    except ToleranceError as error:
        if not isinstance(error.best, ReducedSystem):
            raise ValueError(str(error)) from error
        outcome.fail(Exit.INACCURATE, f"{error} The closest model was kept.")
        return error.best.noting(f"misses its tolerance, with an error of {error.error:.2g}")
    except KeyboardInterrupt as interrupt:
        if (best := getattr(interrupt, "best", None)) is None:
            raise
        reached = f"with an error of {vars(interrupt)['error']:.2g}"
        outcome.fail(Exit.INTERRUPTED, f"Interrupted. The best model so far was kept, {reached}.")
        return best
