"""Each feature in a small deck, which CalculiX solves too."""

import shutil
import subprocess

import pytest

import symjax as sj
from benchmarks.calculix_results import read_dat
from benchmarks.calculix_suite import errors
from tests.decks.writing import CLAMP, MODES, box, steel, step

pytestmark = pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")

PRINT = "*NODE PRINT, NSET=ALL\nU"
BAR = box("C3D20", counts=(3, 1, 1))
BEND = step("*STATIC", "*CLOAD\nTIP, 3, 1000.\nTIP, 2, 500.", PRINT)
RAMP = "*AMPLITUDE, NAME=RAMP\n0, 0, 0.002, 1, 0.003, 0.5\n"
RUBBER = box("C3D8", (1, 1, 1), (2, 2, 2)) + CLAMP + "*MATERIAL, NAME=R\n*HYPERELASTIC, {}\n"
RUBBER += "*SOLID SECTION, ELSET=BAR, MATERIAL=R\n"
RUBBER += step(
    "*STATIC\n0.1, 1", "*BOUNDARY\nTIP, 1, 1, 0.6\nTIP, 2, 2, 0.3", PRINT, options=", NLGEOM"
)
TIED = box("C3D8", counts=(3, 1, 1)) + box(
    "C3D8", counts=(2, 3, 2), first=101, shift=(1, 0, 0), name="B"
)
TIED += "*SURFACE, NAME=A\nLAST, S4\n*SURFACE, NAME=B, TYPE=NODE\nBROOT\n*TIE, NAME=T\nB, A\n"
TIED += "*ELSET, ELSET=BOTH\nBAR, BBAR\n*NSET, NSET=ALL\nBALL\n" + steel(elset="BOTH") + CLAMP


def oriented(elastic, system):
    return (
        f"{BAR}{CLAMP}*MATERIAL, NAME=M\n*ELASTIC, TYPE={elastic}\n*DENSITY\n1600\n"
        f"*ORIENTATION, NAME=O, SYSTEM={system}\n"
        f"*SOLID SECTION, ELSET=BAR, MATERIAL=M, ORIENTATION=O\n{BEND}{MODES}"
    )


def element(kind, counts=(6, 2, 2)):
    lengths = (1, 0.2, 0.15)[: len(counts)]
    return box(kind, lengths, counts) + steel() + CLAMP.replace("3", str(len(counts))) + MODES


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


