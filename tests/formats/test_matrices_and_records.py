"""Abaqus's keywords, Fortran's formats, and the headers of load tables."""

import argparse

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import symjax as sj
from symjax.cli.arrays import read_table
from symjax.formats.fortran import Format


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_matrices_keep_their_names_options_and_one_map(file):
    path = file(
        "a.mtx",
        "** Three\n*Matrix Input, name=K, type=unsymmetric,\n Scale Factor=1.D1\n"
        "1,1,1,1,2.\n4,2,1,1,1.\n*MATRIX INPUT, NAME=M\n4,2,4,2,3.\n"
        "*MATRIX INPUT, NAME=C\n1,1,1,1,5.\n1,1,4,2,6.\n*MATRIX ASSEMBLE, STIFFNESS=K, MASS=M\n",
    )
    expected = {"K": [[20, 0], [10, 0]], "M": [[0, 0], [0, 3]], "C": [[5, 6], [6, 0]]}
    for name, matrix in expected.items():
        assert_array_equal(sj.read_matrix(path, variable=name).toarray(), matrix)
    assert sj.read_dofs(path).index(4, "y") == 1
    with pytest.raises(ValueError, match="several arrays: 'K'.*'M'"):
        sj.read_matrix(path)


def test_only_entries_on_one_side_are_mirrored(file):
    path = file("a.mtx", "*MATRIX INPUT, NAME=K\n1,1,1,2,4.\n1,2,1,1,4.\n1,3,1,1,7.\n")
    assert_array_equal(sj.read_matrix(path).toarray(), [[0, 4, 7], [4, 0, 0], [7, 0, 0]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*CLOAD, REAL\n1,1,5.\n*CLOAD, REAL\n3,1,7.\n", [[5, 0], [0, 0], [0, 7]]),
        ("*CLOAD\n2,1,5.\n*CLOAD, IMAGINARY\n2,1,0.\n*CLOAD\n2,1,7.\n", [[0, 0], [5, 7], [0, 0]]),
        ("*LOAD CASE, NAME=A\n*CLOAD\n1,1,5.\n*CLOAD\n1,1,7.\n*END LOAD CASE\n", [12, 0, 0]),
    ],
)
def test_load_cases_are_columns(file, text, expected):
    dofs = sj.read_dofs(file("k.mtx", "1,1,1,1,1.\n2,1,2,1,1.\n3,1,3,1,1.\n"))
    assert sj.read_matrix(file("f.mtx", text), dofs=dofs).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*USER ELEMENT, NODES=2\n1,2\n", "USER ELEMENT on line 1"),
        ("*MATRIX INPUT, NAME=K, INPUT=k.mtx\n", "line 1 has INPUT"),
        ("*MATRIX INPUT, TYPE=SKEW\n1,1,1,1,1.\n", "TYPE=SKEW"),
        ("*MATRIX INPUT, SCALE FACTOR=<k>\n1,1,1,1,1.\n", "SCALE FACTOR=<K>"),
        ("*MATRIX INPUT\n1,1,1,2,1.\n1,2,1,1,2.\n", "Add TYPE=UNSYMMETRIC"),
        ("*MATRIX INPUT, NAME=K\n1,1,1,1,1.\n" * 2, "'K' of .MATRIX INPUT on line 3 is taken"),
        ("*MATRIX INPUT\n1,1,1.\n", "line 2 has 3 numbers"),
        ("*CLOAD, IMAGINARY\n1,1,1.\n", "IMAGINARY loads"),
        ("*CLOAD, AMPLITUDE=A\n1,1,1.\n", "has AMPLITUDE"),
        ("1,1,1.\n*CLOAD\n1,1,1.\n", "line 1 has data under no keyword"),
    ],
)
def test_other_keywords_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        sj.read_matrix(file("a.mtx", text))


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("(1P,2F8.2)", "   40.00  -10.00", [4, -1]),
        ("(-2P2F8.2)", "    0.04   -0.01", [4, -1]),
        ("(1P2E10.2)", "  4.00E+00     -10.0", [4, -1]),
        ("(2F4.2)", " 400-100", [4, -1]),
        ("(2F8.2)", "4 -1", [4, -1]),
        ("(1X,2ES8.1)", " -4.0D+00-1.0E 01", [-4, -10]),
        ("(2(1x,g8.1e3))", "  0.4+001 -0.1-100", [4, -1e-101]),
        ("(3I2)", " 91011", [9, 10, 11]),
    ],
)
def test_fortran_formats(form, line, expected):
    assert Format.parse(form).read([line]).tolist() == expected


