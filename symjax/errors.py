"""The warning and the exceptions that symjax adds to Python's own."""

import os
import sys
import warnings
from types import FrameType

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class SymjaxWarning(UserWarning):
    """The result is usable, but slower, larger or less accurate than you may expect."""


class SimulationError(RuntimeError):
    """An implicit step did not converge, or the state blew up."""


class ToleranceError(RuntimeError):
    """No reduced model met the tolerance. `best` is the closest, and `error` its error."""

    def __init__(self, message: str, best: object = None, error: float = float("nan")) -> None:
        super().__init__(message)
        self.best = best
        self.error = error


def warn(message: str) -> None:
    """Issue a `SymjaxWarning` that points at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(PACKAGE_FOLDER)
        or frame.f_globals.get("__name__", "").startswith(("equinox.", "functools"))
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SymjaxWarning, stacklevel=level)
