"""Any tableau runs at its own order on every kind of model, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.integration.integrators import ImplicitRungeKutta
from symjax.integration.tableau import Tableau
from tests.helpers import bump, error, pendulums, rotors

ROOT = 6**0.5
WEIGHTS = [(16 - ROOT) / 36, (16 + ROOT) / 36, 1 / 9]


class RadauIIA5(ImplicitRungeKutta):
    """Its weights are unequal, and its matrix has a real eigenvalue and a complex pair."""

    accuracy = 5
    tableau = Tableau(
        [
            [(88 - 7 * ROOT) / 360, (296 - 169 * ROOT) / 1800, (-2 + 3 * ROOT) / 225],
            [(296 + 169 * ROOT) / 1800, (88 + 7 * ROOT) / 360, (-2 - 3 * ROOT) / 225],
            WEIGHTS,
        ],
        WEIGHTS,
    )


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("make", [pendulums, rotors])
def test_a_tableau_of_three_stages_has_its_order(make, reduced):
    model = sj.reduce(make(3), None, basis=np.eye(6), hyper=None) if reduced else make(3)

    def end(integrator, dt, steps):
        settings = {"dt": dt, "t_end": steps * dt, "save_every": steps, "integrator": integrator}
        return sj.simulate(model, bump(3), **settings).xs[-1]

    exact = [
        sj.simulate(make(3), bump(3), dt=h / 200, t_end=h, integrator=sj.GaussLegendre4()).xs[-1]
        for h in (0.08, 0.04)
    ]
    errors = [error(end(RadauIIA5(), h, 1), x) for h, x in zip((0.08, 0.04), exact, strict=True)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("transpose", [False, True])
def test_decoupling_solves_for_all_stages(transpose):
    rng, tableau = np.random.default_rng(0), RadauIIA5.tableau
    matrix, r = rng.standard_normal((4, 4)), rng.standard_normal((3, 4))
    single = matrix.T if transpose else matrix
    solvers = [
        jax.tree_util.Partial(jnp.linalg.solve, np.eye(4) - x * single) for x in tableau.shifts
    ]
    whole = np.eye(12) - np.kron(tableau.matrix, matrix)
    expected = np.linalg.solve(whole.T if transpose else whole, r.ravel())
    assert_allclose(tableau.decoupled(solvers, jnp.asarray(r), transpose).ravel(), expected)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([[0, 0], [0.5, 0.5]], [0.5, 0.5], "singular"),
        ([[0.25, 0], [0.5, 0.25]], [0.5, 0.5], "no basis of eigenvectors"),
        ([[0.5]], [0.9], "sum to 1"),
    ],
)
def test_a_tableau_that_cannot_be_decoupled_is_refused(a, b, message):
    with pytest.raises(ValueError, match=message):
        Tableau(a, b)
