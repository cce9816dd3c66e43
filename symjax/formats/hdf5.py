"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with MATLAB's attributes."""

import math

import h5py
import numpy as np
from scipy import sparse

from symjax.formats.limits import check_dense, check_sparse
from symjax.formats.matlab_cells import cell_variable
from symjax.formats.variable import Refusal, Variable, damaged, listing

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# What NetCDF leaves where nothing was written, in double and in single precision.
NETCDF_FILL = 9.969209968386869e36
ELSEWHERE = "and other files are never opened. Read the file that holds the data."


def hdf5_variables(file: h5py.Group) -> dict[str, Variable]:
    """Return the datasets and MATLAB sparse matrices of a file, by their paths."""
    # h5py cannot pass an exception up through this visit, so it collects the names only.
    names: list[str] = []
    file.visit_links(names.append)
    variables: dict[str, Variable] = {}
    for name in names:
        if name.startswith(("#refs#", "#subsystem#")) or name.rpartition("/")[0] in variables:
            continue
        link = file.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            variables[name] = Variable.unreadable(
                f"{name!r} is an external link to {link.filename}, {ELSEWHERE}"
            )
        elif isinstance(link, h5py.SoftLink):
            # Its target may itself lie behind an external link.
            variables[name] = Variable.unreadable(
                f"{name!r} is a link to {link.path!r}. Ask for that name instead.", idle=True
            )
        elif isinstance(node := file[name], h5py.Dataset):
            variables[name] = _dataset_variable(name, node)
        elif "MATLAB_sparse" in node.attrs:
            variables[name] = _sparse_variable(node)
    return variables


def _dataset_variable(name: str, dataset: h5py.Dataset) -> Variable:
    # Even asking a virtual dataset for its shape can open the files behind it.
    if dataset.is_virtual or dataset.external:
        return Variable.unreadable(f"{name!r} uses external or virtual storage, {ELSEWHERE}")
    matlab_class = dataset.attrs.get("MATLAB_class")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode()
    if matlab_class == "cell" and dataset.shape and h5py.check_ref_dtype(dataset.dtype):
        members = [dataset.file[reference] for reference in dataset[()].T.ravel()]
        if all(
            isinstance(x, h5py.Dataset) and x.attrs.get("MATLAB_class") != b"cell" for x in members
        ):
            return cell_variable(
                name, dataset.shape[::-1], [_dataset_variable(name, x) for x in members]
            )
    numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")
    if not numeric or (matlab_class is not None and matlab_class not in MATLAB_NUMBERS):
        kind = matlab_class or dataset.dtype
        text = matlab_class == "char" or h5py.check_string_dtype(dataset.dtype) is not None
        return Variable.unreadable(
            f"{name!r} has type {kind}. Save a plain array of numbers.", idle=text
        )
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return Variable.unreadable(f"{name!r} is empty. Export it again.", idle=True)
    if np.any(dataset.attrs.get("scale_factor", 1) != 1) or np.any(dataset.attrs.get("add_offset")):
        return Variable.unreadable(
            f"{name!r} is packed with scale_factor or add_offset. Save it unpacked.", dataset.shape
        )
    if matlab_class is None:
        return Variable(dataset.shape, lambda: _load(dataset))
    # MATLAB is column-major, so HDF5 sees its axes reversed.
    return Variable(dataset.shape[::-1], lambda: _load(dataset).T)


def _load(dataset: h5py.Dataset) -> np.ndarray:
    check_dense(dataset.shape)
    check_dense(dataset.chunks or ())
    if not _is_written(dataset):
        raise Refusal(
            f"{dataset.name!r} declares the shape {dataset.shape}, but not all of it was "
            "written. Let the writer finish, or resize the dataset to the part that it wrote."
        )
    values = np.asarray(dataset[()])
    marks = [
        dataset.attrs[name] for name in ("_FillValue", "missing_value") if name in dataset.attrs
    ]
    marks = [mark for x in [*marks, NETCDF_FILL] for mark in np.ravel(x) if mark]
    if values.ndim and values.dtype.kind in "iuf" and (filled := np.isin(values, marks)).any():
        rows = np.unique(np.nonzero(filled)[0])
        raise Refusal(
            f"{dataset.name!r} holds its fill value, {values[filled][0]:g}, in the rows "
            f"{listing(map(str, rows))} from 0, which were never written. Let the writer finish, "
            "or cut those rows."
        )
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _is_written(dataset: h5py.Dataset) -> bool:
    """Tell whether the file holds every entry; HDF5 would quietly fill in the others."""
    if dataset.chunks is None:
        return dataset.id.get_storage_size() >= dataset.size * dataset.id.get_type().get_size()
    grid = [-(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    return dataset.id.get_num_chunks() >= math.prod(grid)


def _sparse_variable(group: h5py.Group) -> Variable:
    def part(name: str) -> Variable:
        link = group.get(name, getlink=True)
        if link is None and name != "jc":  # MATLAB omits these from a matrix of zeros.
            return Variable.of(np.zeros(0, dtype=np.int64))
        if not isinstance(link, h5py.HardLink):
            raise damaged(f"the part {name!r} of {group.name!r} is missing, or only a link")
        return _dataset_variable(f"{group.name}/{name}", group[name])

    data, rows, starts = part("data"), part("ir"), part("jc")
    shape = (int(np.asarray(group.attrs["MATLAB_sparse"]).item()), math.prod(starts.shape) - 1)

    def load() -> sparse.csc_array:
        check_sparse(shape, math.prod(data.shape))
        indices = [part.load().ravel().astype(np.int64) for part in (rows, starts)]
        return sparse.csc_array((data.load().ravel(), *indices), shape=shape)

    return Variable(shape, load)
