"""`info`, `reduce` and `run` on a deck."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.decks.writing import CLAMP, DENSITY, MODES, YOUNG, box, steel, step

# One brick with the nodes 101 to 108, whose last four can only move along x. With ν = 0 it is
# one mass on one spring.
AREA, FORCE = 0.1 * 0.05, 1000.0
STIFFNESS, MASS = YOUNG * AREA, DENSITY * AREA / 3
OMEGA, DEFLECTION = np.sqrt(STIFFNESS / MASS), 4 * FORCE / STIFFNESS
BRICK = box(counts=(1, 1, 1), first=101) + steel(poisson=0) + CLAMP + "TIP, 2, 3\n"


def pull(name, factor=1):
    load = f"*CLOAD\nTIP, 1, {factor * FORCE}"
    return step("*DYNAMIC, DIRECT, ALPHA=0\n2e-6, 1e-3", load, options=f", NAME={name}")


def write(*cards):
    Path("bar.inp").write_text("".join(cards))


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1).T


def swing(ts):
    return DEFLECTION * (1 - np.cos(OMEGA * ts))


def test_info_lists_the_parts_the_materials_and_the_steps(cli):
    write(BRICK, MODES, pull("BLOW"))
    out = cli("info bar.inp").out
    assert all(x in out for x in ("8 nodes, 1 C3D8", "STEEL: elastic, density", "BLOW"))
    deck = cli("info bar.inp --json").data["deck"]
    assert [x["kind"] for x in deck["steps"]] == ["frequency", "dynamic"]
    assert deck["unsupported"] == []


def test_info_gives_the_frequencies_of_a_cantilever(cli):
    write(box("C3D8I", (1, 0.03, 0.02), (10, 1, 1)), steel(poisson=0), CLAMP, MODES)
    found = cli("info bar.inp --modes 2 --json").data
    beam = 1.875104**2 / (2 * np.pi) * np.sqrt(YOUNG / DENSITY / 12) * np.array([0.02, 0.03])
    assert found["rigid_modes"] == 0
    assert_allclose(found["frequencies"], beam, rtol=5e-3)


def test_a_reduced_deck_runs_with_its_own_times_and_node_numbers(cli):
    write(BRICK, MODES, pull("BLOW"))
    cli("reduce bar.inp")
    cli("run bar.symjax --sensors 107:x,107:z,102:x -o tip.csv")
    ts, along, across, root = table("tip.csv")
    assert_allclose(ts, 2e-6 * np.arange(501), atol=1e-12)
    assert_allclose(along, swing(ts), atol=1e-3 * DEFLECTION)
    assert_allclose([across, root], 0, atol=1e-9 * DEFLECTION)
    assert "7" in cli("run bar.symjax --sensors 7:x", 2).err


def test_a_run_is_written_for_paraview(cli):
    write(BRICK, pull("BLOW"))
    cli("reduce bar.inp --t-end 4e-4")
    cli("run bar.symjax -o motion.xdmf")
    with meshio.xdmf.TimeSeriesReader("motion.xdmf") as reader:
        points, cells = reader.read_points_cells()
        t, fields, _ = reader.read_data(reader.num_steps - 1)
    assert [(x.type, len(x.data)) for x in cells] == [("hexahedron", 1)]
    assert t == pytest.approx(4e-4)
    assert fields["node"].ravel().tolist() == list(range(101, 109))
    expected = points * np.array([swing(t), 0, 0])
    assert_allclose(fields["displacement"], expected, atol=1e-3 * DEFLECTION)


@pytest.mark.parametrize("choice", ["2", "push"])
def test_a_step_is_chosen_by_its_number_or_its_name(cli, choice):
    write(BRICK, pull("REST", 0), pull("PUSH", -2))
    cli(f"reduce bar.inp --step {choice}")
    cli("run bar.symjax --sensors 105:x -o tip.csv")
    ts, tip = table("tip.csv")
    assert_allclose(tip, -2 * swing(ts), atol=2e-3 * DEFLECTION)


def test_the_load_of_a_static_step_is_driven_by_the_command(cli):
    write(BRICK, step("*STATIC", f"*CLOAD\nTIP, 1, {FORCE}"))
    cli("reduce bar.inp --step 1 --forcing step --dt 2e-6 --t-end 1e-3")
    cli("run bar.symjax --sensors 105:x -o tip.csv")
    ts, tip = table("tip.csv")
    assert_allclose(tip, swing(ts), atol=1e-3 * DEFLECTION)


def test_a_load_of_the_command_replaces_the_steps(cli):
    write(BRICK, MODES)
    cli(f"reduce bar.inp --point-load TIP:{FORCE},0,0 --forcing step --dt 2e-6 --t-end 1e-3")
    cli("run bar.symjax --sensors 105:x -o tip.csv")
    ts, tip = table("tip.csv")
    assert_allclose(tip, swing(ts), atol=1e-3 * DEFLECTION)


@pytest.mark.parametrize(
    ("steps", "option", "words"),
    [
        ([MODES], "", ["no dynamic step", "--body-acceleration"]),
        ([pull("ONE"), pull("TWO")], "", ["several dynamic steps", "--step", "ONE", "TWO"]),
        ([MODES, pull("ONE")], "--step 1", ["has no load", "ONE"]),
        ([pull("ONE")], "--step 3", ["none of the deck's steps", "ONE"]),
    ],
    ids=["none", "several", "frequency", "unknown"],
)
def test_an_unclear_step_is_refused_with_the_way_out(cli, steps, option, words):
    write(BRICK, *steps)
    err = cli(f"reduce bar.inp {option}", 2).err
    assert all(x in err for x in words), err
    assert not Path("bar.symjax").exists()


def test_one_message_lists_all_that_is_not_supported(cli):
    write(box(), steel(more="*PLASTIC\n2e8, 0\n"), "*MPC\nBEAM, 1, 2\n", CLAMP, pull("BLOW"))
    lines = Path("bar.inp").read_text().splitlines()
    refused = cli("reduce bar.inp", 2)
    listed = cli("info bar.inp --json").data["deck"]["unsupported"]
    assert refused.out == "" and refused.err.lower().count("error") == 1
    assert not Path("bar.symjax").exists() and len(listed) == 2
    for keyword in ("*PLASTIC", "*MPC"):
        for text in (refused.err.splitlines(), listed):
            (line,) = (x for x in text if keyword in x)
            assert "bar.inp" in line and str(lines.index(keyword) + 1) in line
