"""What is saved comes back whole, and only the right system is accepted with it."""

import collections
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symjax as sj
from symjax.io.saved import bases, models, trajectories
from symjax.reduction.model.provenance import Provenance
from symjax.terms.analysis import unread
from tests.helpers import may_leave
from tests.io import sources

FOLDER = Path(__file__).parent / "format_1"
UNIFORM, SWINGS = sources.UNIFORM, sources.SWINGS
X0 = np.repeat([1.0, 0.0], 4)
Z = np.array([1.4, -0.6])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.symjax"


def again(path, obj, system=None):
    sj.save(path, obj, overwrite=True)
    return sj.load(path, system)


def assert_identical(first, second):
    """Compare classes, static fields, graphs, and every array's type and bits."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("make", ["basis", "trajectory", "forced_trajectory"])
def test_bases_and_trajectories_come_back_whole(path, make):
    obj = getattr(sources, make)()
    assert_identical(again(path, obj), obj)


def test_basis_keeps_its_precision_and_may_be_made_by_hand(path):
    basis = sj.Basis(np.asfortranarray(UNIFORM, "float32"), reference=[0, 1, 2, 3, 4, 5, 6, 7])
    loaded = again(path, basis)
    assert_array_equal(loaded.matrix, basis.matrix, strict=True)
    assert loaded.reference.tolist() == list(range(8))
    with pytest.raises(ValueError, match="states have 8 entries, and this one's 2"):
        sj.load(path, sj.structural_system([[1.0]]))


@pytest.mark.parametrize(
    "make", ["linear", "sampled", "interpolated", "poisson", "pumped", "trained"]
)
def test_models_come_back_whole_with_their_system(path, make):
    rom = getattr(sources, make)().recording(notes=("ω ≤ 2",), training_residual=0.1)
    assert_identical(again(path, rom, rom.system), rom)


@pytest.mark.parametrize(
    ("kind", "module"),
    [(sj.Basis, bases), (sj.Trajectory, trajectories), (Provenance, models)],
)
def test_no_field_is_forgotten_by_the_format(kind, module):
    """A new field with a default would otherwise be dropped from files without a word."""
    source = inspect.getsource(module)
    unsaved, beside_the_model = {"incomplete", "learned_energy"}, {"annex"}
    names = {field.name for field in dataclasses.fields(kind)} - unsaved - beside_the_model
    assert not {name for name in names if f"{name}=" not in source and f'"{name}"' not in source}


def test_sdeim_model_and_its_lazy_energy(path):
    rom = sj.reduce(sources.pendulums(), SWINGS, basis=UNIFORM, hyper=sj.SDEIM())
    assert_identical(again(path, rom, rom.system), rom)
    run = again(path, sj.simulate(rom, X0, dt=1e-3, t_end=0.1, integrator=sj.StormerVerlet()))
    assert_allclose(run.energy, 8 * (1 - np.cos(1)), rtol=1e-6)
    assert run.integrator == sj.StormerVerlet()


def test_saving_a_loaded_model_keeps_it(path):
    rom = sj.load(FOLDER / "assorted.symjax")
    assert_identical(again(path, rom), rom)
    first = path.read_bytes()
    sj.save(path, rom, overwrite=True)
    assert path.read_bytes() == first


def test_batch_of_runs_with_a_failed_member(path):
    rom = sources.sampled()
    runs = eqx.filter_vmap(
        lambda g: sj.simulate(
            rom, X0, dt=0.1, t_end=0.5, args={"g": g}, integrator=sj.SymplecticEuler()
        )
    )(jnp.array([1.0, jnp.inf]))
    loaded = again(path, runs, rom.system)
    assert_identical(loaded, runs)
    with pytest.raises(sj.SimulationError, match="1 of 2 runs failed"):
        loaded.raise_if_failed()


def test_forcing_and_foreign_solvers_are_left_out_with_a_warning(path):
    system = sources.oscillators()
    settings = {"forcing": lambda t: jnp.sort(t * jnp.arange(2))[1], "integrator": diffrax.Heun()}
    run = sj.simulate(system, X0, dt=0.1, t_end=1.0, **settings)
    with pytest.warns(sj.SymjaxWarning, match="without the run's forcing function and solver Heun"):
        loaded = again(path, run)
    assert loaded.forced and loaded.forcing is None and loaded.integrator is None
    assert_array_equal(loaded.xs, run.xs)
    assert sj.reduce(system, dataclasses.replace(loaded, forced=False), basis=UNIFORM).dim == 2


class Material(eqx.Module):
    _modulus: jax.Array
    law: object
    extras: dict
    name: str = eqx.field(static=True)


def test_modules_in_args_load_as_named_tuples_and_regain_their_class_with_the_system(path):
    extras = collections.OrderedDict(z=jnp.array([1, 2]), a={3: 1 + 2j, 1: True})
    material = Material(jnp.array(3.0), jnp.cosh, extras, "steel")
    system = sj.HamiltonianSystem(
        lambda q, p, m: jnp.sum(p**2) / 2 + m._modulus * m.extras["z"][1] * jnp.sum(m.law(q)),
        4,
        args=material,
    )
    loaded = again(path, sj.reduce(system, None, basis=UNIFORM, hyper=None))
    assert loaded.args.law is None and list(loaded.args.extras) == ["z", "a"]
    assert loaded.args.extras["a"] == {1: True, 3: 1 + 2j}
    stiffer = loaded.args._replace(_0=5.0)
    assert_allclose(loaded.energy(Z, stiffer), Z[1] ** 2 / 2 + 40 * np.cosh(Z[0] / 2))
    with pytest.raises(ValueError, match="must have the structure"):
        loaded.energy(Z, material)
    assert_identical(again(path, loaded, system).args.extras, system.args.extras)
    assert sj.load(path, system).args.law is jnp.cosh


def test_attached_system_lets_the_basis_of_an_old_file_change():
    rom = sj.load(FOLDER / "sampled.symjax", sources.pendulums())
    squeezed = rom.with_basis(UNIFORM * np.array([2, 0.5]))
    assert_allclose(squeezed.energy(Z), Z[1] ** 2 / 8 + 8 * (1 - np.cos(Z[0])))
    with pytest.raises(ValueError, match="needs the full model"):
        sj.load(FOLDER / "sampled.symjax").with_basis(UNIFORM)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stiffness": 8.001 * np.eye(4)}, "different energy function"),
        # The model cannot see this one, whose change is orthogonal to the basis.
        ({"stiffness": 9 * np.eye(4) - 0.25}, "different energy function"),
        ({"damping": 0.41}, "its damping"),
        ({"damping": None}, "its damping"),
        ({"loads": np.ones((4, 2))}, "its loads"),
    ],
)
def test_another_structure_is_refused(changes, message):
    parts = {"stiffness": 8 * np.eye(4), "mass": 2.0, "damping": 0.4, "loads": np.ones(4)}
    with pytest.raises(ValueError, match=f"made from another system: .*{message}"):
        sj.load(FOLDER / "linear.symjax", sj.structural_system(**parts | changes))


def test_other_parameters_are_refused():
    system = sources.pendulums()
    heavier = eqx.tree_at(lambda s: s.args["g"], system, jnp.array(2.5))
    with pytest.raises(ValueError, match="different default parameters"):
        sj.load(FOLDER / "sampled.symjax", heavier)
    with pytest.raises(ValueError, match=r"parameters \(args\['g'\] of shape .* has \(none\)"):
        sj.load(FOLDER / "sampled.symjax", sources.oscillators())
    with pytest.raises(TypeError, match="must be the full system"):
        sj.load(FOLDER / "sampled.symjax", sources.pendulum_energy)


def test_model_saved_without_its_system_still_refuses_another(path):
    sj.save(path, sj.load(FOLDER / "linear.symjax"))
    assert sj.load(path, sources.oscillators()).system is sources.oscillators()
    other = sj.structural_system(7 * np.eye(4), 2.0, damping=0.4, loads=np.ones(4))
    with pytest.raises(ValueError, match="projecting this one does not give the saved model"):
        sj.load(path, other)


def test_foreign_operation_needs_the_right_system(path):
    rom = sources.needy()
    with pytest.warns(sj.SymjaxWarning, match="needs its system, since a file cannot hold `eigh`"):
        assert_identical(again(path, rom, rom.system), rom)
    other = sj.HamiltonianSystem(lambda q, p: sources.spectral_energy(q, p, 1.001), 4)
    with pytest.raises(ValueError, match="different energy function"):
        sj.load(path, other)


def test_energy_that_was_not_split_loads_with_a_system_that_was(path):
    system = sources.spectral()
    whole = eqx.tree_at(lambda s: s.split, system, unread(system.original, "").split)
    with pytest.warns(sj.SymjaxWarning, match="the energy as a whole"):
        rom = again(path, sj.reduce(whole, None, basis=UNIFORM), system)
    assert_allclose(rom.vector_field(Z), [Z[1], -(Z[0] ** 3) / 4])


def test_what_cannot_be_saved_is_refused(path):
    basis = sj.Basis(jnp.eye(2))
    with pytest.raises(TypeError, match="A full system is code"):
        sj.save(path, sources.oscillators())
    with pytest.raises(TypeError, match="path first"):
        sj.save(basis, path)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda basis: sj.save(path, basis))(basis)
    with pytest.raises(TypeError, match="bfloat16 cannot be saved"):
        sj.save(path, sj.Basis(jnp.eye(2, dtype=jnp.bfloat16)))
    with pytest.raises(ValueError, match="batch of models"):
        sj.save(path, jax.tree.map(lambda x: x[None], sj.load(FOLDER / "linear.symjax")))
    assert not list(path.parent.iterdir())


READER = """
import sys, jax, numpy as np, symjax as sj
rom, x0 = sj.load(sys.argv[1]), np.cos(np.arange(200))
def run(k):
    xs = sj.simulate(rom, x0, dt=0.05, t_end=1.0, args=(k, 0.5), integrator=sj.StormerVerlet()).xs
    return xs[-1, 0], xs
