"""The backbone of the clamped strip from its reduced model, against the periods of full runs."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import symjax as sj
from benchmarks.parts import own_load, part
from benchmarks.timing import Row, duration, faster, timed

THICKNESS, MIDDLE = 0.02, [(0.5, 0.05, 0.01)]


def strip_and_model() -> tuple[Any, sj.ReducedSystem, float]:
    """Return them, and an energy at which the strip swings by a little over its thickness."""
    body = part("clamped strip")
    pulse = own_load("clamped strip", body, size=1.15)
    rom = sj.reduce(body, pulse, tol=1e-3, norm="q")
    return body, rom, float(pulse.run(rom).energy[-1])


def full_run(body: Any, curve: sj.Backbone, share: float) -> tuple[int, Any]:
    """Return the point of the curve nearest to a share of the thickness, and what runs from it."""
    heights = np.abs(body.displacements(curve.states, MIDDLE)[:, 0, 2])
    point = int(np.argmin(np.abs(heights - share * THICKNESS)))
    period = 1 / curve.frequencies[point]
    scenario = sj.Scenario(curve.states[point], dt=period / 100, t_end=3 * period)
    return point, functools.partial(scenario.run, body)


def frequency_of(body: Any, run: sj.Trajectory) -> float:
    height, ts = np.asarray(body.displacements(run, MIDDLE)[:, 0, 2]), np.asarray(run.ts)
    i = np.flatnonzero(height[:-1] * height[1:] < 0)
    crossings = ts[i] + run.dt * height[i] / (height[i] - height[i + 1])
    return 2 / (crossings[4] - crossings[0])


def strip_backbone() -> Iterator[Row]:
    body, rom, energy = strip_and_model()
    ours = timed(lambda: vars(sj.backbone(rom, max_energy=energy)))
    curve = sj.Backbone(**ours.result)
    for share in (0.25, 0.5, 1):
        point, work = full_run(body, curve, share)
        full = timed(work, 0)
        found, expected = curve.frequencies[point], frequency_of(body, full.result)
        height = abs(body.displacements(curve.states[point], MIDDLE)[0, 2]) / THICKNESS
        gap, title = abs(found / expected - 1), f"Frequency at {height:.2f} of the thickness"
        text = f"differ by {gap:.1e}; the full run took {duration(full)}"
        yield Row(
            f"{title}: the difference, against 0.5%",
            f"{found:.2f} Hz",
            f"{expected:.2f} Hz",
            gap / 0.005,
            text,
            most=1,
        )
    text = f"dim {rom.dim}, {len(curve.energies)} motions"
    yield faster("The whole backbone, against the last of those runs", ours, full, text, 1)
