"""Polynomial terms and functions of sums, against exact Galerkin."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.reduction.model.polynomial import PolynomialTerm
from tests.helpers import bump, cosine_basis, error, may_leave

N = 80
KERNEL = np.exp(-np.abs(np.subtract.outer(*[np.arange(N)] * 2)) / 5)
ARGS = {"a": 0.3, "b": 2.0}


def chain(q, p, args):
    stretch = jnp.diff(q) - args["a"]
    return jnp.sum(args["a"] * stretch**3 + (stretch / args["b"]) ** 4)


def convolved(q, p, args):
    density = jnp.abs(q + 1j * p) ** 2
    return args["b"] * jnp.sum(jnp.abs(jnp.fft.fft(density) / (1 + jnp.arange(N))) ** 2)


def lopsided(q, p, args):
    return q @ jnp.cumsum(q * q * p + args["a"]) + jnp.sum(jnp.where(KERNEL[0] > 0.1, q**3, 0))


def squares(q, p, args):
    return jnp.sum((KERNEL @ (q + q**2)) ** 2)


@functools.cache
def system_of(term):
    return sj.HamiltonianSystem(lambda q, p, x: (p @ p + q @ q) / 2 + term(q, p, x), N, args=ARGS)


def mixed_basis():
    rng = np.random.default_rng(0)
    mixing = sj.symplectic_gram_schmidt(np.eye(6) + 0.2 * rng.standard_normal((6, 6)))
    return sj.Basis(cosine_basis(N, 6) @ mixing, 0.1 * rng.standard_normal(2 * N))


@pytest.mark.parametrize("term", [chain, convolved, lopsided])
def test_a_polynomial_is_exact_galerkin_with_no_snapshots(term, tmp_path):
    system, z, args = system_of(term), np.linspace(-2, 3, 6), {"a": -0.7, "b": 1.3}
    assert "opaque" not in system.describe() and "degree 4" in system.describe()
    rom, exact = (sj.reduce(system, None, basis=mixed_basis(), hyper=x) for x in ("auto", None))
    sj.save(tmp_path / "model.symjax", rom)
    loaded = sj.load(tmp_path / "model.symjax", system)
    assert max(x.size for x in jax.tree.leaves(loaded.hamiltonian)) <= 12 * 28**2
    assert_allclose(loaded.vector_field(z, args), exact.vector_field(z, args), rtol=1e-10)
    found, expected = (jax.grad(lambda x, m=m: m.energy(z, x))(args) for m in (rom, exact))
    assert_allclose(list(found.values()), list(expected.values()), rtol=1e-10)


def test_a_sum_of_squares_stays_one():
    rom = sj.reduce(system_of(squares), None, basis=mixed_basis(), hyper=sj.Polynomial())
    (term,) = rom.hamiltonian.of_kind(PolynomialTerm)
    values = np.linalg.eigvalsh(np.sum(term.matrices, axis=0))
    assert values[0] > -1e-14 * values[-1]


def test_a_polynomial_runs_and_changes_its_basis_as_the_exact_model_does():
    system, basis = system_of(chain), cosine_basis(N, 6)
    rom, exact = (sj.reduce(system, None, basis=basis, hyper=x) for x in ("auto", None))
    for integrator in (sj.ImplicitMidpoint(), sj.EnergyConserving()):
        scenario = sj.Scenario(basis @ np.arange(6.0), dt=0.1, t_end=5.0, integrator=integrator)
        assert error(scenario.run(rom), scenario.run(exact)) < 1e-10
    other, z = mixed_basis(), np.ones(6)
    expected = float(system.energy(other.lift(z)))
    assert rom.with_basis(other).energy(z) == pytest.approx(expected, rel=1e-12)
    assert jax.jit(lambda x: rom.with_basis(x).energy(z))(other) == pytest.approx(expected)


@pytest.mark.slow
def test_the_default_samples_where_that_is_cheaper_and_a_field_of_parameters():
    example = sj.examples.fput_chain(400)
    full = sj.simulate(example.system, bump(400, 3.0), dt=0.5, t_end=100.0)
    basis, hyper = cosine_basis(400, 60), sj.Polynomial()
    assert sj.reduce(example.system, full, basis=basis, hyper=hyper).num_points == 0
    assert 0 < sj.reduce(example.system, full, basis=basis).num_points < 200
    graded = sj.HamiltonianSystem(lambda q, p, k: p @ p + k @ q**4, N, args=np.ones(N))
    with pytest.raises(ValueError, match="needs concrete snapshots"):
        sj.reduce(graded, None, basis=cosine_basis(N, 4))


def order_parameter(q, p, args):
    return -args["b"] * jnp.abs(jnp.exp(1j * q).sum()) ** 2 / N


def nested(q, p, args):
    return (
        -jnp.sum(jnp.cos(q) * jnp.cos(args["b"] * q).mean())
        + q[0] * (KERNEL[0] @ jnp.sin(q)) ** 2 / 99
    )


@may_leave
@pytest.mark.parametrize("term", [order_parameter, pytest.param(nested, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_function_of_sums_is_sampled_inside_them(term, tmp_path):
    system = system_of(term)
    assert "opaque" not in system.describe()
    scenario = sj.Scenario(cosine_basis(N, 4) @ np.array([3.0, 4, 0, 1]), dt=0.1, t_end=8.0)
    rom = sj.reduce(system, scenario.run(system), basis=cosine_basis(N, 8))
    exact = sj.reduce(system, None, basis=rom.basis, hyper=None)
    assert 0 < rom.num_points < N and rom.is_hamiltonian
    assert error(scenario.run(rom), scenario.run(exact)) < 5e-3
    sj.save(tmp_path / "model.symjax", rom)
    z, args = np.r_[3.0, 3, np.zeros(6)], {"b": 2.1}
    for copy in (sj.load(tmp_path / "model.symjax", system), pickle.loads(pickle.dumps(rom))):
        assert_allclose(copy.vector_field(z, args), exact.vector_field(z, args), atol=0.02)


@pytest.mark.slow
def test_sampling_aims_no_lower_than_its_floor():
    def saturable(q, p):
        rolled = (jnp.roll(q, 1) - q) ** 2 + (jnp.roll(p, 1) - p) ** 2
        return jnp.sum(50 * rolled - jnp.log1p(q**2 + p**2)) / 2

    x = np.arange(512) * np.pi / 256
    system = sj.HamiltonianSystem(saturable, 512)
    full = sj.simulate(system, np.r_[0.5 + 0.01 * np.cos(x), 0 * x], dt=0.01, t_end=2.0)
    with pytest.warns(sj.SymjaxWarning, match="span only"):
        rom = sj.reduce(system, full, dim=20)
    assert rom.num_points < 60 and rom.estimated_error <= 1e-4
