import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import symjax as sj

K = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
M, B = np.diag([1.0, 2, 0.5]), np.array([[0.0, 1], [0, 0], [1, 0]])
D = 0.05 * K + np.diag([0.1, 0, 0])


def duffing(**forces):
    return sj.HamiltonianSystem(
        lambda q, p, c: jnp.sum(p**2 / 2 + q**2 / 2 + c * q**4 / 4), 1, args=1.0, **forces
    )


@pytest.mark.parametrize(("cubic", "top"), [(1.0, 1e3), (-0.5, 0.45)])
def test_the_backbone_of_duffing_is_the_elliptic_integral(cubic, top):
    curve = sj.backbone(duffing(damping=0.3), max_energy=top, args=cubic)
    squares = (np.sqrt(1 + 4 * cubic * curve.energies) - 1) / cubic
    stiffness = 1 + cubic * squares
    assert_allclose(
        curve.frequencies, stiffness**0.5 / (4 * ellipk(cubic * squares / (2 * stiffness))), 1e-6
    )
    assert_allclose(curve.energies[-1], top, rtol=1e-6)
    assert_allclose(np.abs(curve.states), np.c_[squares**0.5, 0 * squares], atol=1e-5)
    assert curve.stable.all() and len(curve.energies) > 20
    assert len(sj.plots.backbone(curve).lines) == 1
    pyplot.close("all")


def test_a_pendulum_in_other_units_ends_at_its_separatrix():
    pendulum = sj.HamiltonianSystem(
        lambda q, p: jnp.sum(p**2 / 2e6 - 4e-2 * jnp.cos(1e3 * q - 1)), 1
    )
    with pytest.warns(sj.SymjaxWarning) as said:
        curve = sj.backbone(pendulum, max_energy=0.1)
    assert "ends below max_energy, having reached 0.08" in str(said[0].message)
    low = curve.energies < 0.07
    assert_allclose(curve.frequencies[low], 0.2 / (4 * ellipk(curve.energies[low] / 0.08)), 1e-6)


def test_a_mode_turns_unstable_where_the_theory_says():
    # By averaging, two oscillators that a spring c joins stop swinging against each other, and one
    # takes the energy, from the squared amplitude 4 c / 3 on.
    def hamiltonian(q, p):
        return jnp.sum(p**2 / 2 + q**2 / 2 + q**4 / 4) + 0.1 * (q[0] - q[1]) ** 2 / 2

    in_step, opposed = (
        sj.backbone(sj.HamiltonianSystem(hamiltonian, 2), i, max_energy=2.0) for i in (0, 1)
    )
    assert in_step.stable.all()
    squares = opposed.states[:, 0] ** 2
    assert opposed.stable[squares < 0.12].all() and not opposed.stable[squares > 0.15].any()


def test_the_response_of_duffing_through_its_folds():
    response = sj.frequency_response(duffing(damping=0.1, loads=[1.0]), [0.1, 0.23, 0.4], u=0.3)
    three = response.at(0.23)
    assert three.stable.tolist() == [True, False, True] and not response.branches.any()

    def rates(t, x):
        return x[1], 0.3 * np.sin(2 * np.pi * 0.23 * t) - x[0] - x[0] ** 3 - 0.1 * x[1]

    for start, amplitude in zip([(-1, 1.5), (0, -0.4)], three.amplitudes[::2, 0], strict=True):
        late = solve_ivp(rates, (0, 300), start, t_eval=np.linspace(290, 300, 999), rtol=1e-8).y[0]
        assert_allclose(np.ptp(late) / 2, amplitude, rtol=1e-3)
    assert [x.get_linestyle() for x in sj.plots.frequency_response(response).lines] == [
        "-",
        "--",
        "-",
    ]
    pyplot.close("all")


def test_a_range_between_the_folds_has_all_three_branches():
    response = sj.frequency_response(duffing(damping=0.1, loads=[1.0]), [0.23, 0.25], u=0.3)
    assert response.at(0.23).stable.tolist() == [True, False, True] and response.branches.max() == 2


def test_a_rigid_motion_is_no_instability():
    pair = sj.mechanical_system(
        lambda q: (q[0] - q[1]) ** 2 / 2 + (q[0] - q[1]) ** 4 / 4, np.eye(2)
    )
    assert sj.backbone(pair, 1, max_energy=1.0).stable.all()


def direct(frequencies):
    return np.array([np.linalg.solve(K + s * D + s**2 * M, B) for s in 2j * np.pi * frequencies])


