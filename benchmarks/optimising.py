"""Optimised bases against those that they start from, by the error of their models."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import symjax as sj
from benchmarks import kink, linear
from benchmarks.timing import Row, duration, error, once


def _row(work: str, models: list[Any], runs: list[Any], seconds: float, least: float) -> Row:
    """Compare two models on a training run, and give their errors on an untrained one."""
    trained, untrained = ([error(sj.Scenario.of(x).run(rom), x) for rom in models] for x in runs)
    text = f"untrained {untrained[0]:.1e} against {untrained[1]:.1e}; took {duration(seconds)}"
    return Row(work, f"{trained[0]:.1e}", f"{trained[1]:.1e}", trained[1] / trained[0], text, least)


def _both(name: str, system: Any, runs: list[Any], dim: int, least: float) -> Iterator[Row]:
    training = runs[0]
    start = sj.cotangent_lift(training, dim)
    basis = once(lambda: sj.nlp_psd(training, dim, system=system, start=start))
    models = [sj.reduce(system, None, basis=x, hyper=None) for x in (basis.result, start)]
    work = f"{name}, dim {dim}: `nlp_psd(system=)`, against its start, the cotangent lift"
    yield _row(work, models, runs, basis.seconds, least)
    tuned = once(lambda: sj.reduce(system, training, dim=dim, optimise=True))
    models = [tuned.result, sj.reduce(system, training, dim=dim)]
    yield _row(
        f"{name}, dim {dim}: `optimise=True`, against the default", models, runs, tuned.seconds, 1
    )


def optimised_wave() -> Iterator[Row]:
    example = sj.examples.linear_wave()
    scenarios = (
        example.scenario,
        dataclasses.replace(example.scenario, args={"c": linear.UNTRAINED}),
    )
    runs = [scenario.run(example.system) for scenario in scenarios]
    for dim in (10, 20, 40, 60, 80):
        yield from _both("Wave", example.system, runs, dim, 1)


def optimised_kink() -> Iterator[Row]:
    example = kink.example()
    x0 = sj.examples.kink(example.grid, speed=kink.UNTRAINED)
    runs = [kink.full().result, sj.simulate(example.system, x0, **example.settings)]
    yield from _both("Kink", example.system, runs, 40, 10)
