"""Modes and states at rest, of full and reduced models, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import laplacian, rotors


@pytest.mark.parametrize("n", [20, 2000])
def test_three_free_rods_have_each_frequency_three_times(n):
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    rods = sj.structural_system(sp.kron(sp.eye_array(3), 8e9 * differences.T @ differences), 2.0)
    found = sj.modes(rods, 9)
    exact = 4e9**0.5 * np.sin(np.arange(3) * np.pi / (2 * n)) / np.pi
    assert_allclose(found.frequencies, exact.repeat(3), rtol=1e-9)
    assert_allclose(2 * found.shapes @ found.shapes.T, np.eye(9), atol=1e-10)


def test_unknowns_without_mass_have_no_modes():
    system = sj.structural_system(laplacian(3), [0, 2, 0])
    found = sj.modes(system, 1)
    assert_allclose(2 * np.pi * found.frequencies, 0.5**0.5)
    assert_allclose(found.shapes, np.array([[0.5, 1, 0.5]]) / 2**0.5)
    with pytest.raises(ValueError, match="from 1 to 1"):
        sj.modes(system, 2)


def wells():
    """Two double wells: `4 q̈ + q³ - q = u`, and the same nine times as stiff."""
    return sj.mechanical_system(
        lambda q: jnp.array([1.0, 9]) @ (q**4 / 4 - q**2 / 2), [4.0, 4], loads=[1.0, 9]
    )


@pytest.mark.parametrize("kind", ["full", "reduced", "mixed"])
def test_a_preload_stiffens_and_a_large_one_snaps_through(kind):
    model, mixing = wells(), sj.symplectic_gram_schmidt(np.eye(4) + 0.3 * np.tri(4))
    if kind != "full":
        model = sj.reduce(model, None, basis=mixing if kind == "mixed" else np.eye(4), hyper=None)
    near = sj.equilibrium(model, 0.8**3 - 0.8, start=[1.0, 1])
    assert_allclose(near, [0.8, 0.8, 0, 0], atol=1e-10)
    far = sj.equilibrium(model, -6, start=near)
    assert_allclose(far, [-2, -2, 0, 0], atol=1e-10)
    found = sj.modes(model, 2, about=far)
    assert_allclose(2 * np.pi * found.frequencies, 11**0.5 / 2 * np.array([1, 3]))
    assert_allclose(found.shapes, np.eye(2) / 2, atol=1e-10)
    with pytest.warns(sj.SymjaxWarning, match="unstable in 2 of these modes"):
        assert_allclose(2 * np.pi * sj.modes(model, 2).frequencies, [-1.5, -0.5])
    with pytest.warns(sj.SymjaxWarning, match="This equilibrium is unstable"):
        assert not sj.equilibrium(model).any()


def test_a_spring_with_no_stiffness_at_rest_holds_and_a_free_mass_does_not():
    system = sj.mechanical_system(lambda q: q[0] ** 4 / 4, [1.0, 1], loads=np.eye(2))
    assert_allclose(sj.equilibrium(system, [8, 0]), [2, 0, 0, 0])
    with pytest.raises(sj.SimulationError, match="If nothing holds a part"):
        sj.equilibrium(system, [8, 1])


def test_a_reduced_equilibrium_that_the_basis_misses_is_announced():
    system = sj.structural_system(laplacian(5), loads=np.eye(5)[0])
    rom = sj.reduce(system, None, basis=np.kron(np.eye(2), np.full((5, 1), 5**-0.5)))
    with pytest.warns(sj.SymjaxWarning, match="range of validity"):
        assert_allclose(sj.equilibrium(rom, 1)[:5], 0.5)


def test_a_model_without_a_mass_is_refused():
    with pytest.raises(ValueError, match="needs a mechanical model"):
        sj.modes(rotors(), 1)


def test_modes_of_unit_rows_are_named_as_likely_supports():
    stiffness = np.array([[1.0, 0, 0], [0, 200, -100], [0, -100, 200]])
    with pytest.warns(sj.SymjaxWarning, match="only unknown 0.*fixed="):
        found = sj.modes(sj.structural_system(stiffness), 2)
    assert_allclose(2 * np.pi * found.frequencies, [1, 10])
    held = sj.modes(sj.structural_system(stiffness, fixed=[0]), 1)
    assert_allclose(2 * np.pi * held.frequencies, [10])
