"""NumPy, MATLAB and HDF5 files: right values, and refusals before any harm is done."""

import io
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from symjax.io.readers import read_matrix, read_snapshots

MATRIX = np.array([[1.0, 0, 2], [0, -3, 4]])


def write_npy(path, values):
    with path.open("wb") as stream:
        np.save(stream, values)


def write_npz(path, values):
    with path.open("wb") as stream:
        if sparse.issparse(values):
            sparse.save_npz(stream, values)
        else:
            np.savez_compressed(stream, K=values)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("model/K", data=values, compression="gzip")


def write_v6(path, values):
    savemat(path, {"K": values, "note": "a beam", "n": 3}, appendmat=False)


def write_v7(path, values):
    savemat(path, {"model": {"K": values}}, appendmat=False, do_compression=True)


def write_v73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(values):
            node, values = file.create_group("K"), values.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(values.shape[0])
            node["data"] = values.data
            node["ir"], node["jc"] = values.indices.astype("u8"), values.indptr.astype("u8")
        else:
            node = file.create_dataset("K", data=values.T)
        node.attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.array([[104], [105]], dtype="u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/a"] = np.ones((2, 2))
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = [write_npy, write_npz, write_hdf5, write_v6, write_v7, write_v73]


@pytest.fixture
def path(tmp_path):
    """A name that says nothing of the format."""
    return tmp_path / "model.bin"


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("stored", "read"), [(">f8", "f8"), ("i2", "f8"), ("f4", "f4")])
def test_dense_matrices_come_back_as_floats(path, write, stored, read):
    write(path, MATRIX.astype(stored))
    assert_array_equal(read_matrix(path), MATRIX.astype(read), strict=True)


@pytest.mark.parametrize("write", WRITERS)
def test_vectors_have_one_axis(path, write):
    write(path, MATRIX[1][:, None])
    assert_array_equal(read_matrix(path), MATRIX[1], strict=True)


@pytest.mark.parametrize("write", [write_npz, write_v6, write_v7, write_v73])
@pytest.mark.parametrize("store", [sparse.csr_array, sparse.coo_matrix, sparse.dia_array])
def test_sparse_matrices_stay_sparse(path, write, store):
    write(path, store(MATRIX))
    matrix = read_matrix(path)
    assert isinstance(matrix, sparse.csr_array)
    assert_array_equal(matrix.toarray(), MATRIX)
    assert_array_equal(read_snapshots(path, state_size=2), MATRIX.T)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("kept", [0.3, 0.6, 0.95])
def test_truncated_files_are_refused(path, write, kept):
    write(path, np.random.default_rng(0).normal(size=(20, 20)))
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"model\.bin: the file is truncated.*export it again"):
        read_matrix(path)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("factor", "message"), [(1j, "complex"), (np.nan, r"\[0, 0\] is nan")])
def test_only_finite_real_numbers_are_read(path, write, factor, message):
    write(path, MATRIX * factor)
    with pytest.raises(ValueError, match=message):
        read_matrix(path)


def test_a_missing_file_is_named(path):
    for read in (read_matrix, read_snapshots):
        with pytest.raises(FileNotFoundError, match=r"model\.bin: there is no such file"):
            read(path)


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    "write", [write_npy, write_npz, lambda path, values: path.write_bytes(pickle.dumps(values))]
)
def test_pickles_are_never_loaded(path, write):
    write(path, np.array([Unpickled()]))
    with pytest.raises(ValueError, match="pickle.*never loaded"):
        read_matrix(path)


