"""The kinds of value that options take."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def _number(kind: type, accepts: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}.")

    return convert


def path(text: str) -> Path:
    return Path(text).expanduser()


count = _number(int, lambda x: x > 0, "a positive whole number")
whole = _number(int, lambda x: x >= 0, "a whole number from 0 on")
finite = _number(float, math.isfinite, "a number")
positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
not_negative = _number(float, lambda x: 0 <= x < math.inf, "a number from 0 on")
fraction = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")


def vector(text: str) -> tuple[float, ...]:
    if len(words := text.split(",")) not in (2, 3):
        raise argparse.ArgumentTypeError(f"{text!r} is no vector such as 0,0,-1e5.")
    return tuple(map(finite, words))


def group_load(text: str) -> tuple[str, tuple[float, ...]]:
    group, _, components = text.rpartition(":")
    if not group:
        raise argparse.ArgumentTypeError(f"{text!r} is not GROUP:X,Y,Z, as 85:0,0,-1e5 is.")
    return group, vector(components)


def support(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+):([xyz]{1,3})", text)
    return (found[1], found[2]) if found else (text, "xyz")
