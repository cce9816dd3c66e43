"""Materials, loads and outputs of small solids, against closed forms."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import symjax as sj

GRAVITY = np.array([3.0, -2.0, 0.0])


def rubber(f):
    """`NeoHookean(2.5, 0.25, ...)`, for which λ = μ = 1."""
    logarithm = jnp.log(jnp.linalg.det(f))
    return (jnp.trace(f.T @ f) - 3) / 2 - logarithm + logarithm**2 / 2


@pytest.mark.parametrize("size", [0.3, 4e-3])
def test_the_neo_hookean_energy_is_its_formula(size):
    gradient = size * np.random.default_rng(0).uniform(-1, 1, (3, 3))
    ours, own = sj.NeoHookean(2.5, 0.25, 1), sj.Hyperelastic(rubber, 1)
    assert_allclose(ours.strain_energy(gradient), rubber(np.eye(3) + gradient), rtol=1e-9)
    for tensor in (gradient, gradient[:2, :2]):
        assert_allclose(ours.strain_and_stress(tensor), own.strain_and_stress(tensor), atol=1e-14)


@pytest.mark.parametrize("kind", [sj.StVenantKirchhoff, sj.NeoHookean])
def test_a_tiny_strain_keeps_its_digits_and_a_rotation_has_no_energy(kind):
    material = kind(2.5, 0.25, 1)
    stress = material.strain_and_stress(jnp.diag(jnp.array([1e-12, 0, 0])))[1]
    assert_allclose(np.diag(stress), [3e-12, 1e-12, 1e-12], rtol=1e-10)
    turn = Rotation.from_rotvec([1.0, 0.5, -2.0]).as_matrix()
    assert abs(material.strain_energy(turn - np.eye(3))) < 1e-14


@pytest.fixture(scope="module")
def free():
    """A plane body with a node that no element uses, and its flight under gravity."""
    mesh = sj.examples.box_mesh((2, 1), (2, 1), "quad")
    mesh.points = np.vstack([mesh.points, [9, 9]])
    ends = [sj.Traction(lambda x, a=a: x[:, 0] == a, (a - 1, 0)) for a in (0, 2)]
    body = sj.solid(mesh, sj.NeoHookean(2.5, 0.25, 4), loads=[sj.BodyAcceleration(GRAVITY), *ends])
    settings = {"dt": 0.25, "t_end": 1.0, "forcing": lambda t: [1.0, 0, 0]}
    return body, sj.simulate(body, np.zeros(body.state_size), **settings)


def test_a_free_body_falls(free):
    body, run = free
    ts = np.asarray(run.ts)[:, None, None]
    assert_allclose(body.displacements(run.q)[:, :-1] - ts**2 / 2 * GRAVITY, 0, atol=1e-12)
    assert_allclose(body.velocities(run, (0.3, 0.9)), ts * GRAVITY, atol=1e-12)
    assert not body.displacements(run)[:, -1].any()
    assert_allclose(body.stresses(run, lambda x: x[:, 0] == 1), np.zeros((5, 2, 3, 3)), atol=1e-12)
    with pytest.raises(ValueError, match=r"outside the undeformed body.*node is at \(2, 1\)"):
        body.strains(run, (2.1, 1))


def test_a_free_body_has_rigid_modes_and_rests_only_under_balanced_loads(free):
    body = free[0]
    assert (sj.modes(body, 4).frequencies > 0).tolist() == [False, False, False, True]
    with pytest.raises(
        ValueError, match=r"Nothing holds the part with the node at \(0, 0, 0\) along x"
    ):
        sj.equilibrium(body, [1, 0, 0])
    # In plane strain `E / (1 - ν²)` is 8 / 3.
    strains = body.strains(sj.equilibrium(body, [0, 1e-6, 1e-6]), (1, 0.5))
    assert strains[0, 0, 0] == pytest.approx(3e-6 / 8, rel=1e-5)


def test_a_series_reads_back_and_a_shape_is_drawn(free, tmp_path):
    (body, run), path = free, tmp_path / "fall.xdmf"
    sj.write_xdmf(path, body, run, fields=["displacement", "velocity", "stress"])
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        time, fields, _ = reader.read_data(4)
    assert time == 1 and cells[0].data.shape == (2, 4) and fields["stress"].shape == (7, 9)
    assert_allclose(points, body.points)
    assert_allclose([2 * fields["displacement"][0], fields["velocity"][0]], [GRAVITY] * 2)
    with pytest.raises(FileExistsError):
        sj.write_xdmf(path, body, run)
    first = sj.plots.deformed(body, run.q[-1], scale=2).collections[1].get_paths()[0].vertices
    assert_allclose(first.min(axis=0), GRAVITY[:2])
    pyplot.close("all")


@pytest.fixture(scope="module")
def bar():
    """Two halves of stiffness `young` and 2 with no lateral strain, held at one end."""

    def halves(args):
        return {
            lambda x: x[:, 0] < 1: sj.StVenantKirchhoff(args["young"], 0, args["density"]),
            lambda x: x[:, 0] > 1: sj.StVenantKirchhoff(2, 0, args["density"]),
        }

    return sj.solid(
        sj.examples.box_mesh((2, 1), (2, 1), "quad"),
        halves,
        fixed=[lambda x: x[:, 0] == 0, sj.Fixed(lambda x: x[:, 0] > 0, "y")],
        loads=sj.PointLoad(lambda x: x[:, 0] == 2, (1e-8, 0)),
        damping=(0.1, 0.02),
        args={"young": 2.0, "density": 3.0},
    )


def test_each_group_has_its_material_with_its_parameters(bar):
    for body in (bar, pickle.loads(pickle.dumps(bar))):
        x = sj.equilibrium(body, 1, args={"young": 0.5})
        assert body.displacements(x, (2, 0.5))[0, 0] == pytest.approx(2e-8 * (2 + 0.5), rel=1e-6)
    assert_allclose(bar.stresses(x, args={"young": 0.5})[:, 0, 0], 2e-8, rtol=1e-6)


@pytest.mark.slow
def test_a_mode_decays_as_rayleigh_damping_says_also_when_reduced_at_another_density(bar, tmp_path):
    # The lowest eigenvalue of two linear elements with a consistent mass is 6 (5 - 3√2) / 7 E / ρ.
    square, lowest = 4 * (5 - 3 * 2**0.5) / 7, sj.modes(bar, 1)
    assert 2 * np.pi * lowest.frequencies[0] == pytest.approx(square**0.5)
    shape = lowest.shapes[0]
    basis = np.zeros((bar.state_size, 2))
    basis[: bar.n, 0], basis[bar.n :, 1] = shape, bar.momenta(shape)
    sj.save(tmp_path / "bar.symjax", sj.reduce(bar, None, basis=basis, hyper=None))
    rom = sj.load(tmp_path / "bar.symjax", bar)
    scenario = sj.Scenario(1e-7 * basis[:, 0], dt=2e-3, t_end=4.0, save_every=2000)

    def decayed(heavier):
        rate = (0.1 + 0.02 * square) / 2 / heavier
        turn = (square / heavier - rate**2) ** 0.5
        return 1e-7 * np.exp(-4 * rate) * (np.cos(4 * turn) + rate / turn * np.sin(4 * turn))

    def end(heavier, model):
        return dataclasses.replace(scenario, args={"density": 3 * heavier}).run(model).q[-1]

    for model in (bar, rom):
        assert_allclose(end(2.0, model), decayed(2) * shape, rtol=1e-5, atol=1e-20)
    slope = (decayed(2 + 1e-6) - decayed(2 - 1e-6)) / 2e-6
    assert_allclose(jax.jacfwd(end)(2.0, rom), slope * shape, rtol=1e-5, atol=1e-20)


STEEL = sj.StVenantKirchhoff(210e9, 0.3, 7800)


def left(x):
    return x[:, 0] == 0


@pytest.mark.slow
def test_an_energy_whose_terms_cancel_is_conserved_under_a_light_load():
    mesh, runs = sj.examples.box_mesh((1, 0.2), (3, 1), "quad"), []
    for material in (sj.Hyperelastic(rubber, 1), sj.NeoHookean(2.5, 0.25, 1)):
        body = sj.solid(mesh, material, fixed=left, loads=sj.BodyAcceleration((0, 1e-7)))
        settings = {"dt": 0.1, "t_end": 2.0, "integrator": sj.EnergyConserving()}
        runs.append(sj.simulate(body, np.zeros(body.state_size), forcing=jnp.sin, **settings).q)
    assert_allclose(*runs, atol=1e-6 * np.abs(runs[1]).max())


def test_a_free_bar_rests_under_balanced_loads():
    ends = [sj.Traction(left, (-1, 0)), sj.Traction(lambda x: x[:, 0] == 1, (1, 0))]
    bar = sj.solid(sj.examples.box_mesh((1, 0.05), (10, 1), "quad9"), STEEL, loads=ends)
    moved = bar.displacements(sj.equilibrium(bar, [1e6, 1e6]), at=[(0, 0), (1, 0)])
    assert moved[1, 0] - moved[0, 0] == pytest.approx(1e6 * (1 - 0.3**2) / 210e9, rel=1e-4)


def test_what_args_cannot_change_is_refused():
    mesh = sj.examples.box_mesh((2, 1), (2, 1), "quad")

    def halves(cut, first, second):
        return {
            lambda x: x[:, 0] < cut: sj.NeoHookean(1.0, 0.3, first),
            lambda x: x[:, 0] > cut: sj.NeoHookean(1.0, 0.3, second),
        }

    with pytest.raises(ValueError, match="densities of the groups by different factors"):
        sj.solid(mesh, lambda densities: halves(1, *densities), args=(1000, 1000))
    with pytest.raises(ValueError, match="groups of the materials depend on args"):
        sj.solid(mesh, lambda cut: halves(cut, 1, 1), args=1.0)
    with pytest.warns(sj.SymjaxWarning, match="brakes the rotation"):
        sj.solid(mesh, STEEL, damping=sj.Rayleigh(stiffness=1e-6))


def test_single_precision_says_that_it_cannot_resolve_a_slender_beam():
    with jax.enable_x64(False):
        mesh = sj.examples.box_mesh((1, 0.05), (10, 1), "quad9")
        beam = sj.solid(mesh, STEEL, fixed=left, loads=sj.BodyAcceleration((0, 1)))
        with pytest.warns(sj.SymjaxWarning, match="Rounding blurs the lowest frequencies"):
            sj.modes(beam, 2)
        with pytest.warns(sj.SymjaxWarning, match="of the load out of balance"):
            sj.equilibrium(beam, 9.81)


def test_stresses_follow_a_parameter_whose_default_is_a_whole_number():
    body = sj.solid(
        sj.examples.box_mesh((1, 1), (1, 1), "quad"),
        lambda young: sj.StVenantKirchhoff(young, 0.0, 1.0),
        args=2,
    )
    q = (body.points[:, :2] * [1e-6, 0]).ravel()
    assert_allclose(body.stresses(q, args=2.5)[:, 0, 0], 2.5e-6, rtol=1e-5)
