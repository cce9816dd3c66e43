"""Pressures, moving supports and turning frames, and what a solid says of a faulty model."""

import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj

YOUNG, POISSON = 7.0, 0.3
MATERIAL = sj.StVenantKirchhoff(YOUNG, POISSON, 1.0)
STEEL = sj.StVenantKirchhoff(210e9, 0.3, 7800)
NODE = np.array([0])


def on(axis, *values):
    return lambda x: np.isin(x[:, axis], values)


def rollers(dim):
    return [sj.Fixed(on(axis, 0), "xyz"[axis]) for axis in range(dim)]


def cube():
    return sj.examples.box_mesh((1, 1, 1), (1, 1, 1))


@pytest.mark.parametrize(("dim", "element"), [(2, "quad"), (3, "hexahedron"), (3, "tetra")])
def test_a_pressure_acts_on_the_deformed_area(dim, element):
    # Under a uniform stretch s the Cauchy stress is (dim λ + 2 μ) (s² - 1) / 2 × s² / sᵈⁱᵐ.
    stretch, shear = 0.95, YOUNG / (2 + 2 * POISSON)
    lame = 2 * shear * POISSON / (1 - 2 * POISSON)
    pressure = (dim * lame + 2 * shear) * (1 - stretch**2) / 2 * stretch ** (2 - dim)
    body = sj.solid(
        sj.examples.box_mesh([1] * dim, [1] * dim, element),
        MATERIAL,
        fixed=rollers(dim),
        loads=[[sj.Pressure(on(axis, 1), pressure / 2) for axis in range(dim)]],
    )
    x = sj.equilibrium(body, 2.0)
    assert_allclose(body.displacements(x), (stretch - 1) * body.points, atol=1e-10)
    assert_allclose(body.stresses(x)[0, :dim, :dim], -pressure * np.eye(dim), atol=1e-9)


def test_a_pressure_warns_where_its_free_rim_moves_far():
    body = sj.solid(
        sj.examples.box_mesh((1, 0.1), (2, 1), "quad8"),
        MATERIAL,
        fixed=on(0, 0),
        loads=sj.Pressure(on(1, 0.1), 3e-3),
    )
    with pytest.warns(sj.SymjaxWarning, match="free rim"):
        sj.equilibrium(body, 1.0)


def test_a_moving_support_is_a_body_acceleration_in_relative_coordinates():
    mesh, shift = sj.examples.box_mesh((1, 0.25), (2, 1), "quad"), np.array([0, 0.1, 0])
    moved = sj.solid(mesh, MATERIAL, loads=sj.Prescribed(on(0, 0), shift))
    shaken = sj.solid(mesh, MATERIAL, fixed=on(0, 0), loads=sj.BodyAcceleration(-shift))

    def motion(body, forcing):
        run = sj.simulate(body, np.zeros(body.state_size), dt=0.005, t_end=4.0, forcing=forcing)
        return np.asarray(run.ts), body.displacements(run)

    t, absolute = motion(moved, lambda t: 1 - jnp.cos(t))
    _, relative = motion(shaken, jnp.cos)
    assert abs(relative).max() > 0.1
    assert_allclose(absolute - relative - (1 - np.cos(t))[:, None, None] * shift, 0, atol=1e-5)


def test_a_support_that_starts_with_a_jump_of_velocity_is_no_extrapolation():
    mesh = sj.examples.box_mesh((1, 1), (2, 1), "quad")
    body = sj.solid(mesh, MATERIAL, fixed=on(0, 0), loads=sj.Prescribed(on(0, 1), (0.05, 0)))
    scenario = sj.Scenario(np.zeros(body.state_size), dt=0.2, t_end=10.0, forcing=jnp.sin)
    assert scenario.run(sj.reduce(body, scenario.run(body), dim=4)).left_at is None


def test_a_support_moves_only_the_given_components():
    body = sj.solid(
        cube(), MATERIAL, fixed=rollers(3), loads=sj.Prescribed(on(0, 1), (0.1, 0, 0), "x")
    )
    lateral = np.sqrt(1 - POISSON * (1.2**2 - 1)) - 1
    expected = body.points * np.array([0.2, lateral, lateral])
    assert_allclose(body.displacements(sj.equilibrium(body, 2.0)), expected, atol=1e-10)


def whirling(speed, radius=0.0):
    """A mass on springs with ω = 2 in each direction, at `radius` from the axis of the frame."""
    return sj.solid(
        meshio.Mesh(np.array([[1 + radius, 0.0]]), []),
        None,
        elements=[*(sj.Spring(NODE, 8.0, x) for x in np.eye(2)), sj.PointMass(NODE, 2.0)],
        loads=sj.Spin((1, 0, 0), (0, 0, 1), speed),
    )


def test_the_coriolis_force_splits_a_frequency():
    body = whirling(0.5, radius=3.0)
    x = sj.equilibrium(body)
    assert_allclose(x[:2], [3 * 0.5**2 / (2**2 - 0.5**2), 0], atol=1e-12)
    assert_allclose(2 * np.pi * sj.modes(body, 2, about=x).frequencies, [2 - 0.5, 2 + 0.5])


