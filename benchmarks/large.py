"""A protein, a fine two-dimensional grid, and a snapshot file larger than the fit's memory."""

from collections.abc import Iterator

import numpy as np

import symjax as sj
from benchmarks import out_of_core
from benchmarks.timing import DATA, Row, duration, error, faster, timed


def protein() -> Iterator[Row]:
    atoms = [x for x in (DATA / "1ake.pdb").read_text().splitlines() if x.startswith("ATOM")]
    points = [[x[30:38], x[38:46], x[46:54]] for x in atoms if x[12:16] == " CA " and x[21] == "A"]
    example = sj.examples.elastic_network(np.array(points, float))
    full = timed(lambda: sj.simulate(*example, **example.settings))
    rom = sj.reduce(example.system, full.result, dim=30)
    reduced = timed(lambda: sj.simulate(rom, example.x0, **example.settings))
    exact = sj.reduce(example.system, None, basis=rom.basis, hyper=None)
    runs = reduced.result, sj.simulate(exact, example.x0, **example.settings)
    text = "error {:.3f}; all bonds {:.3f}".format(*(error(x, full.result) for x in runs))
    work = f"Protein 1AKE, dim 30, {rom.num_points} of {exact.num_points} bonds, against full"
    yield faster(work, reduced, full, text, 15)


def plane_wave() -> Iterator[Row]:
    example = sj.examples.nonlinear_wave_2d(500)
    (system, x0), settings = example, example.settings
    full = timed(lambda: sj.simulate(system, x0, **settings))
    rom = sj.reduce(system, full.result, dim=36)
    name = f"2D wave of 250,000 points, dim 36, {rom.num_points} points"
    reduced = timed(lambda: sj.simulate(rom, x0, **settings))
    text = f"error {error(reduced.result, full.result):.1e}"
    yield faster(f"{name}, against its full model", reduced, full, text, 1000)
    verlet = {"integrator": sj.StormerVerlet(), "t_end": 20.0}
    quick = timed(lambda: sj.simulate(system, x0, dt=0.025, save_every=8, **verlet))
    reduced = timed(lambda: sj.simulate(rom, x0, dt=0.025, save_every=8, **verlet))
    text = "error {:.1e}; full {:.1e}".format(
        *(error(x.result, full.result) for x in (reduced, quick))
    )
    yield faster("The same, both by Störmer-Verlet near the full limit", reduced, quick, text, None)


def large_file() -> Iterator[Row]:
    found = out_of_core.measure(8.0)
    ours = f"{found['peak_gigabytes']:.2f} GB, {duration(found['seconds'])}"
    text = f"{found['passes']} passes; {found['error']:.0e} from the known modes"
    work = "Peak memory of a basis from an 8 GB file, against 2 GB"
    yield Row(work, ours, "2 GB", found["peak_gigabytes"] / 2, text, most=1)
