"""A protein, a fine two-dimensional grid, and a snapshot file larger than the fit's memory."""

import dataclasses
from collections.abc import Iterator

import numpy as np

import symjax as sj
from benchmarks import out_of_core
from benchmarks.timing import DATA, Row, checking, duration, error, faster, timed

AMPLITUDE = 0.9


def protein() -> Iterator[Row]:
    atoms = [x for x in (DATA / "1ake.pdb").read_text().splitlines() if x.startswith("ATOM")]
    points = [[x[30:38], x[38:46], x[46:54]] for x in atoms if x[12:16] == " CA " and x[21] == "A"]
    example = sj.examples.elastic_network(np.array(points, float), amplitude=0.25)
    system, unseen = example.system, _untrained(example)
    rom, full = (
        sj.reduce(system, example.scenario, dim=30),
        timed(lambda: unseen.run(system)),
    )
    reduced, report = timed(lambda: unseen.run(rom)), sj.compare(system, rom, unseen)
    text = f"error {report.error:.1e} at {AMPLITUDE} times the trained amplitude; {report.verdict}"
    name = f"Protein 1AKE moved by 0.25 Å, dim {rom.dim}, {rom.num_points} of 5,105 bonds"
    work = f"{name}, against full"
    yield faster(work, reduced, full, text, 15)


def plane_wave() -> Iterator[Row]:
    example = sj.examples.nonlinear_wave_2d(500)
    system, unseen = example.system, _untrained(example)
    full = timed(lambda: unseen.run(system))
    rom = sj.reduce(system, example.scenario, dim=36)
    name = f"2D wave of 250,000 points, dim 36, {rom.num_points} points"
    reduced = timed(lambda: unseen.run(rom))
    text = (
        f"error {error(reduced.result, full.result):.1e} at {AMPLITUDE} times the trained amplitude"
    )
    yield faster(f"{name}, against its full model", reduced, full, text, 1000)
    yield checking("The same", rom, unseen)
    verlet = dataclasses.replace(unseen, dt=0.025, save_every=8, integrator=sj.StormerVerlet())
    quick, reduced = timed(lambda: verlet.run(system)), timed(lambda: verlet.run(rom))
    text = "error {:.1e}; full {:.1e}".format(
        *(error(x.result, full.result) for x in (reduced, quick))
    )
    yield faster("The same, both by Störmer-Verlet near the full limit", reduced, quick, text, None)


def _untrained(example: sj.examples.Example) -> sj.Scenario:
    return dataclasses.replace(example.scenario, x0=AMPLITUDE * example.x0)


def large_file() -> Iterator[Row]:
    found = out_of_core.measure(8.0)
    ours = f"{found['peak_gigabytes']:.2f} GB, {duration(found['seconds'])}"
    text = f"{found['passes']} passes; {found['error']:.0e} from the known modes"
    work = "Peak memory of a basis from an 8 GB file, against 2 GB"
    yield Row(work, ours, "2 GB", found["peak_gigabytes"] / 2, text, most=1)
