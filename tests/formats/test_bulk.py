"""Nastran's bulk data, written here from its reference guide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.formats.cells import CELLS, assert_is_reference, nodes, read

ORDERS = {
    "tetra10": ("CTETRA", CELLS["tetra10"]),
    "wedge15": ("CPENTA", nodes("000 200 020 002 202 022 100 110 010 001 201 021 102 112 012")),
    "hexahedron20": (
        "CHEXA",
        nodes("000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012"),
    ),
}
GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,0.,2.,0.\nGRID,4,,0.,0.,2.\n"
TETRA = GRIDS + "CTETRA,1,7,1,2,3,4\n"


def card(style, name, *values):
    if style == "long":
        return ",".join(map(str, [name, *values])) + "\n"
    large = style.startswith("large")
    count, width, mark = (4, 16, "*") if large else (8, 8, "" if style == "tabs" else "+")
    lines = []
    for i in range(0, len(values), count):
        head, fields = mark if i else name + "*" * large, list(map(str, values[i : i + count]))
        if style.endswith(("free", "tabs")):
            lines.append(("\t" if style == "tabs" else ",").join([head, *fields]))
        else:
            lines.append(head.ljust(8) + "".join(x.rjust(width) for x in fields))
    return "\n$ a comment, among the lines\n".join(lines) + "\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.bdf"


@pytest.mark.parametrize("style", ["small", "tabs", "large", "free", "large free", "long"])
@pytest.mark.parametrize("name", ORDERS)
def test_order_of_nodes_in_each_style_of_field(path, name, style):
    keyword, points = ORDERS[name]
    numbers = list(range(100, 100 - len(points), -1))
    grids = [card(style, "GRID", i, "", *x) for i, x in zip(numbers, points, strict=True)]
    mesh = read(path, card(style, keyword, 31, 7, *numbers) + "".join(grids))
    assert_is_reference(mesh, name)
    assert mesh.numbers.tolist() == numbers
    assert (mesh.tags[0].tolist(), mesh.blocks[0].numbers.tolist()) == ([7], [31])


@pytest.mark.parametrize("name", ORDERS)
def test_either_handedness(path, name):
    keyword, points = ORDERS[name]
    grids = [card("free", "GRID", i + 1, "", y, x, z) for i, (x, y, z) in enumerate(points)]
    element = card("free", keyword, 1, 1, *range(1, len(points) + 1))
    assert_is_reference(read(path, "".join(grids) + element), name)


def test_spellings_of_numbers(path):
    points = read(
        path, "grid,1,,1.5-3,-.5+2,2.D1\nGRID    2               1.2345-11.0E+001\n"
    ).points
    assert_allclose(points, [[1.5e-3, -50, 20], [0.12345, 10, 0]])


def test_coordinate_systems(path):
    deck = """
        GRID,1,1,1.,2.,3.
        GRID,2,2,2.,90.,1.
        GRID,3,3,2.,90.,180.
        GRID,4,,1.,0.,0.
        GRID,5,0,0.,0.,5.
        GRID,6,0,0.,0.,6.
        GRID,7,0,0.,1.,5.
        GRID,8,5,1.,90.,0.
        GRDSET,,4
        CORD2R,1,,10.,0.,0.,11.,0.,0.,+A
        +A,10.,1.,0.
        CORD2C,2,1,0.,0.,0.,0.,0.,1.
        ,1.,0.,0.
        CORD2S,3,2,1.,0.,0.,1.,0.,1.
        ,2.,0.,0.
        CORD1R,4,5,6,7
        CORD1C,6,5,6,7,5,5,7,6
    """
    # The axes of the systems 1 to 3 are y, z and x. Those of system 5 are z, x and y.
    expected = [[13, 1, 2], [11, 0, 2], [10, -1, 0], [0, 1, 5], [1, 0, 5]]
    assert_allclose(read(path, deck).points[[0, 1, 2, 3, 7]], expected, atol=1e-14)


def test_whole_deck_with_included_files(path):
    (folder := path.parent / "parts").mkdir()
    (folder / "grids.blk").write_text(GRIDS + "include cells.blk\n")
    (folder / "cells.blk").write_text("CTETRA,1,7,1,2,3,4\nENDDATA\n")
    deck = "SOL 103\nCEND\nINCLUDE 'absent'\nBEGIN BULK\nINCLUDE 'parts\\\n  grids.blk'\n"
    rest = "PSOLID,7,1\nMAT1,1,2.+11,,.3\nSPC1,1,123,1\nEIGRL,1,,,6\nENDDATA\nanything\n"
    assert_is_reference(read(path, deck + rest), "tetra")
    (folder / "cells.blk").write_text("\nINCLUDE '../a.bdf'\n")
    with pytest.raises(ValueError, match="on line 2 of cells.blk makes a cycle"):
        read(path, deck + rest)


def test_faces_and_edges_without_properties_mark_groups(path):
    mesh = read(path, TETRA + "CTRIA3,2,8,1,2,3\nCBAR,3,9,1,2,0.,0.,0.\n")
    assert [x.type for x in mesh.blocks] == ["tetra", "triangle", "line"]
    assert np.concatenate(mesh.tags).tolist() == [7, 8, 9]


def test_all_cards_that_change_the_body_are_named(path):
    others = "RBE2,5,1,123,2\nCONM2,6,1,,9.\nCONM2,7,2,,9.\nMPC,1,1,1,1.\nCBAR,3,9,1,2,0.,1.,0.\n"
    with pytest.raises(ValueError, match="a.bdf: ") as caught:
        read(path, TETRA + others + "CTRIA3,2,8,1,2,3\nPSHELL,8,1,.1\n")
    for name, line in {"RBE2": 6, "CONM2": 7, "MPC": 9, "CBAR": 10, "CTRIA3": 11}.items():
        assert f"{name} on line {line} of a.bdf" in str(caught.value)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("GRID,5,,9.,9.,9.\nCTRIA3,2,8,1,2,5", "CTRIA3 on line 7"),
        ("GRID,1,,9.", "line 1 .* line 6 .* both have the number 1"),
        ("GRID,5,3", "coordinate system 3"),
        ("GRID,5,3\nCORD1R,3,1,2,5", "cycle"),
        ("GRID,5,3\nCORD2R,3,,0.,0.,0.,0.,0.,1.", "in one line"),
        ("GRID,5,,=,*1.", "'=' in place of a number"),
        ("GRID    5               0.123456789", "overruns"),
        ("CTETRA,2,7,1,2,3,9", "names GRID 9"),
        ("CTETRA,2,7,1,2,3,4,1", "lists 5 nodes"),
        ("CTETRA,1,7,1,2,4,3", "same number"),
        ("CHEXA,2,7,1,2,3,4,1,2,+A\n+B,3,4", "continuation '.B' on line 7"),
        ("INCLUDE 'absent.blk'", "'absent.blk' on line 6 of a.bdf names no file"),
        ("BEGIN BULK\nENDDATA", "line 1 of a.bdf has bulk data before"),
        ("BEGIN SUPER=1", "BEGIN SUPER=1 on line 6"),
    ],
)
def test_faults_are_named(path, extra, message):
    with pytest.raises(ValueError, match=message):
        read(path, TETRA + extra)


def test_a_cut_deck_is_refused(path):
    with pytest.raises(ValueError, match="no ENDDATA"):
        read(path, "BEGIN BULK\n" + TETRA)
