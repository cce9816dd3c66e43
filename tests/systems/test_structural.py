import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import symjax as sj
from tests.helpers import bump, error, laplacian, midpoint


def read_pair(data, number):
    return [sp.csr_array(sj.read_matrix(data / f"bcsst{x}{number}.mtx")) for x in "km"]


def test_energy_and_field_are_those_of_the_matrices():
    n = 12
    stiffness, mass = laplacian(n), 6 * sp.eye_array(n) - laplacian(n)
    system = sj.structural_system(stiffness, mass.toarray(), damping=0.3, loads=np.arange(n))
    q, p = np.split(bump(n), 2)
    velocity = spsolve(mass.tocsc(), p)
    assert_allclose(system.energy(bump(n)), (p @ velocity + q @ stiffness @ q) / 2)
    force = -stiffness @ q - 0.3 * velocity + 2 * np.arange(n)
    assert_allclose(system.vector_field(bump(n), u=2.0), np.r_[velocity, force], atol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stiffness": np.triu(np.ones((3, 3)))}, "stiffness is not symmetric"),
        ({"stiffness": np.ones((3, 2))}, "must be square"),
        ({"stiffness": np.diag([1, np.nan, 1])}, "NaN"),
        ({"mass": np.eye(4)}, "must be 3 × 3"),
        ({"mass": np.diag([1, -1, 1])}, "indefinite"),
        ({"mass": np.ones((3, 3))}, "singular"),
        ({"stiffness": np.diag([1, 1, 0]), "mass": [1, 1, 0]}, "does not hold"),
        ({"mass": [1, 1, 0], "loads": np.ones(3)}, "loads acts on unknowns that have no mass"),
        ({"damping": -1.0}, "feed energy in"),
        ({"loads": np.ones((2, 3))}, r"must be \(3, inputs\)"),
    ],
)
def test_bad_matrices_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sj.structural_system(**{"stiffness": np.eye(3)} | change)


def test_a_real_indefinite_mass_is_refused(data):
    with pytest.raises(ValueError, match="indefinite"):
        sj.structural_system(*read_pair(data, 10))


@pytest.mark.slow
def test_massless_unknowns_move_as_in_the_condensed_structure(data):
    stiffness, mass = read_pair(data, 13)
    heavy, n = mass.diagonal() > 0, mass.shape[0]
    dense = stiffness.toarray()
    follow = -np.linalg.solve(dense[np.ix_(~heavy, ~heavy)], dense[np.ix_(~heavy, heavy)])
    condensed = dense[np.ix_(heavy, heavy)] + dense[np.ix_(heavy, ~heavy)] @ follow
    x0 = np.r_[spsolve(stiffness.tocsc(), mass @ np.ones(n)), np.zeros(n)]
    expected = midpoint(condensed, mass[heavy][:, heavy], x0[np.tile(heavy, 2)], 1e-3, 40)
    system = sj.structural_system(stiffness, mass)
    run = sj.simulate(system, x0, dt=1e-3, t_end=0.04)
    q, p = np.split(expected, 2, axis=1)
    assert error(run.q[:, heavy], q) < 1e-6
    assert error(run.q[:, ~heavy], q @ follow.T) < 1e-6
    assert error(run.p[:, heavy], p) < 1e-6


def test_driven_damped_beam_converges_to_lsim_at_second_order(data):
    M, D, K, B, C = (sp.csr_array(sj.read_matrix(data / "LF10.mat", variable=x)) for x in "MDKBC")
    system, n = sj.structural_system(K, M, damping=D, loads=B), K.shape[0]
    inverse, zero = np.linalg.inv(M.toarray()), np.zeros((n, n))
    state_space = (
        np.block([[zero, inverse], [-K.toarray(), -D @ inverse]]),
        np.vstack([zero[:, :1], B.toarray()]),
        np.hstack([C.toarray(), zero[:1]]),
        np.zeros((1, 1)),
    )
    ts = np.linspace(0, 0.1, 20_001)
    expected = scipy.signal.lsim(state_space, np.sin(60 * ts) ** 2, ts)[1][::200]

    def forcing(t):
        return jnp.sin(60 * t) ** 2

    errors = []
    for every in (4, 8):
        run = sj.simulate(
            system, np.zeros(2 * n), dt=1e-3 / every, t_end=0.1, save_every=every, forcing=forcing
        )
        errors.append(error(run.observe(C)[:, 0], expected))
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
