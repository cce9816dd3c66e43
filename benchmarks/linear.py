"""The linear wave and a real structure, against pyMOR and SciPy."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, spsolve

import symjax as sj
from benchmarks import peers
from benchmarks.timing import DATA, Row, error, faster, slower, timed

UNTRAINED = 0.12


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

    # Both bases come from the run at c = 0.1, and are used at a speed that they have not seen.
    unseen = sj.Scenario(x0, args={"c": UNTRAINED}, **settings)
    quicker = peers.pymor_model(stiffness * (UNTRAINED / 0.1) ** 2, start, **settings)
    reductor = peers.pymor_reductor(quicker, peers.pymor_fit("cotangent_lift", theirs.result, 40))
    rom, expected = sj.reduce(system, full.result, dim=40), unseen.run(system)
    reduced, small = timed(lambda: unseen.run(rom)), timed(reductor.reduce().solve)
    lifted = reductor.reconstruct(small.result).to_numpy().T
    errors = f"error {error(reduced.result, expected):.1e}; pyMOR {error(lifted, expected):.1e}"
    name = f"Reduced wave, dim 40, at the untrained `c` = {UNTRAINED}"
    yield faster(f"{name}, against pyMOR's cotangent lift", reduced, small, errors, 200)

    matrix = np.array([rom.vector_field(z, unseen.args) for z in np.eye(rom.dim)]).T
    rows = np.asarray(sj.symplectic_inverse(rom.basis.matrix))
    power = timed(lambda: peers.numpy_power(matrix, rows @ start, **settings))
    gap = f"differ by {error(reduced.result.zs, power.result):.0e}"
    yield faster("The same, against a NumPy matrix power", reduced, power, gap, None)
    yield faster("The same, against our full model", reduced, full, "", None)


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
