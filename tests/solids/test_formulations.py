"""Wedges, the options of a section, and the materials, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import symjax as sj
from symjax.solids.elements import ELEMENTS
from tests.decks import writing

YOUNG, POISSON, STRETCH = 7.0, 0.3, 1.2
MATERIAL = sj.StVenantKirchhoff(YOUNG, POISSON, 1.0)
FORMS = [
    ("wedge", "full"),
    ("wedge", "reduced"),
    ("wedge15", "full"),
    ("hexahedron", "reduced"),
    ("hexahedron", "incompatible"),
    ("hexahedron20", "reduced"),
    ("quad", "reduced"),
    ("quad", "incompatible"),
    ("quad8", "reduced"),
]


def on(axis, value):
    return lambda x: np.isclose(x[:, axis], value)


def rollers(dim):
    return [sj.Fixed(on(axis, 0), "xyz"[axis]) for axis in range(dim)]


def distorted(name, count, folder):
    """A unit box whose inner corners are moved. The edges stay straight."""
    element = ELEMENTS[name]
    same = (x for x in ELEMENTS.values() if x.factors == element.factors)
    linear = min(same, key=lambda x: x.degree)
    if name == "wedge15":
        points, cells = writing.cells("C3D15", [1] * 3, [count] * 3)
    else:
        mesh = sj.examples.box_mesh([1] * element.dim, [count] * element.dim, name)
        points, cells = mesh.points, mesh.cells[0].data
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, points.shape)
    corners = (points + shifts * (points == 0.5))[cells[:, : len(linear.nodes)]]
    points[cells] = linear.values(element.nodes) @ corners
    if name != "wedge15":
        return mesh
    # A meshio.Mesh cannot hold this element.
    lines = ["*NODE", *(f"{i}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(points, 1))]
    lines.append("*ELEMENT, TYPE=C3D15")
    lines += [", ".join(map(str, [i, *row])) for i, row in enumerate(cells + 1, 1)]
    (folder / "box.inp").write_text("\n".join(lines) + "\n")
    return folder / "box.inp"


@pytest.mark.parametrize(("name", "formulation"), FORMS)
def test_a_distorted_patch_takes_a_uniform_pull(name, formulation, tmp_path):
    dim, strain = ELEMENTS[name].dim, (STRETCH**2 - 1) / 2
    lateral, traction = np.sqrt(1 - 2 * POISSON * strain), STRETCH * YOUNG * strain
    body = sj.solid(
        distorted(name, 2, tmp_path),
        sj.Section(MATERIAL if dim == 3 else sj.PlaneStress(MATERIAL), formulation=formulation),
        fixed=rollers(dim),
        loads=sj.Traction(on(0, 1), (traction, 0, 0)),
    )
    x, stretches = sj.equilibrium(body, 1.0), np.array([STRETCH, lateral, lateral])
    assert_allclose(body.displacements(x), body.points * (stretches - 1), atol=1e-9)
    assert_allclose(body.stresses(x) - np.diag([traction / lateral**2, 0, 0])[None], 0, atol=1e-8)


@pytest.mark.parametrize(("name", "formulation"), FORMS)
def test_only_rigid_motions_of_a_free_body_cost_no_energy(name, formulation, tmp_path):
    # Hourglass modes are the most numerous where an element has no neighbours.
    rigid = 6 if ELEMENTS[name].dim == 3 else 3
    body = sj.solid(distorted(name, 1, tmp_path), sj.Section(MATERIAL, formulation=formulation))
    frequencies = sj.modes(body, rigid + 1).frequencies
    assert_allclose(frequencies[:rigid], 0, atol=0)
    # The first shear wave across the box has the frequency √(G / ρ) / 2.
    assert frequencies[rigid] > 0.01 * np.sqrt(YOUNG / (2 + 2 * POISSON)) / 2


@pytest.mark.parametrize("name", ["hexahedron", "quad"])
def test_one_layer_with_incompatible_modes_bends_as_a_beam(name):
    dim, height, width, force = ELEMENTS[name].dim, 0.02, 0.05, 1e-11
    body = sj.solid(
        sj.examples.box_mesh((1, height, width)[:dim], (10, 1, 1)[:dim], name),
        sj.Section(
            sj.StVenantKirchhoff(YOUNG, 0, 1.0),
            formulation="incompatible",
            thickness=width if dim == 2 else 1,
        ),
        fixed=on(0, 0),
        loads=sj.Traction(on(0, 1), (0, force / (height * width), 0)),
    )
    bending = YOUNG * width * height**3 / 12
    tip = body.displacements(sj.equilibrium(body, 1.0), on(0, 1))
    assert_allclose(tip[:, 1], force / (3 * bending), rtol=5e-3)
    first = 1.875104**2 * np.sqrt(bending / (height * width)) / (2 * np.pi)
    assert_allclose(sj.modes(body, 1).frequencies, [first], rtol=5e-3)


def test_the_thickness_scales_the_stiffness_and_the_mass():
    thickness, strain = 0.25, (STRETCH**2 - 1) / 2
    body = sj.solid(
        sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        sj.Section(sj.PlaneStress(MATERIAL), thickness=thickness),
        fixed=rollers(2),
        loads=sj.PointLoad(on(0, 1), (thickness * STRETCH * YOUNG * strain / 2, 0)),
    )
    assert_allclose(body.displacements(sj.equilibrium(body, 1.0), on(0, 1))[:, 0], STRETCH - 1)
    free = sj.solid(
        sj.examples.box_mesh((2, 3), (1, 1), "quad"), sj.Section(MATERIAL, thickness=thickness)
    )
    momenta = np.reshape(free.momenta(np.tile([1.0, 0], 4)), (4, 2))
    assert_allclose(momenta.sum(axis=0), [6 * thickness, 0], atol=1e-12)


@pytest.mark.parametrize("given", ["matrix", "function"])
def test_an_orthotropic_block_pulled_off_its_axes(given):
    young, poisson, shear = np.array([9.0, 4, 2]), (0.3, 0.2, 0.25), (1.5, 1.0, 0.7)
    axes = Rotation.from_rotvec([0.3, -0.5, 0.7]).as_matrix()
    material = sj.Orthotropic(tuple(young), poisson, shear, 1.0)
    field = axes if given == "matrix" else lambda x: np.broadcast_to(axes, (len(x), 3, 3))
    mesh, stress = sj.examples.box_mesh((1, 1, 1), (1, 1, 1)), 1e-6

    def corner(*point):
        return np.flatnonzero((mesh.points == point).all(axis=1))

    body = sj.solid(
        mesh,
        sj.Section(material, axes=field),
        fixed=[corner(0, 0, 0), sj.Fixed(corner(1, 0, 0), "yz"), sj.Fixed(corner(0, 1, 0), "z")],
        loads=[[sj.Traction(on(0, 1), (stress, 0, 0)), sj.Traction(on(0, 0), (-stress, 0, 0))]],
    )
    local = axes.T @ np.diag([stress, 0, 0]) @ axes
    strain = np.diag(np.diag(local) / young)
    for (i, j), ratio, modulus in zip([(0, 1), (0, 2), (1, 2)], poisson, shear, strict=True):
        strain[i, i] -= ratio / young[i] * local[j, j]
        strain[j, j] -= ratio / young[i] * local[i, i]
        strain[i, j] = strain[j, i] = local[i, j] / (2 * modulus)
    found = body.strains(sj.equilibrium(body, 1.0), (0.5, 0.5, 0.5))[0]
    assert_allclose(found, axes @ strain @ axes.T, atol=1e-5 * stress)


@pytest.mark.parametrize(
    ("material", "energy", "slopes"),
    [
        (
            sj.MooneyRivlin(0.8, 0.3, 20.0, 1.0),
            lambda a, b: 0.8 * a + 0.3 * b,
            lambda a: (0.8, 0.3),
        ),
        (
            sj.Yeoh(0.8, -0.1, 0.05, 20.0, 1.0),
            lambda a, b: 0.8 * a - 0.1 * a**2 + 0.05 * a**3,
            lambda a: (0.8 - 0.2 * a + 0.15 * a**2, 0),
        ),
    ],
    ids=["MooneyRivlin", "Yeoh"],
)
def test_rubber_under_a_homogeneous_deformation(material, energy, slopes):
    gradient = np.array([[1.5, 0.4, 0], [0.1, 0.8, -0.2], [0, 0.3, 0.9]])
    body = sj.solid(sj.examples.box_mesh((1, 1, 1), (1, 1, 1)), material)
    x = np.r_[(body.points @ (gradient - np.eye(3)).T).ravel(), np.zeros(24)]
    volume = np.linalg.det(gradient)
    left = volume ** (-2 / 3) * gradient @ gradient.T
    first, second = np.trace(left), (np.trace(left) ** 2 - np.trace(left @ left)) / 2
    assert_allclose(body.energy(x), energy(first - 3, second - 3) + 10 * (volume - 1) ** 2)
    w1, w2 = slopes(first - 3)
    stress = 2 / volume * ((w1 + first * w2) * left - w2 * left @ left)
    stress += (20 * (volume - 1) - np.trace(stress) / 3) * np.eye(3)
    assert_allclose(body.stresses(x, (0.3, 0.6, 0.5))[0], stress, atol=1e-11)
