"""Real parts against CalculiX, and their reduced models."""

import dataclasses

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.helpers import error

pytestmark = pytest.mark.slow

STEEL = sj.StVenantKirchhoff(210e9, 0.3, 7800)


def test_the_pipe(data):
    plastic, tip = sj.StVenantKirchhoff(200e6, 0.3, 1000), (-0.5, 0, 6)
    pipe = sj.solid(
        data / "meshes/pipe.msh", plastic, fixed=83, loads=sj.Traction(85, (1e5, 1e5, 0))
    )
    frequencies = [2.423140, 3.095659, 10.92214, 11.71090, 14.66046, 16.15001]
    assert_allclose(sj.modes(pipe, 6).frequencies, frequencies, rtol=1e-6)
    static = pipe.displacements(sj.equilibrium(pipe, 2), tip)[0]
    assert_allclose(static, [0.1610326, 0.08920924, 0.01740369], rtol=1e-4)
    run = sj.simulate(
        pipe,
        np.zeros(pipe.state_size),
        dt=0.005,
        t_end=1.0,
        forcing=lambda t: jnp.sin(4.8 * jnp.pi * t) + jnp.sin(6 * jnp.pi * t),
    )
    for name, tolerance in (("calculix", 2e-3), ("midpoint", 1e-5)):
        expected = np.loadtxt(data / f"references/pipe_tip_{name}.csv", delimiter=",", skiprows=1)
        assert error(pipe.displacements(run, tip)[:, 0], expected[:201, 1:]) < tolerance


@pytest.mark.parametrize("name", ["clamped", "cantilever"])
def test_the_strips(data, name):
    given = np.load(data / f"references/strip_{name}.npz")
    strip = sj.solid(
        meshio.Mesh(given["points"], [("hexahedron20", given["cells"])]),
        STEEL,
        fixed=lambda x: np.isclose(x[:, 0], 0) | np.isclose(x[:, 0], 1) & (name == "clamped"),
        loads=sj.BodyAcceleration((0, 0, 1)),
    )
    ts, accelerations = given["t"], given["acceleration"][0]
    run = sj.simulate(
        strip,
        np.zeros(strip.state_size),
        dt=ts[1],
        t_end=ts[-1],
        forcing=lambda t: jnp.interp(t, ts, accelerations),
    )
    assert error(strip.displacements(run), given["displacement"][0]) < 1e-2


@pytest.mark.parametrize(
    ("name", "fixed", "rigid"),
    [
        ("Beam20x2Quad8.msh", None, 3),
        ("Plate.msh", [3, 4, 5, 6], 0),
        ("abaqus_rotor.inp", None, 6),
        ("beams.msh", "fixed", 0),
        ("pleuel_7000.msh", 362, 0),
    ],
)
def test_public_meshes_give_frequencies(data, name, fixed, rigid):
    found = sj.modes(sj.solid(data / "meshes" / name, STEEL, fixed=fixed), 8).frequencies
    assert not found[:rigid].any() and (found[rigid:] > 0).all()


def test_the_arch_snaps_through_and_so_does_its_reduced_model(data):
    arch = sj.solid(
        data / "meshes/arc.msh", sj.PlaneStress(STEEL), fixed=[5, 6], loads=sj.Traction(7, (0, -1))
    )
    crown = arch.points[arch.points[:, 1].argmax()]

    def drop(x):
        return -arch.displacements(x, crown)[..., 0, 1] / crown[1]

    assert drop(sj.equilibrium(arch, 5e6)) < 0.1 and drop(sj.equilibrium(arch, 2e7)) > 1
    pressed = sj.Scenario(
        np.zeros(arch.state_size),
        dt=5e-5,
        t_end=0.006,
        forcing=lambda t: 6e7 * jnp.minimum(t / 0.005, 1),
    )
    full = pressed.run(arch)
    reduced = pressed.run(sj.reduce(arch, full, dim=30, norm="q"))
    assert drop(reduced).max() > 1 and error(drop(reduced), drop(full)) < 0.02


@pytest.fixture(scope="module")
def cantilever():
    example = sj.examples.cantilever((10, 1, 1))
    full = example.scenario.run(example.system)
    return example, full, sj.reduce(example.system, full, dim=16, norm="q")


def test_the_cantilever_keeps_its_energy_and_the_midpoint_rule_says_what_would(cantilever):
    example, full, rom = cantilever
    assert np.ptp(full.energy[50:]) < 1e-11 * full.energy[-1]
    with pytest.raises(sj.SimulationError, match=r"integrator=EnergyConserving\(\)"):
        dataclasses.replace(example.scenario, integrator=None, dt=1.2e-3, t_end=0.6).run(
            example.system
        )


def test_the_reduced_cantilever_predicts_and_differentiates(cantilever, tmp_path):
    example, _, rom = cantilever
    strip, unseen = example.system, dataclasses.replace(example.scenario, args={"young": 230e9})
    sj.save(tmp_path / "strip.symjax", rom)
    rom = sj.load(tmp_path / "strip.symjax")
    full, reduced = unseen.run(strip), unseen.run(rom)
    assert error(reduced.q, full.q) < 1e-2
    for field, at in ((strip.velocities, (1, 0, 0)), (strip.stresses, (0.15, 0.05, 0.02))):
        assert error(field(reduced, at), field(full, at)) < 0.05

    @jax.jit
    def tip(factor):
        run = dataclasses.replace(unseen, args={"young": factor * 210e9}).run(rom)
        return strip.displacements(run, (1, 0, 0))[-1, 0, 2]

    slope = (tip(1 + 1e-5) - tip(1 - 1e-5)) / 2e-5
    assert_allclose(jax.grad(tip)(1.0), slope, rtol=1e-5)
