"""How time and memory grow with ten times the size. Each size runs in a process of its own."""

import dataclasses
import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import symjax as sj
from benchmarks.out_of_core import peak_bytes
from benchmarks.timing import ROOT, Row, duration, timed

# The work, what is multiplied by ten, and the smaller `n` and count of steps or snapshots.
CASES = [
    ("simulate", "`n`", 20_000, 100),
    ("simulate", "steps", 2_000, 1_000),
    ("fit", "`n`", 10_000, 400),
    ("fit", "snapshots", 10_000, 400),
    ("hyper-reduce", "`n`", 100_000, 40),
    ("hyper-reduce", "snapshots", 10_000, 400),
]


def _work(kind: str, n: int, count: int) -> Callable[[], Any]:
    if kind == "strip":
        strip = sj.examples.cantilever((n // 2, 2, 1))
        return functools.partial(
            dataclasses.replace(strip.scenario, t_end=count * strip.dt, integrator=None).run,
            strip.system,
        )
    example = sj.examples.sine_gordon(n, length=n / 40 if kind == "simulate" else 50.0)
    if kind == "simulate":
        return lambda: sj.simulate(*example, dt=0.0125, t_end=0.0125 * count, save_every=10)
    snapshots = np.empty((count, 2 * n))
    for row, t in zip(snapshots, np.linspace(0, 50, count), strict=True):
        row[:] = sj.examples.kink(example.grid, t)
    if kind == "fit":
        return lambda: sj.cotangent_lift(snapshots, 40)
    basis, hyper = sj.cotangent_lift(snapshots, 20), sj.Quadrature(points=60)
    return lambda: sj.reduce(example.system, snapshots, basis=basis, hyper=hyper)


def growth() -> Iterator[Row]:
    return _rows(CASES)


def strip_growth() -> Iterator[Row]:
    return _rows([("strip", "elements", 40, 30)])


def _rows(cases: list[tuple[str, str, int, int]]) -> Iterator[Row]:
    def measure(*case: Any) -> list[float]:
        command = [sys.executable, "-m", "benchmarks.growth", *map(str, case)]
        return json.loads(subprocess.check_output(command, cwd=ROOT))

    for kind, grown, n, count in cases:
        larger, most = grown in ("`n`", "elements"), 15 if kind == "strip" else 13
        small = measure(kind, n, count)
        large = measure(kind, *((10 * n, count) if larger else (n, 10 * count)))
        work = f"{kind.capitalize()}, ten times {grown} (from {n if larger else count:,})"
        yield Row(
            f"{work}: time", duration(large[0]), duration(small[0]), large[0] / small[0], most=most
        )
        sizes = (f"{x[1] / 1e9:.2f} GB" for x in (large, small))
        yield Row(f"{work}: memory", *sizes, large[1] / small[1], most=most)


if __name__ == "__main__":
    sj.simulate, sj.reduce  # noqa: B018  (loads the modules, whose memory is left out)
    before = peak_bytes()
    seconds = timed(_work(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))).seconds
    print(json.dumps([seconds, peak_bytes() - before]))
