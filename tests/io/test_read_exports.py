"""Exports of other programs: real ones with their known frequencies, and small ones by hand."""

import json
import sys

import h5py
import meshio
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import symjax as sj
from symjax.reduction.training.data import Training

K = np.array([[4, -1.5, 0], [-1.5, 3, -2], [0, -2, 2]])
HARWELL_BOEING = """A small stiffness
             4             1             1             2             0
RSA                        3             3             5             0
(4I2)           (5I1)           (1P,3D11.4)
 1 3 5 6
12233
 4.0000D+00-1.5000D+00 3.0000D+00
-2.0000D+00 2.0000D+00
"""
PEER = "A record\nIN UNITS OF G\nNPTS=  3, DT=  .0200 SEC\n  .1000000E-02 -.2000000E-02\n .3E-02\n"


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("stiffness", "mass", "size", "rigid", "expected"),
    [
        (
            "abaqus_rotor_STIF1.mtx",
            "abaqus_rotor_MASS1.mtx",
            345,
            6,
            [1046.370, 1046.370, 1878.241],
        ),
        (
            "abaqus_5col_beam_STIF1.mtx",
            "abaqus_5col_beam_MASS1.mtx",
            14,
            6,
            [11.62303, 11.62303, 164.3745],
        ),
        (
            "ansys_hb_beam_KMatrix.matrix",
            "ansys_hb_beam_MMatrix.matrix",
            200,
            0,
            [0.06970417, 0.2789006, 0.6278412],
        ),
        ("bcsstk01.rsa", "bcsstm01.mat", 48, 0, [0.8311254, 1.328479, 1.401307]),
        ("beamf.sti", "beamf.mas", 720, 0, [13096.03, 19319.52, 76839.71]),
        (
            "nastran_inboard_mk.op4:kxx",
            "nastran_inboard_mk.op4:MXX",
            32,
            6,
            [47.92668, 47.98594, 53.27365],
        ),
        ("nastran_dmig.pch:KAAX", "nastran_dmig.pch:maax", 15, 1, [1.03349, 2.130694, 2.91324]),
    ],
)
def test_real_pairs_have_their_frequencies(data, stiffness, mass, size, rigid, expected):
    specs = (spec.partition(":") for spec in (stiffness, mass))
    K, M = (
        scipy.sparse.csr_array(
            sj.read_matrix(data / "exports" / x, variable=name or None)
        ).toarray()
        for x, _, name in specs
    )
    shift = (2 * np.pi * expected[0]) ** 2
    squares = 1 / scipy.linalg.eigvalsh(M, K + shift * M)[::-1][rigid : rigid + 3] - shift
    assert len(K) == size
    assert_allclose(np.sqrt(squares) / (2 * np.pi), expected, rtol=2e-6)


def test_real_maps_records_and_series(data):
    folder = data / "exports"
    assert sj.read_dofs(folder / "ansys_hb_beam_KMatrix.matrix").index(51, "y") == 99
    assert sj.read_dofs(folder / "beamf.mas").index(261, 3) == 719
    assert sj.read_dofs(folder / "abaqus_5col_beam_STIF1.mtx").index(-1, 2) == 1
    assert sj.read_matrix(folder / "nastran_dmig.pch", variable="BAAX").shape == (15, 15)
    assert sj.read_matrix(folder / "nastran_dmig.pch", variable="MUG1T").shape == (15, 90)
    record = sj.read_matrix(folder / "RSN6_ELC180.AT2")
    assert record.shape == (5372, 2) and record[218].tolist() == [2.18, -0.2807955]
    assert sj.read_matrix(folder / "elcentro_chopra.csv").shape == (1560, 2)
    assert [run.shape for run in sj.read_snapshots(folder / "ics.mat", state_size=10)] == [
        (7001, 10)
    ] * 2
    series = sj.read_snapshots(folder / "out.xdmf", variable="u")
    assert series.shape == (5, 8) and series.ts.tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.txt", HARWELL_BOEING),
        ("k.rb", HARWELL_BOEING.replace("RSA", "rsa").replace("2             0\n", "2\n")),
        ("k.sti", "1 1 4.\n1 2 -1.5\n2 2 3.\n2 3 -2.\n3 3 2.\n"),
        ("k.mtx", "1 1 4.\n1 2 -1.5\n2 1 -1.5\n2 2 3.\n2 3 -2.\n3 2 -2.\n3 3 2.\n"),
        (
            "k.mtx",
            "** K\n-1,1, -1,1, 4.\n7,2, -1,1, -1.5\n7,2, 7,2, 3.\n7,6, 7,2, -2.\n7,6, 7,6, 2.\n",
        ),
        ("k.csv", "k,row,col\n4,0,0\n-1.5,0,1\n-1.5,1,0\n3,1,1\n-2,1,2\n-2,2,1\n2,2,2\n"),
        (
            "k.pch",
            "DMIG,K,0,6,2\nDMIG,K,1,1,,1,1,4.\n,2,1,-1.5\nDMIG,K,2,1,,2,1,3.\n,3,1,-2.\nDMIG,K,3,1,,3,1,2.\n",
        ),
    ],
)
def test_one_matrix_in_each_text_format(file, name, text):
    assert_array_equal(sj.read_matrix(file(name, text)).toarray(), K)


