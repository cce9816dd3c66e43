"""Fit a cotangent lift to a snapshot file that is larger than the memory the fit may use.

Run `python -m benchmarks.out_of_core [gigabytes]`, or call `measure`.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

DIM = 40
# Each mode is weaker than the last by a factor of 10 ** -0.125, so the data is not of low rank.
AMPLITUDES = 10.0 ** (-np.arange(96) / 8)
# A state has this many times as many entries as there are snapshots.
ASPECT = 40


def measure(gigabytes: float = 8.0) -> dict[str, float]:
    """Write a temporary file of this size, and fit a basis to it in a new process.

    Returns:
        `gigabytes`: the file's size. `peak_gigabytes`: the most resident memory of that process.
        `seconds`: the fit's time, with compilation. `passes`: how often it read the file.
        `error`: the sine of the largest angle between the basis and the known leading modes.
    """
    count = round((max(gigabytes, 0) * 1e9 / 8 / ASPECT) ** 0.5)
    if count <= len(AMPLITUDES):
        raise ValueError(f"gigabytes={gigabytes} is too small to hold the modes. Use 0.01 or more.")
    with tempfile.TemporaryDirectory() as folder:
        free = shutil.disk_usage(folder).free / 1e9
        if free < 1.1 * gigabytes:
            raise OSError(
                f"The file needs {gigabytes:g} GB, but {folder} has {free:.1f} GB free. "
                "Set TMPDIR to a larger disk, or measure a smaller file."
            )
        path = Path(folder) / "snapshots.npy"
        _write(path, count, count * ASPECT // 2)
        output = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.out_of_core", "--fit", str(path)],
            cwd=Path(__file__).resolve().parents[1],
        )
        return {"gigabytes": path.stat().st_size / 1e9, **json.loads(output)}


def _sines(length: int, count: int) -> np.ndarray:
    """Return the first orthonormal columns of the discrete sine transform."""
    angles = np.outer(np.arange(1, length + 1), np.arange(1, count + 1)) * np.pi / (length + 1)
    return np.sin(angles) * (2 / (length + 1)) ** 0.5


def _write(path: Path, count: int, n: int) -> None:
    """Write snapshots whose halves `q` and `p`, as rows, have the sines as singular vectors."""
    modes = _sines(n, len(AMPLITUDES))
    weights = _sines(2 * count, len(AMPLITUDES)) * AMPLITUDES
    header = {"descr": "<f8", "fortran_order": False, "shape": (count, 2 * n)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, 2 * count, 128):
            (weights[start : start + 128] @ modes.T).astype("<f8", copy=False).tofile(file)


class _Counted:
    """A memory map that counts the rows read from it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype, self.rows = array, array.shape, array.dtype, 0

    def __getitem__(self, index: slice) -> np.ndarray:
        rows = self.array[index]
        self.rows += len(rows)
        return rows

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        raise MemoryError("The fit asked for the whole file at once.")


def peak_bytes() -> int:
    # On Linux, ru_maxrss starts from the peak of the parent process.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _fit(path: str) -> dict[str, float]:
    from symjax import cotangent_lift

    snapshots = _Counted(np.load(path, mmap_mode="r"))
    count, n = snapshots.shape[0], snapshots.shape[1] // 2
    start = time.perf_counter()
    fitted = np.asarray(cotangent_lift(snapshots, DIM).matrix)[:n, : DIM // 2]
    seconds = time.perf_counter() - start
    known = _sines(n, DIM // 2)
    error = float(np.linalg.norm(known - fitted @ (fitted.T @ known), 2))
    return {
        "peak_gigabytes": peak_bytes() / 1e9,
        "seconds": seconds,
        "passes": snapshots.rows // count,
        "error": error,
    }


if __name__ == "__main__":
    fitting = sys.argv[1:2] == ["--fit"]
    print(json.dumps(_fit(sys.argv[2]) if fitting else measure(*map(float, sys.argv[1:]))))
