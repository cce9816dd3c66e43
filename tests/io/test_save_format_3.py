"""Files of format version 3 must open in every release, and mean what they meant."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.io import sources


@pytest.mark.parametrize("attached", [False, True])
def test_model_with_a_polynomial_and_a_function_of_sums(attached):
    system = sources.rotors_in_a_mean_field() if attached else None
    rom = sj.load(Path(__file__).parent / "format_3" / "rotors.symjax", system)
    # With q = z₀ / 10 a hundred times over, H = z₁² / 2 + a z₀⁴ / 100 - 100 cos²(z₀ / 10).
    assert_allclose(rom.vector_field([7.0, 0.5], 3.0), [0.5, -0.12 * 7**3 - 10 * np.sin(1.4)])
    assert rom.num_points == 1 and rom.estimated_error < 1e-6
