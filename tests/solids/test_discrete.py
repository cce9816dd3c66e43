"""Discrete elements and linear constraints, against closed forms."""

import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj

YOUNG = 7.0
MATERIAL = sj.StVenantKirchhoff(YOUNG, 0, 1.0)


def rows(*numbers):
    return np.array(numbers)


def on(axis, value):
    return lambda x: np.isclose(x[:, axis], value)


def frame(points, **options):
    return sj.solid(meshio.Mesh(np.array(points, float), []), None, **options)


def angular_frequencies(model, count, **options):
    return 2 * np.pi * sj.modes(model, count, **options).frequencies


def test_a_two_bar_truss_under_a_large_deflection():
    area, density, rise, drop = 0.1, 3.0, 0.75, 0.2
    length, height = np.hypot(1, rise), rise - drop
    arch = frame(
        [[-1, 0], [0, rise], [1, 0]],
        elements=sj.Truss(rows([0, 1], [1, 2]), YOUNG, area, density),
        fixed=rows(0, 2),
        loads=sj.PointLoad(rows(1), (0, -1)),
    )
    force = YOUNG * area * height * (rise**2 - height**2) / length**3
    assert_allclose(arch.displacements(sj.equilibrium(arch, force))[1], [0, -drop, 0], atol=1e-10)
    stiffness, mass = 2 * YOUNG * area / length**3, 2 * density * area * length / 3
    assert_allclose(angular_frequencies(arch, 2), np.sqrt(stiffness / mass) * np.array([rise, 1]))


def test_a_spring_turns_into_the_line_of_its_load():
    stiffness, mass, force = 8.0, 2.0, 4.0
    pendulum = frame(
        [[0, 0], [1, 0]],
        elements=[sj.Spring(rows([0, 1]), stiffness), sj.PointMass(rows(1), mass)],
        fixed=rows(0),
        loads=sj.PointLoad(rows(1), (0.6, -0.8)),
    )
    x, length = sj.equilibrium(pendulum, force), 1 + force / stiffness
    assert_allclose(pendulum.displacements(x)[1], [0.6 * length - 1, -0.8 * length, 0], atol=1e-9)
    squares = np.array([force / length, stiffness]) / mass
    assert_allclose(angular_frequencies(pendulum, 2, about=x), np.sqrt(squares))


def test_springs_along_a_direction_ignore_the_line_between_their_nodes():
    chain = frame(
        [[0, 0], [0, 1]],
        elements=[
            sj.Spring(rows(0), 8.0, (1, 0)),
            sj.Spring(rows([0, 1]), 8.0, (3, 0)),
            sj.PointMass(rows(0, 1), 2.0),
        ],
        fixed=sj.Fixed(rows(0, 1), "y"),
    )
    assert_allclose(angular_frequencies(chain, 2), [5**0.5 - 1, 5**0.5 + 1])


@pytest.mark.parametrize(
    "dashpot",
    [sj.Dashpot(rows([0, 1]), 0.8), sj.Dashpot(rows(1), 0.8, (1, 0))],
    ids=["pair", "ground"],
)
def test_a_dashpot_gives_a_damped_oscillation(dashpot):
    body = frame(
        [[0, 0], [1, 0]],
        elements=[sj.Spring(rows([0, 1]), 8.0), sj.PointMass(rows(1), 2.0), dashpot],
        fixed=[rows(0), sj.Fixed(rows(1), "y")],
    )
    start = np.r_[np.zeros(4), body.momenta(np.array([0, 0, 0.3, 0]))]
    run = sj.simulate(body, start, dt=0.005, t_end=3.0)
    t, damped = np.asarray(run.ts), np.sqrt(4 - 0.2**2)
    expected = 0.3 / damped * np.exp(-0.2 * t) * np.sin(damped * t)
    assert_allclose(body.displacements(run)[:, 1, 0], expected, atol=1e-5)


def test_an_equation_acts_as_a_lever():
    # With u₁ = 3 u₀, the mass is 2 + 9 × 0.5, and a force on node 1 counts three times.
    lever = frame(
        [[0, 0], [1, 0]],
        elements=[
            sj.Spring(rows(0), 26.0, (1, 0)),
            sj.PointMass(rows(0), 2.0),
            sj.PointMass(rows(1), 0.5),
        ],
        constraints=sj.Equation([(rows(1), "y", 1), (rows(0), "x", -3)]),
        fixed=[sj.Fixed(rows(0), "y"), sj.Fixed(rows(1), "x")],
        loads=sj.PointLoad(rows(1), (0, 2.6)),
    )
    assert_allclose(angular_frequencies(lever, 1), [2])
    run = sj.simulate(lever, np.zeros(8), dt=0.002, t_end=2.0, forcing=lambda t: 1.0)
    expected = np.outer(1 - np.cos(2 * run.ts), [0.3, 0, 0, 0.9])
    assert_allclose(run.q, expected, atol=1e-5)


