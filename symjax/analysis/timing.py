"""Timing a run apart from its compilation."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from symjax.errors import warn
from symjax.integration.run.execution import STEPPED
from symjax.integration.run.model import Model
from symjax.integration.scenario import Scenario, attempt
from symjax.integration.trajectory import Trajectory, explain_failure

# A run shorter than this, in seconds, is repeated to time it.
SHORT_RUN = 0.25


class Timed(NamedTuple):
    """A run, its time, and the time that went to compiling it."""

    run: Trajectory
    seconds: float
    compiling: float


def timed(run: Callable[[], Trajectory]) -> Timed:
    """Time a run. Programs compile both before its steps and after them."""
    compiled: list[float] = []
    stepped: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if "compile" in event or event == STEPPED:
            (stepped if event == STEPPED else compiled).append(time.perf_counter())

    def once() -> Timed:
        compiled.clear()
        start = time.perf_counter()
        result, end = jax.block_until_ready(run()), time.perf_counter()
        before = [start, *(x for x in compiled if x < stepped[-1])]
        seconds = stepped[-1] - before[-1] if compiled else end - start
        return Timed(result, seconds, end - start - seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = once()
        if first.seconds >= SHORT_RUN:
            return first
        repeats = 1 if first.seconds > SHORT_RUN / 5 else 3
        return first._replace(seconds=min(once().seconds for _ in range(repeats)))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def timed_attempt(scenario: Scenario, model: Model) -> tuple[Timed, str | None]:
    """Time a run and give its warnings once. Why it failed is returned, not raised."""
    warnings: list[str] = []

    def run() -> Trajectory:
        trajectory, said = attempt(scenario, model)
        warnings.extend(said)
        return trajectory

    result = timed(run)
    for message in dict.fromkeys(warnings):
        warn(message)
    return result, explain_failure(result.run)
