"""Writing results, so that none is lost."""

import os
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path

from symjax.cli.console import Exit, Outcome


def keep(
    path: Path, overwrite: bool, write: Callable[[Path, bool], None], outcome: Outcome
) -> Path | None:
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


def check_apart(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse an output that is also an input or another output, even with `--overwrite`."""
    taken = {os.path.realpath(path) for path in inputs}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise ValueError(f"This command already reads or writes {path}. Choose another name.")
        taken.add(os.path.realpath(path))
