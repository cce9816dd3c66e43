"""The warning and the exceptions that symjax adds to Python's own."""

import os
import sys
import warnings
from types import FrameType

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class SymjaxWarning(UserWarning):
    """The result is usable, but slower, larger or less accurate than you may expect.

    Example:
        To stop at any such warning:

        >>> import warnings
        >>> warnings.simplefilter("error", sj.SymjaxWarning)
        >>> sj.cotangent_lift(np.ones((5, 8)), dim=4)  # the data have only one mode
        Traceback (most recent call last):
        symjax.errors.SymjaxWarning: ...
    """


class SimulationError(RuntimeError):
    """An implicit step did not converge, the state blew up, or no equilibrium or orbit was found.

    Example:
        >>> spring = sj.structural_system(np.eye(1))
        >>> sj.simulate(spring, [1, 0], dt=3.0, t_end=3e3, integrator=sj.StormerVerlet())
        Traceback (most recent call last):
        symjax.errors.SimulationError: ...
    """


class ToleranceError(RuntimeError):
    """No reduced model met the tolerance.

    Attributes:
        best: The model that came closest.
        error: Its error.

    Example:
        No model can predict noise.

        >>> ts = np.linspace(0, 40, 800)
        >>> noisy = np.cos(ts) + 0.05 * np.random.default_rng(0).normal(size=800)
        >>> try:
        ...     sj.learn(sj.Recording(ts, noisy, v=-np.sin(ts)), tol=1e-6)
        ... except sj.ToleranceError as failure:
        ...     print(failure.best.dim, failure.error > 1e-6)
        2 True
    """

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
