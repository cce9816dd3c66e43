import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from symjax.reduction.hyper.deim import greedy_points
from symjax.reduction.hyper.method import HyperReduction
from symjax.reduction.training.data import Training
from tests.helpers import bump, cosine_basis, error, laplacian, pendulums, poisson_matrix, rotors

N = 24
SETTINGS = {"dt": 0.05, "t_end": 10.0, "save_every": 2}


@pytest.fixture(scope="module")
def full():
    return sj.simulate(pendulums(), bump(N), **SETTINGS)


@pytest.mark.parametrize("make", [pendulums, rotors])
def test_exact_galerkin_is_the_hamiltonian_of_the_lifted_state(make):
    rng, system = np.random.default_rng(0), make()
    matrix = np.asarray(
        sj.symplectic_gram_schmidt(cosine_basis(N, 6) + 0.1 * rng.random((2 * N, 6)))
    )
    rom = sj.reduce(system, None, basis=sj.Basis(matrix, bump(N)), hyper=None)
    z, args = rng.standard_normal(6), {"spring": 0.7, "twist": 1.3}
    x = bump(N) + matrix @ z
    assert_allclose(rom.energy(z, args), system.energy(x, args), rtol=1e-12)
    inverse = poisson_matrix(6).T @ matrix.T @ poisson_matrix(2 * N)
    assert_allclose(rom.vector_field(z, args), inverse @ system.vector_field(x, args), atol=1e-11)


@pytest.mark.parametrize(
    "integrator", [sj.ImplicitMidpoint(), sj.GaussLegendre4(), sj.StormerVerlet()]
)
def test_a_complete_basis_repeats_the_full_run(integrator):
    n = 6
    masses = np.linspace(1, 2, n)

    def hamiltonian(q, p):
        return jnp.sum((p - 0.3) ** 2 / masses / 2 + q**4 - q) + 40 * jnp.sum(jnp.diff(q) ** 2)

    system = sj.HamiltonianSystem(hamiltonian, n, loads=np.arange(n))
    rom = sj.reduce(system, None, basis=sj.Basis(cosine_basis(n, 2 * n), bump(n, 2)), hyper=None)
    settings = {"dt": 0.05, "t_end": 2.0, "integrator": integrator, "forcing": jnp.cos}
    assert error(*(sj.simulate(model, bump(n), **settings) for model in (rom, system))) < 1e-11


def test_greedy_points_of_a_small_basis():
    basis = np.array([[1.0, 2.0], [3.0, 3.0], [2.0, 0.5]])
    # The second column less the first is (1, 0, -1.5), and is largest in the last row.
    assert greedy_points(basis).tolist() == [1, 2]


def test_deim_is_exact_when_the_nonlinear_term_lies_in_its_basis():
    n, rng = 40, np.random.default_rng(0)
    system = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 / 2 + q**3), n)
    # The gradient 3q² on two modes lies in the span of their three products.
    basis = cosine_basis(n, 4)
    snapshots, z = rng.standard_normal((20, 4)) @ basis.T, rng.standard_normal(4)
    rom = sj.reduce(system, snapshots, basis=basis, hyper=sj.DEIM(points=3))
    assert rom.num_points == 3
    assert_allclose(rom.vector_field(z), basis.T @ system.vector_field(basis @ z), atol=1e-12)


def test_a_sampled_run_reads_nothing_of_full_size_inside_its_loop():
    n = 1009
    snapshots = np.array([bump(n, height) for height in (-1, 0.5, 1)])
    rom = sj.reduce(
        pendulums(n), snapshots, basis=cosine_basis(n, 8), hyper=sj.Quadrature(points=12)
    )

    def run(spring):
        return sj.simulate(rom, bump(n), dt=0.1, t_end=1.0, args={"spring": spring}).zs

    (call,) = [x for x in jax.make_jaxpr(run)(1.0).eqns if x.params.get("name") == "run"]
    loops = [x for x in call.params["jaxpr"].eqns if x.primitive.name in ("scan", "while")]
    assert loops and not any(str(n) in str(loop) or str(2 * n) in str(loop) for loop in loops)


@pytest.mark.slow
def test_snapshots_without_times_are_checked_against_exact_galerkin():
    example = sj.examples.fput_chain(200)
    full = sj.simulate(*example, **example.settings)
    rom = sj.reduce(example.system, np.asarray(full.xs), dim=16)
    assert rom.num_points < 100
    assert error(sj.simulate(rom, example.x0, **example.settings), full) < 1e-3


