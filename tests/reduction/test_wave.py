"""The linear wave of Peng and Mohseni's paper, against its table and reference values."""

import numpy as np
import pytest

import symjax as sj
from tests.helpers import error, may_leave

pytestmark = pytest.mark.slow

GAMMA = 0.01
# dim: the paper's fastest growing eigenvalue of POD, and the errors of the three lifts.
TABLE = {
    10: ("0.0338", 4.2796, 4.2845, 4.2796),
    20: ("0.659", 0.49419, 0.52990, 0.49859),
    30: ("13.74", 0.11810, 0.13882, 0.11920),
    40: ("14.39", 0.021598, 0.044055, 0.024647),
    50: ("14.50", 0.013937, 0.035189, 0.015737),
    60: ("5.33", 0.013248, 0.028185, 0.015123),
    70: ("10.42", 0.010406, 0.022956, 0.012207),
    80: ("13.05", 0.0065229, 0.017565, 0.011535),
}


@pytest.fixture(scope="module")
def every_step(wave_run):
    return np.asarray(sj.simulate(*wave_run[0], dt=0.01, t_end=50.0).q)


def test_initial_energy(wave_run):
    assert wave_run[1].energy[0] / 500 == pytest.approx(0.074990002, rel=1e-8)


@pytest.mark.parametrize("dim", TABLE)
def test_pod_has_the_papers_unstable_eigenvalue(wave_run, dim):
    example, full = wave_run
    rom = sj.reduce(example.system, None, basis=sj.pod(full, dim, gamma=GAMMA))
    eigenvalues = np.linalg.eigvals(np.array([rom.vector_field(z) for z in np.eye(dim)]))
    fastest, printed = eigenvalues[eigenvalues.real.argmax()], TABLE[dim][0]
    assert f"{fastest.real:.{len(printed.split('.')[1])}f}" == printed
    assert f"{abs(fastest.imag):.2f}" == ("5.09" if dim == 80 else "0.00")


@pytest.mark.parametrize("dim", TABLE)
@may_leave
def test_symplectic_models_have_the_reference_errors_and_keep_energy(wave_run, every_step, dim):
    example, full = wave_run
    lifts = sj.cotangent_lift, sj.complex_svd, sj.tangent_lift
    for fit, expected in zip(lifts, TABLE[dim][1:], strict=True):
        basis = fit(full, dim, gamma=GAMMA)
        rom = sj.reduce(example.system, None, basis=basis)
        run = sj.simulate(rom, example.x0, dt=0.01, t_end=50.0)
        q = np.asarray(run.zs) @ np.asarray(basis.matrix)[:500].T
        squares = np.sum((q - every_step) ** 2, axis=1)
        assert np.sqrt(np.trapezoid(squares, dx=0.01)) == pytest.approx(expected, rel=0.01)
        energy = np.asarray(run.energy)
        assert np.ptp(energy) < 1e-10 * energy[0]


def test_pod_blows_up(wave_run):
    example, full = wave_run
    rom = sj.reduce(example.system, full, basis=sj.pod(full, 40, gamma=GAMMA))
    with pytest.raises(sj.SimulationError, match="blew up.*not symplectic"):
        sj.simulate(rom, example.x0, **example.settings)
    report = sj.compare(example.system, rom, example.x0, **example.settings)
    assert report.poor and "failed" in report.verdict


@pytest.mark.parametrize(("dim", "most"), [(20, 1.5e-2), (40, 2e-3)])
def test_the_default_model(wave_run, dim, most):
    example, full = wave_run
    rom = sj.reduce(example.system, full, dim=dim)
    assert error(sj.simulate(rom, example.x0, **example.settings), full) < most
    assert f"chose the {rom.basis.method} basis" in rom.describe()


def test_extending_the_basis_or_moving_its_reference_makes_the_energy_exact(wave_run):
    example, full = wave_run
    basis = sj.cotangent_lift(full, 10)
    extended = sj.reduce(example.system, None, basis=basis.extend(example.x0))
    moved = sj.reduce(example.system, full, basis=basis, reference="initial", hyper=None)
    for rom in (extended, moved):
        assert rom.energy(rom.basis.project(example.x0)) == pytest.approx(
            float(full.energy[0]), rel=1e-12
        )
