"""Files of format version 1 must open in every release, and mean what they meant."""

import json
import re
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ellipj

import symjax as sj
from symjax.io.saved.files import load_file
from symjax.terms.graph.operations import OPERATIONS

FOLDER = Path(__file__).parent / "format_1"
# All four unknowns move as one: q = z₀ / 2 and p = z₁ / 2.
UNIFORM = np.kron(np.eye(2), np.full((4, 1), 0.5))
Z = np.array([1.4, -0.6])
CANNOT_TELL = "cannot detect extrapolation"


def load(name):
    return sj.load(FOLDER / f"{name}.symjax")


def pendulum_angle(t, g):
    """The solution of `q̈ = -g sin q` from rest at 1."""
    k = np.sin(0.5)
    _, cn, dn, _ = ellipj(np.sqrt(g) * np.asarray(t), k**2)
    return 2 * np.arcsin(k * cn / dn)


def test_basis():
    basis = load("basis")
    assert_allclose(basis.lift(Z), np.arange(8) + np.repeat(Z / 2, 4))
    assert_array_equal(basis.dual, UNIFORM)
    assert basis.singular_values.tolist() == [3, 0.25]
    assert basis.history.tolist() == [0.5, 0.125] and basis.converged
    assert (basis.method, basis.symplectic, basis.block_diagonal) == ("uniform", True, True)


def test_trajectory():
    run = load("trajectory")
    # The midpoint rule turns an oscillator by 2 atan(ω dt / 2) a step.
    angles = 2 * np.arctan(0.15) * np.arange(0, 11, 2)
    assert_allclose(run.xs, np.column_stack([np.cos(angles), -3 * np.sin(angles)]), atol=1e-13)
    assert_allclose(run.ts, np.linspace(0, 1, 6))
    assert_allclose(run.energy, 4.5)
    assert (run.dt, run.integrator, run.args) == (0.1, sj.ImplicitMidpoint(), None)
    assert run.ok and not run.forced


def test_reduced_trajectory():
    run = load("reduced_trajectory")
    assert_allclose(run.q.T, [pendulum_angle(np.linspace(0, 2, 5), 2)] * 4, atol=1e-6)
    assert_allclose(run.energy, 8 * (1 - np.cos(1)), rtol=1e-6)
    assert run.zs.shape == (5, 2) and run.args["g"] == 2


def test_damped_and_loaded_model_with_its_default_run():
    saved = load_file(FOLDER / "linear.symjax")
    with pytest.warns(sj.SymjaxWarning, match=CANNOT_TELL):
        saved.run.run(saved.content)
    run = saved.run.run(saved.content)
    assert run.left_at is None
    t, frequency = np.linspace(0, 2, 5), np.sqrt(4 - 0.01)
    swing = np.cos(frequency * t) + 0.1 / frequency * np.sin(frequency * t)
    assert_allclose(run.q[:, 2], (1 - np.exp(-0.1 * t) * swing) / 8, atol=1e-12)
    assert run.integrator == sj.GaussLegendre4()


def test_sampled_model_with_parameters():
    rom = load("sampled")
    assert rom.num_points == 1 and rom.system is None
    assert rom.args == {"g": 2, "label": "steel", "spring": (3, [1, (2, None)])}
    assert rom.args["spring"].stiffness == 3
    x0 = np.repeat([1.0, 0.0], 4)
    with pytest.warns(sj.SymjaxWarning, match=CANNOT_TELL):
        run = sj.simulate(rom, x0, dt=1e-3, t_end=2.0, save_every=500, args={"g": 3.0})
    assert_allclose(run.q[:, 0], pendulum_angle(run.ts, 3), atol=2e-6)
    slope = jax.grad(lambda g: rom.energy(Z, {"g": g}))(5.0)
    assert_allclose(slope, 4 * (1 - np.cos(Z[0] / 2)))


def test_interpolated_model_on_a_basis_that_is_not_symplectic():
    rom = load("interpolated")
    assert not rom.is_hamiltonian and not rom.basis.symplectic
    assert_allclose(rom.vector_field(Z), [Z[1], -4 * np.sin(Z[0] / 2)])
    assert_allclose(rom.energy(Z), Z[1] ** 2 / 2 + 8 * (1 - np.cos(Z[0] / 2)))


