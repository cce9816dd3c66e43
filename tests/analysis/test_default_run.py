import numpy as np
import pytest

import symjax as sj
from symjax.analysis.default_run import DefaultRun


def test_the_period_is_that_of_the_first_elastic_mode_beyond_many_rigid_ones():
    # Twelve free pairs of unit masses, each joined by a spring of 2: ω² = 4.
    pairs = sj.structural_system(np.kron(np.eye(12), [[2.0, -2], [-2, 2]]))
    assert DefaultRun(pairs).period == pytest.approx(np.pi)