def test_numpy_headers_cannot_claim_more_than_the_file_holds(path):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(stream, header)
    path.write_bytes(stream.getvalue())
    with pytest.raises(ValueError, match=r"declares the shape \(10000000, 10000000\)"):
        read_matrix(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("K.npy", stream.getvalue())
    with pytest.raises(ValueError, match=r"declares the shape \(10000000, 10000000\)"):
        read_matrix(path)


def test_arrays_appended_to_a_npy_file_are_not_lost_quietly(path):
    write_npy(path, MATRIX)
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(ValueError, match="stack them and save once"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("shape", "index", "message"), [((1, 10**12), 0, "side longer than"), ((1, 2), 99, "damaged")]
)
def test_sparse_sizes_and_indices_are_checked(tmp_path, shape, index, message):
    path = tmp_path / "K.npz"
    np.savez(path, format="csr", shape=shape, data=[1.0], indices=[index], indptr=[0, 1])
    with pytest.raises(ValueError, match=message):
        read_matrix(path)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ((2, 3), (2**30, 2**30), "declares the shape"),
        ((9, 48), (9, 2**31), "declares 2,147,483,648 bytes"),
        ((9, 48), (200, 48), "unknown type 200"),
    ],
)
def test_matlab_tags_are_checked(path, right, wrong, message):
    write_v6(path, MATRIX)
    path.write_bytes(path.read_bytes().replace(*(struct.pack("II", *x) for x in (right, wrong))))
    with pytest.raises(ValueError, match=message):
        read_matrix(path)


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**7, 10**7), (8, 8), "needs .* GiB"),
        ((9, 4), (1, 4), "not all"),
        ((9, 4), None, "not all"),
    ],
)
def test_hdf5_data_that_was_never_written_is_refused(path, shape, chunks, message):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", shape, "f8", chunks=chunks)
        if chunks:
            dataset[0, 0] = 1.0
    with pytest.raises(ValueError, match=message):
        read_snapshots(path)


def test_hdf5_never_leads_to_other_files(tmp_path, path):
    other, raw = tmp_path / "other.h5", tmp_path / "raw"
    write_hdf5(other, MATRIX)
    raw.write_bytes(MATRIX.tobytes())
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink(str(other), "model")
        file["soft"] = h5py.SoftLink("/link/K")
        file.create_dataset("stored", (2, 3), "f8", external=[(str(raw), 0, 48)])
        layout = h5py.VirtualLayout((2, 3), "f8")
        layout[:] = h5py.VirtualSource(str(other), "model/K", (2, 3))
        file.create_virtual_dataset("virtual", layout)
        file["own"] = 2 * MATRIX
    assert_array_equal(read_matrix(path, variable="own"), 2 * MATRIX)
    for name in (None, "link", "stored", "virtual"):
        with pytest.raises(ValueError, match="other files are never opened"):
            read_matrix(path, variable=name)
    with pytest.raises(ValueError, match="no variable 'link/K'"):
        read_matrix(path, variable="link/K")
    with pytest.raises(ValueError, match="is a link to '/link/K'"):
        read_matrix(path, variable="soft")


@pytest.mark.parametrize("name", ["model/K", "/model/K", "model.K"])
@pytest.mark.parametrize("write", [write_hdf5, write_v7])
def test_nested_variables_are_named_by_their_path(path, write, name):
    write(path, MATRIX)
    assert_array_equal(read_matrix(path, variable=name), MATRIX)


def test_the_damped_beam(data):
    with pytest.raises(ValueError, match=r"'M' \(18, 18\), 'K' \(18, 18\).*variable='B'"):
        read_matrix(data / "LF10.mat")
    stiffness, mass, load = (read_matrix(data / "LF10.mat", variable=name) for name in "KMB")
    assert_allclose(stiffness.toarray()[0, :4], [3.53448, -477.1548, 1.76724, 0])
    assert_allclose(mass[0, 0], 8.266685541838135e-11)
    assert_array_equal(load.toarray(), np.eye(18)[:, [7]])


def test_the_heat_snapshots_are_turned_time_first(data):
    path = data / "opinf_heat.h5"
    snapshots = read_snapshots(path)
    training = read_snapshots(path, variable="train_snapshots", state_size=200)
    assert snapshots.shape == (627, 200)
    assert training.ts is None
    with h5py.File(path) as file:
        assert_array_equal(snapshots, file["snapshots"][()].T)
        assert_array_equal(snapshots.ts, file["time"][()])
        assert_array_equal(training, file["train_snapshots"][()].T)