def test_poisson_model_follows_the_casimir_of_its_start():
    # With the Casimir at 3, the motion is Duffing's ẍ = -x - 3x³.
    with pytest.warns(sj.SymjaxWarning, match=CANNOT_TELL):
        run = sj.simulate(load("poisson"), [1.0, 0, 3], dt=1e-3, t_end=1.0, save_every=250)
    assert_allclose(run.xs[:, 0], ellipj(2 * np.asarray(run.ts), 3 / 8)[1], atol=3e-6)
    assert_allclose(run.xs[:, 2], 3)


def test_model_of_many_operations():
    def energy(z, field):
        q = np.concatenate([z[:4], np.zeros(16)])
        parts = [
            z[4:] ** 2 / 2,
            field * q**2,
            np.abs(np.fft.rfft(q)) ** 4,
            np.tanh(q[1:] - 2 * q[:-1]),
            np.exp(q[[3, 0, 0]]),
            q.reshape(10, 2).sum(axis=0) ** 3,
            np.sin([0.5, *np.cumsum(q[::-1]), 0.5]),
            np.where(q > 0, np.log1p(np.exp(q)), q),
            np.hypot(q[:10] + 2, q[10:] + 2),
            np.log1p(np.arange(1, 21) @ q**2),
        ]
        return sum(np.sum(part) for part in parts)

    rom, field = load("assorted"), np.linspace(5, 3, 20)
    z = np.array([0.3, -0.2, 0.5, -0.4, 1, 2, 3, 4])
    assert_allclose(rom.energy(z, field), energy(z, field), rtol=1e-13)
    slopes = [(energy(z + h, field) - energy(z - h, field)) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert_allclose(rom.vector_field(z, field), [*slopes[4:], *-np.array(slopes[:4])], rtol=1e-6)


def test_model_that_needs_its_system():
    with pytest.raises(ValueError, match=r"needs its system.*`eigh`.*system=system"):
        load("needy")

    def quartic(x):
        return jax.numpy.linalg.eigvalsh(x.reshape(1, 1)) ** 4

    system = sj.HamiltonianSystem(lambda q, p: (p**2).sum() / 2 + sj.local_sum(quartic, q) / 4, 4)
    rom = sj.load(FOLDER / "needy.symjax", system=system)
    assert rom.num_points == 1
    assert_allclose(rom.vector_field(Z), [Z[1], -(Z[0] ** 3) / 4])


@pytest.mark.parametrize("x64", [False, True])
def test_single_precision_model_computes_in_the_precision_of_the_process(x64):
    with jax.enable_x64(x64):
        field = load("single").vector_field(Z)
    assert field.dtype == ("float64" if x64 else "float32")
    assert_allclose(field, [Z[1], -4 * np.sin(Z[0] / 2)], rtol=1e-5)


def test_double_precision_is_not_rounded_unannounced():
    with jax.enable_x64(False):
        with pytest.warns(sj.SymjaxWarning, match="rounded to float32"):
            rom = load("sampled")
        assert_allclose(rom.vector_field(Z), [Z[1], -4 * np.sin(Z[0] / 2)], rtol=1e-5)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.symjax")), ids=lambda path: path.stem)
def test_files_are_json_and_arrays_and_name_no_source(path):
    with zipfile.ZipFile(path) as archive:
        text = archive.read("symjax.json").decode()
    assert json.loads(text)["version"] == 1
    assert not re.search(r"\.py\b|\"/", text)
    with np.load(path, allow_pickle=False) as arrays:
        assert all(isinstance(arrays[name], np.ndarray) for name in arrays if "arrays/" in name)


def test_every_documented_operation_is_still_known():
    page = (Path(__file__).parents[2] / "docs" / "saved-files.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.partition("### Operations")[2], re.M)
    names = set(re.findall(r"\w+", " ".join(rows)))
    assert len(names) > 90
    assert names - {"input", "array", "literal"} <= OPERATIONS.keys()