CASES = {
    **{
        kind: (element(kind), 1e-5) for kind in ("C3D4", "C3D8", "C3D8R", "C3D10", "C3D15", "C3D20")
    },
    **{kind: (element(kind, (12, 4, 4)), 1e-2) for kind in ("C3D6", "C3D20R")},
    **{kind: (element(kind, (6, 2)), 1e-5) for kind in ("CPE4", "CPE8", "CPE6")},
    "C3D8I": (box("C3D8I") + steel() + CLAMP + BEND, 1e-5),
    "one layer of C3D8R": (box("C3D8R", (1, 0.2, 0.1), (10, 2, 1)) + steel() + CLAMP + BEND, 1e-5),
    "engineering constants": (
        oriented(
            "ENGINEERING CONSTANTS\n140e9, 10e9, 12e9, 0.3, 0.25, 0.4, 5e9, 6e9\n4e9",
            "RECTANGULAR\n1, 0.5, 0.2, -1, 1, 0.3",
        ),
        1e-5,
    ),
    "anisotropic, cylindrical": (
        oriented(
            "ANISO\n90e9, 20e9, 70e9, 15e9, 10e9, 60e9, 3e9, 2e9\n"
            "1e9, 25e9, 4e9, 5e9, 6e9, 2e9, 22e9, 1e9\n-3e9, 2e9, -1e9, 3e9, 19e9",
            "CYLINDRICAL\n0, -1, 0, 0.3, -1, 1",
        ),
        1e-5,
    ),
    "springs and a mass": (
        f"{BAR}{steel()}*NODE\n100, 1.5, 0.2, 0.3\n*ELEMENT, TYPE=SPRINGA, ELSET=A\n51, 44, 100\n"
        "*ELEMENT, TYPE=SPRING1, ELSET=B\n52, 100\n*ELEMENT, TYPE=SPRING2, ELSET=C\n53, 100, 40\n"
        "*ELEMENT, TYPE=MASS, ELSET=D\n54, 100\n*SPRING, ELSET=A\n\n3.e6\n"
        "*SPRING, ELSET=B\n3\n2.e5\n"
        f"*SPRING, ELSET=C\n2, 3\n1.e6\n*MASS, ELSET=D\n4.\n{CLAMP}{MODES}{BEND}",
        1e-5,
    ),
    "tie": (TIED + step("*STATIC", "*CLOAD\nBTIP, 3, 100.", PRINT) + MODES, 1e-5),
    "transform": (
        f"{BAR}{steel()}*TRANSFORM, NSET=TIP\n1, 1, 0, -1, 1, 1\n{CLAMP}"
        + step("*STATIC", "*BOUNDARY\nTIP, 2, 2, 1e-3\n*CLOAD\nTIP, 3, 500.", PRINT),
        1e-5,
    ),
    "loads that carry over": (
        BAR
        + steel()
        + CLAMP
        + RAMP
        + step("*STATIC\n0.001, 0.001", "*CLOAD, AMPLITUDE=RAMP\nTIP, 3, 100.", PRINT)
        + step("*STATIC", "*DLOAD\nBAR, GRAV, 9.81, 0, 1, 1\nLAST, P2, 1e4", PRINT)
        + step("*STATIC", "*CLOAD, OP=NEW\nTIP, 2, 10.\nTIP, 2, 30.", PRINT)
        + step("*STATIC", "*CLOAD\nTIP, 3, 50.\n*DLOAD, OP=NEW", PRINT, options=", PERTURBATION"),
        1e-4,
    ),
    "initial velocity": (
        f"{BAR}{steel(more='*DAMPING, ALPHA=20., BETA=0.' + chr(10))}{CLAMP}"
        "*INITIAL CONDITIONS, TYPE=VELOCITY\nTIP, 3, 2.\n"
        + step("*DYNAMIC, DIRECT\n1e-4, 2e-3", PRINT),
        1e-2,
    ),
    "moving support": (
        BAR
        + steel()
        + CLAMP
        + "*AMPLITUDE, NAME=A\n"
        + "".join(f"{i * 1e-4:.4f}, {(i / 100) ** 3:.6f}\n" for i in range(101))
        + step("*DYNAMIC, DIRECT\n1e-4, 9e-3", "*BOUNDARY, AMPLITUDE=A\nROOT, 3, 3, 0.01", PRINT),
        1e-2,
    ),
    "Mooney-Rivlin": slow(RUBBER.format("MOONEY-RIVLIN\n0.4, 0.15, 0.2"), 1e-4),
    "Yeoh": slow(RUBBER.format("YEOH\n0.5, -0.05, 0.02, 0.2, 0.5, 1."), 1e-4),
    "follower pressure": slow(
        BAR
        + steel()
        + CLAMP
        + step("*STATIC\n0.1, 1", "*DLOAD\nBAR, P1, 8e6", PRINT, options=", NLGEOM"),
        1e-4,
    ),
    "preload, then large motion": slow(
        TIED
        + RAMP
        + step(
            "*STATIC\n0.001, 0.001",
            "*CLOAD\nBTIP, 3, 1e4",
            PRINT,
            "*EL FILE\nENER",
            options=", NLGEOM",
        )
        + step(
            "*DYNAMIC, DIRECT, ALPHA=0\n1e-4, 5e-3",
            "*CLOAD, AMPLITUDE=RAMP\nBTIP, 2, 3e5",
            PRINT,
            options=", NLGEOM",
        ),
        1e-2,
    ),
}


@pytest.mark.parametrize(("text", "tolerance"), CASES.values(), ids=CASES)
def test_the_results_agree(written, text, tolerance):
    path = written(text)
    subprocess.run(["ccx", path.stem], cwd=path.parent, check=True, capture_output=True)
    deck = sj.read_deck(path)
    found = list(errors(deck, read_dat(path.with_suffix(".dat").read_text())))
    assert len(found) == len(deck.steps) and max(found) < tolerance, found
