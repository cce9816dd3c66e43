"""Supports that are left in the matrices, gyroscopic forces, and a consistent mass in `H`."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import symjax as sj
from symjax.systems.supports import Supports
from tests.helpers import bump, error, laplacian, midpoint

N = 12
STIFFNESS = 400 * laplacian(N).toarray()
MASS = (6 * np.eye(N) - laplacian(N).toarray()) / 6
HELD = np.isin(np.arange(N), [0, 5])
FREE = np.ix_(~HELD, ~HELD)


def with_unit_rows(matrix):
    return np.where(HELD[:, None], np.eye(N), matrix)


SUPPORTED = {
    "penalty": (STIFFNESS + np.diag(1e30 * HELD), MASS),
    "scaled diagonal": (STIFFNESS * (1 + np.diag(1e12 * HELD)), MASS),
    "penalty in both": (STIFFNESS + np.diag(1e36 * HELD), MASS + np.diag(1e36 * HELD)),
    "rows": (with_unit_rows(STIFFNESS), MASS),
    "rows of both": (with_unit_rows(STIFFNESS), with_unit_rows(MASS)),
    "columns, with no mass": (with_unit_rows(STIFFNESS).T, MASS * ~HELD),
}


@pytest.mark.parametrize("kind", SUPPORTED)
def test_a_structure_moves_as_without_its_held_unknowns(kind):
    stiffness, mass = SUPPORTED[kind]
    system, free = sj.structural_system(stiffness, mass), np.tile(~HELD, 2)
    run = sj.simulate(system, bump(N) * free, dt=0.01, t_end=0.5)
    expected = midpoint(STIFFNESS[FREE], MASS[FREE], bump(N)[free], 0.01, 50)
    assert_allclose(run.xs[:, free], expected, atol=1e-11)
    assert not run.xs[:, ~free].any()
    assert "marks a support: unknowns 0, 5" in system.describe()


def test_a_reduced_model_holds_the_supports_and_a_start_that_moves_them_is_announced():
    system = sj.structural_system(*SUPPORTED["penalty"])
    with pytest.warns(sj.SymjaxWarning, match="supports stay at zero"):
        full = sj.simulate(system, bump(N), dt=0.01, t_end=2.0)
    rom = sj.reduce(system, full, dim=2 * (N - 2))
    assert error(sj.Scenario.of(full).run(rom), full) < 1e-9
    assert "marks a support" in rom.describe()


def test_a_penalty_can_be_taken_literally_as_older_files_need():
    stiffness, mass = SUPPORTED["scaled diagonal"]
    system, q = sj.structural_system(stiffness, mass), bump(N)[:N]
    assert_allclose(system.as_given().energy(np.r_[q, 0 * q]), q @ stiffness @ q / 2)
    rom = sj.reduce(system.as_given(), None, basis=np.kron(np.eye(2), np.eye(N)[:, ~HELD]))
    x0 = bump(N) * np.tile(~HELD, 2)
    assert sj.compare(system, rom, x0, dt=0.01, t_end=0.1).dim == 20


def constrained(stiffness, mass, loads=None):
    return Supports.of(sp.csr_array(stiffness), sp.csr_array(mass), loads).constrained


def test_what_only_looks_like_a_support_stays_free():
    units = np.diag(1e-9 ** (np.arange(N) % 2))
    tie = np.eye(N)[3] - np.eye(N)[4]
    assert not constrained(units @ STIFFNESS @ units, units @ MASS @ units).any()
    assert not constrained(STIFFNESS + 1e20 * np.outer(tie, tie), MASS).any()
    assert not constrained(STIFFNESS, np.diag(np.where(HELD, 1e-20, 1))).any()
    assert not constrained(np.diag([1, 2, 1e12]), np.eye(3)).any()
    # A load of the penalty's size prescribes the motion of its unknown. An ordinary one does not.
    assert_allclose(constrained(*SUPPORTED["penalty"], 1e30 * np.eye(N, 1)), np.arange(N) == 5)
    assert_allclose(constrained(*SUPPORTED["penalty"], np.ones((N, 1))), HELD)


def test_a_load_on_a_zeroed_row_is_not_dropped_unannounced():
    with pytest.warns(sj.SymjaxWarning, match="where it has no effect"):
        sj.structural_system(*SUPPORTED["rows"], loads=np.ones(N))


@pytest.mark.parametrize("dissipation", [0, 1e-3])
def test_a_gyroscopic_structure_follows_its_exponential(dissipation):
    damping = 3 * (np.eye(N, k=1) - np.eye(N, k=-1)) + dissipation * STIFFNESS
    system, inverse = sj.structural_system(STIFFNESS, MASS, damping=damping), np.linalg.inv(MASS)
    generator = np.block([[0 * MASS, inverse], [-STIFFNESS, -damping @ inverse]])
    mixing = sj.symplectic_gram_schmidt(np.eye(2 * N) + 0.1 * np.tri(2 * N))
    for model in (system, sj.reduce(system, None, basis=mixing)):
        run = sj.simulate(model, bump(N), dt=1e-3, t_end=0.5, integrator=sj.GaussLegendre4())
        assert error(run.xs[-1], scipy.linalg.expm(0.5 * generator) @ bump(N)) < 1e-6
        assert dissipation or np.ptp(run.energy) < 1e-11 * run.energy[0]


def test_one_triangle_of_a_damping_matrix_is_not_taken_for_gyroscopic():
    with pytest.raises(ValueError, match="only one triangle is stored"):
        sj.structural_system(STIFFNESS, damping=np.triu(STIFFNESS))


def test_a_consistent_mass_in_the_energy_keeps_the_steps_banded():
    n = 200
    mass = (6 * sp.eye_array(n) - laplacian(n)) / 6
    inverse = np.linalg.inv(mass.toarray())
    system = sj.HamiltonianSystem(
        lambda q, p: p @ inverse @ p / 2 + 200 * jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 2), n
    )
    assert "200 unknowns, half-bandwidth 1" in system.describe()
    run = sj.simulate(system, bump(n), dt=0.5, t_end=10.0)
    assert error(run, midpoint(400 * laplacian(n), mass, bump(n), 0.5, 20)) < 1e-10
