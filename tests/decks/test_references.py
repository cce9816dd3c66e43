"""Public decks, with the results of CalculiX and Abaqus."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symjax as sj
from benchmarks import calculix_suite
from benchmarks.decks import DYNAMIC, REFERENCES, frequency_error
from tests.decks.writing import CLAMP, box, step

# The steel of the turning cantilever, its speed, and its frequencies from CalculiX.
YOUNG, POISSON, DENSITY, SPEED = 2.17e5, 0.3, 7.85e-9, 4500 * np.pi / 30
TURNING = [71.807, 243.222, 273.156]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beam.inp", "preload_pressure.inp", "abaqus_cae.inp"])
def test_frequencies(data, name):
    _, known, tolerance = REFERENCES[name]
    assert frequency_error(data / "decks" / name, known) < tolerance


def test_shells_are_refused_by_name(data):
    with pytest.raises(ValueError, match=r"S4 elements \(shells\), at .*line \d+"):
        sj.read_deck(data / "decks" / "shell_plate.inp")


@pytest.mark.slow
@pytest.mark.skipif(not calculix_suite.names(), reason="calculix-ccx-test is not installed")
def test_calculix_suite():
    verdicts = [calculix_suite.judge(name) for name in DYNAMIC]
    assert sum(x.word == "agrees" for x in verdicts) >= 38
    assert all(x.warned for x in verdicts if x.word == "differs")


@pytest.mark.slow
def test_turning_cantilever(read):
    deck = read(
        box("C3D20", (328, 28, 3), (40, 4, 1), shift=(150, -14, -1.5))
        + f"*MATERIAL, NAME=M\n*ELASTIC\n{YOUNG}, {POISSON}\n*DENSITY\n{DENSITY}\n"
        + f"*SOLID SECTION, ELSET=BAR, MATERIAL=M\n{CLAMP}"
        + step("*STATIC", f"*DLOAD\nBAR, CENTRIF, {SPEED**2}, 0, 0, 0, 0, 1, 0", options=", NLGEOM")
        + step("*FREQUENCY\n3", options=", PERTURBATION")
    )
    assert_allclose(deck.steps[1].solve().frequencies, TURNING, rtol=5e-3)
    blade = deck.solid(loads=sj.Spin((0, 0, 0), (0, 1, 0), SPEED))
    assert_allclose(sj.modes(blade, 3, about=sj.equilibrium(blade)).frequencies, TURNING, rtol=5e-3)
