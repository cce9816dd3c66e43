"""Steps, against the closed forms of a bar and of a mass on a spring."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from tests.decks.writing import CLAMP, DENSITY, YOUNG, box, steel, step

BAR = box() + steel(0) + CLAMP
ABAQUS = "*PREPRINT\n"
# A mass of 1 on a spring of 4, which moves along x.
OSCILLATOR = (
    "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n*ELEMENT, TYPE=SPRINGA, ELSET=K\n1, 1, 2\n"
    "*ELEMENT, TYPE=MASS, ELSET=M\n2, 2\n*SPRING, ELSET=K\n\n4.\n*MASS, ELSET=M\n1.\n"
    "*BOUNDARY\n1, 1, 3\n2, 2, 3\n"
)
PUSH = "*CLOAD\n2, 1, 4."


def along_x(deck, at="TIP"):
    last = deck.steps[-1]
    return np.asarray(last.system.displacements(last.solve(), at))[..., 0]


def gravity(*numbers):
    return step("*STATIC", "*DLOAD\nBAR, GRAV, {}, {}, 0, 0".format(*numbers))


@pytest.mark.parametrize(
    ("program", "second", "net"), [("", (3, 2), 3), ("", (3, -1), -2), (ABAQUS, (3, -1), -3)]
)
def test_gravity_in_a_later_step(read, program, second, net):
    deck = read(program + BAR + gravity(1, 1) + gravity(*second))
    assert_allclose(along_x(deck), net * DENSITY / (2 * YOUNG))


def test_a_later_centrifugal_load_replaces_the_earlier(read):
    spins = [step("*STATIC", f"*DLOAD\nBAR, CENTRIF, 9, 0, 0.05, 0, 0, 0, {z}") for z in (1, -1)]
    with pytest.warns(sj.SymjaxWarning, match="new axis"):
        deck = read(BAR + "".join(spins))
    assert_allclose(along_x(deck).mean(), 9 * DENSITY / (3 * YOUNG), rtol=1e-2)


@pytest.mark.parametrize("keyword", ["DLOAD", "DSLOAD"])
def test_a_pressure_on_a_surface(read, keyword):
    deck = read(f"{BAR}*SURFACE, NAME=END\nLAST, S4\n" + step("*STATIC", f"*{keyword}\nEND, P, 5"))
    assert_allclose(along_x(deck), -5 / YOUNG)


@pytest.mark.parametrize(("members", "cause"), [("", "is empty"), ("TIP\nTIP\n", "a node twice")])
def test_a_doubtful_set_is_warned_of(read, members, cause):
    with pytest.warns(sj.SymjaxWarning, match=cause):
        read(f"{BAR}*NSET, NSET=X\n{members}" + step("*STATIC", "*CLOAD\nX, 1, 1."))


def test_a_range_without_modes_is_refused(read):
    with pytest.raises(ValueError, match="no mode in its range"):
        read(OSCILLATOR + step("*FREQUENCY\n1, 5, 6")).steps[0].solve()


@pytest.mark.parametrize(("program", "mass"), [("", 1 / 3), (ABAQUS, 1 / 2)])
def test_the_mass_of_a_truss(read, program, mass):
    deck = read(
        f"{program}*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n*ELEMENT, TYPE=T3D2, ELSET=BAR\n1, 1, 2\n"
        f"{steel()}0.1\n*BOUNDARY\n1, 1, 3\n2, 2, 3\n" + step("*FREQUENCY\n1")
    )
    assert_allclose(2 * np.pi * deck.steps[0].solve().frequencies, (YOUNG / DENSITY / mass) ** 0.5)


def test_a_rigid_body_starts_with_its_reference_node(read):
    deck = read(
        box() + steel() + "*NODE\n99, 0, 0, 0\n*RIGID BODY, NSET=ALL, REF NODE=99\n"
        "*INITIAL CONDITIONS, TYPE=VELOCITY\n99, 1, 2.\n" + step("*DYNAMIC\n0.1, 1")
    )
    assert_allclose(along_x(deck)[-1], 2)


def test_the_largest_increment_bounds_the_first(read):
    deck = read(OSCILLATOR + step("*DYNAMIC, ALPHA=0\n1, 3, 1e-5, 0.002", PUSH))
    assert_allclose(along_x(deck, 2)[:, 0], 1 - np.cos(2 * np.linspace(0, 3, 1501)), atol=1e-5)


def test_a_pulse_between_two_increments_is_warned_of(read):
    pulse = "*AMPLITUDE, NAME=A\n0, 0, 0.1, 1, 0.2, 0\n"
    deck = read(OSCILLATOR + pulse + step("*DYNAMIC\n0.2, 1", "*CLOAD, AMPLITUDE=A\n2, 1, 1."))
    with pytest.warns(sj.SymjaxWarning, match="miss 100% of the amplitude A"):
        deck.steps[0].solve()


@pytest.mark.parametrize(
    "steps",
    [
        step("*DYNAMIC, ALPHA=0\n0.002, 3", "*DAMPING, ALPHA=4, BETA=0", PUSH),
        step("*FREQUENCY\n1") + step("*MODAL DYNAMIC\n0.1, 3", "*MODAL DAMPING\n1, 1, 1.", PUSH),
        ABAQUS
        + step("*FREQUENCY\n1")
        + step("*MODAL DYNAMIC\n0.1, 3", "*MODAL DAMPING, RAYLEIGH\n1, 1, 2, 0.5", PUSH),
    ],
)
def test_critical_damping(read, steps):
    deck = read(OSCILLATOR + steps)
    ts = np.asarray(deck.steps[-1].solve().ts)
    assert_allclose(along_x(deck, 2)[:, 0], 1 - (1 + 2 * ts) * np.exp(-2 * ts), atol=1e-5)


def test_the_unloaded_body_keeps_its_damping(read):
    deck = read(OSCILLATOR + "*MATERIAL, NAME=M\n*DAMPING, ALPHA=4, BETA=0\n")
    x0 = np.eye(deck.system.state_size)[deck.system.dofs.index(2, "x")]
    run = sj.simulate(deck.system, x0, dt=0.002, t_end=1.0)
    assert_allclose(deck.system.displacements(run, 2)[-1, 0, 0], 3 * np.exp(-2), atol=1e-5)


def test_abaqus_projects_the_damping_of_a_material_onto_the_modes(read):
    bar = box(counts=(1, 1, 1)) + steel(0, more="*DAMPING, ALPHA=2000\n") + CLAMP
    push = step("*MODAL DYNAMIC\n1e-4, 0.02", "*CLOAD\nTIP, 1, 250.")
    deck = read(ABAQUS + bar + step("*FREQUENCY, SIM\n12") + push)
    assert_allclose(along_x(deck)[-1], 1000 / (0.1 * 0.05 * YOUNG), rtol=1e-6)
