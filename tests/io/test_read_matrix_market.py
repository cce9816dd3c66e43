import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmread, mmwrite

from symjax.io.readers import read_matrix

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
CLEAN = BANNER + "% a comment\n3 3 4\n1 1 2.5\n2 1 -1.25\n2 2 1500\n3 3 4\n"
MATRIX = np.array([[2.5, -1.25, 0], [-1.25, 1500, 0], [0, 0, 4]])
FORMS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "crlf and blank lines": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "upper case": CLEAN.upper().encode(),
    "title": ("Stiffness\n" + CLEAN).encode(),
    "words after the banner": CLEAN.replace("symmetric", "symmetric (beam)").encode(),
    "fortran": CLEAN.replace("1500", "1.5D+03").encode(),
    "decimal commas": CLEAN.replace(".", ",").encode(),
    "late comment": CLEAN.replace("1500\n", "1500 % stiff\n% more\n").encode(),
    "upper triangle": CLEAN.replace("2 1 -", "1 2 -").encode(),
    "repeated entries add up": (CLEAN.replace("3 3 4", "3 3 5", 1)[:-2] + "1\n3 3 3\n").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(tmp_path, form):
    (tmp_path / "K.mtx").write_bytes(FORMS[form])
    matrix = read_matrix(tmp_path / "K.mtx")
    assert isinstance(matrix, sparse.csr_array)
    assert_array_equal(matrix.toarray(), MATRIX)


@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_reads_what_scipy_writes(tmp_path, store, symmetry):
    whole = np.arange(16).reshape(4, 4) ** 2
    matrix = {"general": whole[:3], "symmetric": whole + whole.T}.get(symmetry, whole - whole.T)
    mmwrite(tmp_path / "K.mtx", store(matrix), symmetry=symmetry)
    found = read_matrix(tmp_path / "K.mtx")
    assert sparse.issparse(found) == (store is sparse.coo_array)
    assert_array_equal(sparse.coo_array(found).toarray(), matrix.astype(float), strict=True)


REFUSED = [
    (CLEAN[:-6], "declares 4 entries, but holds 3"),
    (CLEAN + "3 1 1\n", "declares 4 entries, but holds 5"),
    (BANNER, "no size line"),
    (CLEAN.removeprefix(BANNER), "lacks the Matrix Market banner"),
    (CLEAN.replace("1500", "15x0"), "line 6, column 3 holds '15x0'"),
    (CLEAN.replace("1500", "1500 7"), "line 6 has 4 values"),
    (CLEAN.replace("1500", "inf"), r"index \[1, 1\] is inf"),
    (CLEAN.replace("1 1 2.5", "0 0 2.5"), "line 4.*count from 1"),
    (CLEAN.replace("1 1 2.5", "1 2 -1.25"), "would count twice"),
    (CLEAN.replace("real", "pattern"), "no values"),
    (CLEAN.replace("real", "complex"), "complex"),
    (CLEAN.replace("symmetric", "symetric"), "not understood"),
    (BANNER + "3 3 99999999999999\n1 1 1\n", "declares 99,999,999,999,999 entries"),
    (BANNER + "2000000000 2000000000 1\n1 1 1\n", "side longer than 10,000,000"),
    ("%%MatrixMarket matrix array real general\n9999999 9999999\n1\n", "needs 745,057 GiB"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "K.mtx").write_text(text)
    with pytest.raises(ValueError, match=rf"K\.mtx: .*{message}"):
        read_matrix(tmp_path / "K.mtx")


@pytest.mark.parametrize("name", ["bcsstk08", "bcsstm08", "bcsstm13"])
def test_public_matrices_agree_with_scipy(data, name):
    path = data / f"{name}.mtx"
    assert (read_matrix(path) != mmread(path, spmatrix=False)).nnz == 0