def test_linear_models_give_the_transfer_function_in_every_form():
    system, frequencies = sj.structural_system(K, M, damping=D, loads=B), np.linspace(0, 1, 9)
    shapes = np.random.default_rng(0).normal(size=(3, 3))
    basis = np.block([[shapes, 0 * M], [0 * M, np.linalg.inv(shapes).T]])
    rom, expected = sj.reduce(system, None, basis=basis), direct(frequencies)
    for model in (system, rom):
        response = sj.frequency_response(model, frequencies, u=[1, 2], sensors=[2, 0])
        assert_allclose(response.transfer, expected[:, [2, 0]], rtol=1e-9)
        assert_allclose(response.amplitudes, np.abs(expected @ [1, 2])[:, [2, 0]], rtol=1e-9)
        assert_allclose(
            sj.backbone(model, 1, max_energy=1.0).frequencies, sj.modes(system, 2).frequencies[1]
        )
    a, s = sj.state_space(rom), 2j * np.pi * frequencies[3]
    assert isinstance(a, scipy.signal.StateSpace)
    assert_allclose(a.C @ np.linalg.solve(s * np.eye(6) - a.A, a.B), expected[3])
    found = sj.reduced_matrices(rom)
    for matrix, full in zip(found[:3], (M, D, K), strict=True):
        assert_allclose(matrix, shapes.T @ full @ shapes, atol=1e-10)
    assert_allclose(found.loads, shapes.T @ B)


def test_a_reduced_response_that_misses_a_mode_says_so():
    system = sj.structural_system(K, M, damping=D, loads=B)
    shape = sj.modes(system, 1).shapes.T
    rom = sj.reduce(system, None, basis=np.block([[shape, 0 * shape], [0 * shape, M @ shape]]))
    with pytest.warns(sj.SymjaxWarning, match="from its system's"):
        assert sj.frequency_response(rom, np.linspace(0.05, 0.4, 30)).outside[-1]


def test_the_beam_lf10(data):
    K, M, D, B, C = (sj.read_matrix(data / "LF10.mat", variable=x) for x in "KMDBC")
    frequencies = np.logspace(-1, 4, 40)
    beam = sj.structural_system(K, M, damping=D, loads=B.toarray())
    expected = [
        C @ np.linalg.solve((K + s * D + s**2 * M).toarray(), B.toarray())
        for s in 2j * np.pi * frequencies
    ]
    assert_allclose(sj.frequency_response(beam, frequencies, sensors=C).transfer, expected, 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.backbone(duffing(), max_energy=-1), "positive number"),
        (lambda: sj.backbone(duffing(), 1, max_energy=1), "modes are 0 to 0"),
        (lambda: sj.backbone(sj.examples.fput_chain(200).system, max_energy=1), "Reduce it"),
        (lambda: sj.backbone(sj.structural_system(np.zeros((1, 1))), max_energy=1), "rigid"),
        (lambda: sj.frequency_response(duffing(), [1.0]), "needs loads"),
        (lambda: sj.frequency_response(duffing(loads=[1.0]), [0, 1.0]), "positive numbers"),
        (lambda: sj.state_space(sj.reduce(duffing(), None, basis=np.eye(2), hyper=None)), "linear"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_load_or_a_parameter_that_the_basis_misses_is_marked():
    def energy(q, p, coupling):
        return jnp.sum(p**2 / 2 + q**2 / 2 + q**4 / 4) + coupling * q[0] * q[1]

    system = sj.HamiltonianSystem(energy, 3, args=0.0, damping=0.2, loads=np.eye(3)[:, :2])
    push = sj.Scenario(np.zeros(6), dt=0.1, t_end=30.0, forcing=lambda t: jnp.sin(t) * np.eye(2)[0])
    rom, frequencies = sj.reduce(system, push.run(system), dim=2), [0.05, 0.06]
    assert not sj.frequency_response(rom, frequencies, u=[0.1, 0]).outside.any()
    with pytest.warns(sj.SymjaxWarning, match="goes beyond"):
        assert sj.frequency_response(rom, frequencies, u=[0.1, 0.1]).outside.all()
    assert not sj.backbone(rom, max_energy=0.1).outside.any()
    with pytest.warns(sj.SymjaxWarning, match="goes beyond"):
        assert sj.backbone(rom, max_energy=0.1, args=0.5).outside.all()


def test_a_linear_model_without_its_system_marks_a_load_that_it_misses(tmp_path):
    system = sj.structural_system(np.diag([1.0, 2, 3]), damping=0.2, loads=np.eye(3)[:, :2])
    push = sj.Scenario(np.zeros(6), dt=0.1, t_end=30.0, forcing=lambda t: jnp.sin(t) * np.eye(2)[0])
    sj.save(tmp_path / "a.symjax", sj.reduce(system, push.run(system), dim=2))
    rom = sj.load(tmp_path / "a.symjax")
    assert not sj.frequency_response(rom, [0, 0.05], u=[1, 0]).outside.any()
    assert_allclose(sj.equilibrium(rom, [1, 0])[:3], [1, 0, 0], atol=1e-12)
    with pytest.warns(sj.SymjaxWarning, match="goes beyond"):
        assert sj.frequency_response(rom, [0, 0.05], u=[1, 1]).outside.all()
    with pytest.warns(sj.SymjaxWarning, match="lies outside"):
        sj.equilibrium(rom, [1, 1])
