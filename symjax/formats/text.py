"""From the bytes of a text file to its numbered lines."""

import codecs
import re
from collections.abc import Sequence
from typing import NamedTuple

from symjax.errors import warn
from symjax.formats.variable import Refusal, damaged

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u201c": '"', "\u201d": '"'}
EXPONENT = re.compile(r"\d[eEdD][-+]?\d+$")
WIDE_SPACE = "[\u00a0\u2009\u202f]"
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
COMMENT = re.compile(r"#(?!N/A|NV\b|NAME\?|[A-Z/0]+!)|(?:^|(?<=\s))(?:%(?!\S*\d%)|!|//)|^%")


class Line(NamedTuple):
    """A line's number, from 1, and its text before and after a comment mark."""

    number: int
    text: str
    comment: str = ""


def decode(content: bytes) -> str:
    """Return the text, with `\\n` at the end of each line and plain signs and spaces."""
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        # Code pages agree on digits and signs, so a wrong one can garble only a label.
        text = content.decode("cp1252", errors="replace")
    text = text.removesuffix("\x1a")  # The end-of-file mark of DOS.
    if CONTROL_CHARACTER.search(text):
        raise Refusal(
            "the file is damaged, or in a binary format that symjax does not read (pickles are "
            "never loaded). Save it as .npy, .npz, MATLAB -v7, HDF5, Matrix Market or CSV."
        )
    if not text.isascii():
        for fancy, plain in TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
        # Between digits it may group thousands, and must not split one number in two.
        text = re.sub(rf"(?<=\d){WIDE_SPACE}(?=\d{{3}}(?!\d))", "_", text)
        text = re.sub(WIDE_SPACE, " ", text)
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of ASCII text.
    even, odd = content[0:200:2], content[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def split_lines(text: str) -> list[Line]:
    """Return the lines that hold more than separators, with their comments set apart."""
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        comment = ""
        marked = "#" in line or "%" in line or "!" in line or "/" in line
        if marked and (mark := COMMENT.search(line)):
            line, comment = line[: mark.start()], line[mark.end() :].strip("#%! ")
        if line.strip(' \t\f,;|"'):
            lines.append(Line(number, line, comment))
        elif comment:
            lines.append(Line(number, "", comment))
    return lines


def check_last_number(text: str, body: Sequence[Line]) -> None:
    """Refuse a file that stops inside its last number, where a fixed format reveals that."""
    if len(body) < 3 or not text.endswith(body[-1].text):
        return
    *earlier, last = (re.split(r"[\s;|]", line.text.strip())[-1] for line in body[-20:])
    mark = r"\." if "." in earlier[0] else ","
    tails = [re.search(rf"{mark}(\d+(?:[eEdD][-+]?\d*)?)$", cell) for cell in (*earlier, last)]
    *lengths, final = (len(tail[1]) if tail else 0 for tail in tails)
    # Shortest round-trip digits vary in length, and agree here only by chance.
    fixed = len(set(lengths)) == 1 and (len(lengths) > 8 or all("e" in c.lower() for c in earlier))
    if fixed and lengths[0] > max(final, 3):
        raise damaged(
            f"line {body[-1].number} stops in the middle of a number; if it is whole, add a "
            "line break after it"
        )
    # Numbers of full precision vary in length by a digit or two, and seldom by more.
    short = min(lengths) > max(final, 11) or (
        all(map(EXPONENT.search, earlier)) and not EXPONENT.search(last)
    )
    if len(earlier) > 8 and short:
        warn(
            f"The last line, {body[-1].number}, seems cut: {last!r} is shorter than the numbers "
            "before it. Export the file again, or if it is whole, add a line break."
        )