@pytest.mark.parametrize("text", ["i,j\n1,1\n2,2\n", "i,j,value\n1,1,\n2,2,\n"])
def test_a_list_of_entries_without_values_is_no_table(file, text):
    with pytest.raises(ValueError, match="but no values"):
        sj.read_matrix(file("k.csv", text))


def test_a_mass_and_a_load_are_put_on_the_stiffness_map(file):
    dofs = sj.read_dofs(file("k.mtx", "1,1, 1,1, 4.\n1,6, 1,6, 3.\n2,1, 2,1, 2.\n"))
    assert sj.read_matrix(
        file("m.mtx", "2,1, 2,1, 5.\n1,1, 1,1, 7.\n"), dofs=dofs
    ).diagonal().tolist() == [7, 0, 5]
    assert sj.read_matrix(file("f.mtx", "*CLOAD, REAL\n2, 1, 9.\n"), dofs=dofs).tolist() == [
        0,
        0,
        9,
    ]
    assert dofs.along("UX").tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="Node 1 has no unknown along UY: it has UX, ROTZ"):
        dofs.index(1, "y")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.rsa", HARWELL_BOEING[:-23], "declares 4 lines"),
        ("k.rsa", HARWELL_BOEING.replace("12233", "12239"), "damaged"),
        ("k.rsa", HARWELL_BOEING.replace("RSA", "PSA"), "only a pattern"),
        ("k.rsa", "1 2\n3 4\n", "lacks the header"),
        ("k.mtx", "2 2 2\n1 1 4.\n2 2 3.\n", "lacks the Matrix Market banner"),
        ("k.mtx", "1.5 1 4.\n", "whole numbers"),
        ("k.dof", "5.1\n5.1\n", "twice"),
        ("k.pch", "DMIG,K,0,6,2\nDMIG,K,1,1,,1,1,four\n", "no number"),
        ("a.AT2", PEER.replace("3,", "4,"), "declares 4 values"),
        ("file.full", "\x64\0\0\0\0\0\1\2", "ANSYS, which symjax does not read.*HBMAT"),
        ("k.dat", "\0\x12\x7b\x50\0\0\0\3", "PETSc binary file, which symjax does not read"),
        ("a.xdmf", "<Xdmf", "damaged"),
    ],
)
def test_refusals(file, name, text, message):
    with pytest.raises(ValueError, match=message):
        sj.read_matrix(file(name, text))


def test_a_peer_record(file):
    record = sj.read_snapshots(file("a.AT2", PEER))
    assert record.ts.tolist() == [0, 0.02, 0.04] and record.ravel().tolist() == [1e-3, -2e-3, 3e-3]


def test_a_missing_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyyeti.nastran.op4", None)
    with pytest.raises(ValueError, match=r"needs pyyeti.*\[nastran\]"):
        sj.read_matrix(file("k.op4", "anything"))