slope, xs = jax.jit(jax.grad(run, has_aux=True))(1.5)
np.savez(sys.argv[2], slope=slope, xs=xs)
"""


@may_leave
def test_model_from_a_lambda_runs_and_differentiates_in_another_process(path, tmp_path):
    system = sj.HamiltonianSystem(
        lambda q, p, a: jnp.sum(p**2 + a[0] * q**2) / 2 + a[1] * jnp.sum(jnp.diff(q) ** 4),
        100,
        args=(1.0, 2.0),
    )
    rng = np.random.default_rng(0)
    basis = np.kron(np.eye(2), np.linalg.qr(rng.normal(size=(100, 2)))[0])
    rom = sj.reduce(system, rng.normal(size=(9, 200)), basis=basis, hyper=sj.Quadrature(points=3))
    assert rom.num_points <= 3
    sj.save(path, rom)
    command = [sys.executable, "-c", READER, path, tmp_path / "out.npz"]
    subprocess.run(command, check=True, cwd=Path(sj.__file__).parents[1])
    settings = {"dt": 0.05, "t_end": 1.0, "integrator": sj.StormerVerlet()}
    below, at, above = (
        sj.simulate(rom, np.cos(np.arange(200)), args=(1.5 + h, 0.5), **settings).xs
        for h in (-1e-5, 0, 1e-5)
    )
    with np.load(tmp_path / "out.npz") as result:
        assert_allclose(result["xs"], at, rtol=0, atol=1e-12)
        assert_allclose(result["slope"], (above - below)[-1, 0] / 2e-5, rtol=1e-7)
