import numpy as np
import pytest
import scipy.linalg


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def square(rng):
    """A symplectic 12 × 12 matrix that is not orthogonal: the flow of a quadratic Hamiltonian."""
    hessian = rng.normal(size=(12, 12)) / 8
    return scipy.linalg.expm(np.kron([[0, 1], [-1, 0]], np.eye(6)) @ (hessian + hessian.T))


@pytest.fixture
def basis(square):
    """Two of its six pairs of columns."""
    return square[:, [0, 1, 6, 7]]
