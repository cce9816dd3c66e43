"""Writing the outputs of a run for other programs, a block of rows at a time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from symjax.io.atomic import atomic_write

BLOCK_ENTRIES = 2**21


@dataclasses.dataclass(frozen=True)
class Results:
    """Outputs over time. They are computed as they are written, so they may exceed memory.

    Attributes:
        name: What the outputs are; the name of their dataset in HDF5.
        columns: A name for each output.
        rows: Returns the outputs at a slice of the times.
    """

    name: str
    columns: Sequence[str]
    ts: np.ndarray
    energy: np.ndarray
    rows: Callable[[slice], np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ts), len(self.columns)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        count = max(1, BLOCK_ENTRIES // len(self.columns))
        for start in range(0, len(self.ts), count):
            span = slice(start, min(start + count, len(self.ts)))
            yield span, np.asarray(self.rows(span), self.ts.dtype)


def write_results(path: Path, results: Results, overwrite: bool) -> None:
    """Write in the format that the suffix of `path` names, one of `WRITERS`."""
    with atomic_write(path, overwrite) as stream:
        WRITERS[path.suffix.lower()](stream, results)


def _write_npy(stream: BinaryIO, results: Results) -> None:
    header = {"descr": results.ts.dtype.str, "fortran_order": False, "shape": results.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for _, block in results.blocks():
        stream.write(block.tobytes())


def _write_hdf5(stream: BinaryIO, results: Results) -> None:
    import h5py

    with h5py.File(stream, "w") as file:
        file["t"], file["energy"] = results.ts, results.energy
        dataset = file.create_dataset(results.name, results.shape, results.ts.dtype)
        for span, block in results.blocks():
            dataset[span] = block


def _write_csv(stream: BinaryIO, results: Results) -> None:
    stream.write(",".join(["t", *results.columns]).encode() + b"\n")
    for span, block in results.blocks():
        for row in np.column_stack([results.ts[span], block]):
            # `repr` gives the fewest digits that read back as the same number.
            stream.write(",".join(map(repr, row.tolist())).encode() + b"\n")


WRITERS = {".npy": _write_npy, ".h5": _write_hdf5, ".hdf5": _write_hdf5, ".csv": _write_csv}
