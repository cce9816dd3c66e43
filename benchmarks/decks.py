"""Public decks against CalculiX and Abaqus, and the time to read one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import symjax as sj
from benchmarks import calculix_suite
from benchmarks.timing import DATA, Row, slower, timed

FULL, OTHER = 1e-5, 1e-2
# For each deck in `shared/data/decks`: what it has, its lowest elastic frequencies, and the target.
REFERENCES = {
    "beam.inp": ("C3D20", [209.1941, 209.1941, 1296.155], FULL),
    "bracket/_modal1.inp": ("C3D10", [32.98165, 77.39403, 173.0481], FULL),
    "free_plate.inp": ("C3D8, free", [101.8321, 158.1602, 197.4254], FULL),
    "fork/cofea_fork_frequency.inp": ("C3D10, free", [440.2912, 674.3318, 1689.639], FULL),
    "preload_force.inp": ("preloaded by a force", [23.86939], FULL),
    "preload_pressure.inp": ("preloaded by a pressure", [17.01345], FULL),
    "wedge_blade/blade.inp": ("C3D15", [312.1227, 922.8062, 1165.622], FULL),
    "compressor.inp": ("C3D20R", [10459.84, 22385.17, 23740.47], OTHER),
    "tied/_bonded-modal.inp": ("tied meshes", [8.828525, 19.24050, 33.37838], OTHER),
    "abaqus_cae.inp": ("C3D8R and springs, Abaqus", [0.60625, 0.62710, 0.62710, 2.1622], OTHER),
}
# The decks of CalculiX's suite that move, and whose keywords symjax all supports.
DYNAMIC = [
    *(f"beamdy{i}" for i in range(1, 20)),
    *(f"dashpot{i}" for i in (1, 2, 3, 5)),
    *(f"equrem{i}" for i in (1, 2, 3)),
    *(f"spring{i}" for i in (3, 4, 5)),
    *("acou3", "acou4", "beam8f", "beamdynamic", "beamf", "beamf2", "cube2", "damper1"),
    *("beamimpdy1", "beamimpdy1nodirect", "beamimpdy2", "dloadlinIf"),
    *("beamnldy", "beamnldye", "beamnldynodirect"),
]


def frequency_error(path: Path, known: list[float]) -> float:
    found = sj.read_deck(path).steps[-1].solve().frequencies
    return float(np.abs(found[found > 0][: len(known)] / known - 1).max())


def references() -> Iterator[Row]:
    for name, (kind, known, target) in REFERENCES.items():
        error = frequency_error(DATA / "decks" / name, known)
        yield Row(
            f"`{Path(name).name}`: {kind}", f"{error:.0e}", f"{target:.0e}", error / target, most=1
        )


def suite() -> Iterator[Row]:
    if not (names := calculix_suite.names()):
        raise FileNotFoundError("calculix-ccx-test is not installed")
    verdicts = {name: calculix_suite.judge(name) for name in names}
    for work, chosen, least in (("its dynamic solids", DYNAMIC, 38 / 44), ("all", names, None)):
        agreeing, differing, refused = (
            [x for x in chosen if verdicts[x].word == word]
            for word in ("agrees", "differs", "refused")
        )
        silent = [x for x in differing if not verdicts[x].warned]
        yield Row(
            f"Decks of CalculiX's suite that agree, of {work}",
            str(len(agreeing)),
            str(len(chosen)),
            len(agreeing) / len(chosen),
            f"{len(refused)} refused; {len(differing)} differ, {len(silent)} with no warning",
            least and round(least, 3),
        )


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_block(Path(folder, f"{x}.inp"), x) for x in (50, 500))
        timings = [timed(lambda path=path: sj.read_deck(path)) for path in (large, small)]
    yield slower("Reading ten times the nodes (from 20,000)", *timings, "", 12)


def _block(path: Path, layers: int) -> Path:
    """Write a deck of bricks with 400 nodes in each layer."""
    mesh = sj.examples.box_mesh((layers, 20, 20), (layers - 1, 19, 19))
    nodes = (f"{i}, {x:.9g}, {y:.9g}, {z:.9g}" for i, (x, y, z) in enumerate(mesh.points, 1))
    cells = (", ".join(map(str, [i, *x])) for i, x in enumerate(mesh.cells[0].data + 1, 1))
    rest = "*MATERIAL, NAME=M\n*ELASTIC\n1, 0.3\n*DENSITY\n1\n*SOLID SECTION, ELSET=E, MATERIAL=M"
    path.write_text("\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=C3D8, ELSET=E", *cells, rest]))
    return path