def test_spreadsheets(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Run 4"], [], ["t", "q1", "p1"], [0, 1.234, 2], [0.5, 3, 4]):
        book.active.append(row)
    book.create_sheet("notes").append(["nothing"])
    book.save(path := tmp_path / "a.xlsx")
    assert sj.read_snapshots(path).tolist() == [[1.234, 2], [3, 4]]
    book.create_sheet("K").append([1, "=A1*2"])
    book.create_sheet("M").append([1.5, 2.5, "1,234"])
    book.save(path)
    assert sj.read_snapshots(path, variable="Sheet").ts.tolist() == [0, 0.5]
    for name, message in ((None, "cannot be read"), ("K", "formula in B1"), ("M", "not a number")):
        with pytest.raises(ValueError, match=message):
            sj.read_matrix(path, variable=name)


def test_vtk_series(tmp_path):
    fields = np.random.default_rng(0).normal(size=(3, 3, 3))
    for i, field in enumerate(fields):
        mesh = meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], {"U": field, "P": 2 * field})
        mesh.write(tmp_path / f"s{i}.vtu")
    sets = "".join(f'<DataSet timestep="{i / 2}" file="s{i}.vtu"/>' for i in range(3))
    (tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    files = [{"name": f"s{i}.vtu", "time": i / 2} for i in range(3)]
    (tmp_path / "a.vtu.series").write_text(json.dumps({"files": files}))
    for name in ("a.pvd", "a.vtu.series", "."):
        series = sj.read_snapshots(tmp_path / name, variable="U")
        assert_array_equal(series, fields.reshape(3, 9))
        assert series.holds == "q" and (name == "." or series.ts.tolist() == [0, 0.5, 1])
    assert sj.read_snapshots(tmp_path / "a.pvd", q="U", p="P").shape == (3, 18)


def test_a_cell_of_runs_and_a_cell_that_is_none(tmp_path):
    runs = np.empty((2, 2), object)
    for i in range(2):
        runs[i] = np.arange(5.0 + i), np.full((4, 5 + i), i + 1.0)
    scipy.io.savemat(tmp_path / "a.mat", {"data": runs, "starts": np.ones((4, 2)), "title": "x"})
    first, second = sj.read_snapshots(tmp_path / "a.mat")
    assert first.shape == (5, 4) and second.ts[-1] == 5 and (second == 2).all()
    scipy.io.savemat(tmp_path / "a.mat", {"data": runs[:, 1:], "starts": np.ones((4, 2))})
    with pytest.raises(ValueError, match="'data' cannot be read"):
        sj.read_snapshots(tmp_path / "a.mat", state_size=4)


def test_a_cell_of_runs_in_matlabs_hdf5_format(tmp_path):
    states = [np.arange(4.0 * count).reshape(4, count) for count in (5, 6, 7)]
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        # MATLAB stores every array transposed, and so the cell too.
        cell = file.create_dataset("data", (2, 3), h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
        for i, x in enumerate(states):
            for j, values in enumerate([np.arange(x.shape[1])[None] / 2, x]):
                member = file.create_dataset(f"#refs#/{i}{j}", data=values.T)
                member.attrs["MATLAB_class"], cell[j, i] = np.bytes_("double"), member.ref
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for run, x in zip(sj.read_snapshots(tmp_path / "a.mat"), states, strict=True):
        assert np.array_equal(run, x.T) and run.ts[-1] == (x.shape[1] - 1) / 2


def test_tables_that_say_what_their_columns_are(file):
    comsol = sj.read_snapshots(
        file("a.txt", "% X u @ t=0 v @ t=0 u @ t=1E-1 v @ t=1E-1\n0. 1 2 3 4\n.5 5 6 7 8\n")
    )
    assert comsol.tolist() == [[1, 2, 5, 6], [3, 4, 7, 8]] and comsol.ts.tolist() == [0, 0.1]
    assert sj.read_matrix(file("a.csv", "node,fx\n3,10.5\n7,20.5\n")).tolist() == [
        [3, 10.5],
        [7, 20.5],
    ]
    assert sj.read_matrix(
        file("a.mm", "%%MatrixMarket vector array real general\n2\n1.5\n2.5\n")
    ).tolist() == [1.5, 2.5]
    with pytest.warns(sj.SymjaxWarning, match="taken for the times"):
        assert sj.read_snapshots(file("a.csv", ",q1,p1\n0,.5,1\n10,2,3\n")).ts.tolist() == [0, 10]


def test_velocities_are_known_as_such_and_become_momenta(file):
    snapshots = sj.read_snapshots(file("a.csv", "t,q1,v1,q2,v2\n0,1,2,3,6\n0.5,2,-1,6,-3\n"))
    assert snapshots.holds == "q,v" and snapshots[0].tolist() == [1, 3, 2, 6]
    motion = Training.of(sj.structural_system(np.eye(2), [1.0, 5.0]), snapshots).runs[0]
    assert motion.x0.tolist() == [1, 3, 2, 30]


def test_files_that_were_not_finished(tmp_path, file):
    with h5py.File(tmp_path / "a.h5", "w") as data:
        data["zeros"], data["filled"] = np.tri(4)[::-1] * [[1], [1], [0], [0]], [[1, 2], [-9, -9.0]]
        data["filled"].attrs["_FillValue"] = -9.0
    with pytest.warns(sj.SymjaxWarning, match="last 2 of 4 snapshots are all zeros"):
        sj.read_snapshots(tmp_path / "a.h5", variable="zeros", layout="rows")
    with pytest.raises(ValueError, match="rows 1 from 0, which were never written"):
        sj.read_matrix(tmp_path / "a.h5", variable="filled")
    with pytest.warns(sj.SymjaxWarning, match="last line, 13, seems cut"):
        sj.read_matrix(file("a.txt", "1.25E-1\n7.5E-1\n" * 6 + "-5.76"))
    np.savez(tmp_path / "a.npz", K=np.array({}, object), x0=np.ones(2))
    with pytest.raises(ValueError, match="holds 'K', 'x0' .2,., and 'K' cannot be read"):
        sj.read_matrix(tmp_path / "a.npz")
