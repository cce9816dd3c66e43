"""The Gauss step on the host."""

from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from symjax.integration.steps.collocation import GaussStep


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_a_linear_step_is_the_diagonal_pade_approximant_of_the_exponential(stages):
    a = np.random.default_rng(stages).normal(size=(4, 4))

    def polynomial(x):
        return sum(
            factorial(2 * stages - j)
            / (factorial(j) * factorial(stages - j))
            * np.linalg.matrix_power(x, j)
            for j in range(stages + 1)
        )

    step = GaussStep(stages)
    found = step.responses(step.jacobian(np.stack([-a] * stages)), np.zeros((4 * stages, 0)))
    assert_allclose(found[-4:], np.linalg.solve(polynomial(-a), polynomial(a)), atol=1e-11)
