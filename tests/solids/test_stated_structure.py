"""What a solid states of its elements, against automatic differentiation of its energy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import symjax as sj
from symjax.reduction.hyper.polynomial import with_polynomials
from symjax.systems.stiffness import Stiffness

HOOKE = sj.StVenantKirchhoff(7.0, 0.3, 1.0)
WOOD = sj.Orthotropic((9.0, 4.0, 2.0), (0.3, 0.2, 0.1), (1.5, 1.0, 0.7), 1.0)
TURNED = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def on(axis, value):
    return lambda x: np.isclose(x[:, axis], value)


def block(material, element="hexahedron", **options):
    dim = 2 if element.startswith(("quad", "triangle")) else 3
    mesh = sj.examples.box_mesh((2, 1, 1)[:dim], (3, 2, 1)[:dim], element)
    return sj.solid(mesh, material, fixed=on(0, 0), **options)


BODIES = {
    "tetrahedra": lambda: block(HOOKE, "tetra"),
    "plane stress": lambda: block(sj.PlaneStress(HOOKE), "quad8"),
    "turned axes": lambda: block(sj.Section(WOOD, axes=TURNED)),
    "hourglass": lambda: block(sj.Section(HOOKE, formulation="reduced")),
    "parameters": lambda: block(
        lambda x: sj.StVenantKirchhoff(x[0], x[1], 1.0), "triangle6", args=np.array([5.0, 0.2])
    ),
    "rubber": lambda: block(sj.NeoHookean(7.0, 0.4, 1.0), "quad"),
}


def potential(body):
    return lambda q: body.energy(jnp.concatenate([q, 0 * q]))


@pytest.mark.parametrize("name", BODIES)
def test_forces_and_stiffness_on_the_host_are_the_derivatives_of_the_energy(name):
    body = BODIES[name]()
    q, a, b = 0.02 * np.random.default_rng(0).standard_normal((3, body.n))
    host, gradient = Stiffness(body.equations, body.leaves(None)), jax.grad(potential(body))
    assert_allclose(host.forces(q[:, None])[:, 0], -jax.jit(gradient)(q), atol=1e-12)

    def along(q):
        return jax.jvp(gradient, (q,), (a,))[1]

    first, second = jax.jit(lambda q: jax.jvp(along, (q,), (b,)))(q)
    assert_allclose(host.at(q) @ a, first, atol=1e-12)
    found = host.second_derivatives(q, a[:, None], b[:, None])[:, 0]
    assert_allclose(found, -second, atol=1e-5 * np.abs(second).max())


@pytest.mark.parametrize("name", [name for name in BODIES if name != "rubber"])
def test_the_projection_of_hookes_law_has_the_energy_of_the_lifted_state(name):
    body, random = BODIES[name](), np.random.default_rng(1)
    basis = sj.cotangent_lift(random.standard_normal((3, body.state_size)), dim=6)
    basis = basis.with_reference(0.01 * random.standard_normal(body.state_size))
    rom, z = sj.reduce(body, None, basis=basis, hyper=sj.Polynomial()), random.standard_normal(6)
    args = None if body.args is None else np.array([3.0, 0.35])
    assert "polynomial" in rom.describe()
    assert_allclose(rom.energy(z, args), body.energy(basis.lift(z), args), rtol=1e-11)


def test_a_polynomial_that_is_extended_by_more_modes_has_the_energy_of_the_lifted_state():
    body, random = BODIES["parameters"](), np.random.default_rng(1)
    modes, rom = np.linalg.qr(random.standard_normal((body.n, 6)))[0], None
    for count in (2, 3, 6):
        basis = sj.Basis(jnp.asarray(np.kron(np.eye(2), modes[:, :count])))
        rom = with_polynomials(sj.reduce(body, None, basis=basis, hyper=None), rom)
    z, args = random.standard_normal(12), np.array([3.0, 0.35])
    assert not rom.num_points
    assert_allclose(rom.energy(z, args), body.energy(basis.lift(z), args), rtol=1e-11)


def test_every_state_with_an_inverted_element_is_a_suspect():
    body, random = block(HOOKE), np.random.default_rng(2)
    shapes = random.standard_normal((body.n, 3))
    coordinates = np.geomspace(1e-3, 1, 70)[:, None] * random.standard_normal((70, 3))
    domain = body.equations.domain
    inverted = [i for i, z in enumerate(coordinates) if domain.violation(shapes @ z)]
    assert 0 < len(inverted) < 60
    assert list(domain.suspects(shapes, coordinates)) == inverted


def test_a_model_of_the_whole_traced_energy_loads_with_its_solid(tmp_path):
    """Earlier releases split the energy of all regions together, and their files have that."""

    def materials(young):
        return {
            lambda x: x[:, 0] < 1: sj.NeoHookean(young, 0.3, 1),
            lambda x: x[:, 0] > 1: sj.StVenantKirchhoff(900, 0.3, 1),
        }

    body = sj.solid(sj.examples.box_mesh((2, 1), (4, 2), "quad"), materials, args=1e3)
    states = 1e-2 * np.random.default_rng(0).standard_normal((9, body.state_size))
    basis = sj.cotangent_lift(states, dim=4)
    old = sj.reduce(body.as_traced(), None, basis=basis, hyper=None)
    sj.save(path := tmp_path / "old.symjax", old)
    loaded, z = sj.load(path, system=body), basis.project(states[0])
    assert_allclose(loaded.energy(z), body.energy(basis.lift(z)), rtol=1e-10)
