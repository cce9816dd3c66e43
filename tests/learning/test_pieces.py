import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.learning.models.ansatz import Ansatz, Form, Inertia, Points
from symjax.learning.models.semidefinite import Cone, minimise


@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_definite_matrix_has_its_negative_eigenvalues_clipped(seed):
    target = np.random.default_rng(seed).normal(size=(5, 5))
    cone, (values, vectors) = Cone(0, np.eye(5), 1e-9), np.linalg.eigh(target := target + target.T)
    start, hessian = np.eye(5)[np.triu_indices(5)], 1e3 * cone.curvature(np.eye(5), np.eye(5))
    found = minimise(hessian, 1e3 * cone.gradient(np.eye(5) - target), [cone], start)
    assert_allclose(cone.matrix(found), vectors * np.maximum(values, 0) @ vectors.T, atol=1e-6)


@pytest.mark.parametrize(
    ("form", "inertia"),
    [
        (Form(2, anchored=False, damped=True), Inertia.FROM_VELOCITIES),
        (Form(1, separable=False), Inertia.FROM_MOMENTA),
        (Form(0, anchored=False, damped=True), Inertia.FROM_MOMENTA),
    ],
)
def test_derivatives_match_differences(form, inertia):
    rng = np.random.default_rng(0)
    at = Points(*(rng.normal(size=(40, width)) for width in (6, 6, 2)), rng.random((40, 2)))
    ansatz = Ansatz(form, inertia, at, 0.1)
    unknowns, step = (
        ansatz.plain + 0.01 * rng.normal(size=ansatz.size),
        rng.normal(size=ansatz.size),
    )
    model, move = ansatz.matrices(unknowns), rng.normal(size=6)

    def slope(residual):
        return (residual(1e-6) - residual(-1e-6)) / 2e-6

    along = slope(lambda h: ansatz.residual(model, at._replace(states=at.states + h * move)))
    assert_allclose(ansatz.jacobians(model, at)[0] @ move, along, atol=1e-6)
    accelerations = (at.rates - ansatz.residual(model, at))[:, 3:]
    rows = [ansatz.features(at, row, accelerations) for row in range(6)]
    found = np.column_stack([x @ (ansatz.coefficients @ step)[columns] for columns, x in rows])
    found[:, 3:] = found[:, 3:] @ model.inverse_mass
    along = slope(lambda h: ansatz.residual(ansatz.matrices(unknowns + h * step), at))
    assert_allclose(found, along, atol=1e-6)
