"""Reading the JSON document, with every value checked against what the format expects."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from symjax.io.saved.archive import DTYPES, Archive, Unloadable, damaged
from symjax.io.saved.budget import Budget, extent

T = TypeVar("T")
# `None` stands for any length.
Shape = Sequence[int | None]

WIDER = {"float32": "float64", "complex64": "complex128"}
# NumPy's limits on the number of axes, and on a whole number.
MOST_AXES, INTEGER_LIMIT = 64, 2**64
# Each entry keeps the description of its place, so a long one is cut to so many characters.
PLACE_LENGTH = 200


class Source:
    """The arrays of a file, in the types that this process computes with.

    Attributes:
        widen: Whether single precision is read as double.
        rounded: Whether double precision had to be read as single.
    """

    def __init__(self, archive: Archive) -> None:
        self.archive, self.budget = archive, Budget(archive)
        self.widen = self.rounded = False

    def dtype(self, name: str) -> np.dtype:
        return np.dtype(
            jax.dtypes.canonicalize_dtype(WIDER.get(name, name) if self.widen else name)
        )

    def convert(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            result = values.astype(self.dtype(values.dtype.name), copy=False)
        if result.itemsize < values.itemsize:
            inexact = values.dtype.kind in "fc"
            self.rounded |= inexact
            if (np.isfinite(result) != np.isfinite(values) if inexact else result != values).any():
                raise Unloadable(
                    f"it holds numbers too large for {result.dtype}. Load it with JAX_ENABLE_X64=1."
                )
        return result


class Entry:
    """A value of the document, and where it stands."""

    def __init__(self, value: Any, where: str, source: Source) -> None:
        self.value, self.where, self.source = value, where[-PLACE_LENGTH:], source

    def fault(self, complaint: str) -> Unloadable:
        return damaged(f"{self.where or 'its description'} {complaint}")

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> "Entry":
        if key not in self:
            raise self.fault(f"has no entry {key!r}")
        return Entry(self.value[key], f"{self.where}.{key}".lstrip("."), self.source)

    def optional(self, key: str) -> "Entry":
        """Return an entry that earlier versions of the format lack, as a null if it is missing."""
        return self[key] if key in self else Entry(None, f"{self.where}.{key}", self.source)

    def maybe(self, read: Callable[..., T], *arguments: Any) -> T | None:
        """Return `read(self, *arguments)`, or `None` for a null."""
        return None if self.value is None else read(self, *arguments)

    def members(self, count: int | None = None) -> list["Entry"]:
        values = self._of(list, "a list")
        if count not in (None, len(values)):
            raise self.fault(f"has {len(values)} entries, not {count}")
        return [Entry(x, f"{self.where}[{i}]", self.source) for i, x in enumerate(values)]

    def named(self) -> dict[str, "Entry"]:
        return {key: self[key] for key in self._of(dict, "an object")}

    def text(self) -> str:
        return self._of(str, "a string")

    def flag(self) -> bool:
        return self._of(bool, "true or false")

    def choice(self, options: Collection[str]) -> str:
        if self.text() not in options:
            raise self.fault(f"is {self.value!r}, not one of {', '.join(options)}")
        return self.value

    def integer(self, least: int = 0, below: int = INTEGER_LIMIT) -> int:
        if not least <= self._of(int, "a whole number") < below:
            raise self.fault(f"is {self.value}, which is out of range")
        return self.value

    def number(self) -> float:
        """Return a finite number that is not negative."""
        if type(self.value) not in (int, float) or not 0 <= self.value < 1e308:
            raise self.fault("is not a number in range")
        return float(self.value)

    def real(self) -> float:
        """Return a number that need not be finite."""
        if type(value := self.scalar()) not in (int, float):
            raise self.fault("is not a real number")
        return float(value)

    def shape(self) -> tuple[int, ...]:
        if len(lengths := self.members()) > MOST_AXES:
            raise self.fault(f"has {len(lengths)} axes")
        shape = tuple(each.integer() for each in lengths)
        if extent(shape) >= INTEGER_LIMIT:
            raise self.fault(f"is {shape}, which exceeds this computer's memory")
        return shape

    def dtype(self) -> np.dtype:
        return self.source.dtype(self.choice(DTYPES))

    def host_array(self, shape: Shape | None = None, kinds: str = "f") -> np.ndarray:
        """Return the array that this refers to, if it has that shape and a dtype of these kinds."""
        declared, dtype = self["shape"].shape(), self["dtype"].choice(DTYPES)
        if np.dtype(dtype).kind not in kinds:
            raise self.fault(f"cannot be of type {dtype}")
        if shape is not None and (
            len(shape) != len(declared)
            or any(a not in (None, b) for a, b in zip(shape, declared, strict=True))
        ):
            wanted = ", ".join("any" if a is None else str(a) for a in shape)
            raise self.fault(f"has shape {declared}, not ({wanted})")
        values = self.source.archive.array(self["file"].text(), dtype, declared)
        # Each reference to a member may become a copy of it.
        self.source.budget.add_bytes(extent(declared) * self["dtype"].dtype().itemsize, self.where)
        return self.source.convert(values)

    def array(self, shape: Shape | None = None, kinds: str = "f") -> Array:
        return jax.device_put(self.host_array(shape, kinds))

    def any_array(self) -> Array:
        return self.array(None, "biufc")

    def check_indices(self, indices: np.ndarray, count: int) -> None:
        if ((indices < 0) | (indices >= count)).any():
            raise self.fault("holds an index that is out of range")

    def scalar(self) -> Any:
        """Return what `encode_scalar` was given."""
        if "float" in self:
            return float(self["float"].choice(("nan", "inf", "-inf")))
        if "complex" in self:
            parts = [each.scalar() for each in self["complex"].members(2)]
            if all(isinstance(part, float) for part in parts):
                return complex(*parts)
        if isinstance(self.value, dict | list):
            raise self.fault("is not a number or a string")
        if isinstance(self.value, int) and abs(self.value) > 1e308:
            raise self.fault("is not a number in range")
        return self.value

    def _of(self, kind: type, name: str) -> Any:
        if type(self.value) is not kind:
            raise self.fault(f"is not {name}")
        return self.value


def is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, int | float | complex | str)


def encode_scalar(value: Any) -> Any:
    """Return a number, a string or `None` as JSON, which has no infinity and no complex numbers."""
    if isinstance(value, complex):
        return {"complex": [encode_scalar(value.real), encode_scalar(value.imag)]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(float(value))}
    return value
