"""The linear wave and a real structure, against pyMOR and SciPy."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, spsolve

import symjax as sj
from benchmarks import peers
from benchmarks.timing import DATA, Row, error, faster, slower, timed


def wave() -> Iterator[Row]:
    example = sj.examples.linear_wave()
    (system, x0), settings = example, example.settings
    stiffness, start = peers.second_difference(500, True) * (0.1 * 500) ** 2, np.asarray(x0)
    full = timed(lambda: sj.simulate(system, x0, **settings))
    loop = timed(lambda: peers.scipy_linear(stiffness, sp.eye(500).tocsr(), start, **settings))
    gap = f"differ by {error(full.result, loop.result):.0e}"
    yield faster("Full wave, against a SciPy loop with one sparse LU", full, loop, gap, 1)

    model = peers.pymor_model(stiffness, start, **settings)
    theirs = timed(model.solve)
    gap = f"differ by {error(full.result, theirs.result.to_numpy().T):.0e}"
    yield faster("Full wave, against pyMOR", full, theirs, gap, 10)

    reductor = peers.pymor_reductor(model, peers.pymor_fit("cotangent_lift", theirs.result, 40))
    small = timed(reductor.reduce().solve)
    rom = sj.reduce(system, full.result, dim=40)
    reduced = timed(lambda: sj.simulate(rom, x0, **settings))
    lifted = reductor.reconstruct(small.result).to_numpy().T
    errors = (
        f"error {error(reduced.result, full.result):.1e}; pyMOR {error(lifted, full.result):.1e}"
    )
    yield faster(
        "Reduced wave, dim 40, against pyMOR's cotangent lift", reduced, small, errors, 1000
    )
    yield faster("Reduced wave, dim 40, against our full model", reduced, full, "", None)


def structure() -> Iterator[Row]:
    if not DATA.is_dir():
        raise FileNotFoundError("bcsstk11 is not in ../shared/data")
    stiffness, mass = (sp.csr_array(sj.read_matrix(DATA / f"bcsst{x}11.mtx")) for x in "km")
    dt = 2 * np.pi / np.sqrt(eigsh(stiffness, 1, mass, sigma=0)[0][0]) / 200
    sag = spsolve(stiffness.tocsc(), mass @ np.ones(mass.shape[0]))
    x0, settings = np.r_[sag, 0 * sag], {"dt": dt, "t_end": 2000 * dt, "save_every": 5}
    system = sj.structural_system(stiffness, mass)
    full = timed(lambda: sj.simulate(system, x0, **settings))
    loop = timed(lambda: peers.scipy_linear(stiffness, mass, x0, **settings))
    gap = f"differ by {error(full.result, loop.result):.0e}"
    yield slower("Full `bcsstk11`, against that SciPy loop", full, loop, gap, 1.25)