def tied(left, right, element, gap=0.0, tolerance=None, **options):
    """Two unit boxes in a row along x, each with its own nodes. The right one is dependent."""
    a, b = (sj.examples.box_mesh([1] * len(x), x, element) for x in (left, right))
    points = np.r_[a.points, b.points + (1 + gap) * np.eye(b.points.shape[1])[:1]]
    cells = np.r_[a.cells[0].data, b.cells[0].data + len(a.points)]
    joint, first = np.isin(points[:, 0], [1, 1 + gap]), np.arange(len(points)) < len(a.points)
    tie = sj.Tie(np.flatnonzero(joint & ~first), np.flatnonzero(joint & first), tolerance)
    return sj.solid(meshio.Mesh(points, [(element, cells)]), MATERIAL, constraints=tie, **options)


@pytest.mark.parametrize(
    ("left", "right", "element"), [((1, 2), (1, 4), "quad"), ((1, 1, 1), (1, 2, 3), "hexahedron")]
)
def test_a_tie_carries_a_uniform_pull_into_a_finer_mesh(left, right, element):
    traction = 1.2 * YOUNG * (1.2**2 - 1) / 2
    bar = tied(left, right, element, fixed=on(0, 0), loads=sj.Traction(on(0, 2), (1, 0, 0)))
    expected = bar.points * np.array([[0.2, 0, 0]])
    assert_allclose(bar.displacements(sj.equilibrium(bar, traction)), expected, atol=1e-10)


def test_tied_meshes_with_no_inner_node_in_common_move_as_one_body():
    frequencies = sj.modes(tied((1, 2), (1, 3), "quad"), 4).frequencies
    assert_allclose(frequencies[:3], 0, atol=0)
    assert frequencies[3] > 0.1 * YOUNG**0.5 / 4


def test_a_tie_bridges_a_gap_only_within_its_tolerance():
    with pytest.raises(ValueError, match="tie joins nothing.*raise the tolerance"):
        tied((1, 2), (1, 3), "quad", gap=0.1)
    # A joint that a rotation strained would leave only two rigid motions.
    frequencies = sj.modes(tied((1, 2), (1, 3), "quad", gap=0.1, tolerance=0.11), 4).frequencies
    assert_allclose(frequencies[:3], 0, atol=0)
    assert frequencies[3] > 0.1 * YOUNG**0.5 / 4


@pytest.mark.slow
def test_a_reduced_model_keeps_its_tie():
    bar = tied((2, 1), (2, 2), "quad", fixed=on(0, 0), loads=sj.Traction(on(0, 2), (0, 0.05)))
    scenario = sj.Scenario(np.zeros(bar.state_size), dt=0.1, t_end=10.0, forcing=jnp.sin)
    rom = sj.reduce(bar, scenario, tol=1e-2, norm="q")
    full, reduced = (bar.displacements(scenario.run(model)) for model in (bar, rom))
    assert rom.dim < bar.state_size / 2
    assert np.linalg.norm(reduced - full) < 1e-2 * np.linalg.norm(full)
    bottom, top, *dependent = np.moveaxis(reduced[:, bar.points[:, 0] == 1], 1, 0)
    assert_allclose(dependent, [bottom, (bottom + top) / 2, top], atol=1e-12)


def seesaw():
    """Masses of 2 at x = ±1, on springs of 8, and a load at x = 2, all on one rigid body."""
    return frame(
        [[-1, 0], [1, 0], [2, 0]],
        elements=[sj.Spring(rows(0, 1), 8.0, (0, 1)), sj.PointMass(rows(0, 1), 2.0)],
        constraints=sj.Rigid(rows(0, 1, 2)),
        fixed=sj.Fixed(rows(0), "x"),
        loads=sj.PointLoad(rows(2), (0, 1)),
    )


def test_a_rigid_body_shares_a_load_by_the_law_of_the_lever():
    # The force F lifts it by F / 16, and turns it by F / 8.
    body = seesaw()
    found = body.displacements(sj.equilibrium(body, 0.64))
    assert_allclose(found[:, 1], 0.04 + 0.08 * np.array([-1, 1, 2]))
    assert_allclose(angular_frequencies(body, 2), [2, 2], rtol=1e-6)


def test_a_run_warns_once_a_rigid_body_turns_by_a_tenth_of_a_radian():
    # A sudden force F turns it by up to F / 4.
    body = seesaw()
    start, times = np.zeros(body.state_size), {"dt": 0.01, "t_end": 2.0}
    sj.simulate(body, start, forcing=lambda t: 0.36, **times)
    with pytest.warns(sj.SymjaxWarning, match=r"turns by 0\.11 radians"):
        sj.simulate(body, start, forcing=lambda t: 0.44, **times)


def test_a_force_on_the_rotation_node_is_a_moment():
    # One brick twists uniformly, with no warping: θ = T L / (G J), for the polar moment J = 1/6.
    box, torque = sj.examples.box_mesh((2, 1, 1), (1, 1, 1)), 1e-6
    body = sj.solid(
        meshio.Mesh(np.r_[box.points, [[2, 0.5, 0.5], [5, 5, 5]]], box.cells),
        MATERIAL,
        constraints=sj.Rigid(on(0, 2), reference=rows(8), rotation=rows(9)),
        fixed=on(0, 0),
        loads=sj.PointLoad(rows(9), (torque, 0, 0)),
    )
    found, turn = body.displacements(sj.equilibrium(body, 1.0)), [24 * torque / YOUNG, 0, 0]
    end = body.points[:, 0] == 2
    assert_allclose(found[9], turn, atol=1e-10)
    assert_allclose(found[end], np.cross(turn, body.points[end] - body.points[8:9]), atol=1e-10)
