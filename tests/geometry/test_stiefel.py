import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from symjax import stiefel

J, SMALL_J = (np.kron([[0, 1], [-1, 0]], np.eye(n)) for n in (6, 2))
START = np.eye(12)[:, [0, 1, 6, 7]]

riemannian_gradient, retract = jax.jit(stiefel.riemannian_gradient), jax.jit(stiefel.retract)


def defect(matrix):
    return np.linalg.norm(matrix.T @ J @ matrix - SMALL_J)


def tangent_projector(basis):
    """Project on the null space of the derivative of `AᵀJA`, found by brute force."""
    steps = np.eye(basis.size).reshape(-1, *basis.shape)
    derivative = np.array([(z.T @ J @ basis + basis.T @ J @ z).ravel() for z in steps]).T
    tangents = scipy.linalg.null_space(derivative)
    return lambda z: (tangents @ tangents.T @ z.ravel()).reshape(z.shape)


def minimiser(loss, optimizer, steps):
    optimizer = stiefel.symplectic_optimizer(optimizer)

    @jax.jit
    def minimise(start, data):
        def objective(matrix):
            return loss(matrix, data)

        def step(_, carry):
            matrix, state = carry
            value, gradient = jax.value_and_grad(objective)(matrix)
            change, state = optimizer.update(
                gradient, state, matrix, value=value, grad=gradient, value_fn=objective
            )
            return optax.apply_updates(matrix, change), state

        return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]

    return minimise


def distance(matrix, target):
    return jnp.sum((matrix - target) ** 2)


nearest_by_descent = minimiser(distance, optax.sgd(0.1, momentum=0.5), 500)
nearest_by_adam = minimiser(distance, optax.adam(optax.cosine_decay_schedule(0.05, 2000)), 2000)
least_trace = minimiser(lambda a, hessian: jnp.trace(a.T @ hessian @ a), optax.lbfgs(), 400)


def test_the_riemannian_gradient_is_the_projection_on_the_tangent_space(basis, rng):
    gradient = rng.normal(size=basis.shape)
    expected = tangent_projector(basis)(gradient)
    assert_allclose(riemannian_gradient(basis, gradient), expected, atol=1e-12)


def test_the_riemannian_gradient_is_differentiable_at_an_orthonormal_basis():
    gradient, change = np.random.default_rng(0).normal(size=(2, 12, 4))
    after, before = (riemannian_gradient(START + h * change, gradient) for h in (1e-6, -1e-6))
    _, derivative = jax.jvp(lambda a: riemannian_gradient(a, gradient), (START,), (change,))
    assert_allclose(derivative, (after - before) / 2e-6, atol=1e-7)


def test_any_step_retracts_to_a_symplectic_matrix(basis, rng):
    assert defect(retract(basis, rng.normal(size=basis.shape))) < 1e-11


def test_the_retraction_follows_a_tangent_step_to_first_order(basis, rng):
    step = tangent_projector(basis)(rng.normal(size=basis.shape))
    errors = [np.linalg.norm(retract(basis, h * step) - basis - h * step) for h in (1e-3, 1e-4)]
    assert_allclose(errors[0] / errors[1], 100, rtol=0.02)


def test_the_work_of_a_retraction_is_linear_in_n():
    shapes = (jax.ShapeDtypeStruct((size, 20), float) for size in (2_000, 20_000))
    small, large = (retract.lower(shape, shape).cost_analysis()["flops"] for shape in shapes)
    assert large <= 10 * small


def test_drift_is_repaired_by_the_inverse_square_root(basis, rng):
    drifted = basis + 1e-2 * rng.normal(size=basis.shape)
    root = scipy.linalg.sqrtm(SMALL_J.T @ drifted.T @ J @ drifted)
    restored = stiefel.restore_symplectic(drifted)
    assert defect(restored) < 1e-13
    assert_allclose(restored, drifted @ np.linalg.inv(root), atol=1e-12)


@pytest.mark.parametrize("nearest", [nearest_by_descent, nearest_by_adam], ids=["sgd", "adam"])
def test_the_nearest_symplectic_matrix(nearest, basis, rng):
    # A short way along a normal, the nearest point of a manifold is the foot of that normal.
    offset = 0.1 * rng.normal(size=basis.shape)
    target = basis + offset - tangent_projector(basis)(offset)
    found = nearest(START, target)
    assert_allclose(found, basis, atol=1e-7)
    assert defect(found) < 1e-13


def test_symplectic_eigenvalues_by_trace_minimisation(square):
    # Williamson's normal form. The least trace is twice the sum of the two smallest values.
    hessian = square.T @ np.diag(np.tile([5.0, 3, 1, 6, 2, 4], 2)) @ square
    found = np.asarray(least_trace(START, hessian))
    reduced = found.T @ hessian @ found
    assert_allclose(np.trace(reduced), 2 * (1 + 2), rtol=1e-10)
    assert_allclose(np.sort(np.linalg.eigvals(SMALL_J @ reduced).imag), [-2, -1, 1, 2], rtol=1e-8)
    assert defect(found) < 1e-13


def test_misuse_is_explained():
    optimizer = stiefel.symplectic_optimizer(optax.sgd(0.1))
    with pytest.raises(ValueError, match="starting point is not symplectic"):
        optimizer.init(2 * START)
    with pytest.raises(ValueError, match="needs the current point"):
        optimizer.update(START, optimizer.init(START))
    with pytest.raises(ValueError, match="too far from symplectic"):
        stiefel.restore_symplectic(np.eye(12)[:, :4])
    with pytest.raises(ValueError, match=r"step has shape \(12, 2\)"):
        stiefel.retract(START, START[:, :2])
