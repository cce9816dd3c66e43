"""Every element holds a uniform finite strain exactly, on a distorted mesh."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.solids.elements import ELEMENTS

YOUNG, POISSON, STRETCH = 7.0, 0.3, 1.2
BODIES = [name for name, element in ELEMENTS.items() if element.dim > 1 and name != "wedge15"]
QUICK = ("triangle6", "hexahedron")


def distorted(name):
    """A unit box whose inner corners are moved. The edges stay straight."""
    element = ELEMENTS[name]
    mesh = sj.examples.box_mesh([1] * element.dim, [2] * element.dim, name)
    cells = mesh.cells[0].data
    same = (x for x in ELEMENTS.values() if x.factors == element.factors)
    linear = min(same, key=lambda x: x.degree)
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, mesh.points.shape)
    corners = (mesh.points + shifts * (mesh.points == 0.5))[cells[:, : len(linear.nodes)]]
    mesh.points[cells] = linear.values(element.nodes) @ corners
    return mesh


def on(axis, value):
    return lambda x: np.isclose(x[:, axis], value)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in BODIES]
)
def test_a_uniform_pull(name):
    dim, material = ELEMENTS[name].dim, sj.StVenantKirchhoff(YOUNG, POISSON, 1.0)
    strain = (STRETCH**2 - 1) / 2
    lateral, traction = math.sqrt(1 - 2 * POISSON * strain), STRETCH * YOUNG * strain
    body = sj.solid(
        distorted(name),
        material if dim == 3 else sj.PlaneStress(material),
        fixed=[sj.Fixed(on(axis, 0), "xyz"[axis]) for axis in range(dim)],
        loads=sj.Traction(on(0, 1), (traction, 0, 0)),
    )
    x, stretches = sj.equilibrium(body, 1.0), np.array([STRETCH, lateral, lateral])
    assert_allclose(body.displacements(x), body.points * (stretches - 1), atol=1e-12)
    inside = [0.31, 0.77, 0.4 * (dim == 3)]
    assert_allclose(body.displacements(x, inside)[0], inside * (stretches - 1), atol=1e-12)
    assert_allclose(body.strains(x, inside)[0], np.diag(stretches**2 - 1) / 2, atol=1e-12)
    stresses = body.stresses(x)
    assert_allclose(stresses - np.diag([traction / lateral**2, 0, 0])[None], 0, atol=1e-10)


@pytest.mark.parametrize("name", ELEMENTS)
def test_the_rules_integrate_the_products_of_shape_functions(name):
    element = ELEMENTS[name]
    assert_allclose(element.values(element.nodes), np.eye(len(element.nodes)), atol=1e-12)
    lower, first = element.powers, element.factors[0]
    if first > 1:
        lower = lower[lower[:, :first].sum(axis=1) <= element.degree - element.simplex]
        lower = lower[lower[:, :first].sum(axis=1) <= 1]
    for rule, powers in ((element.mass_rule, element.powers), (element.stiffness_rule, lower)):
        for power in (powers[:, None] + powers).reshape(-1, element.dim):
            # Dirichlet's integral, over each simplex.
            exact = math.prod(
                math.prod(map(math.factorial, x)) / math.factorial(sum(x) + len(x))
                for x in np.split(power, np.cumsum(element.factors)[:-1])
            )
            assert rule.weights @ np.prod(rule.points**power, axis=1) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("name", "peer"),
    [("hexahedron27", "MeshHex2"), ("tetra10", "MeshTet2"), ("quad9", "MeshQuad2")],
)
def test_the_nodes_are_in_the_order_in_which_scikit_fem_exports_them(name, peer):
    import skfem
    from skfem.io.meshio import to_meshio

    mesh = to_meshio(getattr(skfem, peer)(), encode_cell_data=False)
    element, nodes = ELEMENTS[name], mesh.points[mesh.cells[0].data[0]]
    affine = np.column_stack([element.nodes, np.ones(len(nodes))])
    assert_allclose(affine @ np.linalg.lstsq(affine, nodes)[0], nodes, atol=1e-12)
