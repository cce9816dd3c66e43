"""Counting the runs that are flagged. `python -m benchmarks.departures.score` lists the misses."""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import symjax as sj
from benchmarks.departures import calibration, examples, held_out
from benchmarks.timing import Row, error

LISTS = {"calibration": calibration.CASES, "examples": examples.CASES, "held-out": held_out.CASES}
POOR, GOOD = 0.1, 0.01


class Outcome(NamedTuple):
    label: str
    error: float
    flagged: bool


def outcomes(make_case: Any) -> Iterator[Outcome]:
    case = make_case()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SymjaxWarning)
        training = [sj.simulate(case.system, **run) for run in case.training]
        truths = {label: sj.simulate(case.system, **run) for label, run in case.tests.items()}
        for dim in case.dims:
            rom = sj.reduce(case.system, training, dim=dim)
            for label, settings in case.tests.items():
                run = sj.simulate(rom, **settings, throw=False)
                # A run that fails is an error, not a warning, so it is left out.
                if run.ok:
                    name = f"{case.name}, dim {dim}, {label}"
                    yield Outcome(name, error(run, truths[label]), run.left_at is not None)
    jax.clear_caches()


def score(name: str) -> Iterator[Row]:
    found = [outcome for make_case in LISTS[name] for outcome in outcomes(make_case)]
    for outcome in found:
        if outcome.error < GOOD if outcome.flagged else outcome.error > POOR:
            print("Misjudged:", outcome, file=sys.stderr)
    poor = [outcome.flagged for outcome in found if outcome.error > POOR]
    good = [outcome.flagged for outcome in found if outcome.error < GOOD]
    work = f"{len(found)} runs of the {name} list: flagged, of those"
    yield Row(f"{work} over 10% wrong", str(sum(poor)), str(len(poor)), np.mean(poor), least=0.95)
    yield Row(f"{work} under 1% wrong", str(sum(good)), str(len(good)), np.mean(good), most=0.05)


def departures() -> Iterator[Row]:
    yield from score("examples")
    yield from score("held-out")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or LISTS:
        print(*score(chosen), sep="\n")
