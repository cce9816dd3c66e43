"""What every format yields: named arrays that are loaded, and checked, on demand."""

import importlib
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.sparray

MAX_LISTED = 20
# What NumPy, SciPy, h5py and the decompressors raise when bytes are not what they expect.
DECODING_ERRORS = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


class Refusal(ValueError):
    """A cause and a remedy, to which the entry points add the file's name."""


def listing(items: Iterable[str]) -> str:
    """Join the choices for a message, cutting a long list short."""
    items = list(items)
    rest = f" and {len(items) - MAX_LISTED} more" if len(items) > MAX_LISTED else ""
    return ", ".join(items[:MAX_LISTED]) + rest


def damaged(cause: str) -> Refusal:
    """Return the refusal of a file that no option can make readable."""
    return Refusal(f"the file is truncated or damaged ({cause}). Copy or export it again.")


def optional(module: str, what: str, extra: str) -> Any:
    """Import a module that only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Refusal(
            f"reading {what} needs {module.partition('.')[0]}. Install it, or run "
            f'pip install ".[{extra}]" in the clone.'
        ) from error


class SnapshotBlock(NamedTuple):
    """Time-first states, their times if known, and what they hold if that is known."""

    states: np.ndarray
    times: np.ndarray | None
    holds: str | None = None


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn a library's failure to decode a file into a `Refusal`."""
    try:
        yield
    except (Refusal, PermissionError):
        raise
    except BlockingIOError as error:
        raise Refusal("another program has locked the file. Close it there first.") from error
    except DECODING_ERRORS as error:
        raise damaged(str(error) or type(error).__name__) from error


@dataclass(frozen=True)
class Variable:
    """An array in a file.

    Attributes:
        shape: As the file declares it; empty for what is not an array of numbers.
        load: Reads the values as they are stored.
        columns: The names in a table's header, if there is one.
        obstacle: Why it cannot be read, with the remedy, if it cannot.
        trimmed: Whether columns of the file were left out, so that positions have shifted.
        index: The values of an unnamed first column that was left out, if they skip numbers.
        idle: Whether it is known to hold no data of its own, as text does.
        main: Whether it is the one to take where none is named.
        loaded: Whether it is in memory already.
        dofs: The node and the direction of each row, in two columns.
        load_cases: Whether only its rows are those unknowns, even if it is square.
        runs: Reads it as snapshots, if the format itself says which way they run.
        holds: What those are: `"q"`, or `None` if the format does not say.
    """

    shape: tuple[int, ...]
    load: Callable[[], Matrix]
    columns: tuple[str, ...] | None = None
    obstacle: str | None = None
    trimmed: bool = False
    index: np.ndarray | None = None
    idle: bool = False
    main: bool = False
    loaded: bool = False
    dofs: np.ndarray | None = None
    runs: Callable[[], list[SnapshotBlock]] | None = None
    holds: str | None = None
    load_cases: bool = False

    @classmethod
    def of(cls, values: Matrix, dofs: np.ndarray | None = None, **fields: Any) -> "Variable":
        """Wrap values that are in memory already, with any further `fields`."""
        return cls(values.shape, lambda: values, dofs=dofs, loaded=True, **fields)

    @classmethod
    def unreadable(
        cls, obstacle: str, shape: tuple[int, ...] = (), idle: bool = False
    ) -> "Variable":
        """Stand for an entry that is an error only if it is the one wanted."""

        def refuse() -> NoReturn:
            raise Refusal(obstacle)

        return cls(shape, refuse, obstacle=obstacle, idle=idle)

    @property
    def rank(self) -> int:
        """The number of axes longer than one, since MATLAB pads vectors to matrices."""
        return sum(length > 1 for length in self.shape)

    def read_runs(self) -> list[SnapshotBlock]:
        """Return the `runs`, as finite floats."""
        assert self.runs is not None
        with reporting_damage():
            runs = self.runs()
        return [SnapshotBlock(Variable.of(x.states).read(), x.times, self.holds) for x in runs]

    def read(self) -> Matrix:
        """Return finite floats: a dense array or a CSR array."""
        with reporting_damage():
            values = self.load()
            if sparse.issparse(values):
                values = _as_csr(values)
        if 0 in values.shape:
            raise Refusal(f"the array is empty, of shape {values.shape}. Export it again.")
        values = _as_float(values)
        _check_finite(values)
        return values


def _as_csr(values: sparse.sparray) -> sparse.csr_array:
    # SciPy's conversions trust the indices, and write out of bounds if they are wrong.
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
        if np.any(values.indptr[1:] < values.indptr[:-1]):
            raise damaged("the index pointers of a sparse matrix decrease")
    return sparse.csr_array(values)


def _as_float(values: Matrix) -> Matrix:
    if values.dtype.kind == "c":
        if np.any(_stored(values).imag):
            raise Refusal("the numbers are complex. Save real and imaginary parts separately.")
        values = values.real
    single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    return values.astype(np.float32 if single else np.float64, copy=False)


def _stored(values: Matrix) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.data


def _check_finite(values: Matrix) -> None:
    bad = ~np.isfinite(_stored(values))
    if not bad.any():
        return
    first = int(bad.argmax())
    if isinstance(values, np.ndarray):
        index = [int(i) for i in np.unravel_index(first, values.shape)]
    else:
        index = [int(axis[first]) for axis in values.tocoo().coords]
    raise Refusal(
        f"the entry at index {index} is {_stored(values).flat[first]} ({bad.sum()} in all are "
        "not finite). Remove or repair those entries."
    )
