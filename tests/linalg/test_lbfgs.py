"""The L-BFGS driver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from symjax.linalg.lbfgs import lbfgs

START = np.array([-1.2, 1.0])


def valley(x):
    return np.log(rosen(x) + 1e-8), rosen_der(x) / (rosen(x) + 1e-8)


def test_it_descends_to_the_minimum():
    values = []
    end, converged = lbfgs(valley, START, 500, lambda x, value: values.append(value))
    assert converged and np.all(np.diff(values) <= 0)
    assert_allclose(end, [1, 1], atol=1e-4)


def test_it_steps_back_from_a_loss_that_is_not_finite():
    def walled(x):
        return (np.nan, x) if abs(x[0]) > 0.5 else ((x[0] - 0.3) ** 2, 2 * (x - 0.3))

    assert_allclose(lbfgs(walled, np.zeros(1), 50, lambda *_: None)[0], [0.3], atol=1e-4)


@pytest.mark.parametrize(("steps", "stop", "taken"), [(3, False, 3), (100, True, 1)])
def test_it_stops_at_its_limit_or_when_told(steps, stop, taken):
    points = []
    converged = lbfgs(valley, START, steps, lambda x, _: points.append(x) or stop)[1]
    assert (len(points), converged) == (taken + 1, stop)