@pytest.mark.parametrize("speed", [0.5, -0.5])
def test_an_orbit_in_a_turning_frame_is_the_inertial_one_turned_back(speed):
    run = sj.simulate(whirling(speed), [1.0, 0, 0, 0], dt=0.002, t_end=3.0)
    t = np.asarray(run.ts)
    orbit = (np.cos(2 * t) + 0.5j * speed * np.sin(2 * t)) * np.exp(-1j * speed * t)
    assert_allclose(run.q, np.c_[orbit.real, orbit.imag], atol=2e-5)
    assert_allclose(run.energies, (8 - 2 * speed**2) / 2, rtol=1e-10)


def test_a_linear_body_in_a_turning_frame_is_reduced():
    scenario = sj.Scenario(np.array([1.0, 0, 0, 0]), dt=0.002, t_end=3.0)
    run = scenario.run(sj.reduce(whirling(0.5), scenario, tol=1e-6, norm="q"))
    radii = np.abs(np.cos(2 * run.ts) + 0.25j * np.sin(2 * run.ts))
    assert_allclose(np.linalg.norm(run.q, axis=1), radii, atol=2e-5)


def test_a_spinning_solid_conserves_its_energy():
    body = sj.solid(cube(), MATERIAL, fixed=on(0, 0), loads=sj.Spin((0, 0, 0), (0, 0, 1), 0.8))
    run = sj.simulate(
        body, np.zeros(body.state_size), dt=0.1, t_end=10.0, integrator=sj.EnergyConserving()
    )
    assert abs(run.q).max() > 0.1
    assert np.ptp(run.energies) < 1e-9 * 0.8**2 / 3


def test_a_run_fails_where_and_when_an_element_turns_inside_out():
    # The support at x = 2 passes the fixed nodes at x = 1 at t = 1.
    body = sj.solid(
        sj.examples.box_mesh((2, 1), (2, 1), "quad"),
        MATERIAL,
        fixed=on(0, 0, 1),
        loads=sj.Prescribed(on(0, 2), (-1, 0)),
    )
    with pytest.raises(
        sj.SimulationError, match=r"t = 1\.05.*quad element at \(1\.5, 0\.5.*inside"
    ):
        sj.simulate(body, np.zeros(body.state_size), dt=0.15, t_end=1.5, forcing=lambda t: t)


def test_supports_along_one_line_are_a_hinge():
    with pytest.warns(sj.SymjaxWarning, match=r"\(0\.5, 0\.5, 0\.5\).*hinge"):
        body = sj.solid(cube(), MATERIAL, fixed=lambda x: (x[:, 0] == 0) & (x[:, 1] == 0))
    assert (sj.modes(body, 2).frequencies == 0).tolist() == [True, False]


def test_volumes_that_touch_without_sharing_nodes():
    def pair(gap):
        box = cube()
        points, cells = np.r_[box.points, box.points + [1 + gap, 0, 0]], box.cells[0].data
        return sj.solid(meshio.Mesh(points, [("hexahedron", np.r_[cells, cells + 8])]), MATERIAL)

    pair(0.5)
    with pytest.warns(sj.SymjaxWarning, match=r"touch at \(1, .*share no nodes"):
        body = pair(0)
    assert (sj.modes(body, 13).frequencies == 0).sum() == 12


def pulse(t):
    return jnp.where(t < 0.005, jnp.sin(jnp.pi * t / 0.005), 0)


STRIPS = {
    "pressure": (on(0, 0, 1), sj.Pressure(on(1, 0.02), 5e5), pulse, 1e-4),
    "support": (
        [],
        sj.Prescribed(on(0, 0), (0, 0.02)),
        lambda t: 1 - jnp.cos(2 * jnp.pi * 14 * t),
        5e-4,
    ),
    "spin": (
        on(0, 0),
        [sj.Spin((-0.1, 0, 0), (0, 0, 1), 200.0), sj.BodyAcceleration((0, 1000))],
        lambda t: pulse(t / 4),
        3e-4,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STRIPS)
def test_a_reduced_strip_meets_its_tolerance_also_when_loaded(name, tmp_path):
    fixed, loads, forcing, dt = STRIPS[name]
    body = sj.solid(
        sj.examples.box_mesh((1, 0.02), (8, 1), "quad8"), STEEL, fixed=fixed, loads=loads
    )
    start = sj.equilibrium(body) if name == "spin" else np.zeros(body.state_size)
    scenario = sj.Scenario(
        start, dt=dt, t_end=200 * dt, forcing=forcing, integrator=sj.EnergyConserving()
    )
    rom = sj.reduce(body, scenario, tol=1e-2, norm="q")
    full, reduced = (body.displacements(scenario.run(model)) for model in (body, rom))
    assert rom.dim < body.state_size / 4
    assert abs(full).max() > 0.01
    assert np.linalg.norm(reduced - full) < 1e-2 * np.linalg.norm(full)
    sj.save(tmp_path / "strip.symjax", rom)
    assert_allclose(body.displacements(scenario.run(sj.load(tmp_path / "strip.symjax"))), reduced)