def test_a_large_offset_costs_no_modes():
    n = 24
    rest = 1e4 * np.arange(n)
    system = sj.HamiltonianSystem(lambda q, p: jnp.sum(p**2 + (q - rest) ** 2) / 2, n)
    shape = bump(n)[:n]
    full = sj.simulate(system, np.r_[rest + shape, 0 * rest], dt=np.pi / 50, t_end=4 * np.pi)
    rom = sj.reduce(system, full, dim=2)
    reduced = sj.simulate(rom, full.xs[0], dt=np.pi / 50, t_end=4 * np.pi)
    assert error(reduced.q - rest[None], full.q - rest[None]) < 1e-8


def test_a_motion_that_does_not_reduce_is_reported():
    x0 = 2 * np.random.default_rng(0).standard_normal(2 * N)
    with pytest.warns(sj.SymjaxWarning, match="does not reduce well"):
        sj.reduce(pendulums(), sj.simulate(pendulums(), x0, **SETTINGS), basis=cosine_basis(N, 8))


def test_an_opaque_term_stays_exact_and_its_line_is_named():
    def hamiltonian(q, p):
        return jnp.sum(p**2) / 2 + jnp.sum(jnp.sort(q) * np.arange(N))

    system, basis = sj.HamiltonianSystem(hamiltonian, N), cosine_basis(N, 8)
    line = hamiltonian.__code__.co_firstlineno + 1
    with pytest.warns(sj.SymjaxWarning, match=f"test_reduce.py:{line}") as caught:
        rom = sj.reduce(system, bump(N)[None], basis=basis)
    assert len(caught) == 1
    assert_allclose(rom.energy(np.arange(8.0)), system.energy(basis @ np.arange(8.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of dim, tol and basis"),
        ({"dim": 4, "tol": 0.1}, "not dim and tol"),
        ({"dim": 5}, "odd"),
        ({"dim": 50}, "larger than the state"),
        ({"tol": 2.0}, "between 0 and 1"),
        ({"dim": 4, "hyper": "deim"}, "hyper must be"),
        ({"dim": 4, "reference": "zero"}, "reference must be"),
        ({"basis": np.ones((2 * N, 4))}, "not symplectic"),
    ],
)
def test_bad_requests_are_refused(full, options, message):
    with pytest.raises(ValueError, match=message):
        sj.reduce(pendulums(), full, **options)


def test_bad_snapshots_are_refused(full):
    xs = np.asarray(full.xs)
    with pytest.raises(ValueError, match="snapshots.T"):
        sj.reduce(pendulums(), xs.T, dim=4)
    with pytest.raises(ValueError, match="NaN"):
        sj.reduce(pendulums(), np.where(xs > 0.9, np.nan, xs), dim=4)
    with pytest.raises(ValueError, match="needs the Trajectory"):
        sj.reduce(pendulums(), xs, tol=1e-3)


def test_an_edited_basis_gives_one_model_with_and_without_jit(full):
    rom = sj.reduce(pendulums(), None, basis=sj.cotangent_lift(full, 6), hyper=None)
    noise = 0.02 * np.random.default_rng(0).standard_normal((2 * N, 6))
    matrix = np.asarray(sj.symplectic_gram_schmidt(rom.basis.matrix + noise))
    edited, z = eqx.tree_at(lambda basis: basis.matrix, rom.basis, matrix), np.arange(6.0)
    found = jax.jit(lambda basis: rom.with_basis(basis).vector_field(z))(edited)
    inverse = poisson_matrix(6).T @ matrix.T @ poisson_matrix(2 * N)
    assert_allclose(found, inverse @ pendulums().vector_field(matrix @ z), atol=1e-11)


def test_runs_made_in_a_loop_are_repeated_with_their_own_loads():
    system = sj.structural_system(400 * laplacian(N), loads=np.eye(N)[5])
    settings = {"dt": 0.01, "t_end": 5.0, "save_every": 5}
    runs = [
        sj.simulate(system, np.zeros(2 * N), forcing=lambda t: jnp.sin(w * t), **settings)  # noqa: B023
        for w in (1.0, 2.0, 4.0)
    ]
    # A complete basis repeats each run to rounding, if it is given the right load.
    assert (
        Training.of(system, runs).errors(sj.reduce(system, None, basis=np.eye(2 * N))).overall
        < 1e-10
    )


@pytest.mark.parametrize("wrapped", [True, False])
def test_snapshots_that_are_wrapped_into_a_box_are_noticed(wrapped):
    system = sj.HamiltonianSystem(lambda q, p: p @ p / 2 - jnp.sum(jnp.cos(jnp.diff(q))), 6)
    q = np.linspace(0, 9, 60)[:, None] + 0.1 * np.arange(6)
    # A jump of another size than the period of the energy is a new run, which is no mistake.
    q = q % (2 * np.pi) if wrapped else np.vstack([q, 0.7 * q - 0.3 * np.arange(6)])
    expected = pytest.warns(sj.SymjaxWarning, match="wrapped into a periodic box.*unwrap")
    with expected if wrapped else contextlib.nullcontext():
        rom = sj.reduce(system, np.hstack([q, 1 + 0 * q]), basis=np.eye(12), hyper=None)
    assert rom.dim == 12


def test_an_identity_mass_is_noted():
    run = sj.simulate(rotors(), bump(N), **SETTINGS)
    rom = sj.reduce(rotors(), run.xs, dim=20, hyper=None)
    assert "identity mass, since the energy is not separable" in rom.describe()


def test_a_method_of_hyper_reduction_needs_only_to_fit_its_terms(full):
    class EveryRowTwice(HyperReduction):
        def fit(self, exact, training):
            return [
                exact.sampled(x.position, np.arange(x.rows).repeat(2), np.full(2 * x.rows, 0.5))
                for x in exact.hamiltonian.local_terms
            ]

    basis, z = cosine_basis(N, 8), np.linspace(-1, 1, 8)
    rom = sj.reduce(pendulums(), full.xs, basis=basis, hyper=EveryRowTwice())
    assert rom.num_points == 2 * N
    with pytest.raises(ValueError, match="whole numbers from 0 to 23"):
        rom.sampled(0, np.ones(N, bool), np.ones(N))
    assert_allclose(rom.energy(z), pendulums().energy(basis @ z))


@pytest.mark.slow
def test_sdeim_has_its_own_basis_also_for_a_scenario_that_needs_no_full_run():
    system = sj.HamiltonianSystem(
        lambda q, p: jnp.sum(p**2 + jnp.diff(q, prepend=0) ** 2) / 2 - jnp.sum(jnp.cos(q)),
        30,
        loads=np.ones(30),
    )
    push = sj.Scenario(np.zeros(60), dt=0.1, t_end=10.0, forcing=lambda t: jnp.sin(t) / 50)
    assert sj.reduce(system, push, dim=8, hyper=sj.SDEIM()).basis.method.startswith("extended")


def test_the_stable_step_near_snapshots_that_have_no_times(tmp_path):
    rom = sj.reduce(sj.structural_system(4 * np.eye(2)), None, basis=np.eye(4), hyper=None)
    np.savez(tmp_path / "a.npz", x=np.ones((3, 4)))
    snapshots = sj.read_snapshots(tmp_path / "a.npz", layout="rows")
    assert rom.max_stable_step(snapshots) == pytest.approx(1)


def test_quadrature_keeps_the_frequencies_of_modes_that_the_training_hardly_excites():
    n, numbers = 120, np.arange(1, 9)

    def potential(q):
        return jnp.sum(jnp.cosh(20 * jnp.diff(q, prepend=0.0, append=0.0)) - 1) * (n / 20) ** 2

    chain = sj.mechanical_system(potential, np.ones(n))
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(np.arange(1, n + 1), numbers) / (n + 1))
    run = sj.simulate(chain, np.r_[2 * sines[:, 0], np.zeros(n)], dt=0.01, t_end=2.0)
    rom = sj.reduce(chain, run, basis=np.kron(np.eye(2), sines), hyper=sj.Quadrature(24))
    expected = n / np.pi * np.sin(np.pi * numbers / (2 * n + 2))
    assert_allclose(sj.modes(rom, 8).frequencies, expected, rtol=1e-4)


def test_velocities_in_a_file_become_momenta_or_are_warned_of_each_time(tmp_path):
    t = np.linspace(0, 6, 40)
    rows = np.c_[t, np.cos(t), np.cos(2 * t), np.sin(t), np.sin(2 * t)]
    np.savetxt(tmp_path / "run.csv", rows, delimiter=",", header="t,q1,q2,v1,v2", comments="")
    snapshots = sj.read_snapshots(tmp_path / "run.csv")
    heavy = sj.structural_system(np.eye(2), np.array([[2.0, 1], [1, 3]]))
    assert_allclose(Training.of(heavy, snapshots).states[:, 2:], rows[:, 3:] @ [[2, 1], [1, 3]])
    coupled = sj.HamiltonianSystem(lambda q, p: jnp.sum(q**2 + q * p + p**2), 2)
    for _ in range(2):
        with pytest.warns(sj.SymjaxWarning, match="taken for momenta"):
            Training.of(coupled, snapshots)