@pytest.mark.parametrize("form", ["(BZ,2F8.2)", "(F8.2,F9.2)", "(2Z8)", "(T5,2F8.2)"])
def test_other_fortran_formats_are_refused(form):
    with pytest.raises(ValueError, match="is not understood"):
        Format.parse(form)


def test_whole_number_in_an_exponential_field_is_ambiguous():
    with pytest.raises(ValueError, match="the number 4 has no point"):
        Format.parse("(2E6.2)").read(["     0     4"])


def test_harwell_boeing_with_a_scale_factor(file):
    text = (
        "title\n 3 1 1 1\nRSA 2 2 3 0\n(3I2) (3I2) (2P,3F6.1)\n 1 3 4\n 1 2 2\n 400.0-100.0 500.0\n"
    )
    assert_array_equal(sj.read_matrix(file("a.rsa", text)).toarray(), [[4, -1], [-1, 5]])


def table(path, ground=False):
    specs = {"forcing": None, "ground_motion": None, "ground_motion" if ground else "forcing": path}
    specs = {name: spec and str(spec) for name, spec in specs.items()}
    return read_table(argparse.Namespace(**specs, decimal=None))


@pytest.mark.parametrize("header", ["force,time", "F [N];Time (s)", "force time", "T,time"])
def test_load_table_is_read_by_its_header(file, header):
    mark = next(x for x in ",; " if x in header)
    path = file("a.csv", f"{header}\n10{mark}0\n20{mark}0.5\n30{mark}1\n")
    assert table(path).tolist() == [[0, 10], [0.5, 20], [1, 30]]


def test_column_t_may_be_a_torque(file):
    assert table(file("a.csv", "s,T\n0.,5\n1.,4\n")).tolist() == [[0, 5], [1, 4]]
    with pytest.raises(ValueError, match="either may be the time"):
        table(file("a.csv", "s,T\n0.,4\n1.,5\n"))


def test_times_that_fall_are_named(file):
    with pytest.raises(ValueError, match="column 'a' goes from 2 to 1 in row 3"):
        table(file("a.csv", "a,b\n0.,0\n2.,1\n1.,2\n"))


def record(line):
    return f"PEER RECORD\nVelocity Valley\n{line}\nNPTS= 3, DT= .5 SEC\n .1 .2 .3\n"


@pytest.mark.parametrize(
    ("name", "text", "quantity"),
    [
        ("a.AT2", record("VELOCITY TIME SERIES IN UNITS OF CM/S"), "velocity"),
        ("a.txt", record("DISPLACEMENT TIME HISTORY IN UNITS OF CM"), "displacement"),
        ("a.txt", record("IN UNITS OF CM/SEC"), "velocity"),
        ("a.DT2", record(""), "displacement"),
        ("a.csv", "t,ground_vel\n0,.1\n.5,.2\n1,.3\n", "ground_vel"),
    ],
)
def test_ground_motion_must_be_an_acceleration(file, name, text, quantity):
    with pytest.raises(ValueError, match=f"{quantity}, by its header"):
        table(file(name, text), ground=True)
    assert np.allclose(table(file(name, text)), [[0, 0.1], [0.5, 0.2], [1, 0.3]])


def test_acceleration_is_a_ground_motion(file):
    text = record("ACCELERATION TIME SERIES IN UNITS OF CM/S/S")
    assert table(file("a.AT2", text), ground=True).shape == (3, 2)
