"""Numbers that were written by a Fortran format, such as `(1P,4E20.12)`."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from symjax.formats.variable import Refusal

# One format among several on a line. Its groups may be nested once.
FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
GROUP = re.compile(r"(\d{0,3})\(([^()]*)\)")
ITEM = re.compile(
    r"(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,3})X|BN|S[PS]?|[,:]"
    r"|(?P<count>\d{0,3})(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d?)"
    r"(?:\.(?P<digits>\d\d?))?(?:E\d)?"
)
# The letter of an exponent may be left out, and its sign may be a blank.
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ] ?([-+]?\d+)|([-+]\d+))?", re.I | re.A)
# A number in a cell of a deck, where 1D3 and 1.+3 both stand for 1E3.
REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.A)
MOST_FIELDS = 1000


def parse_real(text: str) -> float | None:
    """Return the value of a `REAL`; `None` if the text is none, or its value is not finite."""
    if not (found := REAL.fullmatch(text)):
        return None
    value = float(f"{found[1]}e{found[2] or found[3] or 0}")
    return value if math.isfinite(value) else None


class Format(NamedTuple):
    """Fields that are all alike.

    Attributes:
        starts: The column of each field on a line, from 0.
        digits: How many digits are decimals in a number without a point.
        scale: A number without an exponent was multiplied by ten to this power.
        exponential: Whether it writes an exponent, and so always a point.
    """

    starts: Sequence[int]
    width: int
    digits: int = 0
    scale: int = 0
    exponential: bool = False

    @staticmethod
    def parse(text: str) -> "Format":
        items = "".join(text.upper().split())[1:-1]
        items = GROUP.sub(lambda group: f"{group[2]}," * int(group[1] or 1), items)
        starts: list[int] = []
        kinds, position, column, scale = set(), 0, 0, 0
        while len(starts) <= MOST_FIELDS and (item := ITEM.match(items, position)):
            position = item.end()
            if item["scale"]:
                scale = int(item["scale"])
            elif item["skip"] is not None:
                column += int(item["skip"] or 1)
            elif item["letter"]:
                width, real = int(item["width"]), item["letter"] != "I"
                digits, exponential = int(item["digits"] or 0), item["letter"] not in ("I", "F")
                kinds.add((width, real * digits, real * scale, exponential))
                starts += range(column, column := column + width * int(item["count"] or 1), width)
        if position < len(items) or len(kinds) != 1:
            raise Refusal(
                f"its Fortran format {text.strip()!r} is not understood. Export it with fields "
                "that are all alike, as in (4E20.12)."
            )
        return Format(starts, *kinds.pop())

    def read(self, lines: Sequence[str]) -> np.ndarray:
        """Return the numbers in some lines, which may also be parted by spaces alone."""
        with suppress(ValueError):
            words = " ".join(lines).upper().replace("D", "E").split()
            if all(len(word) <= self.width and self._is_literal(word) for word in words):
                return np.array(words, float)
        return np.array([number for line in lines for number in self._read_line(line)], float)

    def _is_literal(self, word: str) -> bool:
        plain = ("." in word or not self.digits) and ("E" in word or not self.scale)
        return plain and "_" not in word

    def _read_line(self, line: str) -> list[float]:
        end = len(line.rstrip())
        fields = [line[i : i + self.width] for i in self.starts if i < end]
        # Fortran ends each number in the last column of its field.
        aligned = all(len(x) == self.width and x[-1] != " " for x in fields)
        words = line.split()
        touching = any(len(word) > self.width for word in words)
        for cells in (fields, words) if aligned or touching else (words, fields):
            found = [x for cell in cells if (x := NUMBER.fullmatch(cell.strip()))]
            whole = "".join("".join(cells).split()) == "".join(words)
            if whole and len(found) == len(cells):
                return [self._value(x, aligned) for x in found]
        raise Refusal(f"the line {line.strip()[:60]!r} is not all numbers. Correct it.")

    def _value(self, number: re.Match[str], aligned: bool) -> float:
        given = number[2] or number[3]
        # Out of its columns, a number comes from a program that meant it as it stands.
        implied = self.digits if "." not in number[1] and aligned else 0
        if implied and self.exponential and float(number[1]):
            raise Refusal(
                f"the number {number[0]} has no point, so Fortran would divide it by 1e{implied}, "
                "which its writer may not have meant. Write it with a point."
            )
        return float(f"{number[1]}e{(-self.scale if given is None else int(given)) - implied}")
