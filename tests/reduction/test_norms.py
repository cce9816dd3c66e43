"""`norm=` decides what is measured, and the model remembers it."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import symjax as sj
from tests.helpers import bump, laplacian, may_leave

pytestmark = may_leave

N = 12
STIFFNESS, MASS = 400 * laplacian(N).toarray(), np.eye(N) - laplacian(N).toarray() / 6
ROWS = np.random.default_rng(0).standard_normal((2, N))
NORMS = {
    "q": ("q", scipy.linalg.block_diag(MASS, 0 * MASS)),
    "energy": ("energy", scipy.linalg.block_diag(STIFFNESS, np.linalg.inv(MASS))),
    "matrix": (sp.csr_array(ROWS), scipy.linalg.block_diag(ROWS.T @ ROWS, 0 * MASS)),
    "indices": ([3, -1], np.diag(np.isin(np.arange(2 * N), [3, 2 * N - 1]) * 1.0)),
}


@pytest.fixture(scope="module")
def case():
    system, scenario = (
        sj.structural_system(STIFFNESS, MASS),
        sj.Scenario(bump(N), dt=0.01, t_end=1.0),
    )
    return system, scenario, scenario.run(system)


def error_in(weights, run, full):
    gap, xs = np.asarray(run.xs - full.xs), np.asarray(full.xs)
    return np.sqrt(np.vdot(gap @ weights, gap) / np.vdot(xs @ weights, xs))


@pytest.mark.parametrize("name", NORMS)
def test_a_saved_model_is_compared_in_its_own_norm(case, name, tmp_path):
    (system, scenario, full), (norm, weights) = case, NORMS[name]
    basis = sj.cotangent_lift(full, 8)
    sj.save(tmp_path / "a.symjax", sj.reduce(system, None, basis=basis, norm=norm))
    rom = sj.load(tmp_path / "a.symjax")
    report = sj.compare(system, rom, scenario)
    assert (
        report.error
        == report.worst_error
        == pytest.approx(error_in(weights, scenario.run(rom), full))
    )
    plain = sj.compare(system, rom, scenario, norm="state").error
    assert plain == pytest.approx(error_in(np.eye(2 * N), scenario.run(rom), full))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q", "matrix"])
def test_tol_and_tune_measure_in_the_norm(case, name):
    (system, scenario, full), (norm, weights) = case, NORMS[name]
    rom = sj.reduce(system, full, tol=0.05, norm=norm)
    before = error_in(weights, scenario.run(rom), full)
    assert before <= 0.05 < sj.compare(system, rom, scenario, norm="state").error
    tuned = sj.tune(rom, full, steps=5)
    after = error_in(weights, scenario.run(tuned), full)
    assert after < before and [before, after] == pytest.approx(
        np.asarray(tuned.basis.history)[::5], rel=1e-6
    )


def test_what_is_no_norm_is_refused(case):
    with pytest.raises(ValueError, match='norm must be "state", "q"'):
        sj.reduce(case[0], case[2], dim=2, norm="p")
    saddle = sj.structural_system(np.diag([-9.0, 1]))
    with pytest.raises(ValueError, match="H is not convex"):
        sj.reduce(saddle, np.eye(4), basis=np.eye(4), norm="energy")
