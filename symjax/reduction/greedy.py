"""Training over a set of parameters, with the full model run only where it is needed."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symjax.errors import SymjaxWarning, ToleranceError, warn
from symjax.integration.scenario import Scenario
from symjax.integration.trajectory import Trajectory
from symjax.progress import progress_bar
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.reduce import reduce
from symjax.reduction.training.data import Training
from symjax.reduction.validity.indicator import estimate_error
from symjax.systems.system import System

# The model is fitted this many times more closely than it must hold at untried parameters.
HEADROOM = 2.0


class GreedyResult(NamedTuple):
    """The outcome of `reduce_greedy`.

    Attributes:
        rom: The model.
        chosen: The positions in `parameters` at which the full model was run, in order.
        trajectories: Those runs. Unless every parameter was needed, the last only checked `rom`.
        errors: The error at each run after the first, before the model was trained on it.
    """

    rom: ReducedSystem
    chosen: list[int]
    trajectories: list[Trajectory]
    errors: list[float]


def reduce_greedy(
    system: System,
    x0: Any | Callable[[Any], Any],
    parameters: Sequence[Any],
    *,
    dim: int | None = None,
    tol: float | None = None,
    norm: Any = "state",
    hyper: Any = "auto",
    max_runs: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> GreedyResult:
    """Reduce for a list of parameter values, running the full model at few of them.

    Each round runs the full model where `estimate_error` is largest. The search ends when the
    model already meets `tol` there or, given `dim`, has at most twice its training error. To
    leave room for other parameters, each model is first fitted to half of `tol`. Greedy sampling of
    parameters for symplectic bases is due to Afkham and Hesthaven (2017).

    Args:
        system: The full model.
        x0: The initial state, or a function that gives it for an entry of `parameters`.
        parameters: Values of `args`. For a system without parameters they only go to `x0`.
        dim, tol, norm, hyper, progress: As for `reduce`.
        max_runs: The most runs of the full model. Stopping there gives a warning.
        settings: `dt`, `t_end` and the other arguments of `Scenario`.

    Returns:
        The model as `rom`, with the indices of the `chosen` parameters, their `trajectories`, and
        the `errors` of the rounds.

    Example:
        >>> wave = sj.examples.linear_wave(64)
        >>> speeds = [{"c": c} for c in np.linspace(0.08, 0.12, 9)]
        >>> result = sj.reduce_greedy(wave.system, wave.x0, speeds, tol=1e-2, dt=0.05, t_end=5.0)
        >>> len(result.chosen) < len(speeds)
        True
    """
    if (dim is None) == (tol is None):
        raise ValueError("Give exactly one of dim and tol.")
    if isinstance(parameters, dict) or not len(parameters):
        raise ValueError('parameters must be a list of values of args, such as [{"c": 0.1}, ...].')
    if system.args is None and not callable(x0):
        raise ValueError(
            "The system has no parameters and x0 is fixed, so all runs would be the same. Give "
            "the system `args`, or make x0 a function of an entry of parameters."
        )
    if max_runs is not None and max_runs < 1:
        raise ValueError(f"max_runs must be at least 1, not {max_runs}.")

    def case(index: int) -> Scenario:
        value = parameters[index]
        args = None if system.args is None else value
        return Scenario(x0(value) if callable(x0) else x0, args=args, **settings)

    chosen, errors = [len(parameters) // 2], list[float]()
    runs = [case(chosen[0]).run(system, progress=progress)]
    with progress_bar("full runs", None, progress) as bar:
        while True:
            rom, caught = _fit(system, runs, dim, tol, norm=norm, hyper=hyper, progress=False)
            untried = [i for i in range(len(parameters)) if i not in chosen]
            if not untried:
                break
            if len(runs) == max_runs:
                warn(
                    f"reduce_greedy stopped at max_runs={max_runs}, before a check showed that the "
                    "model is accurate at the other parameters. Raise max_runs, or use "
                    "estimate_error."
                )
                break
            indicators = [estimate_error(rom, case(i)).indicator for i in untried]
            chosen.append(untried[np.argmax(indicators)])
            runs.append(case(chosen[-1]).run(system, progress=progress))
            errors.append(Training.of(system, runs[-1], norm).errors(rom).overall)
            bar.update()
            if errors[-1] <= (
                tol or HEADROOM * Training.of(system, runs[:-1], norm).errors(rom).overall
            ):
                break
    for warning in caught:
        warn(str(warning.message))
    note = f"greedy training ran the full model at {len(runs)} of {len(parameters)} parameters"
    return GreedyResult(rom.noting(note), chosen, runs, errors)


def _fit(
    system: System, runs: list[Trajectory], dim: int | None, tol: float | None, **options: Any
) -> tuple[ReducedSystem, list[warnings.WarningMessage]]:
    """Reduce, holding back the warnings, since only those about the last model matter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SymjaxWarning)
        try:
            return reduce(system, runs, dim=dim, tol=tol and tol / HEADROOM, **options), caught
        except ToleranceError:
            return reduce(system, runs, tol=tol, **options), caught
